"""What extraction rewrites or leaves out must not change the model."""

import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, extracted, loaded, point, solve, verdict

import pyomo_cdt
from pyomo_cdt.canonical.outer import NegativeRoot
from pyomo_cdt.canonical.substitution import Substitution
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reductions.listed import SAFEST


def kinds(model):
    return [term.name for term in pyomo_cdt.extract(model).terms]


@pytest.mark.parametrize("seed", range(40))
def test_eliminations_agree_with_pyomo(seed):
    """Definitions in any order, which mention each other's variables to no effect."""
    rng, m = np.random.default_rng(seed), build(7, None)
    m.off = pyo.Param(initialize=0, mutable=True)
    m.part = pyo.Expression(range(7), rule=lambda m, k: (m.x[k] - 1.5) ** (1 + k % 2))
    m.links = pyo.ConstraintList()
    for k in rng.permutation(range(1, 7)).tolist():
        idle, source = m.part[int(rng.integers(7))], m.x[int(rng.integers(k))]
        nothing = [m.off * idle, idle - idle, 0.1 * idle + 0.2 * idle - 0.3 * idle][seed % 3]
        m.links.add(m.x[k] == (0.7 * source + 1 if rng.random() < 0.8 else 2) + nothing)
    m.goal = pyo.Objective(expr=sum(m.part.values()))
    extraction = extracted(m)
    problem = extraction.problem
    assert problem.n < 7
    x = problem.complete(problem.project(rng.uniform(-1, 1, problem.n)))
    loaded(extraction, x)
    assert problem.objective(x) == pytest.approx(pyo.value(m.goal))
    for step in extraction.chain.steps:
        for elimination in getattr(step, "made", ()):
            assert elimination.row.component.slack() == pytest.approx(0, abs=1e-12)


def test_without_reductions_everything_stays():
    m = build(2, lambda a, b: a**4 - a**3 + b, lambda a, b: b == 2 * a, lambda a, b: a >= -4)
    problem = extracted(m, SAFEST).problem
    assert (~problem.is_derived).sum() == 2 and not np.isfinite(problem.lower).any()


# A spelling of zero, and the least x at which, or above which, it is defined.
NOTHINGS = {
    "weightless log": (lambda x: 0 * pyo.log(x), 0),
    "weightless root": (lambda x: 0 * pyo.sqrt(x - 0.3), 0.3),
    "cancelled log": (lambda x: pyo.log(3 * x - 1) - pyo.log(3 * x - 1), 1 / 3),
    "squared root": (lambda x: pyo.sqrt(x) ** 2 - x, 0),
    "zeroth power": (lambda x: pyo.log10(x + 1) ** 0 - 1, -1),
    "negative power": (lambda x: 0 * x**-1.5, 0),
    "arcsine": (lambda x: 0 * pyo.asin(x), -1),
    "artanh": (lambda x: 0 * pyo.atanh(x / 2), -2),
    "arcosh": (lambda x: 0 * pyo.acosh(x), 1),
    "cubic argument": (lambda x: 0 * pyo.log(x**3 - 1), 1),
    "pole": (lambda x: 0 * (1 / (x + 3)), -3),
    "double pole": (lambda x: 0 * pyo.log((x + 3) ** 2), -3),
}


@pytest.mark.parametrize("place", ["objective", "row", "free row", "definition", "unused"])
@pytest.mark.parametrize("name", NOTHINGS)
def test_a_domain_outlives_its_function(name, place):
    nothing, edge = NOTHINGS[name]
    rows = {
        "objective": lambda x, y: x <= 9,
        "row": lambda x, y: x + nothing(x) <= 9,
        "free row": lambda x, y: (-math.inf, nothing(x), math.inf),
        "definition": lambda x, y: y == x + nothing(x),
        "unused": lambda x, y: y == x**2 + nothing(x),
    }

    def objective(x, y):
        return ((y if place == "definition" else x) + 3) ** 2 + (
            nothing(x) if place == "objective" else 0
        )

    m = build(2, objective, rows[place])
    m.x[0].bounds = -5, 5
    results = solve(m)
    assert str(results.solver.termination_condition) == "optimal"
    assert pyo.value(nothing(m.x[0])) == pytest.approx(0, abs=1e-9)
    assert pyo.value(m.goal) == pytest.approx((edge + 3) ** 2, abs=1e-6)
    assert results.problem.lower_bound <= (edge + 3) ** 2 + 1e-9


