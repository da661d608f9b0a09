"""Small fits from many starts at once, and other searches that need no canonical form."""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, point, solve, solve_new
from pyomo.environ import cos, exp, sqrt

from pyomo_cdt import explain
from pyomo_cdt.graph.derivatives import GraphDerivatives
from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.fits import GraphFit
from pyomo_cdt.reading.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
# A curve, its times, its true parameters, and a start from which a descent fails.
CURVES = {
    "cosine": (lambda t, a, w, p, f: a * f.cos(w * t + p), (0, 60), (2, 0.8, 1), (1, 2.1, 0)),
    "overflow": (lambda t, a, b, c, f: a * f.exp(b * t) + c, (0, 2e3), (500, -2e-3, 9), (1, 1, 1)),
    "rational": (
        lambda t, a, b, c, f: (a + t) / (1 + b * t + c * t * t),
        (-4, 4),
        (3, -0.9, 0.25),
        (1, 1, -1),
    ),
    "tiny": (lambda t, a, k, f: a * t / (k + t), (1e-7, 1e-5), (4e5, 2e-6), (1, -1e-4)),
}


def fit(name):
    """The model, and its value at the truth."""
    curve, span, truth, start = CURVES[name]
    times = np.linspace(*span, 70)
    exact = curve(times, *truth, np)
    noise = np.random.default_rng(0).normal(0, 0.01 * exact.std(), len(times))
    pairs = list(zip(times.tolist(), (exact + noise).tolist()))
    model = build(
        len(start), lambda *x: sum((curve(t, *x, pyo) - y) ** 2 for t, y in pairs), start=start
    )
    return model, noise @ noise


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_found_from_a_poor_start(name, seed):
    model, at_truth = fit(name)
    results = solve(model, prove=False, seed=seed)
    assert pyo.value(model.goal) <= at_truth
    assert 2 < results.solver.starts_at_best <= results.solver.starts
    assert f"{results.solver.starts_at_best} of {results.solver.starts} starts" in (
        results.solver.message
    )


def test_explain_names_the_search(capsys):
    explain(fit("cosine")[0])
    assert "auto starts with local solve, then many starts" in capsys.readouterr().out


def test_a_local_solve_counts_one_start():
    info = solve_new(build(1, lambda x: cos(x), start=[1]), method="local").extra_info
    assert (info.starts, info.starts_at_best) == (1, 1)


def test_many_small_parts_are_searched_together():
    rng, count, times = np.random.default_rng(0), 15, np.linspace(0, 9, 25).tolist()
    truth = rng.uniform([1, 0.5], [3, 2], (count, 2))

    def objective(*x):
        parts = zip(x[::2], x[1::2], truth.tolist())
        waves = ((a * cos(w * t) - b * np.cos(v * t)) for a, w, (b, v) in parts for t in times)
        return sum((wave - 1e-3) ** 2 for wave in waves)

    model = build(2 * count, objective, start=[1.0] * 2 * count, bounds=(0, 4))
    assert solve(model, prove=False).solver.method.endswith("many starts")
    assert point(model) == pytest.approx(truth.ravel(), abs=1e-2)


def fit_of(*arguments):
    return GraphFit.of(Model(build(*arguments)).graph)


def linear_unknowns(fit):
    places = np.zeros(fit.graph.n, int), np.arange(fit.graph.n)
    return fit.linear_unknowns(places, np.zeros(len(fit.graph.rows), int)).tolist()


def test_the_squares_of_the_residuals_differ_from_the_objective_by_a_constant():
    def objective(a, b):
        return 3 * (a * b - 1) ** 2 + pyo.log(1 + a**2) - 2 * cos(b) + abs(a - b)

    graph, x = Model(build(2, objective)).graph, np.random.default_rng(0).normal(size=(2, 9))
    residuals = GraphFit.of(graph).graph
    squares = (residuals.values(x)[residuals.rows] ** 2).sum(0)
    assert np.ptp(graph.values(x)[graph.objective] - squares) < 1e-12
    assert fit_of(2, lambda a, b: (a * b - 1) ** 2 + a) is None


