"""Round integers by diving."""

import numpy as np

from pyomo_cdt.methods.local import Local
from pyomo_cdt.methods.nlp_solvers import Barrier
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context

DIVES = 30  # relaxations that one rounding may solve
STEPS = 100  # of each; it need not converge
WHOLE = 1e-4  # an integer this near a whole value is fixed there at no cost


def dive(local: Local, x: Array, context: Context) -> Array:
    """Solve the continuous relaxation, fix the integers nearest to whole, and repeat."""
    problem = local.problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    batch = max(1, int(problem.integer.sum()) // DIVES)
    while True:
        x = local.refine(x, context, STEPS, Barrier.COLD, (lower, upper))
        open_ones = np.flatnonzero(problem.integer & (lower < upper))
        distance = np.abs(x - np.round(x))[open_ones]
        count = int((distance < WHOLE).sum()) + batch
        chosen = open_ones[np.argsort(distance)[:count]]
        x = local.rounding.rounded(x, chosen, (lower, upper), context)
        if count >= len(open_ones):
            return x
        lower[chosen] = upper[chosen] = x[chosen]
