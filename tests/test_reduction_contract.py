"""Every listed reduction takes feasible points forwards to feasible points that are no worse."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, extracted, solve
from pyomo.environ import cos, exp, log, sin, sqrt

from pyomo_cdt.certify.manifolds.directions import Directions
from pyomo_cdt.extraction.algebra import ONE
from pyomo_cdt.extraction.assembly import assemble
from pyomo_cdt.graph.point import Point
from pyomo_cdt.reductions import listed
from pyomo_cdt.reductions.presolve import Presolve

CHAINS = {"usual": listed.REDUCTIONS, "relaxing": listed.RELAXING, "safest": listed.SAFEST}
SAMPLES = 400
# An objective in four variables, rows, and what makes a random point satisfy the equalities.
MODELS = {
    "definitions": (
        lambda a, b, r, t: t,
        [lambda a, b, r, t: 2 * r == a * b - 1, lambda a, b, r, t: t >= r**2 + (a - b) ** 2 / 9],
        lambda a, b, r, t: (a, b, (a * b - 1) / 2, t),
    ),
    "roots in rows": (
        lambda a, b, c, d: a * b - c * d,
        [lambda a, b, c, d: 2 * sqrt(a**2 + b**2) >= 3, lambda a, b, c, d: abs(a * c - d) <= 2],
        None,
    ),
    "huber": (
        lambda a, b, s, t: (a * b - 1 - s) ** 2 + abs(s) + 3 * (a * a - t) ** 2 + 2 * abs(t),
        [],
        None,
    ),
    "wrapped": (lambda a, b, c, d: 4 - exp(-sqrt((a * b - c) ** 2 + d**2 + 1) / 3), [], None),
    "angles": (
        lambda a, b, c, d: (c - cos(a - b)) ** 2 + d * sin(2 * a),
        [lambda a, b, c, d: (-1, a - b, 2), lambda a, b, c, d: a >= -1.5],
        None,
    ),
    "quaternion": (
        lambda w, x, y, z: (w * x - y * z - 1) ** 2 + (w**2 + y**2) * (x * z + 2) + w * y,
        [lambda w, x, y, z: w**2 + x**2 + y**2 + z**2 == 4, lambda w, x, y, z: w >= 0],
        lambda *q: 2 * np.array(q) / np.linalg.norm(q),
    ),
    "euler angles": (
        lambda a, b, c, d: (cos(a) * sin(b) * sin(c) - sin(a) * cos(c) - d) ** 2 + d * sin(b),
        [lambda a, b, c, d: cos(b) * cos(c) <= 0.5],
        None,
    ),
    "body frame": (
        lambda a, x, y, z: (
            (cos(a) * (x - z) + sin(a) * y - 1) ** 2 + (cos(a) * y - sin(a) * (x - z) + 2) ** 2
        ),
        [],
        None,
    ),
    "plain angle": (lambda a, b, c, d: sin(3 * a) * b + (a - c) ** 2 + d, [], None),
    "chords": (
        lambda a, b, c, d: (2 * a - 2 * b + 1) ** 2 + (b - 3) ** 2 + c * sin(a) * d,
        [],
        None,
    ),
    "convex terms": (
        lambda a, b, c, d: exp(a * b) + (sqrt(c**2 + d**2) - 2) ** 2 - log(3 + a * c) + abs(b * d),
        [],
        None,
    ),
    "quartic": (
        lambda a, b, c, d: a**4 - 2 * a**2 * b + b**4 + 3 * c**2 * d**2 - c * d,
        [lambda a, b, c, d: a * b * c + a * b * d <= 1],
        None,
    ),
    "domains": (lambda a, b, c, d: a * b + 0 * log(c - a) + sqrt(d + 1) ** 2, [], None),
    "redundant": (
        lambda a, b, c, d: a * b + c * d,
        [lambda a, b, c, d: 1 - 2 * a <= 3, lambda a, b, c, d: (-1, 3 * b + 1, 5)],
        None,
    ),
}


def model_of(name):
    objective, rows, _ = MODELS[name]
    return build(4, objective, *rows, bounds=(-3, 3) if name == "redundant" else None)


def value_at(assembly, values):
    """The objective of an assembled formulation, or None at a point that is not feasible."""
    problem, symbols, _ = assembly
    y = problem.complete(np.array([values.get(s, np.nan) for s in symbols.tolist()]))
    return problem.objective(y) if problem.is_feasible(y) else None


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_feasible_points_go_forwards_and_exact_reductions_take_them_back(name, chain):
    model, rng, feasible = model_of(name), np.random.default_rng(0), 0
    extraction, settled = extracted(model, CHAINS[chain]), MODELS[name][2] or (lambda *x: x)
    steps = [(step, assemble(step.after)) for step in extraction.chain.steps]
    for x in rng.uniform(-3, 3, (SAMPLES, 4)):
        model.x.set_values(dict(enumerate(settled(*x))), skip_validation=True)
        start = Point(extraction.model.graph, extraction.model.start())
        if not start.is_feasible():
            continue
        feasible, values, value = feasible + 1, dict(enumerate(start.x.tolist())), start.value
        for step, assembly in steps:
            step.forward(values)
            after = value_at(assembly, values)
            assert after is not None, type(step)
            assert step.wrapper(after) <= value + 1e-9 * (1 + abs(value)), type(step)
            value = after
        if extraction.is_exact:
            y = extraction.problem.complete(extraction.forward(start.x))
            end = Point(start.graph, extraction.backward(y))
            assert end.is_feasible()
            assert end.value == pytest.approx(extraction.wrapper(extraction.problem.objective(y)))
    assert feasible > SAMPLES / 20


def test_every_listed_reduction_is_sampled():
    chains = [extracted(model_of(name), c).chain for name in MODELS for c in CHAINS.values()]
    used = {type(step) for chain in chains for step in chain.steps}
    assert used == {kind for kinds in CHAINS.values() for kind in kinds}


@pytest.mark.parametrize("height", [0, 0.6])
def test_directions_keep_the_value_forwards_and_lose_none_backwards(height):
    """This reduction is made on the canonical problem, by the family that needs it."""

    def objective(a, b, c, d):
        first, second = sqrt(3 * (a - b) ** 2 + c**2 + height), sqrt(a**2 + d**2 + (b - 1) ** 2)
        return 2 * (first - 1.5) ** 2 + (second - 4) ** 2 + a * d

    problem, rng = extracted(build(4, objective)).problem, np.random.default_rng(0)
    directions = Directions(problem)
    assert not directions.problem.terms
    for x, other in rng.uniform(-3, 3, (SAMPLES, 2, 4)):
        y = directions.forward(x)
        assert directions.problem.is_feasible(y)
        assert directions.problem.objective(y) == pytest.approx(problem.objective(x), 1e-12, 1e-12)
        y[4:] = directions.forward(other)[4:]
        assert directions.problem.objective(y) >= problem.objective(x) - 1e-12


def lose_points(formulation, row):
    return row._replace(high=row.high - 1)


def raise_values(formulation, row):
    formulation.outside_terms[ONE] = 5.0
    return row


@pytest.mark.parametrize("fault", [lose_points, raise_values])
def test_the_audit_carries_the_start_forwards(fault, monkeypatch, capsys):
    """The start is no better than the answer, so only the contract can expose the fault."""

    def find(formulation):
        formulation.rows[:] = [fault(formulation, row) for row in formulation.rows]

    monkeypatch.setattr(Presolve, "find", find)
    model = build(2, lambda a, b: a * b - a, lambda a, b: a**2 + b**2 <= 8, start=[2, 1.9])
    results = solve(model, tee=True)
    assert "solving again without reductions" in capsys.readouterr().out
    turns = np.linspace(0, 2 * np.pi, 10**5)
    least = (4 * np.sin(2 * turns) - 8**0.5 * np.cos(turns)).min()
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert pyo.value(model.goal) == pytest.approx(least)
