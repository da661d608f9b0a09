"""Position fixes from six ranges, proved, beside a loop over SciPy's least squares."""

import statistics
import time

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import least_squares

import pyomo_cdt  # noqa: F401

HEADS = ["Fixes", "Verdict", "cdt", "`prove=False`", "SciPy", "cdt over SciPy", "SciPy is worse in"]
CASES = [(1000, 5), (1, 101)]  # fixes in one model, and how many models are timed
SIDE, NOISE = 100.0, 0.3  # of the field, and of a range


def survey(count, seed):
    """Six anchors for each receiver, and their ranges."""
    rng = np.random.default_rng(seed)
    anchors, truth = rng.uniform(0, SIDE, (count, 6, 2)), rng.uniform(0, SIDE, (count, 1, 2))
    return anchors, np.abs(
        np.linalg.norm(anchors - truth, axis=2) + rng.normal(0, NOISE, (count, 6))
    )


def model(anchors, ranges):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(ranges)), range(2), initialize=SIDE / 2)
    m.misfit = pyo.Objective(
        expr=sum(
            (pyo.sqrt((m.x[k, 0] - a) ** 2 + (m.x[k, 1] - b) ** 2) - d) ** 2
            for k in range(len(ranges))
            for (a, b), d in zip(anchors[k].tolist(), ranges[k].tolist())
        )
    )
    return m


def _residuals(x, anchors, ranges):
    return np.linalg.norm(x - anchors, axis=1) - ranges


def _timed(function, *arguments, **keywords):
    started = time.process_time()
    return function(*arguments, **keywords), time.process_time() - started


def _loop(anchors, ranges):
    start = np.full(2, SIDE / 2)
    return [least_squares(_residuals, start, args=fix) for fix in zip(anchors, ranges)]


def row(count, repeats):
    """Medians of processor time. SciPy has its defaults, and the same start."""
    solver, times, verdicts, worse = pyo.SolverFactory("cdt"), [], set(), 0
    for seed in range(repeats):
        anchors, ranges = survey(count, seed)
        results, proved = _timed(solver.solve, m := model(anchors, ranges))
        bare = _timed(solver.solve, model(anchors, ranges), prove=False)[1]
        fits, peer = _timed(_loop, anchors, ranges)
        times.append((proved, bare, peer))
        verdicts.add(str(results.solver.termination_condition))
        for k, fit in enumerate(fits):
            ours = _residuals(np.array([m.x[k, 0].value, m.x[k, 1].value]), anchors[k], ranges[k])
            worse += 2 * fit.cost > 1.001 * ours @ ours
    medians = [statistics.median(column) for column in zip(*times)]
    cells = (f"{1000 * seconds:.1f} ms" for seconds in medians)
    ratio = f"{medians[0] / medians[2]:.2f}"
    return f"{count:,}", ", ".join(sorted(verdicts)), *cells, ratio, f"{worse} of {count * repeats}"
