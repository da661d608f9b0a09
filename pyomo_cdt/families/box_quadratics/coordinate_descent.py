"""Coordinate descent from many starts at once, for a quadratic over a box, whole or not."""

import numpy as np

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

LARGEST = 2000  # variables; the matrix is dense here
MOVES, SETTLED = 5, 1e-7  # steps a variable, and the least gain; a local solve finishes the work


def suits(problem: Problem) -> bool:
    plain = problem.has_only_bounds and not problem.terms
    return bool(plain and problem.is_bounded.all() and problem.n <= LARGEST)


def best_end(problem: Problem, derivatives: Derivatives, starts: Array, context: Context) -> Array:
    """The best end point. Each step moves, in every start, the coordinate that gains most."""
    lower, upper, one = problem.lower, problem.upper, np.ones(1)
    hessian = derivatives.hessian(one).toarray()
    curvature, at_zero = hessian.diagonal(), derivatives.gradient(np.zeros(problem.n), one)
    x = problem.project(starts)
    slope, each = x @ hessian + at_zero, np.arange(len(x))
    for _ in range(MOVES * problem.n):
        far_end = np.where(slope + curvature * ((lower + upper) / 2 - x) > 0, lower, upper)
        moves = np.where(curvature > 0, problem.project(x - slope / curvature), far_end) - x
        gains = -moves * (slope + curvature * moves / 2)
        best = gains.argmax(1)
        if gains[each, best].max() < SETTLED or context.clock.expired:
            break
        x[each, best] += moves[each, best]
        slope += moves[each, best, None] * hessian[best]
        context.clock.work += costs.coordinate_step(x.size)
    return x[np.argmin(((slope + at_zero) * x).sum(1))]
