"""Linear programs through HiGHS, with a bound that is recomputed from the multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_cdt.numerics.arrays import EPS, Array, Sparse, finite, largest

ROUNDING = 256 * EPS  # of a reduced cost, relative to the terms that make it up
INFEASIBLE = 2  # linprog's status


class LinearSolution(NamedTuple):
    bound: float  # infinite if the program is shown to be infeasible
    x: Array | None


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """The set ``low <= matrix x <= high``, ``lower <= x <= upper``."""

    matrix: Sparse
    low: Array
    high: Array
    lower: Array
    upper: Array

    def minimise(self, cost: Array, seconds: float) -> LinearSolution:
        result, s = self._highs(cost, seconds)
        if s is not None:
            return LinearSolution(self.checked_bound(cost, s), result.x)
        if result.status == INFEASIBLE:
            count = len(self.low)
            slack = sp.hstack([self.matrix, sp.identity(count), -sp.identity(count)], format="csr")
            box = (
                np.append(self.lower, np.zeros(2 * count)),
                np.append(self.upper, [np.inf] * 2 * count),
            )
            elastic = LinearProgram(slack, self.low, self.high, *box)
            s = elastic._highs(np.append(0 * cost, np.ones(2 * count)), seconds)[1]
            if s is not None and self.checked_bound(0 * cost, s) > 0:
                return LinearSolution(np.inf, None)
        return LinearSolution(-np.inf, None)

    def checked_bound(self, cost: Array, s: Array) -> float:
        """The minimum over the box of the Lagrangian; s is positive where a row is at its top."""
        s = np.where(np.isfinite(np.where(s > 0, self.high, self.low)), s, 0.0)
        s[np.abs(s) < EPS * largest(s)] = 0
        limits = s * finite(np.where(s > 0, self.high, self.low))
        reduced, size = cost + self.matrix.T @ s, np.abs(cost) + abs(self.matrix).T @ np.abs(s)
        corner = np.where(reduced > 0, self.lower, self.upper)
        if not (np.isfinite(corner) | (np.abs(reduced) <= ROUNDING * size)).all():
            return -np.inf
        corner = finite(corner)
        error = ROUNDING * (size @ np.abs(corner) + np.abs(limits).sum())
        return float(reduced @ corner - limits.sum() - error)

    def _highs(self, cost: Array, seconds: float) -> tuple[Any, Array | None]:
        equal = self.low == self.high
        top, bottom = np.isfinite(self.high) & ~equal, np.isfinite(self.low) & ~equal
        result = linprog(
            cost,
            sp.vstack([self.matrix[top], -self.matrix[bottom]]),
            np.append(self.high[top], -self.low[bottom]),
            self.matrix[equal],
            self.low[equal],
            np.column_stack([self.lower, self.upper]),
            options={"time_limit": min(seconds, 1e9), "dual_feasibility_tolerance": 1e-9},
        )
        if result.status != 0:
            return result, None
        s = np.zeros(len(self.low))
        s[equal] = -result.eqlin.marginals
        s[top] -= result.ineqlin.marginals[: top.sum()]
        s[bottom] += result.ineqlin.marginals[top.sum() :]
        return result, s
