"""Move multipliers whose G is not quite definite until it is."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.clock import OutOfTime

# The lengths of moves are powers of ten, and these are their exponents.
SLIGHT = (-14, -12, -10, -8, -6)  # what rounding and a local solver's error call for
HOPELESS = -5  # if this does not do, no slight move will
RANGE, RESOLUTION = (-15.0, 3.0), 0.3  # of the bisection for the least move that does
BEYOND = (0, 0.3, 0.7, 1.3, 2, 3)  # the best bound lies somewhat inside the cone


def _raising_direction(checker: DualChecker) -> Array:
    """A change of s that raises G: more weight on convex rows, less on concave ones."""
    q = checker.problem.quadratics
    norms = np.sqrt(q.forms.power(2) @ np.ones(q.n))
    sizes = q.absolute.by_row(norms[q.left] * norms[q.right])
    direction = np.where(sizes > 0, q.traces / sizes**2, 0.0)
    direction[0] = 0
    sure = (q.is_convex | (np.arange(q.m) >= checker.own_rows)) & (direction > 0)
    covered = (q.incidence().T @ (1.0 * sure) > 0)[q.in_products].all()
    return direction * sure if covered else direction


def repaired_bound(checker: DualChecker, s: Array, x: Array, thorough: bool = True) -> CheckedBound:
    """The best bound from s moved towards a definite G."""
    s, direction = np.pad(s, (0, checker.problem.m - len(s))), _raising_direction(checker)

    def bound(exponent: float) -> CheckedBound:
        return checker.check(s + 10**exponent * direction, x).bound

    best = bound(-np.inf)
    with suppress(OutOfTime):
        for exponent in _exponents(lambda each: bound(each) > NO_BOUND, thorough):
            best = max(best, bound(exponent))
    return best


def _exponents(is_enough: Callable[[float], bool], thorough: bool) -> Sequence[float]:
    """Those of the moves that are worth a try."""
    if not thorough:
        return SLIGHT if is_enough(HOPELESS) else ()
    low, high = RANGE
    while high - low > RESOLUTION:
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return [high + more for more in BEYOND]
