"""Ranges beside rotations: the rewrite into unit vectors, and the bound where the dual is loose."""

import numpy as np
import pose_graph
import pyomo.environ as pyo
import pytest
import range_aided
from comparison import objective
from models import build, exposed, solve
from scipy.optimize import minimize

from pyomo_cdt import extract
from pyomo_cdt.certify.manifolds.directions import Directions
from pyomo_cdt.families.listed import family_of, scaled_family
from pyomo_cdt.families.manifolds.family import Manifolds
from pyomo_cdt.families.manifolds.lagrangian import Lagrangian
from pyomo_cdt.methods.dual_sdp import DualSdp
from pyomo_cdt.numerics.arrays import csr
from pyomo_cdt.numerics.separators import factoriser, is_solid
from pyomo_cdt.numerics.symmetric import Symmetric
from pyomo_cdt.runtime.clock import OutOfTime

LENGTHS = {
    "plane": lambda x, y: (x - 1) ** 2 + (y + 2) ** 2,
    "stretched": lambda x, y: 4 * (x - 1) ** 2 + 0.3 * (x - 2 * y) ** 2,
    "with a height": lambda x, y: 2 * (x - 1) ** 2 + y**2 + 0.7,
    "line with a height": lambda x, y: (x + y) ** 2 + 1.5,
}
NO_LENGTHS = {
    "hyperbola": lambda x, y: (x - 1) ** 2 - 0.01 * y**2 + 9,
    "slope": lambda x, y: x**2 + y**2 + 0.01 * x + 1,
    "hole": lambda x, y: x**2 + y**2 - 0.01,
    "product": lambda x, y: x**2 + y**2 + 0.01 * x * y,
    "line": lambda x, y: (x - y) ** 2,
}


def arm(length, sqrt=pyo.sqrt):
    """A point near the end of an arm with the direction (c, s), and a range to it."""
    return lambda c, s, x, y: (
        (x - 3 * c) ** 2 + (y - 3 * s - 1) ** 2 + 2 * (sqrt(length(x, y)) - 6.5) ** 2 + 0.2 * c
    )


def arm_model(length):
    return build(4, arm(length), lambda c, s, x, y: c**2 + s**2 == 1)


def least_of_arm(length):
    def value(p):
        return arm(length, np.sqrt)(np.cos(p[0]), np.sin(p[0]), *p[1:])

    starts = [[a, 3 * np.cos(a), 3 * np.sin(a)] for a in np.arange(0.1, 6.3, 0.4)]
    best = min((minimize(value, start, tol=1e-12) for start in starts), key=lambda end: end.fun)
    return best.fun, [np.cos(best.x[0]), np.sin(best.x[0]), *best.x[1:]]


@pytest.mark.parametrize("name", LENGTHS)
def test_a_range_beside_a_rotation_is_proved_without_a_search(name):
    least, optimum = least_of_arm(LENGTHS[name])
    model = arm_model(LENGTHS[name])
    assert isinstance(family_of(extract(model)), Manifolds)
    outcome = exposed(model, optimum, node_limit=0)
    assert not outcome.contradictions
    assert least - 1e-4 * abs(least) <= outcome.bound <= least + 1e-9


@pytest.mark.parametrize("name", NO_LENGTHS)
def test_a_root_of_anything_else_gets_no_direction(name):
    problem = extract(arm_model(NO_LENGTHS[name]))
    assert Directions(problem).problem is problem
    assert not isinstance(family_of(problem), Manifolds)


def test_a_point_on_its_beacon_has_some_direction():
    problem = extract(build(2, lambda x, y: (pyo.sqrt(x**2 + y**2) - 2) ** 2))
    directions = Directions(problem)
    y = directions.forward(np.zeros(2))
    assert directions.problem.is_feasible(y)
    assert directions.problem.objective(y) == pytest.approx(4)


def noisy_run(count, seed):
    run = range_aided.survey(count, np.random.default_rng(seed), 0.1)
    return range_aided.navigation(run, 0.1), run


def value_near_truth(model, run):
    """Where a descent from the true path ends."""
    turn = np.exp(-1j * np.angle(run.places[1] - run.places[0]))
    places, beacons = ((z - run.places[0]) * turn for z in (run.places, range_aided.BEACONS))
    headings = np.unwrap(np.angle(np.gradient(places)))
    for i in range(1, len(places)):
        model.x[i], model.y[i], model.heading[i] = places[i].real, places[i].imag, headings[i]
    for b, z in enumerate(beacons):
        model.beacon[b, "x"], model.beacon[b, "y"] = z.real, z.imag
    return solve(model, method="local").problem.upper_bound


