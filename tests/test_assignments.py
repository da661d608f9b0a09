"""Integers beside functions that no tree takes, against enumeration."""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, point, solve
from scipy import optimize

from pyomo_cdt.methods import nlp_solvers
from pyomo_cdt.methods.assignments import assignments
from pyomo_cdt.solve import integers, strategy


def reactors(seed):
    """Three of five must run, at a concave cost of their volumes. With the least cost."""
    rng = np.random.default_rng(seed)
    rate, fixed = rng.uniform(0.2, 1.2, 5), rng.uniform(3, 12, 5)
    m = build(5, None, domain=pyo.Binary)
    m.volume, m.flow = pyo.Var(range(5), bounds=(0, 20)), pyo.Var(range(5), bounds=(0, 30))
    m.built = pyo.Constraint(range(5), rule=lambda m, k: m.volume[k] <= 20 * m.x[k])
    m.fed = pyo.Constraint(range(5), rule=lambda m, k: m.flow[k] <= 12 * m.x[k])
    made = sum(m.flow[k] * (1 - pyo.exp(-rate[k] * m.volume[k])) for k in range(5))
    m.demand = pyo.Constraint(expr=made >= 25)
    m.goal = pyo.Objective(
        expr=sum(fixed[k] * m.x[k] + 5 * m.volume[k] ** 0.6 + 2 * m.flow[k] for k in range(5))
    )

    def least(on, start):
        return optimize.minimize(
            lambda z: fixed[on].sum() + 5 * (z[:3] ** 0.6).sum() + 2 * z[3:].sum(),
            start,
            bounds=[(0.1, 20)] * 3 + [(0, 12)] * 3,
            constraints={
                "type": "ineq",
                "fun": lambda z: z[3:] @ -np.expm1(-rate[on] * z[:3]) - 25,
            },
        ).fun

    starts = [[3, 3, 3, *(12 - 7 * row)] for row in np.eye(3)]
    return m, min(least(list(on), z) for on in combinations(range(5), 3) for z in starts)


def only(monkeypatch, name):
    """Leave the search with one step."""
    monkeypatch.setitem(strategy.PHASES, "find", [])
    steps = [step for step in strategy.PHASES["search"] if step.name == name]
    monkeypatch.setitem(strategy.PHASES, "search", steps)


@pytest.mark.parametrize("by_scipy", [False, True])
def test_a_root_that_is_switched_off_does_not_stop_a_local_solve(by_scipy, monkeypatch):
    only(monkeypatch, "neighbours")
    if by_scipy:
        monkeypatch.setattr(nlp_solvers, "_cyipopt", lambda: None)
    rows = lambda on, v, y, z: v <= 20 * on, lambda on, v, y, z: v + y * z >= 4
    m = build(4, lambda on, v, y, z: 9 * on + v**0.6 + y + 4 * z, *rows, bounds=(0, 20))
    m.x[0].domain = pyo.Binary
    solve(m)
    assert point(m) == pytest.approx([0, 0, 4, 1], abs=1e-5)


def test_neighbours_start_a_unit_that_is_switched_on_away_from_zero(monkeypatch):
    only(monkeypatch, "neighbours")
    for way in "_drawn", "_near_runners_up":
        monkeypatch.setattr(integers.AssignmentSearch, way, lambda _: iter(()))
    m, least = reactors(1)
    for k in range(5):
        m.x[k].value, m.volume[k].value, m.flow[k].value = (1, 15, 12) if k < 3 else (0, 0, 0)
    solve(m)
    assert pyo.value(m.goal) == pytest.approx(least, 1e-5)


def plants(seed):
    """Each runs at a fifth of its capacity or more. The least cost is at a vertex."""
    rng = np.random.default_rng(seed)
    most, fixed, rate = rng.uniform([200, 500, 20], [900, 2000, 60], (5, 3)).T
    m = build(5, None, domain=pyo.Binary)
    m.output = pyo.Var(range(5), bounds=(0, None))
    m.low = pyo.Constraint(range(5), rule=lambda m, k: m.output[k] >= most[k] / 5 * m.x[k])
    m.high = pyo.Constraint(range(5), rule=lambda m, k: m.output[k] <= most[k] * m.x[k])
    m.demand = pyo.Constraint(expr=sum(m.output.values()) == 1500)
    m.goal = pyo.Objective(expr=sum(fixed[k] * m.x[k] + rate[k] * m.output[k] ** 0.7 for k in m.x))
    costs = []
    for shares, k in product(product((0, 0.2, 1), repeat=5), range(5)):
        load = most * shares
        load[k] += 1500 - load.sum()
        if most[k] / 5 <= load[k] <= most[k]:
            costs.append(fixed @ (load > 0) + rate @ load**0.7)
    return m, min(costs)


@pytest.mark.parametrize("seed", range(3))
def test_fixed_charges_with_concave_costs(seed):
    m, least = plants(seed)
    solve(m)
    assert pyo.value(m.goal) == pytest.approx(least)


def test_drawn_assignments_heed_the_constraints(monkeypatch):
    """One plant of each pair, and no two of the first kind: 5 assignments of 256."""
    only(monkeypatch, "neighbours")
    drawn = []

    def watched(scaled, *others):
        for y in assignments(scaled, *others):
            drawn.append(scaled.outward(y)[scaled.problem.integer])
            yield y

    monkeypatch.setattr(integers, "assignments", watched)
    rows = [lambda *x, k=k: x[k] + x[k + 4] == 1 for k in range(4)] + [lambda *x: sum(x[:4]) <= 1]
    m = build(8, lambda *x: pyo.sin(np.arange(8.0) @ x), *rows, domain=pyo.Binary)
    solve(m)
    assert len(drawn) > 20 and {each.sum() for each in drawn} == {4}
    assert pyo.value(m.goal) == pytest.approx(min(np.sin([22, 18])))


@pytest.mark.parametrize("bounds", [(0, 60), (None, None)])
def test_a_fit_with_whole_numbers_of_cycles(bounds):
    rng = np.random.default_rng(2)
    beacons, place = rng.uniform(-50, 50, (5, 2)), rng.uniform(-9, 9, 2)
    phases = np.linalg.norm(beacons - place, axis=1) / 2 % 1 + 0.003 * rng.normal(size=5)
    m = build(2, None, start=[0, 0], bounds=(-10, 10))
    m.cycles = pyo.Var(range(5), domain=pyo.Integers, bounds=bounds)
    ranges = [pyo.sqrt((m.x[0] - a) ** 2 + (m.x[1] - b) ** 2) for a, b in beacons.tolist()]
    m.goal = pyo.Objective(
        expr=sum((ranges[k] / 2 - m.cycles[k] - phases[k]) ** 2 for k in range(5))
    )
    solve(m)
    assert point(m) == pytest.approx(place, abs=0.05)
