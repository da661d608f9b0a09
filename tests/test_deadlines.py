"""Wherever the deadline falls, nothing costly starts after it, and what was found is kept."""

import itertools
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import clarabel
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.linalg
import scipy.sparse as sp
from models import build, cut, extracted, four_minima, rugged, solve, well
from scipy.linalg import lapack

import pyomo_cdt
from pyomo_cdt.families.listed import FAMILIES, family_of, scaled_family
from pyomo_cdt.families.networks.motions import Motions
from pyomo_cdt.families.networks.starts import reflections
from pyomo_cdt.methods import dual_sdp, newton, nlp_solvers
from pyomo_cdt.methods.starts import random_start
from pyomo_cdt.numerics import (
    bounded_fit,
    interior,
    least_squares,
    separators,
    splitting,
    symmetric,
)
from pyomo_cdt.plugin import audit
from pyomo_cdt.runtime import clock, costs
from pyomo_cdt.runtime.clock import Clock, OutOfTime, check_deadline
from pyomo_cdt.solve import driver
from pyomo_cdt.tree.heuristics import NodeHeuristics
from pyomo_cdt.tree.nodes import NodeSolver

LIMIT = 1000.0  # seconds, on a clock that stands still until it jumps past the deadline
FIRST_READINGS, CUTS = 10, 6  # deadlines for each model: at each of the first, and spread over more
MOST_READINGS = 1000  # up to which they are spread, to keep the test short
COSTLY = [
    (lapack, "dpotrf"),
    (scipy.linalg, "lstsq"),
    (symmetric.Factoriser, "_sparse"),
    (separators.Banded, "_sparse"),
    (highspy.Highs, "run"),
    (clarabel, "DefaultSolver"),
    (dual_sdp._Program, "_call_solver"),
    (interior._Newton, "next_point"),
    (splitting, "stretched"),
    (newton._Descent, "step"),
    (nlp_solvers._Task, "_with_ipopt"),
    (nlp_solvers._Task, "_with_scipy"),
    (least_squares, "_step"),
    (bounded_fit, "lsq_linear"),
    (reflections, "splu"),
    (NodeSolver, "process"),
]


class Watch:
    """Time that runs out at its k-th reading, and the costly calls that start afterwards."""

    def __init__(self, monkeypatch):
        self.reset(np.inf)
        monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=self._read, time=time.time))
        monkeypatch.setattr("pyomo_cdt.runtime.context.time", SimpleNamespace(monotonic=float))
        for owner, name in COSTLY:
            monkeypatch.setattr(owner, name, self._counted(getattr(owner, name), name))
        monkeypatch.setattr(Motions, "_fitted", self._excused(Motions._fitted))

    def _excused(self, function):
        """A last iterate is still moved into place after the deadline, which is cheap."""

        def excused(*arguments):
            count, result = len(self.late), function(*arguments)
            del self.late[count:]
            return result

        return excused

    def reset(self, k):
        self.k, self.readings, self.late = k, 0, []

    def _read(self):
        self.readings += 1
        return 0.0 if self.readings < self.k else LIMIT + clock.GRACE / 2

    def _counted(self, function, name):
        def counted(*arguments, **options):
            if self.readings >= self.k:
                self.late.append(name)
            return function(*arguments, **options)

        return counted


@pytest.fixture
def watch(monkeypatch):
    return Watch(monkeypatch)


def square(p, q):
    return sum((a - b) ** 2 for a, b in zip(p, q))


def among_points(count, term=None, rule=None, noise=0.02, extra=0, **declaration):
    """Points in the plane. Terms and rules get a squared distance, a length, and extras."""
    rng = np.random.default_rng(1)
    truth, pairs = rng.random((count, 2)), list(itertools.combinations(range(count), 2))
    seen = [square(truth[i], truth[j]) ** 0.5 * rng.normal(1, noise) for i, j in pairs]
    m = build(2 * count + extra, None, **declaration)
    x = list(m.x.values())
    own, m.rules = x[2 * count :], pyo.ConstraintList()
    edges = [
        (square(x[2 * i : 2 * i + 2], x[2 * j : 2 * j + 2]), float(d), own[i : i + 1])
        for (i, j), d in zip(pairs, seen)
    ]
    for edge in edges if rule else ():
        m.rules.add(rule(*edge[:2], own))
    m.goal = pyo.Objective(expr=sum(term(*edge) for edge in edges) if term else -own[0])
    return m


def network():
    return among_points(7, lambda u, d, _: (u - d * d) ** 2)


def pinned():
    model = network()
    for k in (0, 1, 3):
        model.x[k].fix(0)
    return model


def grid():
    rng = np.random.default_rng(0)
    truth = np.exp(1j * rng.normal(0, 0.2, 4))

    def readings(e, f):
        for i in range(4):
            j = (i + 1) % 4
            yield e[i] ** 2 + f[i] ** 2
            yield e[i] * e[j] + f[i] * f[j]
            yield e[i] * f[j] - f[i] * e[j]

    seen = rng.normal(list(readings(truth.real, truth.imag)), 0.02).tolist()
    return build(8, lambda *x: square(readings(x[:4], x[4:]), seen))


