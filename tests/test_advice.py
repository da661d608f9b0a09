"""What the log says about twins and missing proofs. Each piece of advice is followed."""

import re
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from models import EXTREME_FITS, build, extreme_fit, rugged, solve, solve_new, verdict, well

import pyomo_cdt
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.clock import WorkClock
from pyomo_cdt.solve import proofs
from pyomo_cdt.tree.trend import Trend

PATIENCE = 0.15  # work for a tree in these tests


@pytest.fixture
def work_only(monkeypatch):
    """Searches give up early, and time stands still: a time limit is one on work."""
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    monkeypatch.setattr("pyomo_cdt.runtime.context.Clock", lambda t: WorkClock(t, most_work=t))
    monkeypatch.setattr(budgets.patience, "__defaults__", (PATIENCE,))
    monkeypatch.setattr(budgets, "FIRST_NODES", 0.05)
    monkeypatch.setattr(budgets, "BOXES", 0.4)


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


def peak():
    """A fit whose first variable occurs linearly."""
    times = np.linspace(0, 5, 12)
    data = 2 * np.exp(-((times - 2) ** 2)) + np.random.default_rng(0).normal(0, 0.05, 12)
    pairs = list(zip(times.tolist(), data.tolist()))
    return build(
        3, lambda a, b, c: sum((a * pyo.exp(-b * (t - c) ** 2) - y) ** 2 for t, y in pairs)
    )


def tied():
    """The first variable confines the others through the constraints."""
    rows = lambda a, b, c: b**3 + b == a + pyo.sin(a), lambda a, b, c: pyo.exp(c) + c == a
    return build(3, lambda a, b, c: pyo.sin(a * b) + pyo.cos(c + a) / 2 + pyo.tanh(a), *rows)


def bound(model, text, ends):
    """Bound the variables that the advice names, and return their indices."""
    names = re.search(r"needs bounds on (.*)\.$", text)[1].split(", ")
    for name in names:
        model.find_component(name).bounds = ends
    return [model.find_component(name).index() for name in names]


@pytest.mark.parametrize(
    "make, needed, ends",
    [
        (lambda: build(2, lambda a, b: a * a + pyo.sin(a * b) + pyo.cos(a * b)), [1], (-3, 3)),
        (peak, [1, 2], (0.1, 4)),
        (tied, [0], (-3, 3)),
    ],
    ids=["confined by the objective", "linear in a fit", "confined by constraints"],
)
def test_bounds_on_just_the_named_variables_give_a_proof(make, needed, ends, monkeypatch):
    monkeypatch.setattr(budgets, "MANY_STARTS", 0.1)
    model = make()
    assert bound(model, advice(model), ends) == needed
    assert verdict(model) == "optimal"


@pytest.mark.parametrize("name", ["growth", "junction"])
def test_bounds_are_asked_on_the_rate_where_its_exponential_overflows(name, monkeypatch):
    monkeypatch.setattr(budgets, "BOXES", 0.5)
    model, rate = extreme_fit(name), EXTREME_FITS[name][2][1]
    assert bound(model, advice(model), (0.8 * rate, 1.2 * rate)) == [1]
    assert verdict(model) == "optimal"


def wave(times):
    data = np.cos(1.1 * times + 0.3) + np.random.default_rng(0).normal(0, 0.1, len(times))
    pairs = list(zip(times.tolist(), data.tolist()))
    return build(3, lambda a, b, c: sum((a * pyo.cos(b * t + c) - y) ** 2 for t, y in pairs))


def test_a_linear_unknown_needs_bounds_where_its_factor_can_vanish(monkeypatch):
    monkeypatch.setattr(budgets, "BOXES", 0.5)
    model = wave(np.sqrt(np.arange(1, 36, 3)))
    model.x[2].bounds = 0, 2
    assert bound(model, advice(model), (0, 2)) == [1]
    assert bound(model, advice(model), (-5, 5)) == [0]
    assert verdict(model) == "optimal"


def test_bounds_are_asked_on_the_magnitude_of_a_polar_pair(work_only):
    model = wave(np.arange(4.0))
    assert bound(model, advice(model), (0, 2)) == [0]
    assert "bounds" not in advice(model)


def test_bounds_are_not_asked_for_where_no_proof_would_follow():
    model = build(6, lambda *x: sum(pyo.sin(a * b) + pyo.cos(a * b) for a, b in pairwise(x)))
    assert "even with bounds, a search in 6 nonlinear unknowns" in advice(model)


