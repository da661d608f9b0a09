"""Many rough descents at once, on the objective plus a growing penalty on violations.

Under a light penalty discs slide through each other, and a layout that does not quite fit still
has a value by which to compare it.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context

PENALTIES, STEPS = (3.0, 30.0, 300.0, 3000.0), 10  # on scaled rows, and the steps with each
DAMPING, EASE, STIFFEN = 0.1, 0.3, 8.0  # the first, by the penalty; its change after a gain or loss
STEP_WORK = 1e-4, 1.5e-8  # seconds for a step, and for each entry of the Jacobians


class Penalty:
    """For a problem without terms or links. Arrays have one row for each point of the batch."""

    def __init__(self, problem: Problem) -> None:
        limits, order = problem.constraints, problem.n + 1
        q = problem.quadratics.take(np.append(0, limits.rows))
        self._matrices = sp.csr_matrix(q.expanded().reshape(q.m * order, order))
        self._low, self._high = np.append(-np.inf, limits.low), np.append(np.inf, limits.high)
        self._lower, self._upper, self.entries = problem.lower, problem.upper, q.m * order

    def _state(self, x: Array, penalty: float) -> tuple[Array, Array, Array, Array]:
        """The value, the violations of rows and of bounds, and half the rows' gradients."""
        z = np.column_stack([np.ones(len(x)), x])
        halves = (self._matrices @ z.T).T.reshape(len(z), -1, z.shape[1])
        q = np.einsum("bki,bi->bk", halves, z)
        rows, bounds = q - q.clip(self._low, self._high), x - x.clip(self._lower, self._upper)
        value = q[:, 0] + penalty / 2 * ((rows**2).sum(1) + (bounds**2).sum(1))
        return np.where(np.isnan(value), np.inf, value), rows, bounds, halves[..., 1:]

    def minimise(self, x: Array, context: Context) -> tuple[Array, Array]:
        """Where damped Gauss-Newton steps lead, and the values there."""
        x, each = x.copy(), np.arange(x.shape[1])
        for penalty in PENALTIES:
            state, damping = self._state(x, penalty), np.full((len(x), 1), DAMPING)
            for _ in range(STEPS):
                if context.clock.expired:
                    break
                value, rows, bounds, halves = state
                active = 2 * halves * (rows != 0)[..., None]
                gradient = 2 * halves[:, 0] / penalty + (rows[:, None] @ active)[:, 0] + bounds
                normal = active.swapaxes(1, 2) @ active
                normal[:, each, each] += (bounds != 0) + damping
                trial = x - np.linalg.solve(normal, gradient[..., None])[..., 0]
                after = self._state(trial, penalty)
                gains = after[0] < value
                for old, new in zip((x, *state), (trial, *after)):
                    old[gains] = new[gains]
                damping *= np.where(gains, EASE, STIFFEN)[:, None]
                context.clock.work += STEP_WORK[0] + STEP_WORK[1] * halves.size
        return x, state[0]
