"""Many position fixes in one batch: what is gathered, the closed-form bound, and the verdicts."""

from decimal import Decimal, localcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from models import exposed, point, solve, well
from scipy.optimize import least_squares

from pyomo_cdt import extract
from pyomo_cdt.canonical.components import Components
from pyomo_cdt.certify.rank.single_point import PositionBounds, PositionChecker
from pyomo_cdt.families.positions.descent import descend
from pyomo_cdt.runtime.clock import Clock
from pyomo_cdt.structures.positions import PositionGroup, find_positions

IN_LINE = np.array([[0.0, 0], [1, 0], [3, 0], [4, 0]]), np.array([2.3, 1.4, 1.4, 2.2])
BENT = IN_LINE[0] + [[0, 0], [0, 0.3], [0, 0.3], [0, 0]], np.array([2.8, 2.0, 2.0, 2.85])


def survey(seed, anchors=6, dimension=2, noise=0.01, away=0.0):
    rng = np.random.default_rng(seed)
    places, truth = rng.random((anchors, dimension)), rng.random(dimension) + away
    return places, np.linalg.norm(places - truth, axis=1) * (1 + noise * rng.normal(size=anchors))


def model(surveys, squares=False, **declaration):
    m = pyo.ConcreteModel()
    index = [(k, a) for k, (places, _) in enumerate(surveys) for a in range(places.shape[1])]
    m.x = pyo.Var(index, **declaration)
    pairs = [
        (sum((m.x[k, a] - c) ** 2 for a, c in enumerate(place)), d)
        for k, (places, ranges) in enumerate(surveys)
        for place, d in zip(places.tolist(), ranges.tolist())
    ]
    m.goal = pyo.Objective(
        expr=sum((u - d * d) ** 2 if squares else (pyo.sqrt(u) - d) ** 2 for u, d in pairs)
    )
    return m


def least(places, ranges, squares=False):
    def residuals(x):
        return np.linalg.norm(x - places, axis=1) ** (1 + squares) - ranges ** (1 + squares)

    starts = np.random.default_rng(0).normal(0, 4, (6, places.shape[1]))
    return min(2 * least_squares(residuals, x, method="lm", ftol=1e-13).cost for x in starts)


def gathered(m):
    return [fixes for fixes in find_positions(Components(extract(m))) if len(fixes.columns)]


@pytest.fixture
def all_at_once(monkeypatch):
    monkeypatch.setattr("pyomo_cdt.solve.driver.Driver._work", None)


@pytest.mark.parametrize("squares", [False, True])
def test_mixed_shapes_are_proved_at_once(squares, all_at_once):
    shapes = [(6, 2, 0.01, 0), (9, 2, 0.05, 0), (8, 3, 0.01, 0), (7, 2, 1e-4, 20), (3, 1, 0.01, 0)]
    surveys = [survey(seed, *shape) for seed, shape in enumerate(shapes * 2)]
    results = solve(model(surveys, squares))
    minimum = sum(least(*each, squares) for each in surveys)
    assert str(results.solver.termination_condition) == "optimal"
    assert results.problem.upper_bound == pytest.approx(minimum, rel=1e-8)
    assert minimum * (1 - 1e-6) < results.problem.lower_bound <= minimum


@pytest.mark.parametrize("unit, origin", [(1e-6, 0), (1e6, 0), (100, 5.8e6)])
@pytest.mark.parametrize("noise", [0, 1e-7, 0.01])
def test_units_origins_and_exact_data(unit, origin, noise, all_at_once):
    places, ranges = survey(1, noise=noise)
    solve(plain := model([(places, ranges)]))
    results = solve(moved := model([(origin + unit * places, unit * ranges)]))
    assert str(results.solver.termination_condition) == "optimal"
    assert (point(moved) - origin) / unit == pytest.approx(point(plain), abs=1e-8)


def test_the_arrays_are_the_objective_as_written():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize={0: 0.3, 1: -0.8})
    x, y = m.x.values()
    m.goal = pyo.Objective(
        expr=2 * (pyo.sqrt((3 * x - 1) ** 2 + (2 - 3 * y) ** 2 + 5) - 4) ** 2
        + (7 * (y - 1) ** 2 + 7 * (x + 2) ** 2 - 3) ** 2 / 5
        + (1 - pyo.sqrt(x**2 + y**2)) ** 2
    )
    [fixes] = gathered(m)
    at = np.array([m.find_component(name).value for name in extract(m).names])
    assert fixes.values(at[fixes.columns]) == pytest.approx([pyo.value(m.goal)], rel=1e-13)


