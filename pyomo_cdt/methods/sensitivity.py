"""How the minimum changes with the limits of constraints and with bounds."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.reformulations import Smoothed
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.stationarity import fit_multipliers
from pyomo_cdt.numerics.arrays import Array


def sensitivities(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The derivatives at the minimum x, one for each row and each variable; integers are held."""
    if not problem.n:
        return np.zeros(problem.m), np.zeros(0)
    with np.errstate(all="ignore"):
        scaled = scale(problem)
        smoothed = Smoothed(scaled.problem)
        smooth, y = smoothed.problem, smoothed.extend(scaled.inward(x))
        nlp, of_rows = Nlp(smooth), np.zeros(smooth.m)
        box = (np.where(smooth.integer, y, end) for end in (smooth.lower, smooth.upper))
        of_rows[nlp.rows], of_bounds = fit_multipliers(nlp, y, *box)
    of_rows, of_bounds = -scaled.unit * of_rows[: problem.m], -scaled.unit * of_bounds[: problem.n]
    return of_rows / scaled.row_size, of_bounds / scaled.size
