"""Many rough descents at once, on the objective plus a growing penalty on violations.

Under a light penalty discs slide through each other, and a layout that does not quite fit still
has a value by which to compare it.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, selection
from pyomo_cdt.numerics.least_squares import LeastSquares, squares_outside
from pyomo_cdt.runtime.context import Context

PENALTIES, STEPS = (3.0, 30.0, 300.0, 3000.0), 10  # weights of violations, and steps with each
DAMPING = 0.02  # with a stronger first damping, the few steps do not let the discs slide far
STEP_WORK = 1e-4, 1.5e-8  # seconds for a step, and for each entry of the Jacobians


class Overlaps:
    """For a problem without terms or links. Arrays have one row for each point of the batch."""

    def __init__(self, problem: Problem) -> None:
        # Bounds are penalised too, since discs that stick to a rigid wall jam the others.
        own = np.flatnonzero(np.isfinite(problem.lower) | np.isfinite(problem.upper))
        walls = Quadratics.affine(selection(own, problem.n), np.zeros(len(own)))
        problem = problem.with_rows(walls, problem.lower[own], problem.upper[own])
        limits, order = problem.constraints, problem.n + 1
        q = problem.quadratics.take(np.append(0, limits.rows))
        self._matrices = sp.csr_matrix(q.expanded().reshape(q.m * order, order))
        low, high = np.append(-np.inf, limits.low), np.append(np.inf, limits.high)
        self._violations, self.entries = squares_outside(low, high), q.m * order

    def _loss(self, penalty: float, r: Array) -> tuple[Array, Array, Array]:
        """The first residual is the objective, which counts as it is and is not squared."""
        values, slopes, curvatures = self._violations(r)
        values[:, 0], slopes[:, 0] = 2 * r[:, 0] / penalty, 1 / penalty
        return values, slopes, curvatures

    def minimise(self, x: Array, context: Context) -> tuple[Array, Array]:
        """Where the descents lead, and values by which to compare those points."""

        def rows(x: Array, _: Array) -> tuple[Array, Array]:
            z = np.column_stack([np.ones(len(x)), x])
            halves = np.ascontiguousarray((self._matrices @ z.T).T).reshape(len(z), -1, z.shape[1])
            context.clock.work += STEP_WORK[0] + STEP_WORK[1] * halves.size
            return (halves @ z[..., None])[..., 0], 2 * halves[..., 1:]

        for penalty in PENALTIES:
            loss = partial(self._loss, penalty)
            fit = LeastSquares(rows, loss, is_isotropic=True, damping=DAMPING)
            x, values = fit.minimise(x, context.clock, 0.0, STEPS)
        return x, values