SPOILERS = {
    "slope": lambda x, y: x,
    "product": lambda x, y: (y - 3) ** 2,
    "ellipse": lambda x, y: (x**2 + 2 * (y - 1) ** 2 - 1) ** 2,
    "hyperbola": lambda x, y: (x**2 - (y - 1) ** 2 - 1) ** 2,
    "one axis": lambda x, y: (x**2 - 1) ** 2,
    "one axis twice": lambda x, y: (pyo.sqrt((x - 1) ** 2 + (x - 2) ** 2) - 3) ** 2,
    "tilted": lambda x, y: (pyo.sqrt((x + y) ** 2 + (y - 1) ** 2) - 3) ** 2,
    "slope inside": lambda x, y: ((x - 1) ** 2 + (y - 1) ** 2 + x - 3) ** 2,
    "other function": lambda x, y: pyo.exp(x**2 + y**2),
}


@pytest.mark.parametrize("name", SPOILERS)
def test_other_terms_keep_a_part_out(name):
    m = model([survey(0), survey(1)])
    m.goal.expr += SPOILERS[name](m.x[1, 0], m.x[1, 1])
    assert [len(fixes.columns) for fixes in gathered(m)] == [1]


def test_positions_bound_no_problem_that_has_another_part():
    m = model([survey(0), survey(1)])
    solve(m)
    m.y = pyo.Var(initialize=0, bounds=(0, 1))
    for slope, has_bound in (0, True), (-1, False):
        m.goal.expr += slope * m.y
        problem = extract(m)
        x = np.array([m.find_component(name).value for name in problem.names])
        assert (PositionChecker(Components(problem)).bound(x).value > 0) == has_bound


def test_constraints_integers_and_active_bounds_are_kept():
    m = model([survey(seed) for seed in range(4)])
    m.x[0, 0].setlb(2)
    m.x[1, 0].domain, m.x[1, 0].bounds = pyo.Integers, (-3, 3)
    m.ring = pyo.Constraint(expr=m.x[2, 0] ** 2 + m.x[2, 1] ** 2 >= 9)
    results = solve(m)
    assert str(results.solver.termination_condition) == "optimal"
    assert m.x[0, 0].value == pytest.approx(2)
    assert m.x[1, 0].value in (0, 1) and pyo.value(m.ring.body) == pytest.approx(9)


def random_fixes(is_range, count=4000, anchors=4):
    """Flat layouts with much noise, so that many have two minima."""
    rng, shape = np.random.default_rng(0), (count, anchors)
    places = rng.normal(size=(*shape, 2)) * [1, 0.4]
    ranges = np.linalg.norm(places - rng.normal(size=(count, 1, 2)), axis=2)
    ranges *= np.exp(0.3 * rng.normal(size=shape))
    columns, kinds = np.zeros((count, 2), int), np.full(shape, is_range)
    constant, weight = np.where(kinds, 0.0, -(ranges**2)), rng.uniform(0.5, 2, shape)
    return PositionGroup(columns, places, np.zeros(shape), constant, weight, ranges * kinds, kinds)


@pytest.mark.parametrize("is_range", [False, True])
def test_no_bound_passes_a_value_from_any_minimum_or_near_one(is_range):
    fixes, rng = random_fixes(is_range), np.random.default_rng(1)
    ends = [descend(fixes, rng.normal(0, 2, (4000, 2)), Clock()) for _ in range(4)]
    values = np.array([fixes.values(x) for x in ends])
    best = values.min(0)
    assert (values > 1.01 * best).sum() > 500
    assert (PositionBounds(fixes, ends[0]).floors > (1 - 1e-9) * best).sum() > 1000
    for x in ends:
        for step in 0, 0.01, 0.3:
            assert (PositionBounds(fixes, x + step * rng.normal(size=x.shape)).floors <= best).all()


@pytest.mark.parametrize("is_range", [False, True])
def test_the_bound_is_tight_where_the_anchors_surround_the_point(is_range):
    """Then the cut drops only terms of higher order, so any exaggeration would show."""
    places, kinds = np.array([[[1.0, 0], [0, 1], [-1, 0], [0, -1]]]), np.full((1, 4), is_range)
    ones = np.ones((1, 4))
    fixes = PositionGroup(ones, places, 0 * ones, -1.001 * ~kinds, ones, 1.001 * kinds, kinds)
    minimum = fixes.values(np.zeros((1, 2)))[0]
    assert 0.99 * minimum < PositionBounds(fixes, np.array([[5e-4, 0]])).floors[0] <= minimum


