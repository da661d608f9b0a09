"""What a good point says about the sizes of its variables.

Sizes that are fitted to coefficients know nothing of the values of functions. In ``a * exp(k * t)``
with t in years, they can miss ``a`` by twenty orders of magnitude.
"""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import Scaled, Units
from pyomo_cdt.numerics.arrays import Array

MARKED = 1e-3  # relative; a fit rises by more when a parameter that is not mere noise is halved
ABOVE_ROUNDING = 1e3  # times its rounding error, from which a rise counts in an exact fit
MISJUDGED = 1e3  # the factor by which a size must be out before a problem is worth scaling again
CORRECTED = 16.0  # once it is, every size that is out by this factor is corrected


def magnitude_matters(problem: Problem, y: Array, origin: Array | float, which: Array) -> bool:
    """Whether halving these variables and doubling them both raise the objective markedly.

    They are then no stand-ins for zero or infinity. ``y + origin`` is the model's own point.
    """
    value, own = problem.objective(y), (y + origin) * which
    level = value + MARKED * abs(value) + ABOVE_ROUNDING * problem.error_bound(y)
    return all(problem.objective(problem.complete(y + step * own)) > level for step in (-0.5, 1))


def units_at(scaled: Scaled, y: Array) -> Units | None:
    """A centre and sizes that suit this point, unless the present ones do."""
    problem, own = scaled.problem, abs(y + scaled.origin)
    is_free = ~problem.is_derived & ~problem.integer
    is_small, is_large = is_free & (own < 1 / CORRECTED), is_free & (abs(y) > CORRECTED)
    for j in np.flatnonzero(is_small):
        is_small[j] = magnitude_matters(problem, y, scaled.origin, np.arange(problem.n) == j)
    factors = np.select([is_small, is_large], [own, abs(y)], 1.0)
    if (abs(np.log(factors)) <= np.log(MISJUDGED)).all():
        return None
    is_astray = is_large & (own < abs(y))  # the centre is further from the point than 0 is
    factors = np.where(is_astray, np.maximum(own, 1.0), factors)
    return np.where(is_small | is_astray, 0.0, scaled.centre), factors * scaled.size