def test_a_tree_names_a_whole_indexed_variable(work_only):
    """A ratio of flows is free while nothing flows, and the objective is not bounded in it."""
    m = pyo.ConcreteModel()
    m.flow, m.ratio = pyo.Var(range(5), bounds=(0, 1)), pyo.Var(range(5))
    ring = [(k, (k + 1) % 5) for k in range(5)]
    m.rows = pyo.Constraint(ring, rule=lambda m, j, k: (-1, m.flow[j] * m.ratio[k], 1))
    m.goal = pyo.Objective(expr=sum(m.flow[j] * (m.ratio[k] - m.flow[k]) for j, k in ring))
    m.goal.expr += sum(m.flow[j] ** 2 * m.ratio[k] for j, k in ring)
    assert advice(m).endswith("needs bounds on all of ratio.")
    for variable in m.ratio.values():
        variable.bounds = -2, 2
    assert verdict(m, time_limit=60) == "optimal"


def with_an_integer(function):
    model = build(
        2,
        lambda a, b: function(a * b) + pyo.sin(3 * b) + (a - 1.4) ** 2 + (b - 1) ** 2,
        bounds=(-2, 2),
    )
    model.x[0].domain = pyo.Integers
    return model


def iterated(a, b):
    for _ in range(70):
        a = pyo.sin(a) + b
    return a


def wide_quartic(*x):
    return sum((a * b - 1) ** 2 + (a * a - b - k % 3) ** 2 for k, (a, b) in enumerate(pairwise(x)))


@pytest.mark.parametrize(
    "make, reason, solver",
    [
        (lambda: chain(10), "with sin takes up to 8 unknowns, and this has 10", "SCIP"),
        (lambda: with_an_integer(pyo.exp), "beside integer variables", "SCIP"),
        (lambda: with_an_integer(pyo.atan), "beside integer variables", "MAiNGO"),
        (lambda: build(2, iterated, bounds=(-1, 1)), "around sin is too long", "SCIP"),
        (lambda: build(2, lambda a, b: a**b + a * b, bounds=(-1, 2)), "may be negative", "SCIP"),
        (lambda: build(70, wide_quartic), "to branch on 70 variables", "SCIP"),
    ],
    ids=["unknowns", "integers", "beyond SCIP", "length", "base", "size"],
)
def test_a_dead_end_gives_its_reason_and_another_solver(make, reason, solver, monkeypatch):
    monkeypatch.setattr(budgets, "MANY_STARTS", 0.05)
    monkeypatch.setattr(budgets, "RESTARTS", 0.05)
    text = advice(make())
    assert reason in text and f"cdt has no remedy, but {solver} may" in text
    assert "try" not in text and "fix" not in text


def test_a_start_near_a_small_feasible_set_gives_a_point(monkeypatch):
    monkeypatch.setattr(budgets, "RESTARTS", 0.05)
    monkeypatch.setattr(budgets, "MANY_STARTS", 0.05)

    def needle(*x):
        return sum(pyo.exp(-4 * (a * b - 7) ** 2 - (a - 3) ** 2) for a, b in pairwise(x)) >= 6

    assert "a start that is nearer to feasible" in advice(build(9, None, needle, bounds=(-99, 99)))
    near = [2.75] * 9
    assert verdict(build(9, None, needle, bounds=(-99, 99), start=near)) == "optimal"


@pytest.mark.parametrize(
    "package, name, function",
    [("pyscipopt", "scip_direct", pyo.exp), ("maingopy", "appsi_maingo", pyo.atan)],
)
def test_another_solver_proves_what_it_is_named_for(package, name, function, tmp_path, monkeypatch):
    pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)  # MAiNGO leaves files behind
    results = pyo.SolverFactory(name).solve(with_an_integer(function))
    assert pyo.check_optimal_termination(results)


def test_leaving_out_large_terms_that_cancel_gives_a_proof(alarms):
    def wells(large):
        def objective(a, b):
            return (a * a - 4) ** 2 + (b * b - 1) ** 2 + (a + large) * b - large * b

        return build(2, objective, start=[1.9, -0.9])

    assert "without large terms that cancel" in advice(spoilt := wells(1e11))
    assert "withdrawn" in alarms.pop()
    assert verdict(plain := wells(0)) == "optimal"
    assert pyo.value(spoilt.goal) == pytest.approx(pyo.value(plain.goal), abs=1e-3)