def circles():
    """Five unit vectors that repel their neighbours in a ring."""
    rules = [lambda *x, k=k: x[k] ** 2 + x[k + 1] ** 2 == 1 for k in range(0, 10, 2)]
    return build(10, lambda *x: sum(x[k] * x[k - 2] for k in range(10)), *rules)


def indefinite(n, rows=0, **declaration):
    rng = np.random.default_rng(2)

    def form(x):
        return np.array([1, *x]) @ rng.standard_normal((n + 1, n + 1)) @ np.array([0, *x])

    rules = [lambda *x: form(x) <= 1] * rows
    return build(n, lambda *x: form(x), *rules, start=[0] * n, bounds=(-1, 1), **declaration)


def pools():
    """One variable multiplies many, which suits the relaxation in blocks."""
    rules = [lambda *x, k=k: x[0] * x[k] + (1 - x[0]) * x[k % 5 + 1] <= k / 6 for k in range(1, 6)]
    return build(6, lambda *x: x[0] / 9 - sum(x[1:]), *rules, bounds=(0, 1))


def two_parts():
    def objective(a, b, c, d):
        return (a * b - 1) ** 2 + (a * a - 2) ** 2 + b + (c * d + 1) ** 2 + (c * c - d) ** 2 + c

    return build(4, objective, bounds=(-3, 3))


OF_FAMILIES = {
    "Pinned": pinned,
    "NormFit": network,
    "PhasorFit": grid,
    "Manifolds": circles,
    "BoxQuadratic": lambda: indefinite(40),
    "ListedRobustFit": lambda: among_points(6, lambda u, d, _: pyo.log(1 + 100 * (u - d * d) ** 2)),
    "DistanceIntervals": lambda: among_points(
        6, lambda *_: 0, lambda u, d, _: (0.8 * d * d, u, 1.2 * d * d)
    ),
    "Clocks": lambda: among_points(8, lambda u, d, b: (pyo.sqrt(u) + sum(b) - d) ** 2, extra=3),
    "RatioFit": lambda: build(
        2, lambda a, b: sum((a * t / (1 + b * t) - y) ** 2 for t, y in enumerate([0, 1, 1.4, 1.5]))
    ),
    "Packing": lambda: among_points(5, rule=lambda u, _, r: u >= r[0], extra=1, bounds=(0, 1)),
}
MODELS = {
    **OF_FAMILIES,
    "rugged": lambda: rugged(3, 1, bounds=(-2, 2)),
    "constrained": lambda: indefinite(10, 4),
    "integer": lambda: indefinite(6, 2, domain=pyo.Integers),
    "linear": lambda: build(
        3,
        lambda a, b, c: -5 * a - 4 * b - 3 * c,
        lambda a, b, c: 7 * a + 5 * b + 4 * c <= 23,
        domain=pyo.NonNegativeIntegers,
    ),
    "cut": lambda: cut(12, 0)[0],
    "pools": pools,
    "parts": two_parts,
    "waves": lambda: build(2, lambda a, b: pyo.sin(3 * a) * pyo.exp(b) + a * a, bounds=(-2, 2)),
    "twins": four_minima,
}
CASES = [(name, {}) for name in MODELS] + [
    (name, {"method": method})
    for method in ("lowrank", "sdp", "saddle", "local")
    for name in ("rugged", "constrained", "NormFit")
]
CASES += [("twins", {"solutions": 4}), ("constrained", {"prove": False})]


def test_every_family_has_a_model():
    assert set(OF_FAMILIES) == {kind.__name__ for kind in FAMILIES}
    for kind in FAMILIES:
        assert isinstance(family_of(extracted(OF_FAMILIES[kind.__name__]()).problem), kind)


def ends(model, **options):
    """The verdict, and the value and the bound as if minimising."""
    results, sense = solve(model, timelimit=LIMIT, **options), int(model.goal.sense)
    bound, value = (
        sense * np.array([results.problem.lower_bound, results.problem.upper_bound])[::sense]
    )
    if value < np.inf:
        assert sense * pyo.value(model.goal) == pytest.approx(value, abs=1e-9)
        for row in model.component_data_objects(pyo.Constraint):
            assert min(row.lslack(), row.uslack()) > -1e-5
    return str(results.solver.termination_condition), value, bound


@pytest.mark.parametrize(("name", "options"), CASES, ids=str)
def test_a_solve_stops_at_any_reading_of_the_clock(name, options, watch, monkeypatch):
    def is_stationary(point, real=audit.is_stationary):  # the verdict has the grace period
        with monkeypatch.context() as patch:
            patch.setattr(watch, "late", [])
            return real(point)

    monkeypatch.setattr(audit, "is_stationary", is_stationary)
    watch.reset(MOST_READINGS)
    _, best, _ = ends(MODELS[name](), **options)
    slack, last = 1e-6 * (1 + abs(best)), min(watch.readings, MOST_READINGS)
    assert best < np.inf
    for k in {*range(4, FIRST_READINGS), *np.geomspace(FIRST_READINGS, last, CUTS).astype(int)}:
        watch.reset(k)
        condition, _, bound = ends(MODELS[name](), **options)
        assert not watch.late, k
        assert condition in ("maxTimeLimit", "optimal") or k >= last
        assert bound <= best + slack, k


