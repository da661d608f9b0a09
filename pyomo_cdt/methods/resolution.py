"""When a search may stop for rounding: an estimate of the default gap, in a scaled problem.

No verdict rests on it. That takes the gap from the model as written, in ``certify/tolerance.py``.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.magnitudes import magnitude_matters
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import term_sizes
from pyomo_cdt.certify.tolerance import LAST_DIGITS
from pyomo_cdt.numerics.arrays import Array, finite

TRIALS = 2  # directions in which the point is moved
BOUND_ROUNDING = 8  # times the rounding of the value, which a bound has too, and more often
MODERATE = 1e3  # rounding at points further out than this does not widen the gap any more
TINY = 1e-6  # scaled; below it, the last digits of 1 would be leading digits of a variable
IMPLAUSIBLE = 1e-6  # a move this large comes of a size that is far too large, not of last digits
AT_ZERO = 1e-10  # of the lightest term's size, where all vanish: about the accuracy of a bound


class Resolution(NamedTuple):
    gap: float = 0.0
    tie: float = 0.0  # the difference below which two values cannot be told apart


def resolution(problem: Problem, x: Array, origin: Array | float) -> Resolution:
    """``x + origin`` is the point as the model has it, but for the units."""
    summands = _summands(problem, x)
    moves = _moves(problem, x, summands, _magnitudes(problem, x, origin))
    if moves.sum() > IMPLAUSIBLE * (1 + abs(summands).sum()):
        moves = _moves(problem, x, summands, np.maximum(abs(x + origin), abs(x)))
    rounding = BOUND_ROUNDING * problem.error_bound(x, MODERATE)
    gap = float(np.minimum(2 * abs(summands), moves).sum()) + rounding
    if abs(summands).sum() <= gap and len(sizes := term_sizes(problem, problem.quadratics)):
        return Resolution(max(gap, AT_ZERO * sizes.min()), moves.sum() + rounding)
    return Resolution(gap, moves.sum() + rounding)


def _moves(problem: Problem, x: Array, summands: Array, magnitudes: Array) -> Array:
    """Of the summands, when the variables move in the last digits of these magnitudes."""
    reach, moves = LAST_DIGITS * magnitudes * ~problem.integer, np.zeros(1)
    for step in np.random.default_rng(0).uniform(-1, 1, (TRIALS, problem.n)) * reach:
        moves = np.fmax(moves, abs(_summands(problem, problem.complete(x + step)) - summands))
    return finite(moves)


def _magnitudes(problem: Problem, x: Array, origin: Array | float) -> Array:
    """At least 1, so that a zero has last digits too; but not for a tiny value that is no zero."""
    own = abs(x + origin)
    is_tiny = (own > 0) & (own < TINY) & ~problem.is_derived
    has_digits = is_tiny.any() and magnitude_matters(problem, x, origin, is_tiny)
    return np.maximum(own, np.where(is_tiny & has_digits, abs(x), 1.0))


def _summands(problem: Problem, x: Array) -> Array:
    """The objective's products, linear parts and terms."""
    q = problem.quadratics
    u, own, linear = q.forms @ x + q.offsets, q.row == 0, slice(0, q.linear.indptr[1])
    products = q.weight[own] * u[q.left[own]] * u[q.right[own]]
    lines = q.linear.data[linear] * x[q.linear.indices[linear]]
    return np.concatenate([products, lines, problem.row_values(q(x))[1:]])