def test_a_weak_term_does_not_stand_in_for_another_domain():
    m = build(1, lambda x: -pyo.sqrt(x) + 0 * pyo.acos(x), bounds=(0, 9))
    assert verdict(m) == "optimal"
    assert point(m) == pytest.approx(1)


def test_an_integer_stays_off_the_edge_of_an_open_domain():
    m = build(1, lambda x: (x + 3) ** 2 + 0 * pyo.log(x), domain=pyo.Integers, bounds=(-5, 5))
    assert (verdict(m), m.x[0].value) == ("optimal", 1)
    m = build(1, lambda x: (x - 0.1) ** 2 + 0 * (1 / x), domain=pyo.Integers, bounds=(-5, 5))
    assert (verdict(m), m.x[0].value) == ("optimal", 1)


def test_a_constraint_that_fixes_a_variable_outside_a_domain_is_no_error():
    m = build(2, lambda a, b: b**2 - pyo.sqrt(a), lambda a, b: a == -1)
    assert verdict(m) in ("infeasible", "noSolution")


def test_what_rounding_leaves_of_a_cancelled_coefficient_is_zero():
    m = build(2, lambda a, b: (a - 1) ** 2 + 100.1 * b - 100 * b - 0.1 * b)
    assert verdict(m) == "optimal"
    m = build(1, lambda a: 1e15 * a - 1e15 * a + 1e-9 * a)
    assert pyomo_cdt.extract(m).quadratics.linear.data.tolist() == [1e-9]


@pytest.mark.parametrize(("cross", "expected"), [(2, ["power"]), (math.nextafter(2, 3), [])])
def test_a_sign_is_not_decided_by_a_tolerance(cross, expected):
    assert kinds(build(2, lambda a, b: (a * a - cross * (a * b) + b * b) ** 1.5)) == expected


@pytest.mark.parametrize("far", [700.0, 2e4, -5e4, 2.0**17])
@pytest.mark.parametrize("factored", [False, True])
def test_a_far_well_is_not_lost(far, factored):
    def objective(x):
        wells = x**4 - 2 * far * x**3 + far**2 * x**2
        return (x * x * (x - far) * (x - far) if factored else wells) - 7 * x / far

    results = solve(build(1, objective), node_limit=20)
    assert results.problem.lower_bound <= -7 + 1e-3
    if str(results.solver.termination_condition) == "optimal":
        assert results.problem.upper_bound == pytest.approx(-7, rel=1e-3)


def test_a_far_well_that_a_product_deepens_is_not_lost():
    def objective(x, y):
        return x**4 - 8e4 * x**3 + 16e8 * x**2 - x * y / 4e3 + y**4 - 2 * y**2 + 1

    assert solve(build(2, objective), node_limit=5).problem.lower_bound <= objective(4e4, 1.0)


def test_the_negative_root_and_its_conjugate():
    term = NegativeRoot(np.arange(3), np.array([0.5, 1.0, 3.0]))
    u, step = np.array([0.2, 1.0, 40.0]), 1e-6
    for function, rate in [(term.value, term.slope), (term.slope, term.curvature)]:
        assert rate(u) == pytest.approx((function(u + step) - function(u - step)) / (2 * step))
    s = term.slope(u)
    assert term.conjugate(s) == pytest.approx(s * u - term.value(u), rel=1e-12)
    assert term.level(term.value(u))[0] == pytest.approx(u, rel=1e-12)
    assert term.rescaled(np.full(3, 16.0), 2.0).value(u) == pytest.approx(term.value(16 * u) / 2)


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
def test_a_sum_of_distances_in_any_unit(unit, method):
    sites = unit * np.array([[0.3, -0.2], [-0.6, 0.1], [0.5, 0.7]])

    def total(a, b):
        return sum(pyo.sqrt((a - p) ** 2 + (b - q) ** 2) for p, q in sites.tolist())

    m = build(2, total, sense=pyo.maximize, bounds=(-unit, unit))
    best = max(total(*corner) for corner in product((-unit, unit), repeat=2))
    results = solve(m, method=method)
    assert results.problem.upper_bound >= best * (1 - 1e-9)
    if method == "auto":
        assert str(results.solver.termination_condition) == "optimal"
        assert pyo.value(m.goal) == pytest.approx(best, rel=1e-6, abs=0)


