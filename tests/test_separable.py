"""Boxes on the nonlinear unknowns of a fit, with the linear ones minimised out."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, point, solve
from scipy.optimize import lsq_linear

from pyomo_cdt.certify.boxes.limits import LimitedGraph, Unsuited
from pyomo_cdt.certify.boxes.separable import SeparableCover
from pyomo_cdt.solve.outcome import Verdict

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
T, FREE = np.linspace(0.1, 5, 20), (-np.inf, np.inf)
# For two nonlinear unknowns: the part without a coefficient, and then the columns.
CURVES = {
    "decays": lambda t, a, b, f: (0 * t, f.exp(-a * t), f.exp(-3 * b * t)),
    "wave": lambda t, a, b, f: (f.sin(b * t), f.cos(a * t), 1 + 0 * t),
    "pole": lambda t, a, b, f: (0 * t, 1 / (a * t - b), t / (a * t - b)),
    "offset": lambda t, a, b, f: (f.exp(-a * t) + f.sin(b * t), t, 1 + 0 * t),
}


def data(name):
    rest, one, other = CURVES[name](T, 0.9, 1.3, np)
    return rest + 2 * one - other + np.random.default_rng(0).normal(0, 0.05, len(T))


def model_of(name, limits=FREE, **declaration):
    def objective(a, b, u, v):
        parts = (CURVES[name](t, a, b, pyo) for t in T.tolist())
        return 7 + sum(3 * (r + u * p + v * q - y) ** 2 for (r, p, q), y in zip(parts, data(name)))

    bounds = [(0.5, 2), (0.5, 2), limits, limits]
    return build(4, objective, bounds=lambda m, k: bounds[k], **declaration)


def least(name, a, b, limits):
    rest, *columns = CURVES[name](T, a, b, np)
    return 7 + 6 * lsq_linear(np.transpose(columns), data(name) - rest, limits, "bvls").cost


def cover_of(model):
    extraction = extracted(model)
    problem, ones = extraction.problem, np.ones(extraction.problem.n)
    limited = LimitedGraph(problem, 1.1 * ones)
    names = extraction.names(limited.free)
    return SeparableCover(limited, 1.1 * ones[limited.free], np.inf, 0 * limited.free), names


@pytest.mark.parametrize("limits", [FREE, (-9, 9), (-0.5, 1.5)])
@pytest.mark.parametrize("name", CURVES)
def test_the_bound_holds_against_samples_and_is_tight_on_small_boxes(name, limits):
    (cover, names), rng, count = cover_of(model_of(name, limits)), np.random.default_rng(1), 40
    centre, radius = rng.uniform(0.7, 1.8, (2, count)), np.geomspace(1e-5, 0.2, count)
    centre[:, ::2] = [[0.9], [1.3]] + radius[::2] * rng.normal(size=(2, count // 2))
    ends, own = np.zeros((2, 4, count)), [names.index("x[0]"), names.index("x[1]")]
    ends[:, own] = centre - radius, centre + radius
    bounds = cover._assess(ends, None, 1e-9).bounds
    steps = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    values = [
        min(least(name, *(middle + reach * np.array(step)), limits) for step in steps)
        for middle, reach in zip(centre.T, radius)
    ]
    assert (bounds <= values).all()
    assert np.median((1 - bounds / values)[:8]) < 1e-4


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, u: (pyo.exp(a * u) - 2) ** 2 + (pyo.sin(a + u) - 1) ** 2,
        lambda a, u: (u * pyo.exp(a) - 2) ** 2 + abs(u - a),
        lambda a, u: (u * pyo.exp(a) - 2) ** 2 - (u - a) ** 2,
    ],
    ids=["no linear unknown", "no square", "a negative square"],
)
def test_what_is_not_separable_is_refused(objective):
    with pytest.raises(Unsuited):
        cover_of(build(2, objective))


def test_unknowns_must_be_jointly_linear():
    model = build(3, lambda a, u, v: (u * v * pyo.exp(a) - 2) ** 2 + (u - v) ** 2)
    assert cover_of(model)[0].axes == 2


@pytest.mark.parametrize("name", ["wave", "offset"])
def test_the_search_alone_proves_a_fit_whose_linear_unknowns_have_no_bounds(name):
    solve(reference := model_of(name), prove=False)
    outcome = exposed(model_of(name, start=[2, 0.5, -5, 5]), point(reference))
    assert (outcome.verdict, outcome.proved_by) == (Verdict.OPTIMAL, "boxes")
    assert (
        outcome.bound
        <= least(name, *point(reference)[:2], FREE)
        == pytest.approx(outcome.values[0], rel=1e-4)
    )


def test_only_nonlinear_unknowns_count_towards_the_limit():
    def curve(t, w, *c, f=pyo):
        return sum(a * f.cos((k + 1) * w * t + k) for k, a in enumerate(c))

    times = np.linspace(0, 6, 50)
    seen = curve(times, 1.5, *np.linspace(2, 1, 10), f=np) + 0.01 * np.sin(times**2)
    model = build(11, lambda *x: sum((curve(t, *x) - y) ** 2 for t, y in zip(times.tolist(), seen)))
    model.x[0].bounds = 1.4, 1.6
    assert solve(model).solver.termination_condition == pyo.TerminationCondition.optimal
    assert model.x[0].value == pytest.approx(1.5, abs=1e-3)
