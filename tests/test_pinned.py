"""Distance models that fixed coordinates or bounds hold in place."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist

from pyomo_cdt.certify.bound import certified
from pyomo_cdt.certify.rank.released import Releasing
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

    def stop(problem):
        raise Seen(problem)

    def of(model):
        monkeypatch.setattr(part, "family_of", stop)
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
    Releasing(released)
    for k in np.flatnonzero(np.isfinite(released.pins)):
        pins = released.pins.copy()
        pins[k] += 1e-9
        with pytest.raises(ValueError, match="other coefficients"):
            Releasing(replace(released, pins=pins))


def changed(released, **fields):
    """The release with each of these fields of its rows replaced by a function of itself."""
    q = released.problem.quadratics
    q = replace(q, **{name: change(getattr(q, name)) for name, change in fields.items()})
    return replace(released, problem=replace(released.problem, quadratics=q))


def last_moved(array, by=1e-9):
    return np.append(array[:-1], array[-1] + by)


def with_problem(released, **fields):
    return replace(released, problem=replace(released.problem, **fields))


def reweighted(released):
    [term] = released.problem.terms
    return with_problem(released, terms=(replace(term, weight=last_moved(term.weight)),))


def without_last_row(released):
    problem = released.problem.keep_rows(np.arange(released.problem.m - 1))
    return replace(released, problem=problem, rows=released.rows[:-1])


SPOILED = {
    "gain": lambda r: changed(r, weight=last_moved),
    "offset": lambda r: changed(r, offsets=last_moved),
    "constant": lambda r: changed(r, constant=last_moved),
    "slope": lambda r: changed(r, linear=lambda a: a + 1e-9 * sp.eye(*a.shape)),
    "sum": lambda r: changed(r, forms=abs),
    "weight": reweighted,
    "limits": lambda r: with_problem(r, lower=np.full(r.problem.n, -1e9)),
    "row left out": without_last_row,
    "variable left out": lambda r: replace(r, free=r.free[1:], places=r.places[1:]),
    "places swapped": lambda r: replace(r, places=np.roll(r.places, 1)),
}


@pytest.mark.parametrize("ranges", [False, True])
@pytest.mark.parametrize("name", SPOILED)
def test_a_release_that_differs_in_one_thing_is_refused(canonical, name, ranges):
    released = release(canonical(survey(2, gauge(2), ranges=ranges)[0]))
    with pytest.raises(ValueError):
        Releasing(SPOILED[name](released))


@pytest.mark.parametrize("ranges", [False, True])
def test_what_a_release_differs_by_is_taken_off_its_bound(canonical, ranges, monkeypatch, context):
    """Whatever a point is worth when released, it must be worth the bound that comes back."""
    monkeypatch.setattr("pyomo_cdt.certify.rank.released.ALIKE", 1.0)
    problem = canonical(survey(2, gauge(2), ranges=ranges)[0])
    released, x = release(problem), problem.project(np.random.default_rng(0).random(problem.n))
    for name, step in product(("weight", "offsets", "constant"), (0, -1e-4, 1e-4)):
        wrong = changed(released, **{name: partial(np.add, step)})
        value = wrong.problem.objective(wrong.extend(x))
        bound = Releasing(wrong).back(certified(value, wrong.problem)).on(problem)
        assert (0.5 if step else 1 - 1e-6) * value < bound <= problem.objective(x)


def test_rows_that_disagree_about_a_pin_are_not_released(canonical):
    model, p, _ = survey(2, gauge(2))
    stray = (p[1][0] - p[5][0]) ** 2 + (p[1][1].value + 1e-9 - p[5][1]) ** 2
    model.misfit.expr += (stray - 4) ** 2
    problem = canonical(model)
    assert find_geometry(problem) is None and Pinned.find(problem) is None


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