def test_clearing_denominators_keeps_the_zeros_and_makes_a_rational_fit_linear():
    fit = fit_of(3, lambda a, b, c: ((a + 2) / (1 + 2 * b) - 3) ** 2 + (c / b - 4) ** 2)
    assert not all(linear_unknowns(fit)) and all(linear_unknowns(cleared := fit.cleared()))
    a, b, c = x = np.array([0.3, -1.7, 2.2])
    expected = [a + 2 - 3 * (1 + 2 * b), c - 4 * b]
    assert sorted(cleared.graph.values(x)[cleared.graph.rows]) == pytest.approx(sorted(expected))
    assert fit_of(1, lambda a: (exp(a) - 2) ** 2).cleared() is None


@pytest.mark.parametrize("steps", [10, 400])
def test_clearing_a_recurrence_makes_few_nodes(steps):
    def objective(k, volume):
        states = [10 / volume]
        for _ in range(steps):
            states.append(states[-1] - 0.1 * k * states[-1])
        return sum((state - 1) ** 2 for state in states)

    fit = fit_of(2, objective)
    assert fit.cleared().graph.size < 3 * fit.graph.size


def test_an_unknown_in_an_inequality_is_not_solved_for():
    fit = fit_of(2, lambda a, b: (a + b - 1) ** 2, lambda a, b: a <= 2 * b)
    assert linear_unknowns(fit) == [False, False]


def test_the_gradients_of_a_batch_are_those_of_its_points():
    graph = Model(build(2, lambda a, b: sqrt(a**2 + b) * cos(a / b) + a**b)).graph
    derivatives, x = GraphDerivatives(graph), np.random.default_rng(0).uniform(1, 2, (2, 5))
    each = [derivatives.gradients(graph.values(column)) for column in x.T]
    assert pytest.approx(np.array(each)) == derivatives.gradients(graph.values(x)).T


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_infinite_slope_with_a_weight_of_zero_counts_for_nothing_in_a_batch():
    editor = Editor(Model(build(2, lambda a, b: a + b)).graph.nodes)
    root = editor.sum([(editor.call("power", 0, 0.5), 0.0), (0, 2.0), (1, 3.0)])
    graph = editor.graph([0, 1], [root], [], [(-9, 9, False)] * 2)
    derivatives, x = GraphDerivatives(graph), np.array([[0.0, 1.0], [1.0, 1.0]])
    places = derivatives.entries_of(np.array([graph.objective]))[0]
    assert derivatives.gradients(graph.values(x))[places].tolist() == [[2, 2], [3, 3]]


def test_bearings_far_from_the_origin_need_no_start():
    rng, origin = np.random.default_rng(0), np.array([5e5, 6e6])
    places = origin + np.column_stack([900 * np.arange(9), 700 * (np.arange(9) % 2)])
    places += rng.normal(0, 100, places.shape)

    def objective(*x):
        p, total = [*places[:2].tolist(), *zip(x[::2], x[1::2])], 0
        for i, j in [(i, j) for i, j in combinations(range(9), 2) if j > 1 and j - i <= 3]:
            d, true = [b - a for a, b in zip(p[i], p[j])], places[j] - places[i]
            seen = true / np.linalg.norm(true) + rng.normal(0, 1e-6, 2)
            total += sum(
                (1e6 * (c / sqrt(d[0] ** 2 + d[1] ** 2) - u)) ** 2 for c, u in zip(d, seen)
            )
        return total

    solve(model := build(14, objective), prove=False)
    assert point(model) == pytest.approx(places[2:].ravel(), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_neighbouring_assignments_are_searched_beside_any_function(seed):
    """Open three of seven sites, at a concave cost for the load of each."""
    rng = np.random.default_rng(seed)
    fixed, rate = rng.uniform(1, 9, 7), rng.uniform(1, 4, 7)
    model = build(7, None, domain=pyo.Binary)
    model.level = pyo.Var(range(7), bounds=(0, 2))
    model.three = pyo.Constraint(expr=sum(model.x.values()) == 3)
    model.used = pyo.Constraint(range(7), rule=lambda m, k: m.level[k] >= m.x[k])
    model.goal = pyo.Objective(
        expr=sum(
            fixed[k] * model.x[k] ** 0.5 + rate[k] * pyo.atan(model.level[k]) for k in range(7)
        )
    )
    solve(model)
    choices = [z for z in product((0, 1), repeat=7) if sum(z) == 3]
    assert pyo.value(model.goal) == pytest.approx(
        min((fixed + rate * np.pi / 4) @ z for z in choices)
    )