@pytest.mark.parametrize("name", MODELS)
def test_a_descent_that_is_cut_short_hands_in_its_last_iterate(name, watch, context):
    family = scaled_family(pyomo_cdt.extract(MODELS[name]()))[1]
    problem, start = family.problem, random_start(family.problem, context)

    def descend(k):
        watch.reset(k)
        context.clock, context.rng = Clock(LIMIT), np.random.default_rng(0)
        with context.clock.running():
            end = problem.complete(problem.project(family.descend(start, context)))
        assert not watch.late
        return problem.objective(end) if problem.is_feasible(end) else np.inf

    best, readings = descend(np.inf), watch.readings
    values = [descend(k) for k in np.unique(np.geomspace(1, readings, 2 * CUTS).astype(int))]
    assert values[-1] == pytest.approx(best, rel=1e-4, abs=1e-6)
    if problem.has_only_bounds and not problem.integer.any():
        assert np.diff(values).max() <= 1e-9 and values[-1] < values[0]


@pytest.mark.usefixtures("without_boxes")
def test_a_tree_keeps_its_open_nodes_and_the_bound_of_its_root(watch, monkeypatch):
    """The deadline falls while the root looks for points."""
    real, bounds = NodeHeuristics.look, set()
    _, best, before = ends(indefinite(10, 4), node_limit=0)

    def look(delay, *arguments):
        watch.k = min(watch.k, watch.readings + delay)
        real(*arguments)

    for delay in range(1, 5):
        monkeypatch.setattr(NodeHeuristics, "look", lambda *each, k=delay: look(k, *each))
        watch.reset(np.inf)
        condition, _, bound = ends(indefinite(10, 4))
        assert condition == "maxTimeLimit" and before < bound < best and not watch.late
        bounds.add(bound)
    assert len(bounds) == 1


@pytest.mark.usefixtures("without_boxes")
def test_workers_stop_too_and_lose_no_node(watch):
    model = partial(rugged, 3, 1, bounds=(-2, 2))
    with ThreadPoolExecutor(1) as pool:
        _, best, most = ends(model(), executor=pool, node_limit=8)
        for k in np.linspace(30, watch.readings / 2, 4):
            watch.reset(k)
            _, value, bound = ends(model(), executor=pool, node_limit=8)
            assert bound <= most < best <= value * (1 + 1e-6) < np.inf
            # The calling thread may read the clock between a worker's reading and its call.
            assert len(watch.late) <= 1


def test_setting_up_is_given_up_after_the_grace_period(watch, monkeypatch):
    real = driver.Part

    def part(*arguments):
        monkeypatch.setattr(clock.time, "monotonic", lambda: LIMIT + 2 * clock.GRACE)
        real(*arguments)
        pytest.fail("the problem was scaled")

    monkeypatch.setattr(driver, "Part", part)
    assert ends(well())[:2] == ("maxTimeLimit", 2)


def random_graph(count, edges):
    ends = np.random.default_rng(0).integers(count, size=(2, edges))
    half = sp.csr_matrix((np.ones(edges), ends), (count, count))
    return half + half.T + count * sp.identity(count, format="csr")


def test_landmarks_do_not_send_a_path_to_the_banded_factorisation():
    count, poses = 6000, np.arange(5996)
    ends = np.append(poses[1:], poses), np.append(poses[:-1], 5996 + poses % 4)
    half = sp.csr_matrix((np.ones(len(ends[0])), ends), (count, count))
    path = half + half.T + sp.identity(count, format="csr")
    assert type(separators.factoriser(path)) is symmetric.Factoriser
    assert type(separators.factoriser(path + random_graph(count, 3 * count))) is separators.Banded


def test_a_banded_factorisation_that_would_end_late_does_not_start(watch, monkeypatch):
    matrix = random_graph(50, 100)
    for seconds, starts in (LIMIT, True), (LIMIT + 2 * clock.GRACE, False):
        monkeypatch.setattr(costs, "banded_factorisation", lambda *_, seconds=seconds: seconds)
        with Clock(LIMIT).running():
            solver = separators.Banded(matrix)(symmetric.Symmetric(matrix), np.zeros(50))
        assert (solver is not None) == starts


def test_only_the_running_clock_expires():
    check_deadline()
    with Clock(-np.inf).running():
        with Clock().running():
            check_deadline()
        with pytest.raises(OutOfTime):
            symmetric.cholesky(np.eye(2))
    assert symmetric.cholesky(np.eye(2)) is not None


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_does_not_inherit_the_clock():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with Clock(-np.inf).running(), pool:
        assert not pool.submit(clock.is_out_of_time).result()
