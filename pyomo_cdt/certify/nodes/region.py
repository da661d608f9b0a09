"""What a tree must search: a box and a lattice that hold an optimum, if there is one."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import Narrowing, narrowed
from pyomo_cdt.certify.transfers import Smoothing
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.rounding import DATA_ROUNDING

LARGEST = 2000  # variables for which the objective is multiplied out
FINEST = 1000  # the smallest coefficient may be at most this many objective steps
COARSEST = 1e6  # and the largest this many, so that rounding stays far below one step
WHOLE = 1e-7  # in steps: a bound this close to a lattice point is not rounded past it
STEP_LEEWAY = 1e-6  # in objective steps: the same for a bound on the objective


class Lattice(NamedTuple):
    """Variables with a positive step take only the values ``origin + step * integer``."""

    origin: Array
    step: Array

    @classmethod
    def of_integers(cls, problem: Problem) -> "Lattice":
        return cls(np.zeros(problem.n), 1.0 * problem.integer)

    def snap(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        on, step = self.step > 0, np.where(self.step > 0, self.step, 1.0)
        low = self.origin + step * np.ceil((lower - self.origin) / step - WHOLE)
        high = self.origin + step * np.floor((upper - self.origin) / step + WHOLE)
        return np.where(on, low, lower), np.where(on, high, upper)


class Region:
    """``problem`` is the smooth form of the original. Bounds on boxes count only lattice points.

    Any two values of the objective differ by a multiple of ``objective_step``, unless it is 0.
    """

    def __init__(self, original: Problem) -> None:
        self.smoothing = Smoothing(original)
        problem = self.smoothing.problem
        self.problem, self.lattice, self.objective_step = problem, Lattice.of_integers(problem), 0.0
        self.lower, self.upper = problem.lower, problem.upper.copy()
        if problem.terms or problem.n > LARGEST:
            return
        flat = problem.quadratics.take(np.zeros(1, int)).expanded()
        matrix = flat.toarray().reshape(problem.n + 1, -1)  # the objective, in (1, x)
        if problem.integer[matrix[1:].any(1)].all():
            self.objective_step = _objective_step(matrix)
        # A variable in which the objective is concave, and that no row holds, is best at an end.
        unconstrained = problem.is_bounded & problem.has_only_bounds
        ends = (matrix.diagonal()[1:] <= 0) & unconstrained & ~problem.integer
        self.lattice.origin[ends] = self.lower[ends]
        self.lattice.step[ends] = (self.upper - self.lower)[ends]
        # If mirroring the box in its centre changes nothing, half of it will do.
        middle = (self.lower + self.upper) / 2
        if unconstrained.all() and not (matrix[1:] @ np.append(1, middle)).any():
            busiest = np.abs(matrix[1:]).sum(1).argmax()
            self.upper[busiest] = middle[busiest]

    def rounded(self, bound: float, value: float) -> float:
        """A bound raised to the next value that the objective can take, given one that it does."""
        if not (self.objective_step and np.isfinite(value - bound)):
            return bound
        steps = np.floor((value - bound) / self.objective_step + STEP_LEEWAY)
        steps += STEP_LEEWAY * (steps > 0)  # for the rounding of the value
        return max(bound, float(value - steps * self.objective_step))

    def snapping(self, lower: Array, upper: Array) -> Narrowing:
        return narrowed(self.problem, (lower, upper), self.lattice.snap(lower, upper), np.inf)

    @cached_property
    def complementary_pairs(self) -> list[tuple[Array, Array]]:
        """For each constraint ``(x_i - a)(x_j - b) = 0``: the two variables and the two values."""
        q, limits = self.problem.quadratics, self.problem.constraints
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


def _objective_step(matrix: Array) -> float:
    diagonal, linear = matrix.diagonal()[1:], 2 * matrix[0, 1:]
    # a x^2 + b x = 2a x(x - 1)/2 + (a + b) x, and x(x - 1)/2 is whole.
    cross = 2 * matrix[1:, 1:][np.triu_indices(len(linear), 1)]
    sizes = np.abs(np.concatenate([cross, 2 * diagonal, diagonal + linear]))
    sizes = np.unique(sizes[sizes > 0])
    for parts in range(1, FINEST if len(sizes) else 0):
        ratios = sizes / sizes[0] * parts
        is_whole = np.abs(ratios - np.round(ratios)) <= 2 * DATA_ROUNDING * ratios
        if ratios[-1] < COARSEST and is_whole.all():
            return float(sizes[0] / parts)
    return 0.0
