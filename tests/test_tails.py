"""Proofs for fits whose one nonlinear unknown has no bounds."""

import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, point, solve, verdict

from pyomo_cdt.certify.boxes.tails import STARTS, Tails
from pyomo_cdt.graph.asymptotics import Asymptotics
from pyomo_cdt.graph.fits import GraphFit
from pyomo_cdt.reading.model import Model
from pyomo_cdt.solve.outcome import Cause, Verdict

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
WAYS = [(sign, power) for sign in (-1, 1) for power in (-1, 1)]
EXPRESSIONS = [
    lambda x, f: 1 - f.exp(-3 * x),
    lambda x, f: x**3 * f.exp(-x / 4) + f.exp(-2 * x + 1),
    lambda x, f: 2 + x**4 * f.exp(-x / 8),
    lambda x, f: 5 / (x + 0.25) - 1 / x,
    lambda x, f: (1 + 2 * x * x) ** -0.5 - 1,
    lambda x, f: f.exp(x) / (1 + f.exp(2 * x)),
    lambda x, f: f.cosh(x) - 1 + f.sin(x) * x,
    lambda x, f: abs(x) + f.atan(1 / x),
    lambda x, f: 3 * abs(x),
    lambda x, f: (x - 0.7) ** -2,
    lambda x, f: f.log(1 + x * x) * f.exp(-x * x),
    lambda x, f: f.exp(-3 / (2 * x) + 1),
    lambda x, f: f.exp(-((3 / x) ** 2)),
    # Exponents that are nearly a multiple of a power.
    lambda x, f: f.exp(-x * (x + 0.5)),
    lambda x, f: f.exp(-((2 * x + 0.5) ** 2) / 4),
    lambda x, f: f.exp(-((x * x + 3) ** 0.5)),
    lambda x, f: f.exp(-1 / x - x / 4),
    lambda x, f: f.exp(-x * f.atan(x)),
]


@pytest.mark.parametrize(("sign", "power"), [*WAYS, (1, 0.5), (-1, -0.5)])
@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_asymptotic_forms_hold_at_high_precision(expression, sign, power):
    graph, starts = Model(build(1, lambda x: expression(x, pyo))).graph, np.array([0.3, 2, 9, 50])
    limits, node = Asymptotics(graph, 0, np.zeros(1), sign, power, starts), graph.objective
    rate, order, lows, highs = limits.terms.take(node)[:4]
    with mpmath.workdps(600):
        for start, low, high in zip(starts, lows, highs):
            for s in (mpmath.mpf(start) * k for k in (1, 1.5, 4, 9)):
                rest = expression(sign * s**power, mpmath) - limits.constant[node]
                assert low <= rest / (mpmath.exp(rate * s) * s**order) <= high


T = np.linspace(0.2, 4, 12)
# The columns of the linear unknowns, for a time and the nonlinear unknown.
CURVES = {
    "saturation": lambda t, b, f: [1 - f.exp(-b * t)],
    "plateau": lambda t, b, f: [f.exp(-b * t), 1],
    "slope": lambda t, b, f: [f.exp(-b * t), t],
    "power": lambda t, b, f: [t**b],
    "rational": lambda t, b, f: [t / (b + t)],
    "lifetime": lambda t, b, f: [f.exp(-t / b), 1],
    "two powers": lambda t, b, f: [f.exp(-b * t) * (1 - 0.5 * f.exp(-((b * t) ** 2)))],
    "bell": lambda t, b, f: [f.exp(-((t / b) ** 2) / 8)],
}


def fit(name, seen, **declaration):
    def objective(b, *c):
        rows = ((CURVES[name](t, b, pyo), y) for t, y in zip(T.tolist(), seen.tolist()))
        return sum((sum(a * v for a, v in zip(c, columns)) - y) ** 2 for columns, y in rows)

    return build(1 + len(CURVES[name](1.0, 1.0, np)), objective, **declaration)


def data(name):
    exact = [sum(CURVES[name](t, 0.7, np)) for t in T]
    return 3 * np.array(exact) + np.random.default_rng(0).normal(0, 0.03, len(T))


def least(name, b, seen):
    with mpmath.workdps(400):
        matrix = mpmath.matrix([CURVES[name](mpmath.mpf(t), mpmath.mpf(b), mpmath) for t in T])
        best = mpmath.inverse(matrix.T * matrix) * (matrix.T * (y := mpmath.matrix(seen.tolist())))
        return float(mpmath.norm(matrix * best - y) ** 2)


