"""What the log says about twins and missing proofs. Each piece of advice is followed."""

import re
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, rugged, solve, solve_new, verdict, well

import pyomo_cdt
from pyomo_cdt.runtime import budgets


def advice(model, **options):
    results = solve(model, **options).solver
    assert str(results.termination_condition) != "optimal" and len(results.message) < 280
    return results.message.split("); ", 1)[-1]


def number_after(option, text):
    return float(re.search(rf"{option}=([\d.e+-]*\d)", text)[1])


def chain(n, **declaration):
    def objective(*x):
        return sum(pyo.sin(a * b) + (a - 1) ** 2 + (b - 1) ** 2 for a, b in pairwise(x))

    return build(n, objective, bounds=(-2, 2), **declaration)


@pytest.mark.parametrize("seed", range(3))
def test_second_root_of_range_equations_is_noticed(seed):
    """Three stations on the ground leave the side open, and nothing else."""
    rng = np.random.default_rng(seed)
    stations, target = rng.uniform(-2e4, 2e4, (3, 2)).tolist(), [900.0, -400.0, 7e3]

    def squared(p, s):
        return (p[0] - s[0]) ** 2 + (p[1] - s[1]) ** 2 + (p[2] - 500) ** 2

    rows = [lambda *x, s=s: squared(x, s) == squared(target, s) for s in stations]
    results = solve_new(build(3, None, *rows))
    assert results.extra_info.ambiguous is True
    assert results.extra_info.ambiguity.endswith("differ in x[2]")
    assert results.extra_info.ambiguity in results.solver_log


@pytest.mark.parametrize("seed", range(4))
def test_second_root_with_a_clock_offset_is_noticed(seed):
    rng = np.random.default_rng(seed)
    stations, target = rng.uniform(1e4, 2e4, (4, 3)), np.array([10.0, 200.0, 6e3])
    delays = (np.linalg.norm(stations - target, axis=1) + 300) / 3e5

    def row(station, delay):
        return lambda *x: (
            sum((v - a) ** 2 for v, a in zip(x, station)) == (3e5 * (delay - x[3])) ** 2
        )

    assert solve(build(4, None, *map(row, stations.tolist(), delays.tolist()))).solver.ambiguous


def test_constrained_minimum_without_a_twin_is_not_ambiguous():
    results = solve(build(2, lambda a, b: a + b, lambda a, b: a**2 + b**2 == 1)).solver
    assert not results.ambiguous and results.ambiguity is None


def test_many_differing_variables_are_counted():
    model = build(6, lambda *x: sum((v**2 - 1) ** 2 for v in x[:5]) + (x[5] - 1) ** 2)
    assert solve(model).solver.ambiguity.endswith("x[0], x[1], x[2] and 2 more")


def test_bounds_on_the_named_variables_give_a_proof():
    model = build(2, lambda a, b: (a - 1) ** 2 + pyo.sin(a * b) + pyo.cos(a * b) / 2)
    text = advice(model)
    named = [v for v in model.x.values() if v.name in text]
    assert "bounds on" in text and named
    for variable in named:
        variable.bounds = -3, 3
    assert verdict(model) == "optimal"


def test_fixing_unknowns_gives_a_proof():
    model = chain(10)
    assert "fixing some of the 10" in advice(model)
    model.x[3].fix(), model.x[6].fix()
    assert verdict(model) == "optimal"


def test_fixing_integers_gives_a_proof():
    model = chain(3)
    model.x[0].domain = pyo.Integers
    assert "integer variables" in advice(model)
    model.x[0].fix()
    assert verdict(model) == "optimal"


@pytest.mark.parametrize(
    "hindrance, words, remedy",
    [
        ({"prove": False}, "prove=True", {"prove": True}),
        ({"method": "lowrank"}, "method='auto'", {"method": "auto"}),
        ({"node_limit": 0}, "higher node_limit", {"node_limit": 10_000}),
        ({"time_limit": 1e-9}, "more time", {"time_limit": None}),
    ],
)
def test_changing_the_named_option_gives_a_proof(hindrance, words, remedy):
    model = rugged(3, 1, bounds=(-3, 3))
    assert words in advice(model, **hindrance)
    assert verdict(model, **remedy) == "optimal"


def test_longer_search_gives_a_proof(monkeypatch):
    """The clock stands still, so the time limit acts only as a budget of work."""
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    monkeypatch.setattr(budgets, "BOXES", 1e-4)
    model = chain(3)
    model.goal.expr += 50
    assert verdict(model, time_limit=number_after("time_limit", advice(model))) == "optimal"


def test_narrower_bounds_give_a_proof(monkeypatch):
    monkeypatch.setattr(budgets, "BOXES", 0.2)
    model = build(1, lambda a: a**a, bounds=(0, 4))
    assert "narrower bounds on x[0]" in advice(model)
    model.x[0].bounds = 0.1, 1
    assert verdict(model) == "optimal"


def test_named_gap_is_accepted(monkeypatch):
    monkeypatch.setattr(budgets, "BOXES", 1e-4)
    model = chain(3)
    model.goal.expr += 500
    assert verdict(model, rel_gap=number_after("rel_gap", advice(model, rel_gap=1e-9))) == "optimal"


def test_named_absolute_gap_covers_rounding():
    noisy = build(1, lambda x: ((x - 1) ** 2 + 0.37 + 1e14 * x) - 1e14 * x, start=[3])
    for model, gap in (well(), 0), (noisy, None):
        text = advice(model, rel_gap=0, abs_gap=gap)
        assert verdict(model, rel_gap=0, abs_gap=number_after("abs_gap", text)) == "optimal"


def test_bounds_on_a_polynomial_give_a_bound():
    def objective(*x):
        return sum(a * b * c + a / 10 for a, b, c in zip(x, x[1:], x[2:])) + sum(v**4 for v in x)

    model = build(10, objective)
    assert "try bounds on x[0], x[1], x[2] and 7 more" in advice(model)
    for variable in model.x.values():
        variable.bounds = -2, 2
    assert solve(model, node_limit=1).problem.lower_bound > -np.inf


def test_leaving_out_the_logarithm_of_an_exact_fit_gives_a_proof():
    model = build(2, lambda a, b: pyo.log((a * a + b - 3) ** 2 + (a - b * b + 0.3) ** 2))
    assert "leave that function out" in advice(model)
    model.goal.expr = model.goal.expr.arg(0)
    assert verdict(model) == "optimal"


def test_bounds_stop_a_descent_along_a_curve():
    model = build(2, lambda a, b: -a, lambda a, b: a**2 <= b)
    assert "try bounds" in advice(model)
    for variable in model.x.values():
        variable.bounds = -9, 9
    assert verdict(model) == "optimal"


def test_unrecognised_fit_is_described_briefly(capsys):
    def objective(a, b):
        return sum((pyo.tanh(a * k / 7 + b * b / 3 + a * b / 9) - b / k) ** 2 for k in range(1, 9))

    pyomo_cdt.explain(build(2, objective))
    text = capsys.readouterr().out
    assert "linear part" not in text and "quadratic part" not in text
    assert max(map(len, text.splitlines())) < 340
