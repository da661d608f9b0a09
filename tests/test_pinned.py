"""Distance models that fixed coordinates or bounds hold in place."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist

from pyomo_cdt.families.listed import scaled_family
from pyomo_cdt.families.networks.pinned import Pinned
from pyomo_cdt.solve import part
from pyomo_cdt.structures.distances import find_geometry
from pyomo_cdt.structures.pins import release

ORIGIN = np.array([700.5, -31.25, 12.1])


def gauge(dimension):
    return [(i, a) for i in range(dimension) for a in range(i, dimension)]


def survey(dimension, pins, how="fix", noise=0.0, ranges=False, count=24, seed=0):
    """A model in shuffled variables, its coordinates by point and axis, and the planted minimum."""
    rng = np.random.default_rng(seed)
    truth = ORIGIN[:dimension] + 10 * rng.random((count, dimension))
    lengths = pdist(truth)
    kept = lengths <= np.quantile(lengths, 0.65)
    i, j = (ends[kept] for ends in np.triu_indices(count, 1))
    lengths = lengths[kept] * rng.normal(1, noise, kept.sum())
    model = pyo.ConcreteModel()
    model.v, model.rows = pyo.Var(range(truth.size)), pyo.ConstraintList()
    p = [[model.v[k] for k in row] for row in rng.permutation(truth.size).reshape(truth.shape)]
    is_free = np.ones(truth.shape, bool)
    for k, a in pins:
        is_free[k, a], value = False, float(truth[k, a])
        if how == "fix":
            p[k][a].fix(value)
        elif how == "bounds":
            p[k][a].bounds = value, value
        elif how == "rows":
            model.rows.add(p[k][a] == value)
        else:
            p[k][a] = value
    squares = [
        sum((p[k][a] - p[n][a]) ** 2 for a in rng.permutation(dimension)) for k, n in zip(i, j)
    ]
    misfits = [pyo.sqrt(s) - d if ranges else s - d * d for s, d in zip(squares, lengths.tolist())]
    model.misfit = pyo.Objective(expr=sum(misfit**2 for misfit in misfits))

    def residuals(moves):
        positions = truth.copy()
        positions[is_free] += moves
        found = np.linalg.norm(positions[i] - positions[j], axis=1)
        return found - lengths if ranges else found**2 - lengths**2

    return model, p, 2 * least_squares(residuals, np.zeros(is_free.sum()), gtol=1e-12).cost


def solve(model, **options):
    results = pyo.SolverFactory("cdt").solve(model, options=options)
    return str(results.solver.termination_condition), results.problem.lower_bound


@pytest.fixture
def canonical(monkeypatch):
    """The problem of a model's first part, as the families see it."""

    class Seen(BaseException):
        pass

    def stop(problem, start):
        raise Seen(problem)

    def of(model):
        monkeypatch.setattr(part, "scaled_family", stop)
        with pytest.raises(Seen) as seen:
            solve(model)
        return seen.value.args[0]

    return of


@pytest.mark.parametrize("how", ["fix", "numbers", "bounds", "rows"])
@pytest.mark.parametrize("ranges", [False, True])
def test_every_spelling_of_a_pin_is_released(canonical, how, ranges):
    problem = canonical(survey(3, gauge(3), how, ranges=ranges)[0])
    family = scaled_family(problem)[1]
    assert isinstance(family, Pinned)
    assert family.geometry.index.shape == (23, 3) and len(family.geometry.network[1]) == 1
    assert np.isfinite(family.released.pins).sum() == 3
    released, x = release(problem), problem.project(np.random.default_rng(1).random(problem.n))
    assert released.problem.objective(released.extend(x)) == pytest.approx(problem.objective(x))


def test_a_slightly_wrong_pin_is_refused(canonical):
    released = release(canonical(survey(3, gauge(3))[0]))
    assert released.is_faithful()
    for k in np.flatnonzero(np.isfinite(released.pins)):
        pins = released.pins.copy()
        pins[k] += 1e-9
        assert not replace(released, pins=pins).is_faithful()


def test_rows_that_disagree_about_a_pin_are_not_released(canonical):
    model, p, _ = survey(2, gauge(2))
    stray = (p[1][0] - p[5][0]) ** 2 + (p[1][1].value + 1e-9 - p[5][1]) ** 2
    model.misfit.expr += (stray - 4) ** 2
    problem = canonical(model)
    assert find_geometry(problem) is None and release(problem) is None


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("dimension", "how", "ranges"),
    [(1, "rows", False), (2, "fix", False), (2, "rows", True), (3, "fix", True), (3, "fix", False)],
)
def test_a_pinned_network_is_proved(dimension, how, ranges, noise):
    model, _, least = survey(dimension, gauge(dimension), how, noise, ranges)
    status, bound = solve(model)
    assert pyo.value(model.misfit) == pytest.approx(least, rel=1e-5, abs=1e-10)
    assert status == "optimal" and bound <= least * (1 + 1e-7) + 1e-12


@pytest.mark.parametrize("side", [1, -1])
def test_a_bound_chooses_the_mirror_image(side):
    model, p, _ = survey(2, [(0, 0), (0, 1), (1, 1)])
    level = p[0][0].value
    p[1][0].bounds = (level, None) if side > 0 else (None, level)
    assert solve(model)[0] == "optimal"
    assert pyo.value(model.misfit) < 1e-10 and side * (p[1][0].value - level) > 0


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_known_heights_keep_the_bound_true(noise):
    model, _, least = survey(3, [(k, 2) for k in range(12)], noise=noise, count=16)
    bound = solve(model, node_limit=1)[1]
    assert pyo.value(model.misfit) == pytest.approx(least, rel=1e-5, abs=1e-10)
    assert bound <= least * (1 + 1e-7) + 1e-12


def test_pins_that_contradict_the_distances_are_kept():
    model, p, _ = survey(2, [(0, 0), (1, 0)], count=8)
    p[1][0].fix(p[0][0].value + 30)
    bound = solve(model, node_limit=1)[1]
    assert bound <= pyo.value(model.misfit) and pyo.value(model.misfit) > 100


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_floating_network_is_moved_into_its_box(canonical, dimension):
    model, p, _ = survey(dimension, [])
    for point in p:
        for variable, low in zip(point, ORIGIN):
            variable.bounds = low, low + 10
    assert solve(model)[0] == "optimal" and pyo.value(model.misfit) < 1e-10
    assert isinstance(scaled_family(canonical(model))[1], Pinned)