@pytest.mark.parametrize("prove", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_a_run_is_found_without_a_start_and_gets_a_useful_bound(seed, prove):
    model, run = noisy_run(200, seed)
    best = value_near_truth(model.clone(), run)
    for variable in model.component_data_objects(pyo.Var):
        variable.value = variable.value if variable.fixed else None
    bound = solve(model, prove=prove).problem.lower_bound
    assert objective(model) <= best * (1 + 1e-6)
    assert 0.6 * best < bound <= best if prove else bound <= 0


def test_the_bound_in_low_rank_is_that_of_the_whole_dual(context):
    model, _ = noisy_run(14, 3)
    scaled, family = scaled_family(extract(model))
    with DualSdp(problem := family.frames.problem) as sdp:
        s, x, _ = sdp.solve(context, np.zeros(problem.n))
    limits = problem.constraints
    dual = (s @ problem.quadratics(x) - s[limits.rows] @ limits.low) * scaled.unit
    ends = solve(model, node_limit=0).problem
    dual = min(dual, ends.upper_bound)  # the SDP solver's value is unchecked, and may overshoot
    assert dual - 0.1 * (ends.upper_bound - dual) - 1e-3 <= ends.lower_bound <= dual + 1e-3


def test_a_descent_that_is_cut_short_still_gives_its_bound(monkeypatch):
    inverse, calls = Lagrangian.inverse, []

    def limited(*arguments):
        calls.append(None)
        if len(calls) > 12:
            raise OutOfTime
        return inverse(*arguments)

    model, _ = noisy_run(200, 0)
    whole = solve(model).problem.lower_bound
    monkeypatch.setattr(Lagrangian, "inverse", limited)
    assert 0 < solve(model).problem.lower_bound <= whole * 1.05
    assert len(calls) > 12


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-17, reason="needs extended precision")
def test_a_long_path_is_proved_far_from_its_origin():
    rng, count = np.random.default_rng(0), 4000
    headings = np.exp(1j * np.cumsum(rng.normal(0, 0.01, count)))
    edges = pose_graph.measure(5 * np.cumsum(headings), headings, rng, 0.01)
    i, j, turn, move = edges[-1]
    edges.append((i, j, turn, move + 0.2))
    assert (
        solve(pose_graph.pose_graph(count, edges, 0.01)).solver.termination_condition == "optimal"
    )


def test_positions_that_can_move_together_are_moved_into_their_bounds(monkeypatch):
    model, _ = noisy_run(150, 0)
    free = solve(model.clone()).problem.upper_bound
    for variable in (*model.x.values(), *model.y.values(), *model.beacon.values()):
        variable.unfix()
        variable.bounds, variable.value = (500, 900), None
    monkeypatch.setattr("pyomo_cdt.methods.local.solve_nlp", None)
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.MANY_DESCENTS", 0)
    assert solve(model, node_limit=0).problem.upper_bound == pytest.approx(free, rel=1e-5)


@pytest.mark.parametrize("sightings", [40, 150, 1500])
def test_landmarks_do_not_make_a_path_solid(sightings):
    """Each is joined to poses all along the path, so that no band is narrow."""
    rng, poses, marks = np.random.default_rng(0), 6000, 30
    path = [(i, i + step) for i in range(poses - 3) for step in (1, 2, 3)]
    seen = [(i, poses + k) for k in range(marks) for i in rng.choice(poses, sightings)]
    i, j = np.transpose(path + seen)
    pattern = csr(np.ones(2 * len(i)), np.append(i, j), np.append(j, i), (poses + marks,) * 2)
    assert not is_solid(pattern)
    factorise = factoriser(pattern)
    assert factorise(Symmetric(pattern), 1.0 + pattern @ np.ones(poses + marks))
    assert factorise.operations < poses * (marks + 6) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_the_start_puts_beacons_outside_the_path_on_the_right_side(seed, context):
    run = range_aided.survey(300, np.random.default_rng(seed))
    scaled, family = scaled_family(extract(range_aided.navigation(run)))
    x = family.descend(family.start(context), context)
    assert scaled.problem.objective(x) * scaled.unit < 2 * len(run.ranges)
