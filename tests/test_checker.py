"""A bound must hold whatever multipliers it is given."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_VALUE, WELL_X, build, rugged, solve, verdict, well

import pyomo_cdt
from pyomo_cdt.certify.bound import NO_BOUND
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.nodes.boxed_quadratic import BoxedQuadratic
from pyomo_cdt.certify.nodes.coordinates import Coordinates
from pyomo_cdt.certify.nodes.cuts import NO_CUTS, Factors
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.methods import dual_sdp
from pyomo_cdt.relaxations import program
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.relaxations.separation import violated


def test_a_corrupted_dual_point_is_refused(context):
    checker, x = DualChecker(pyomo_cdt.extract(well())), np.array([WELL_X])
    s = 2 * (WELL_X**2 - 4)
    assert checker.check(np.array([1, s]), x).bound.value == pytest.approx(WELL_VALUE, abs=1e-12)
    for corrupted in (-s, 0.0, np.nan, np.inf):
        assert checker.check(np.array([1, corrupted]), x).bound == NO_BOUND
    assert checker.check(np.array([1, 3 * s]), x).bound.value < WELL_VALUE - 1


def test_the_multipliers_of_a_wrong_minimum_prove_nothing(context):
    checker, x = DualChecker(pyomo_cdt.extract(well())), np.sort(np.roots([4, 0, -16, -1]))[:1]
    s = np.append(1, 2 * (x**2 - 4))
    assert checker.check(s, x).bound == NO_BOUND
    assert -np.inf < repaired_bound(checker, s, x).value <= WELL_VALUE


def test_any_point_of_expansion_gives_the_same_bound(context):
    checker, s = DualChecker(pyomo_cdt.extract(well())), np.array([1, 2 * (WELL_X**2 - 4)])
    assert checker.check(s, np.array([-7.0])).bound.value == pytest.approx(WELL_VALUE, abs=1e-10)


def test_a_slightly_indefinite_g_is_refused(context):
    problem = pyomo_cdt.extract(build(2, lambda a, b: a * a + b * b + (2 + 1e-9) * a * b))
    assert DualChecker(problem).check(np.ones(1), np.zeros(2)).bound == NO_BOUND


@pytest.mark.parametrize(("slope", "accepted"), [(0.0, True), (1e-10, False)])
def test_a_singular_g_needs_no_slope_along_its_null_space(slope, accepted, context):
    problem = pyomo_cdt.extract(build(2, lambda a, b: (a - b) ** 2 + a - b + slope * a))
    certificate = DualChecker(problem).check(np.ones(1), np.zeros(2))
    assert certificate.bound.value == pytest.approx(-0.25 if accepted else -np.inf)


@pytest.mark.parametrize("seed", range(4))
def test_no_multipliers_give_a_bound_past_a_feasible_value(seed, context):
    model, rng = rugged(2, seed, bounds=(-1, 2)), np.random.default_rng(seed)
    model.row = pyo.Constraint(expr=model.x[0] * model.x[1] <= 0.5)
    problem = pyomo_cdt.extract(model)
    least = min(
        problem.objective(x) for x in rng.uniform(-1, 2, (3000, 2)) if problem.is_feasible(x)
    )
    checker = DualChecker(problem)
    bounds = [
        repaired_bound(checker, s, np.zeros(2)).value
        for s in rng.normal(0, 1, (25, checker.problem.m))
    ]
    assert -np.inf < max(bounds) <= least


def test_a_lying_sdp_solver_yields_no_proof(monkeypatch):
    def lie(self, context, pull, *_):
        return dual_sdp.DualPoint(np.array([1.0, -0.25]), np.array([-1.0]), np.zeros((1, 1)))

    monkeypatch.setattr(dual_sdp.DualSdp, "solve", lie)
    results = solve(well(), method="sdp")
    assert results.problem.lower_bound <= WELL_VALUE
    proved = str(results.solver.termination_condition) == "optimal"
    assert not proved or results.problem.upper_bound == pytest.approx(WELL_VALUE)


def test_a_node_whose_sdp_fails_is_kept(monkeypatch):
    model = rugged(3, 1, bounds=(-2, 2))
    assert verdict(model) == "optimal"
    calls, real = itertools.count(), program.solve_interior

    def flaky(*arguments):
        if next(calls) % 3 == 0:
            raise np.linalg.LinAlgError
        return real(*arguments)

    monkeypatch.setattr(program, "solve_interior", flaky)
    results = solve(rugged(3, 1, bounds=(-2, 2)), node_limit=1)
    assert str(results.solver.termination_condition) == "maxIterations"
    results = solve(rugged(3, 1, bounds=(-2, 2)))
    assert str(results.solver.termination_condition) == "optimal"
    assert results.problem.lower_bound <= pyo.value(model.goal) + 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_a_boxed_quadratic_bounds_and_confines_its_samples(seed):
    rng = np.random.default_rng(seed)
    matrix = (half := rng.standard_normal((5, 5))) + half.T
    matrix[4, 4] = 3
    quadratic = BoxedQuadratic(matrix, np.arange(4) < 3, np.abs(matrix).sum(1))
    w = np.column_stack([np.ones(20_000), rng.uniform(-1, 1, (20_000, 4)) * [1, 1, 1, 4]])
    values = np.einsum("ki,ij,kj->k", w, matrix, w)
    assert -np.inf < quadratic.bound <= values.min()
    low, high = quadratic.ranges(np.eye(5)[1:], np.quantile(values, 0.01))
    good = w[values <= np.quantile(values, 0.01), 1:]
    assert np.isfinite([low, high]).all() and (low <= good).all() and (good <= high).all()


def test_a_boxed_quadratic_is_exact_where_it_can_be():
    concave = BoxedQuadratic(np.diag([0.0, -1, -1]), np.ones(2, bool), np.ones(3))
    assert -2.001 < concave.bound <= -2
    low, high = BoxedQuadratic(np.diag([0.0, 4]), np.ones(1, bool), np.ones(2)).ranges(
        np.eye(2)[1:], 1
    )
    assert -0.501 < low[0] <= -0.5 and 0.5 <= high[0] < 0.501


def test_cuts_hold_at_every_point_of_the_node(context):
    rng = np.random.default_rng(0)
    frame = Coordinates(
        np.array([-1.0, 0, 2, -3]), np.array([2.0, 1, 5, -1]), np.zeros(4), np.zeros((0, 5))
    )
    inequality = np.array([[3.0, -1, -1, 0, 1]])
    factors = Factors(frame, inequality, np.zeros(4, bool))
    moments = [(a := rng.normal(0, 2, (5, 5))) + a.T for _ in range(20)]
    cuts = np.unique(np.vstack([violated(factors, z, NO_CUTS, 99, 0) for z in moments]), axis=0)
    assert (cuts[:, 2] >= 0).sum() == 16 and (cuts[:, 2] < 0).sum() == 32
    w = np.column_stack([np.ones(999), rng.choice([-1, -0.3, 0.6, 1], (999, 4))])
    w = w[w @ frame.transform.T @ inequality[0] >= 0]
    values = factors.matrices(cuts)[0] @ (w[:, :, None] * w[:, None]).reshape(len(w), -1).T
    assert values.min() >= -1e-12


@pytest.mark.parametrize("seed", range(5))
def test_tightening_keeps_every_point_that_beats_the_cutoff(seed, context):
    def objective(a, b, c):
        return (a * b - 1) ** 2 + (a**2 + c**2 - 2) ** 2 + pyo.exp(b) - c

    rows = lambda a, b, c: (a + 3.5) * (c - 4) <= -9, lambda a, b, c: (a - b) ** 2 >= 0.3 * seed
    problem = pyomo_cdt.extract(build(3, objective, *rows, bounds=(-3, 3)))
    box = Propagator(problem, Lattice(np.zeros(3), np.zeros(3)))(problem.lower, problem.upper, 3.0)
    samples = np.random.default_rng(seed).uniform(-3, 3, (4000, 3))
    good = np.array([x for x in samples if problem.objective(x) <= 3 and problem.is_feasible(x)])
    assert (box.lower <= good).all() and (good <= box.upper).all()
    assert (box.upper - box.lower).prod() < 6**3 / 2
