"""Linear programs through HiGHS, with a bound that is recomputed from the multipliers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_cdt.numerics.arrays import EPS, Array, Sparse, finite, largest

ROUNDING = 256 * EPS  # of a reduced cost, relative to the terms that make it up
OPTIONS = {"output_flag": False, "dual_feasibility_tolerance": 1e-9, "presolve": "off"}


@contextmanager
def _solved(highs: highspy.Highs) -> Iterator[None]:
    """Solve, and afterwards leave HiGHS's scheduler of threads as the user needs it.

    The first run sets the scheduler up, and a later run that asks for another number of threads is
    refused. So we remove a scheduler of one thread, and share any other, which is the user's.
    """
    highs.setOptionValue("threads", 1)
    is_ours = highs.run() != highspy.HighsStatus.kError
    if not is_ours:
        highs.setOptionValue("threads", 0)  # as many as there are
        is_ours = highs.run() == highspy.HighsStatus.kError
    try:
        yield
    finally:
        if is_ours:
            highspy.Highs.resetGlobalScheduler(True)


class LinearSolution(NamedTuple):
    bound: float  # infinite if the program is shown to be infeasible
    x: Array | None


class LinearProgram:
    """The set ``low <= matrix x <= high``, ``lower <= x <= upper``.

    ``lower`` and ``upper`` may be narrowed between solves, which start from the last basis.
    """

    def __init__(self, matrix: Sparse, low: Array, high: Array, lower: Array, upper: Array) -> None:
        self.matrix, self.low, self.high, self.lower, self.upper = matrix, low, high, lower, upper
        self._highs = highs = highspy.Highs()
        for name, value in OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(len(lower), lower, upper)
        highs.addRows(
            len(low), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def minimise(self, cost: Array, seconds: float) -> LinearSolution:
        highs, each = self._highs, np.arange(len(cost), dtype=np.int32)
        highs.changeColsCost(len(cost), each, cost)
        highs.changeColsBounds(len(cost), each, self.lower, self.upper)
        highs.setOptionValue("time_limit", highs.getRunTime() + min(seconds, 1e9))
        with _solved(highs):  # asking for a ray may solve again
            return self._solution(cost)

    def _solution(self, cost: Array) -> LinearSolution:
        highs = self._highs
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal and highs.getNumRow() == len(self.low):
            solution = highs.getSolution()
            bound = self.checked_bound(cost, -np.array(solution.row_dual))
            return LinearSolution(bound, np.array(solution.col_value))
        if status == highspy.HighsModelStatus.kInfeasible:
            _, exists, ray = highs.getDualRay()
            if exists and self.checked_bound(0 * cost, -np.array(ray)) > 0:
                return LinearSolution(np.inf, None)
        return LinearSolution(-np.inf, None)

    def checked_bound(self, cost: Array, s: Array) -> float:
        """The minimum over the box of the Lagrangian; s is positive where a row is at its top."""
        s = np.where(np.isfinite(np.where(s > 0, self.high, self.low)), s, 0.0)
        s[np.abs(s) < 16 * EPS * largest(s)] = 0
        limits = s * finite(np.where(s > 0, self.high, self.low))
        reduced, size = cost + self.matrix.T @ s, np.abs(cost) + abs(self.matrix).T @ np.abs(s)
        corner = np.where(reduced > 0, self.lower, self.upper)
        if not (np.isfinite(corner) | (np.abs(reduced) <= ROUNDING * size)).all():
            return -np.inf
        corner = finite(corner)
        error = ROUNDING * (size @ np.abs(corner) + np.abs(limits).sum())
        return float(reduced @ corner - limits.sum() - error)
