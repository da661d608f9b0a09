"""Facts about a problem that shrink its search tree."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.proof.intervals import Lattice

LARGEST = 2000  # variables for which the objective is multiplied out
FINEST = 1000  # the smallest coefficient may be at most this many grains


def _objective_matrix(problem: Problem) -> Array | None:
    """The objective as ``(1, x)' matrix (1, x)``, if it is a quadratic of moderate size."""
    if problem.terms or problem.n > LARGEST:
        return None
    flat = problem.quadratics.take(np.zeros(1, int)).expanded()
    return flat.toarray().reshape(problem.n + 1, -1)


def lattice(problem: Problem) -> Lattice:
    """Integers, and variables of a box in which the objective is concave: an end is optimal."""
    origin, step = np.zeros(problem.n), 1.0 * problem.integer
    matrix = _objective_matrix(problem) if problem.has_only_bounds else None
    if matrix is not None:
        ends = (matrix.diagonal()[1:] <= 0) & problem.is_bounded & ~problem.integer
        origin[ends], step[ends] = problem.lower[ends], (problem.upper - problem.lower)[ends]
    return Lattice(origin, step)


def grain(problem: Problem) -> float:
    """A number of which any two values of the objective differ by a multiple; 0 if none."""
    matrix = _objective_matrix(problem)
    if matrix is None or not problem.integer[matrix[1:].any(1)].all():
        return 0.0
    diagonal, linear = matrix.diagonal()[1:], 2 * matrix[0, 1:]
    # a x^2 + b x = 2a x(x - 1)/2 + (a + b) x, and x(x - 1)/2 is whole.
    cross = 2 * matrix[1:, 1:][np.triu_indices(problem.n, 1)]
    sizes = np.abs(np.concatenate([cross, 2 * diagonal, diagonal + linear]))
    sizes = np.unique(sizes[sizes > 0])
    for parts in range(1, FINEST if len(sizes) else 0):
        ratios = sizes / sizes[0] * parts
        if ratios[-1] < 1e6 and (np.abs(ratios - np.round(ratios)) <= 1e-15 * ratios).all():
            return float(sizes[0] / parts)
    return 0.0


def halved(problem: Problem) -> Array:
    """The upper bounds, one of them halved if mirroring the box in its centre changes nothing."""
    upper, middle = problem.upper.copy(), (problem.lower + problem.upper) / 2
    boxed = problem.has_only_bounds and problem.is_bounded.all()
    matrix = _objective_matrix(problem) if boxed else None
    if matrix is not None and not (matrix[1:] @ np.append(1, middle)).any():
        busiest = np.abs(matrix[1:]).sum(1).argmax()
        upper[busiest] = middle[busiest]
    return upper


def complementary_pairs(problem: Problem) -> list[tuple[Array, Array]]:
    """For each constraint ``(x_i - a)(x_j - b) = 0``: the two variables and the two values."""
    q, limits = problem.quadratics, problem.constraints
    is_zero = np.zeros(q.m, bool)
    is_zero[limits.rows] = (limits.low == limits.high) & (limits.low == q.constant[limits.rows])
    is_zero &= (np.bincount(q.row, minlength=q.m) == 1) & (np.diff(q.linear.indptr) == 0)
    pairs = []
    for k in np.flatnonzero(is_zero[q.row]):
        ends = np.array([q.left[k], q.right[k]])
        forms = q.forms[ends]
        if (np.diff(forms.indptr) == 1).all():
            pairs.append((forms.indices, -q.offsets[ends] / forms.data))
    return pairs