@pytest.mark.parametrize(
    "hindrance, words, remedy",
    [
        ({"prove": False}, "prove=True", {"prove": True}),
        ({"method": "lowrank"}, "method='auto'", {"method": "auto"}),
        ({"node_limit": 0}, "without node_limit", {"node_limit": None}),
        ({"time_limit": 1e-9}, "without time_limit", {"time_limit": None}),
    ],
)
def test_changing_the_named_option_gives_a_proof(hindrance, words, remedy):
    model = rugged(3, 1, bounds=(-3, 3))
    assert words in advice(model, **hindrance)
    assert verdict(model, **remedy) == "optimal"


def knapsack():
    rng = np.random.default_rng(1)
    weights = rng.uniform(1, 9, (3, 25))
    profits = weights.mean(0) + rng.uniform(0, 1, 25)
    rows = [lambda *x, w=w: w @ np.array(x, object) <= w.sum() / 2 for w in weights]
    return build(25, lambda *x: -profits @ np.array(x, object), *rows, domain=pyo.Binary)


@pytest.mark.parametrize("make", [lambda: chain(7), knapsack], ids=["boxes", "tree"])
@pytest.mark.parametrize("limit", [None, 0.45], ids=["given up", "out of time"])
def test_the_named_time_limit_gives_a_proof(make, limit, work_only):
    text = advice(make(), time_limit=limit)
    assert "the gap is closing" in text
    assert verdict(make(), time_limit=number_after("time_limit", text)) == "optimal"


def test_the_named_time_limit_allows_for_a_search_that_gets_a_small_share(work_only, monkeypatch):
    usual = number_after("time_limit", advice(knapsack()))
    monkeypatch.setattr(proofs, "LARGEST_TREE", -1)
    monkeypatch.setattr(budgets.patience, "__defaults__", (PATIENCE / budgets.BRIEFLY,))
    longer = number_after("time_limit", advice(knapsack()))
    assert longer > 4 * usual and verdict(knapsack(), time_limit=longer) == "optimal"


def test_a_tree_does_not_give_up_on_a_gap_that_closes_in_the_time_allowed(work_only, monkeypatch):
    monkeypatch.setattr(proofs, "LARGEST_TREE", -1)
    monkeypatch.setattr(budgets, "BRIEFLY", PATIENCE / 30)
    assert verdict(knapsack(), time_limit=30) == "optimal"


def test_a_higher_node_limit_gives_a_proof():
    assert "the gap is closing, so try a higher node_limit" in advice(knapsack(), node_limit=170)
    assert verdict(knapsack(), node_limit=1700) == "optimal"


def test_no_time_is_advised_where_the_bound_does_not_move(work_only):
    model = rugged(9, 1, bounds=(-3, 3))
    first, later = solve(model), solve(model, time_limit=10 * PATIENCE)
    assert first.problem.lower_bound == later.problem.lower_bound
    for results in first, later:
        assert "not moving the bound" in results.solver.message
        assert "try" not in results.solver.message


@pytest.mark.parametrize(
    "width, work",
    [
        (lambda w: 0.5 - 0.1 * np.log2(w), 32),
        (lambda w: 0.5 / w**3, 32),
        (lambda w: 0.5, np.inf),
        (lambda w: 0.2 + 0.3 / w, np.inf),
        (lambda w: 0.5 / w**0.5, np.inf),
        (lambda w: 900 - 200 * np.log2(w), np.inf),
    ],
    ids=["steady", "fast", "flat", "levelling off", "slow", "far away"],
)
def test_the_forecast_is_where_a_known_history_closes(width, work):
    gap = SimpleNamespace(incumbent=SimpleNamespace(value=1.0), target=1 - 1e-4)
    gap.tolerance, trend = SimpleNamespace(offset=0.0), Trend()
    for spent in range(1, 9):
        trend.add(1.0, 1 - width(spent))
    assert trend.work_to_close(gap) == work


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


def test_named_absolute_gap_covers_data_that_are_rounded_to_ten_digits():
    times = np.linspace(0, 3, 12).tolist()
    pairs = [(t, round(2 * np.exp(-0.7 * t) + np.exp(-3 * t), 10)) for t in times]

    def misfit(a, b, c, d):
        return sum((a * pyo.exp(-b * t) + c * pyo.exp(-d * t) - y) ** 2 for t, y in pairs)

    text = advice(model := build(4, misfit, start=[1, 1, 1, 2]))
    assert text.startswith("the fit is exact")
    assert verdict(model, abs_gap=number_after("abs_gap", text)) == "optimal"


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
