"""Phasors found from the algebra, and the rank cuts of state estimation."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from estimation import MeteredGrid
from models import build, exposed, solve
from scipy.optimize import minimize

import pyomo_cdt
from pyomo_cdt.certify.rank.grid_cuts import Grid, Shares
from pyomo_cdt.families.grids.proving import GridProof
from pyomo_cdt.methods.local import Local
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.structures.phasors import find_phasors


def fitted(grid, context):
    """The problem with no bus held, and the minimum next to the true state."""
    n = len(grid.voltages)
    problem = pyomo_cdt.extract(build(2 * n, lambda *x: grid.rectangular(x[:n], x[n:])))
    truth = np.append(grid.voltages.real, grid.voltages.imag)
    return problem, Local(problem)(truth[[int(name[2:-1]) for name in problem.names]], context)


def bounds_at(problem, x, context):
    proof = GridProof(problem, x, 1e-4 * problem.objective(x), context)
    return [proof.by_cuts().value, *(bound.value for _, bound in proof.by_tensions())]


def slack_of(grid, shares):
    """How far the spent squares can fall below what the cuts claim, within the limits."""
    left, line_stress = grid.cut(shares)
    spent, (i, j), assemble = grid.minorant.weight - left.weight, grid.lines.T, grid.assemble
    entries = grid.entries[:, : grid.rows].T

    def read(u):
        z = np.append(u.real, u.imag)
        return entries @ (z[assemble.rows] * z[assemble.columns])

    def ratio(polar):
        u = polar[: grid.buses] * np.exp(1j * polar[grid.buses :])
        change, claims = read(u) - read(np.ones(grid.buses)), line_stress * abs(u[i] - u[j]) ** 2
        return (spent @ change**2 - claims.sum()) / (abs(claims).sum() + 1e-9)

    rng, box = np.random.default_rng(0), [*zip(grid.low, grid.high)] + [(-4, 4)] * grid.buses
    starts = [np.append(np.ones(grid.buses), rng.normal(0, s, grid.buses)) for s in (0.01, 0.3, 1)]
    return min(minimize(ratio, start, bounds=box).fun for start in starts)


def test_the_cut_is_tight_where_magnitudes_are_well_known(context):
    grid = Grid(*fitted(MeteredGrid(4, voltage_error=1e-5), context))
    ends = np.ones(len(grid.home))
    assert 0 <= slack_of(grid, Shares(0.5 * ends, 0.01 * ends, 0.9, 0 * grid.reach)) < 0.02


@pytest.mark.parametrize("seed", [1, 2])
def test_every_cut_that_passes_the_budget_holds(seed, context):
    """With poor voltage meters, some missing, the budget refuses greedy shares."""
    problem, x = fitted(MeteredGrid(4, seed, 0.5, voltage_error=0.01), context)
    grid, passed = Grid(problem, x), []
    ends, ties = np.ones(len(grid.home)), np.ones(len(grid.lines))
    for theta, tie in itertools.product([1e-3, 0.1, 0.9, 0.999], [0, 1e3, 1e5]):
        shares = Shares(0.5 * ends, theta * ends, 0.9, tie * ties)
        passed.append(grid.cut(shares) is not None)
        assert not passed[-1] or slack_of(grid, shares) >= -1e-9
    assert any(passed)
    assert not passed[0]
    greedy = Shares(0.5 * ends, 1e-3 * ends, 0.9, 0 * ties)
    assert grid.bound(greedy, grid.minorant.stress).value == -np.inf


def test_a_line_pays_for_its_tie_at_the_largest_magnitudes(context):
    grid = Grid(*fitted(MeteredGrid(4), context))
    ends, ties = np.ones(len(grid.home)), np.ones(len(grid.lines))
    line_stress = grid.cut(Shares(0 * ends, ends, 0.5, ties))[1]
    one, other = grid.high[grid.lines.T]
    assert ((one**2 - other**2) ** 2 <= -line_stress * (one - other) ** 2).all()


@pytest.mark.parametrize("metered", [1.0, 0.4])
def test_the_limits_hold_every_point_that_is_as_good(metered, context):
    problem, x = fitted(MeteredGrid(6, 2, metered), context)
    worse = x * (1 + 0.01 * context.rng.standard_normal(len(x)))
    grid, phasors = Grid(problem, worse), find_phasors(problem)
    level = {"type": "ineq", "fun": lambda y: 1 - problem.objective(y) / grid.value}

    def relative(y):
        return phasors.voltages(y) / phasors.voltages(worse)

    def extreme(quantity):
        y = minimize(lambda y: quantity(relative(y)), x, constraints=level).x
        while level["fun"](y) < 0:  # SLSQP may end a little outside
            y = x + 0.999 * (y - x)
        return quantity(relative(y))

    for bus in range(grid.buses):
        assert grid.low[bus] <= extreme(lambda u, bus=bus: abs(u[bus]))
        assert grid.high[bus] >= -extreme(lambda u, bus=bus: -abs(u[bus]))
    for (i, j), reach in zip(grid.lines, grid.reach):
        assert reach >= -extreme(lambda u, i=i, j=j: -abs(u[i] - u[j]))


@pytest.mark.parametrize(("seed", "metered"), [(0, 1.0), (1, 0.7), (2, 0.3), (3, 0.0)])
def test_no_bound_from_a_wrong_point_passes_the_minimum(seed, metered, context):
    problem, x = fitted(MeteredGrid(8, seed, metered), context)
    local, rng = Local(problem), context.rng
    others = [x * (1 + spread * rng.standard_normal(len(x))) for spread in (1e-5, 1e-4, 1e-3, 0.1)]
    others += [local(rng.standard_normal(len(x)), context) for _ in range(4)]
    least = min(map(problem.objective, [x, *others]))
    for other in others:
        assert max(bounds_at(problem, other, context)) <= least * (1 + 1e-12) + 1e-9


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize("metered", [1.0, 0.8])
def test_a_noisy_grid_is_proved(metered, polar):
    results = solve(MeteredGrid(40, 1, metered).model(polar))
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert results.solver.proof.startswith("rank cuts")


@pytest.mark.parametrize("unit", [1.0, 230.0])
def test_order_mirrors_and_units_do_not_matter(unit):
    grid, rng = MeteredGrid(12), np.random.default_rng(0)
    order, signs = rng.permutation(24), rng.choice([-1, 1], 24)
    plain = grid.model()
    solve(plain)
    optimum = np.empty(24)
    optimum[order] = (
        unit * signs * [v.value for v in [*plain.first.values(), *plain.second.values()]]
    )

    def objective(*x):
        parts = [x[k] * float(sign / unit) for k, sign in zip(order, signs)]
        return grid.rectangular(parts[:12], parts[12:])

    model = build(24, objective)
    for variable, value in zip(model.x.values(), optimum):
        variable.value = value
    outcome = exposed(model, optimum)
    assert outcome.verdict is Verdict.OPTIMAL


def test_forms_that_turning_changes_are_no_phasors():
    def objective(a, b, c, d, sign):
        rows = a * a + b * b, c * c + d * d, a * c + b * d, a * d + sign * b * c
        return sum((row - 1) ** 2 for row in rows)

    for sign, is_hermitian in [(-1, True), (1, False), (-1.000001, False)]:
        problem = pyomo_cdt.extract(build(4, lambda *x, sign=sign: objective(*x, sign)))
        assert (find_phasors(problem) is not None) == is_hermitian
