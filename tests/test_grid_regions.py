"""Bounds on the regions of a grid, their sum, and the limits that they put on the whole."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from estimation import MeteredGrid
from models import build, solve
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components
from test_grids import fitted

import pyomo_cdt
from pyomo_cdt.certify.bound import NO_BOUND, certified
from pyomo_cdt.certify.disjoint import DisjointTerms
from pyomo_cdt.certify.rank.grid_cuts import Grid
from pyomo_cdt.families.grids.proving import GridProof
from pyomo_cdt.families.grids.regions import Regions
from pyomo_cdt.methods.local import Local
from pyomo_cdt.numerics.bisection import bisection


def bounds_by_regions(problem, x, context, work=np.inf):
    whole = GridProof(problem, x, 1e-4 * problem.objective(x), context)
    return [
        bound.on(problem) for _, bound in Regions(problem, x, whole, context).bounds(work, True)
    ]


def test_disjoint_terms_add_up_to_the_objective(context):
    problem = pyomo_cdt.extract(
        build(3, lambda a, b, c: 7 + (a * b - 1) ** 2 + (b * b - 2) ** 2 + 3 * (b * c - 3) ** 2)
    )
    terms, x = DisjointTerms(problem), context.rng.standard_normal(3)
    pieces = [terms.only(np.array(rows)) for rows in ([0, 1], [2, 3])]
    bounds = [certified(piece.objective(x[columns]), piece) for columns, piece in pieces]
    total = terms.total([*bounds, NO_BOUND]).on(problem)
    assert problem.objective(x) * (1 - 1e-12) < total < problem.objective(x)
    assert terms.total([bounds[0].at_most(-5)]).value == pytest.approx(7)


def test_bounds_that_overlap_or_hold_elsewhere_are_refused():
    problem = pyomo_cdt.extract(build(2, lambda a, b: (a * b - 1) ** 2 + (b * b - 2) ** 2))
    terms = DisjointTerms(problem)
    one, both = (terms.only(np.array(rows))[1] for rows in ([1], [1, 2]))
    with pytest.raises(ValueError, match="same term"):
        terms.total([certified(1, one), certified(1, both)])
    for stranger in certified(1, problem), certified(1, one, np.zeros(one.n)):
        with pytest.raises(ValueError, match="not for any set"):
            terms.total([stranger])


def test_a_sum_that_can_be_negative_is_refused():
    with pytest.raises(ValueError, match="never negative"):
        DisjointTerms(pyomo_cdt.extract(build(2, lambda a, b: (a * b - 1) ** 2 - a)))


def test_regions_limit_the_whole_and_keep_every_point_that_is_as_good(context):
    """One region misfits badly. The other may take its own misfit, and no more."""
    meters = MeteredGrid(6, 2)
    meters.readings[0] += 0.5
    problem, x = fitted(meters, context)
    worse = x * (1 + 0.001 * context.rng.standard_normal(len(x)))
    grid, terms = Grid(problem, worse), DisjointTerms(problem)
    values = problem.row_values(problem.quadratics(x))
    noisy = values > 0.002 * values.sum()
    bounds = []
    for rows in noisy, ~noisy:
        # These hold at the points that are tried below, which is all that the limits rely on.
        piece = terms.only(np.flatnonzero(rows))[1]
        bounds.append(certified(0.99 * values[rows].sum(), piece))
    before = grid.reach.copy()
    grid.limit_by_regions(terms, bounds)
    assert (grid.reach <= before).all()
    assert (grid.reach < 0.5 * before).any()

    def slack(y):
        each = problem.row_values(problem.quadratics(y))
        sums = np.array([each[noisy].sum(), each[~noisy].sum()])
        return np.append(sums - [b.value for b in bounds], grid.value - sums.sum()) / grid.value

    def extreme(quantity):
        def at(y):
            return quantity(grid.phasors.voltages(y) / grid.phasors.voltages(worse))

        y = minimize(at, x, constraints={"type": "ineq", "fun": slack}).x
        while slack(y).min() < -1e-5:  # SLSQP may end a little outside
            y = x + 0.99 * (y - x)
        return at(y)

    for bus in range(grid.buses):
        assert grid.low[bus] <= extreme(lambda u, bus=bus: abs(u[bus]))
        assert grid.high[bus] >= -extreme(lambda u, bus=bus: -abs(u[bus]))
    for (i, j), reach in zip(grid.lines, grid.reach):
        assert reach >= -extreme(lambda u, i=i, j=j: -abs(u[i] - u[j]))
    with pytest.raises(ValueError, match="another problem"):
        grid.limit_by_regions(DisjointTerms(replace(problem)), [])


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("other", [(1.1, 1.1), (1.0, 1 + 0.1j)])
def test_the_limits_let_a_misfit_move_within_its_region(other):
    """Each meter is there twice, and reads one of two states. These are then equally good."""

    def readings(e, f, g, h):
        return e * e + f * f, e * e + f * f - e * g - f * h, e * h - f * g

    states = np.array([(1, 1), other], complex).view(float)
    problem = pyomo_cdt.extract(
        build(
            4,
            lambda *x: sum(
                (read - float(seen)) ** 2
                for state in states
                for read, seen in zip(readings(*x), readings(*state))
            ),
        )
    )
    x, y = states[:, [int(name[2:-1]) for name in problem.names]]
    grid, terms = Grid(problem, x), DisjointTerms(problem)
    whole = terms.only(np.arange(problem.m))[1]
    grid.limit_by_regions(terms, [certified(problem.objective(y), whole)])  # which holds at y
    u = grid.phasors.voltages(y) / grid.phasors.voltages(x)
    assert (abs(u) <= grid.high).all()
    assert abs(u[0] - u[1]) <= grid.reach[0] < np.inf


@pytest.mark.parametrize(("seed", "metered"), [(0, 0.7), (1, 0.4)])
def test_no_sum_from_a_wrong_point_passes_the_minimum(seed, metered, context):
    problem, x = fitted(MeteredGrid(40, seed, metered), context)
    noise = context.rng.standard_normal(len(x))
    others = [x, x * (1 + 0.01 * noise), Local(problem)(noise, context)]
    least = min(map(problem.objective, others))
    bounds = [max(bounds_by_regions(problem, other, context)) for other in others]
    assert 0.5 * least < bounds[0]
    assert max(bounds) <= least


def test_more_work_gives_a_better_bound(context):
    problem, x = fitted(MeteredGrid(120, 0, 0.5), context)
    none, some, more = (max(bounds_by_regions(problem, x, context, w)) for w in (0, 0.2, 1))
    assert none < some < more <= problem.objective(x)


@pytest.mark.parametrize("polar", [False, True])
def test_a_grid_with_few_meters_gets_most_of_its_misfit_as_a_bound(polar):
    results = solve(MeteredGrid(70, 3, 0.3).model(polar))
    assert results.solver.proof == "rank cuts by regions"
    assert 0.7 < results.problem.lower_bound / results.problem.upper_bound < 1


def test_a_grid_whose_misfit_hides_a_voltage_is_proved_through_its_regions():
    results = solve(MeteredGrid(300, voltage_error=0.02).model())
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert results.solver.proof == "rank cuts and localisation"


def test_bisection_finds_the_bridge_between_two_meshes(context):
    path = sp.eye(5, k=1)
    edges = sp.block_diag([sp.kronsum(path, path)] * 2).tolil()
    edges[24, 25] = 1
    order = context.rng.permutation(50)
    edges = sp.csr_matrix(edges)[order][:, order]
    nodes, (first, second) = sp.eye(50).tocsr(), edges.nonzero()
    side = bisection(nodes[first] + nodes[second], edges, context.rng)
    assert len(np.unique(side ^ (order < 25))) == 1
    assert connected_components(edges[side][:, side], False)[0] == 1
