"""Curve fits from a poor start, beside twenty starts of SciPy's least squares."""

import statistics
import time
import warnings
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import least_squares

HEADS = ["Curve", "Found", "`prove=False`", "Default", "SciPy found", "SciPy, 20 starts", "Ratio"]
SEEDS, STARTS, POINTS, FACTOR = 5, 20, 50, 5.0  # a start is out by up to that factor
CURVES = {
    "Saturation": (lambda t, b, f: b[0] * (1 - f.exp(-b[1] * t)), [200, 0.4]),
    "Logistic": (lambda t, b, f: b[0] / (1 + f.exp(b[1] - b[2] * t)), [70, 3, 0.7]),
    "Cosine": (lambda t, b, f: b[0] * f.cos(b[1] * t + b[2]), [2, 2.5, 1]),
    "Two decays": (
        lambda t, b, f: b[0] * f.exp(-b[1] * t) + b[2] * f.exp(-b[3] * t),
        [5, 2, 2, 0.2],
    ),
    "Rational": (
        lambda t, b, f: (b[0] + b[1] * t) / (1 + b[2] * t + b[3] * t * t),
        [2, 1, -0.3, 0.04],
    ),
    "Peak": (
        lambda t, b, f: b[0] * f.exp(-(((t - b[1]) / b[2]) ** 2)) + b[3] + b[4] * t,
        [9, 4, 0.6, 1, 0.2],
    ),
}


def _by_cdt(curve, times, seen, start, **options):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(len(start)), initialize=dict(enumerate(start.tolist())))
    m.goal = pyo.Objective(
        expr=sum((curve(t, m.b, pyo) - y) ** 2 for t, y in zip(times.tolist(), seen.tolist()))
    )
    started = time.process_time()
    results = pyo.SolverFactory("cdt").solve(m, **options)
    return results.problem.upper_bound, time.process_time() - started


def _by_scipy(curve, times, seen, start, rng):
    started, best = time.process_time(), np.inf
    for k in range(STARTS):
        guess = start * FACTOR ** (rng.uniform(-1, 1, len(start)) * (k > 0))
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore")
            best = min(best, 2 * least_squares(lambda b: curve(times, b, np) - seen, guess).cost)
    return best, time.process_time() - started


def row(name):
    (curve, truth), times, runs = CURVES[name], np.linspace(0, 10, POINTS), []
    for seed in range(SEEDS):
        rng, exact = np.random.default_rng(seed), curve(times, truth, np)
        noise = rng.normal(0, 0.02 * exact.std(), POINTS)
        fit = curve, times, exact + noise, truth * FACTOR ** rng.uniform(-1, 1, len(truth))
        ends = _by_cdt(*fit, prove=False), _by_cdt(*fit), _by_scipy(*fit, rng)
        runs.append([(value <= noise @ noise, seconds) for value, seconds in ends])
    found = [f"{sum(each)} of {SEEDS}" for each in np.array(runs, int)[..., 0].T]
    ours, default, theirs = map(statistics.median, np.array(runs)[..., 1].T)
    seconds = [f"{each:.3f} s" for each in (ours, default, theirs)]
    return name, found[0], *seconds[:2], found[2], seconds[2], f"{ours / theirs:.2f}"
