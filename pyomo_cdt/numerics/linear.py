"""Linear programs through HiGHS."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.runtime.clock import check_deadline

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


class Polytope(NamedTuple):
    """The set ``low <= matrix x <= high``, ``lower <= x <= upper``."""

    matrix: Sparse
    low: Array
    high: Array
    lower: Array
    upper: Array


class LinearSolution(NamedTuple):
    x: Array | None
    multipliers: Array  # positive where a row is at its top; without x, a dual ray or zeros


class LinearProgram:
    """``lower`` and ``upper`` may be narrowed between solves, which start from the last basis."""

    def __init__(self, polytope: Polytope) -> None:
        self.polytope, (matrix, low, high, lower, upper) = polytope, polytope
        self._highs = highs = highspy.Highs()
        for name, value in OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(len(lower), lower, upper)
        highs.addRows(
            len(low), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def minimise(self, cost: Array, seconds: float) -> LinearSolution:
        check_deadline()
        highs, each, count = (
            self._highs,
            np.arange(len(cost), dtype=np.int32),
            len(self.polytope.low),
        )
        highs.changeColsCost(len(cost), each, cost)
        highs.changeColsBounds(len(cost), each, self.polytope.lower, self.polytope.upper)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        with _solved(highs):  # asking for a ray may solve again
            status = highs.getModelStatus() if highs.getNumRow() == count else None
            if status == highspy.HighsModelStatus.kOptimal:
                solution = highs.getSolution()
                return LinearSolution(np.array(solution.col_value), -np.array(solution.row_dual))
            if status == highspy.HighsModelStatus.kInfeasible and (ray := highs.getDualRay())[1]:
                return LinearSolution(None, -np.array(ray[2]))
        return LinearSolution(None, np.zeros(count))