@pytest.mark.parametrize(("sign", "power"), WAYS)
@pytest.mark.parametrize("name", ["saturation", "plateau", "slope", "rational"])
def test_a_tail_holds_against_samples_and_comes_near_them(name, sign, power):
    model, seen = Model(fit(name, data(name))), data(name)
    is_linear = np.array([variable.index() > 0 for variable in model.variables])
    bounds = Tails(GraphFit.of(model.graph).graph, is_linear).least(
        np.zeros(len(is_linear)), sign, power
    )
    starts = STARTS[(STARTS > 0.1) & ((50 if power > 0 else 1e6) > STARTS)]
    values = np.array([least(name, sign * (1.01 * s) ** power, seen) for s in starts])
    own = bounds[np.isin(STARTS, starts)]
    assert (own <= np.minimum.accumulate(values[::-1])[::-1]).all()
    assert bounds[-1] > 0.8 * values[-1]


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("name", ["lifetime", "bell"])
def test_the_tail_of_a_vanishing_time_scale_holds_against_samples(name, sign):
    model, seen = Model(fit(name, data(name))), data(name)
    is_linear = np.array([variable.index() > 0 for variable in model.variables])
    bounds = Tails(GraphFit.of(model.graph).graph, is_linear).least(0.0 * is_linear, sign, -1)
    is_tried = (STARTS > 0.1) & (STARTS < 20)
    values = np.array([least(name, sign / (1.01 * s), seen) for s in STARTS[is_tried]])
    assert (bounds[is_tried] <= np.minimum.accumulate(values[::-1])[::-1]).all()
    assert bounds[-1] > 0.8 * values[-1]


@pytest.mark.parametrize("name", [name for name in CURVES if name != "rational"])
def test_a_fit_without_bounds_is_proved_by_the_search_alone(name):
    solve(reference := fit(name, data(name)), prove=False)
    outcome = exposed(fit(name, data(name), start=point(reference).tolist()), point(reference))
    assert (outcome.verdict, outcome.proved_by) == (Verdict.OPTIMAL, "boxes")
    assert outcome.bound <= least(name, point(reference)[0], data(name))


@pytest.mark.parametrize("curve", [lambda t, b: pyo.exp(b * t / 4), lambda t, b: (t + 1) ** b])
def test_a_curve_that_grows_without_end_is_proved(curve):
    """The sample at 0 draws the origin of the scaled problem away from a zero amplitude."""
    times = np.linspace(0, 10, 25).tolist()
    seen = [2 * curve(t, 1.3) + 0.7 * np.sin(7 * t) for t in times]

    def misfit(a, b):
        return sum((a * curve(t, b) - float(y)) ** 2 for t, y in zip(times, seen))

    assert verdict(model := build(2, misfit, start=[5, 0.5])) == "optimal"
    assert point(model) == pytest.approx([2, 1.3], rel=0.1)


def test_boxes_give_up_soon_where_columns_coincide():
    """Near a rate of 0, an exponential is a straight line."""
    seen = 3 * np.exp(-1.5 * T) + 0.2 * T + 0.01 * np.sin(9 * T)

    def misfit(b, a, c, d):
        pairs = zip(T.tolist(), seen.tolist())
        return sum((a * pyo.exp(-b * t) + c + d * t - y) ** 2 for t, y in pairs)

    outcome = exposed(build(4, misfit, start=[1.5, 3, 0, 0.2]))
    assert [stop.cause for stop in outcome.stops] == [Cause.UNCONFINED] and outcome.nodes <= 8
    model = build(4, misfit, start=[1, 1, 1, 1])
    model.x[0].bounds = (0.1, 20)
    assert verdict(model) == "optimal"


def test_a_fit_that_is_best_at_infinity_is_not_proved_at_a_start_that_is_nearly_as_good():
    """Level data are met best by a step, which the curve only tends to."""
    seen = 3 + 0.5 * np.cos(9 * T) * (T > 1) + 0.02 * (T < 0.3)
    best = ((seen - seen.mean()) ** 2).sum()
    outcome = exposed(fit("saturation", seen, start=[40, seen.mean()]), node_limit=0)
    assert best < outcome.values[0] < 1.01 * best
    assert outcome.bound <= best and outcome.unconfined
