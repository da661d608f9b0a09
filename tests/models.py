"""Small models, and ways to solve them, that several test files share."""

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_cdt.plugin import options as option_layers
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.plugin.job import run_job
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reductions.listed import REDUCTIONS

WELL_X = max(np.roots([4, 0, -16, -1]).real)  # where (x^2 - 4)^2 - x is least
WELL_VALUE = (WELL_X**2 - 4) ** 2 - WELL_X


def build(n, objective, *rows, start=None, sense=pyo.minimize, **declaration):
    """A model from functions of the n variables."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), initialize=start and dict(enumerate(start)), **declaration)
    if objective is not None:
        m.goal = pyo.Objective(expr=objective(*m.x.values()), sense=sense)
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k](*m.x.values()))
    return m


# A curve, the range of its samples, the true parameters and a start.
EXTREME_FITS = {
    "reaction": (lambda a, b, t: a * pyo.exp(-b / t), (300, 380), (3e11, 1e4), (1e10, 8400)),
    "emission": (
        lambda a, b, t: a * t**2 * pyo.exp(-b / (1.38e-23 * t)),
        (1800, 2600),
        (6e5, 7.2e-19),
        (1e6, 7e-19),
    ),
    "growth": (lambda a, b, t: a * pyo.exp(b * t), (1990, 2020), (1e-24, 0.03), (1e-20, 0.025)),
    "decay": (lambda a, b, t: a * pyo.exp(-b * t), (1990, 2020), (1e22, 0.024), (1e20, 0.022)),
    "fatigue": (lambda a, b, t: a * t**-b, (2e8, 4e8), (1e48, 5), (1e40, 4)),
    "junction": (lambda a, b, t: a * pyo.exp(t / b), (2.6, 3), (1e-24, 0.058), (1e-22, 0.06)),
    "potential": (
        lambda a, b, t: a / t**12 - b / t**6,
        (3.3e-10, 8e-10),
        (1.6e-134, 1e-77),
        (1e-134, 1e-77),
    ),
}


def extreme_samples(name):
    curve, ends, truth, _ = EXTREME_FITS[name]
    times = np.linspace(*ends, 12).tolist()
    exact = np.array([curve(*truth, t) for t in times])
    noise = 0.01 * exact.std() * np.random.default_rng(0).normal(size=len(times))
    return list(zip(times, (exact + noise).tolist()))


def extreme_fit(name, units=(1, 1), start=None, **declaration):
    """A fit whose parameters are huge or tiny. Its variables are those times the units."""
    curve, (u, v) = EXTREME_FITS[name][0], map(float, units)

    def misfit(a, b):
        return sum((curve(a / u, b / v, t) - y) ** 2 for t, y in extreme_samples(name))

    start = np.multiply(start or EXTREME_FITS[name][3], units).tolist()
    return build(2, misfit, start=start, **declaration)


def well():
    return build(1, lambda x: (x**2 - 4) ** 2 - x, start=[-2])


def four_minima(start=None):
    return build(
        2, lambda a, b: (((a + b) ** 2 - 1) ** 2 + ((a - b) ** 2 - 1) ** 2) / 2, start=start
    )


def rugged(n, seed, **declaration):
    """Squares of indefinite quadratics, whose dual leaves a gap."""
    rng = np.random.default_rng(seed)

    def objective(*x):
        z = np.array([1, *x], object)
        return sum((z @ rng.standard_normal((n + 1, n + 1)) @ z) ** 2 for _ in range(n + 3))

    return build(n, objective, **declaration)


def cut(n, seed):
    """Max-cut with whole weights, and its matrix."""
    weights = np.triu(np.random.default_rng(seed).integers(-3, 6, (n, n)), 1)

    def objective(*x):
        return sum(int(w) * (x[i] - x[j]) ** 2 for (i, j), w in np.ndenumerate(weights) if w)

    return build(n, objective, sense=pyo.maximize, domain=pyo.Binary), weights


def extracted(model, reductions=REDUCTIONS):
    """Its ``problem`` has a graph, which that of ``extract`` lacks."""
    return Extraction(Model(model), reductions)


def loaded(extraction, y):
    """Put a point of the problem into the model, and return the model's values."""
    x = extraction.backward(np.array(y, float))
    for variable, value in zip(extraction.model.variables, x.tolist()):
        variable.set_value(value, skip_validation=True)
    return x


def point(model):
    return np.array([variable.value for variable in model.x.values()], float)


def solve(model, **options):
    return pyo.SolverFactory("cdt").solve(model, **options)


def verdict(model, **options):
    return str(solve(model, **options).solver.termination_condition)


def exposed(model, optimum=None, **options):
    """The outcome without heuristics, with every proof checked against the known optimum."""
    known = None if optimum is None else ComponentMap(zip(model.x.values(), map(float, optimum)))
    config = option_layers.merged(option_layers.Config(), options)
    return run_job(model, config, heuristics=False, optimum=known).outcome


def solve_new(model, **options):
    return SolverFactory("cdt").solve(model, **options)