def test_rounding_is_charged_to_the_bound():
    [fixes] = gathered(model([survey(seed, noise=1e-9) for seed in range(20)]))
    x = descend(fixes, fixes.anchors.mean(1), Clock())
    with localcontext(prec=60):
        exact = np.vectorize(Decimal)
        lengths = np.sqrt(((exact(x)[:, None] - exact(fixes.anchors)) ** 2).sum(2))
        values = ((lengths - exact(fixes.distance)) ** 2).sum(1)
    floors = PositionBounds(fixes, x).floors
    assert (exact(floors) <= values).all() and (floors > 0).sum() > 10


def test_a_start_in_the_wrong_minimum_is_not_proved():
    minimum = least(*BENT)
    [fixes] = gathered(m := model([BENT]))
    ends = [descend(fixes, np.array([[2.0, side]]), Clock()) for side in (2, -2)]
    right, wrong = sorted(ends, key=fixes.values)
    assert fixes.values(wrong) > 2 * minimum
    m.x.set_values(dict(zip(m.x, wrong[0].tolist())))
    outcome = exposed(m, right[0])
    assert not outcome.contradictions and outcome.bound <= minimum


def test_a_known_optimum_exposes_a_false_bound(monkeypatch, alarms):
    class Exaggerated(PositionBounds):
        def __init__(self, fixes, x):
            super().__init__(fixes, x)
            self.floors = self.values

    solve(m := model([survey(0)]))
    optimum = point(m)
    m.x[0, 0].value += 0.1
    for module in "families.positions.family", "certify.rank.single_point":
        monkeypatch.setattr(f"pyomo_cdt.{module}.PositionBounds", Exaggerated)
    assert "rank cuts" in exposed(m, optimum).contradictions
    alarms.clear()


@pytest.mark.parametrize("noise", [0, 0.01])
def test_twins_are_named_among_settled_fixes(noise):
    ranges = np.linalg.norm(IN_LINE[0] - [1.7, 1.2], axis=1) + noise * np.array([1, -1, 1, 1])
    surveys = [survey(0), (IN_LINE[0], ranges), survey(1)]
    results = solve(model(surveys))
    assert str(results.solver.termination_condition) == "optimal"
    assert results.solver.ambiguity.endswith("differ in x[1,1]")
    assert results.problem.upper_bound == pytest.approx(sum(least(*each) for each in surveys))


@pytest.mark.parametrize("lower", [None, -0.5])
def test_twins_are_named_when_many_are_proved_as_one(lower):
    ranges = np.linalg.norm(IN_LINE[0] - [1.7, 1.2], axis=1)
    results = solve(model([survey(0)] + [(IN_LINE[0], ranges)] * 14, bounds=(lower, None)))
    assert str(results.solver.termination_condition) == "optimal"
    assert results.solver.ambiguous == (lower is None)


def test_many_parts_are_left_beside_the_batch():
    m = model(surveys := [survey(0), survey(1)])
    m.y = pyo.Var(range(14))
    m.goal.expr += 5 + sum((y**2 - 1) ** 2 + (y - 1) ** 2 for y in m.y.values())
    results, minimum = solve(m), 5 + sum(least(*each) for each in surveys)
    assert str(results.solver.termination_condition) == "optimal"
    assert results.problem.lower_bound <= minimum + 1e-12
    assert results.problem.upper_bound == pytest.approx(minimum)


def test_without_prove_a_quick_proof_ends_the_search_and_is_not_reported(monkeypatch):
    monkeypatch.setattr("pyomo_cdt.solve.points._restart", None)
    results = solve(well(), prove=False)
    assert str(results.solver.termination_condition) == "locallyOptimal"
    assert results.problem.lower_bound == -np.inf


def test_options_keep_their_meaning():
    assert len(solve(model([BENT]), solutions=2).extra_info["objectives"]) == 2
    bare = solve(model([survey(0)]), prove=False)
    assert str(bare.solver.termination_condition) == "locallyOptimal"
    assert bare.problem.lower_bound == 0
    late = solve(model([survey(0)], initialize=0.5), timelimit=0)
    assert str(late.solver.termination_condition) == "maxTimeLimit"
