"""When a search may stop for rounding: an estimate of the default gap, in a scaled problem.

No verdict rests on it. That takes the gap from the model as written, in ``certify/tolerance.py``.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import term_sizes
from pyomo_cdt.certify.tolerance import LAST_DIGITS
from pyomo_cdt.numerics.arrays import Array, finite

TRIALS = 2  # directions in which the point is moved
BOUND_ROUNDING = 8  # times the rounding of the value, which a bound has too, and more often
MODERATE = 1e3  # rounding at points further out than this does not widen the gap any more
AT_ZERO = 1e-10  # of the lightest term's size, where all vanish: about the accuracy of a bound


class Resolution(NamedTuple):
    gap: float = 0.0
    tie: float = 0.0  # the difference below which two values cannot be told apart


def resolution(problem: Problem, x: Array, origin: Array | float) -> Resolution:
    """``x + origin`` is the point as the model has it, but for the units."""
    reach = LAST_DIGITS * np.maximum(abs(x + origin), 1.0) * ~problem.integer
    summands, moves = _summands(problem, x), np.zeros(1)
    for step in np.random.default_rng(0).uniform(-1, 1, (TRIALS, problem.n)) * reach:
        moves = np.fmax(moves, abs(_summands(problem, problem.complete(x + step)) - summands))
    moves, rounding = finite(moves), BOUND_ROUNDING * problem.error_bound(x, MODERATE)
    gap = float(np.minimum(2 * abs(summands), moves).sum()) + rounding
    if abs(summands).sum() <= gap and len(sizes := term_sizes(problem, problem.quadratics)):
        return Resolution(max(gap, AT_ZERO * sizes.min()), moves.sum() + rounding)
    return Resolution(gap, moves.sum() + rounding)


def _summands(problem: Problem, x: Array) -> Array:
    """The objective's products, linear parts and terms."""
    q = problem.quadratics
    u, own, linear = q.forms @ x + q.offsets, q.row == 0, slice(0, q.linear.indptr[1])
    products = q.weight[own] * u[q.left[own]] * u[q.right[own]]
    lines = q.linear.data[linear] * x[q.linear.indices[linear]]
    return np.concatenate([products, lines, problem.row_values(q(x))[1:]])
