"""Pose graphs whose turns are measured by ``2 - 2 cos(a - b - z)``, which is no square."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, solve
from pyomo.environ import cos, sin

from pyomo_cdt.families.family import Family
from pyomo_cdt.families.listed import scaled_family
from pyomo_cdt.solve.part import Part

POSES = 60


def path(loops=0, false_loops=0, from_truth=False):
    """It starts from dead reckoning. With false loop closures, every closure has a switch."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    angles = np.append(0, rng.choice([0, 0, 1.4, -1.4], POSES - 1)).cumsum()
    places = np.append(0, np.exp(1j * angles[:-1])).cumsum()
    m.x, m.y, m.a = (pyo.Var(range(POSES)) for _ in range(3))

    def measured(i, j):
        move = (places[j] - places[i]) / np.exp(1j * angles[i]) + rng.normal(0, 0.05, 2) @ [1, 1j]
        return i, j, complex(move), rng.normal(angles[j] - angles[i], 0.08)

    def misfit(i, j, move, turn):
        c, s = cos(m.a[i]), sin(m.a[i])
        u = m.x[j] - m.x[i] - c * move.real + s * move.imag
        v = m.y[j] - m.y[i] - s * move.real - c * move.imag
        return 400 * (u**2 + v**2) + 156 * (2 - 2 * cos(m.a[j] - m.a[i] - turn))

    steps = [measured(i, i + 1) for i in range(POSES - 1)]
    pairs = [rng.choice(POSES, 2, replace=False).tolist() for _ in range(loops + false_loops)]
    closures = [misfit(*measured(*pair)) for pair in pairs[:loops]]
    closures += [misfit(*pair, 1j, 1.0) for pair in pairs[loops:]]
    if false_loops:
        m.on = pyo.Var(range(len(closures)), bounds=(0, 1), initialize=1)
        closures = [on**2 * e + 9 * (1 - on) ** 2 for on, e in zip(m.on.values(), closures)]
    m.goal = pyo.Objective(expr=sum(misfit(*step) for step in steps) + sum(closures))
    for i, j, move, turn in () if from_truth else steps:
        places[j], angles[j] = places[i] + move * np.exp(1j * angles[i]), angles[i] + turn
    for variable, values in (m.x, places.real), (m.y, places.imag), (m.a, angles):
        variable.set_values(dict(enumerate(values.tolist())))
        variable[0].fix()
    return m


def test_the_relaxed_start_of_a_path_without_loops_is_its_exact_fit():
    problem = extracted(path()).problem
    scaled, family = scaled_family(problem)
    x = family.local.outward(family.land.relaxed_start(np.random.default_rng(0)))
    assert problem.objective(scaled.outward(x)) < 1e-3


def test_descents_that_run_out_of_steps_are_not_listed_as_minima(monkeypatch):
    monkeypatch.setattr("pyomo_cdt.families.manifolds.descent.STEPS", 1)
    monkeypatch.setattr(Part, "take", lambda *_: None)  # a proof would end the search
    monkeypatch.setattr("pyomo_cdt.solve.points.FIRST_TRIES", -25)  # which leaves five
    solve(model := path(loops=6), solutions=3, prove=False)
    assert len(model.solutions) <= 1


def test_switches_are_found_by_restarts_around_the_core(monkeypatch):
    monkeypatch.setattr(Family, "restarted", lambda family, *_: np.zeros(family.problem.n))
    best = solve(path(10, 4, True), method="local").problem.upper_bound
    assert solve(path(10, 4), method="local").problem.upper_bound > 1.05 * best
    assert solve(path(10, 4), prove=False).problem.upper_bound <= best * (1 + 1e-6)


@pytest.mark.parametrize("floor", [0, -3])
def test_the_bound_is_no_lower_than_intervals_give_for_the_angles(floor):
    def objective(a, b, c, x):
        turns = 3 - cos(a - b - 1) - cos(b - c - 1) - cos(c - a - 1)
        return x**2 * turns + (x - 1) ** 2 + floor

    model = build(4, objective, start=[0, 1, 2, 1], bounds=(-9, 9))
    outcome = exposed(model, method="lowrank", node_limit=0)
    assert floor - 1e-9 < outcome.bound <= floor