def test_a_multiplied_out_range_is_a_range():
    def fit(a, b):
        squares = [(a - p) ** 2 + (b - q) ** 2 for p, q in [(0, 0), (6, 0), (0, 8)]]
        return sum(0.3 * (q - 2 * 5 * pyo.sqrt(q) + 25) for q in squares)

    m = build(2, fit)
    assert (kinds(m), verdict(m)) == (["range"], "optimal")
    assert point(m) == pytest.approx([3, 4], abs=1e-5)
    assert kinds(build(1, lambda a: 1e-12 * a - pyo.sqrt(a))) == ["negative root"]


STEPS = {
    "linear": lambda e, u: 0.9 * e + u,
    "logistic": lambda e, u: e + 0.01 * e * (1 - e) + 0.01 * u,
    "pendulum": lambda e, u: e - 0.1 * pyo.sin(e) + u,
}


def recurrence(n, step):
    m = build(n, None)
    m.state = pyo.Expression(range(n))
    m.state[0] = m.x[0]
    for k in range(1, n):
        m.state[k] = step(m.state[k - 1], m.x[k])
    m.goal = pyo.Objective(expr=sum((e - 1) ** 2 for e in m.state.values()))
    return m


@pytest.mark.parametrize("name", STEPS)
def test_a_long_recurrence_stays_small(name, monkeypatch):
    monkeypatch.setattr("pyomo_cdt.extraction.walker.FREE_KEYS", 0)
    n, step = 1000, STEPS[name]
    problem = pyomo_cdt.extract(recurrence(n, step))
    q = problem.quadratics
    assert q.forms.nnz + q.linear.nnz + len(q.weight) < 200 * n
    x = np.array([0.1 * name.startswith("x") for name in problem.names])
    states = [0.1]
    while len(states) < n:
        states.append(step(states[-1], 0.1))
    expected = sum((e - 1) ** 2 for e in states)
    assert problem.objective(problem.complete(x)) == pytest.approx(expected)
    substitute = Substitution(problem.definitions, problem.defined_by, problem.links)
    assert problem.objective(substitute(x)) == pytest.approx(expected)


def test_the_checkpoint_is_not_called_once_extraction_is_over(monkeypatch):
    monkeypatch.setattr("pyomo_cdt.extraction.algebra.WORK_BETWEEN_CHECKS", 0)
    calls = []
    m = build(2, lambda a, b: b**2 + 0 * pyo.log(a), lambda a, b: b == a**2 - 1)
    extraction = Extraction(Model(m), checkpoint=lambda: calls.append(1))
    before = len(calls)
    extraction.backward(np.ones(extraction.problem.n))
    assert len(calls) == before > 0


@pytest.mark.parametrize("low", [-3, 0.5])
def test_a_definition_by_a_power_keeps_its_negative_bases(low):
    rows = lambda x, y, t: y == 2, lambda x, y, t: t == x**y
    m = build(3, lambda x, y, t: t, *rows, sense=pyo.maximize)
    m.x[0].bounds = low, 2
    assert verdict(m) == "optimal"
    assert pyo.value(m.goal) == pytest.approx(max(low**2, 4))


def test_a_variable_that_drops_out_with_its_logarithm_does_not_spoil_the_graph():
    def row(x, y, z):
        return pyo.exp(x) + y**2 + 0 * pyo.log(z) == 4

    m = build(3, lambda x, y, z: x + y, row, bounds=(-5, 5))
    assert verdict(m) == "optimal"
    assert pyo.value(m.goal) == pytest.approx(-5 - math.sqrt(4 - math.exp(-5)))


@pytest.mark.parametrize("through_another", [False, True])
@pytest.mark.parametrize("origin", [9e8, -4e10])
def test_an_eliminated_variable_meets_its_row_as_written(origin, through_another):
    """Whole numbers are exact in the row, but not in the poly that was read from it."""
    rows = [lambda a, b, y, z: (26342 * a + 8611 * (b - origin) - 1473763968) ** 2 <= y]
    rows += [lambda a, b, y, z: z == y] * through_another
    m = build(4, lambda a, b, y, z: z if through_another else y, *rows)
    m.x[0].domain = m.x[1].domain = pyo.Integers
    extraction = extracted(m)
    assert extraction.problem.n == 2
    for a in range(55940, 55950):
        loaded(extraction, [a, origin + 4])
        assert pyo.value(m.goal) == pytest.approx(
            (26342 * a + 8611 * 4 - 1473763968) ** 2, abs=1e-6, rel=1e-15
        )
