"""Linear programs through HiGHS."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import Clock, check_deadline

OPTIONS = {
    "output_flag": False,
    "dual_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,  # within ours, or a vertex would not count as feasible
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,  # Devex; exact weights take longer than a warm solve
}
LEAST_STEPS, STEPS = 200, 3  # the latter for each row and column; a solve with more is cycling
DUAL, PRIMAL = 1, 4  # values of HiGHS's simplex_strategy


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


class Basis:
    """Where a solve ended, for a later one with as many rows. A worker gets none."""

    def __init__(self, basis: highspy.HighsBasis | None = None, shape: tuple[int, int] = (0, 0)):
        self.basis, self.shape, self.nbytes = basis, shape, sum(shape)

    def __reduce__(self) -> tuple[type[Basis], tuple[()]]:
        return Basis, ()


class LinearProgram:
    """One HiGHS model, changed in place. Each solve starts from the last basis.

    The ``lower`` and ``upper`` of its polytope may be narrowed between solves.
    """

    def __init__(self, polytope: Polytope) -> None:
        self._highs = highspy.Highs()
        for name, value in OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(polytope.lower), polytope.lower, polytope.upper)
        self._columns = np.arange(len(polytope.lower), dtype=np.int32)
        self.change(polytope, Basis())

    @property
    def basis(self) -> Basis:
        return Basis(self._highs.getBasis(), (self._highs.getNumRow(), len(self._columns)))

    def change(self, polytope: Polytope, basis: Basis | None = None) -> None:
        """To other rows in the same variables. Those beyond the basis start out slack."""
        highs, (matrix, low, high, *_), basis = self._highs, polytope, basis or self.basis
        self.polytope, known = polytope, basis.shape[0]
        if known > len(low) or basis.basis is None or not basis.basis.valid:
            known = 0
        highs.deleteRows(count := highs.getNumRow(), np.arange(count, dtype=np.int32))
        for first, last in (0, known), (known, len(low)):
            if first < last:
                starts = matrix.indptr[first : last + 1]
                own, limits = slice(starts[0], starts[-1]), (low[first:last], high[first:last])
                entries = starts[:-1] - starts[0], matrix.indices[own], matrix.data[own]
                highs.addRows(last - first, *limits, starts[-1] - starts[0], *entries)
                if last == known == highs.getNumRow():
                    highs.setBasis(basis.basis)

    def minimise(self, cost: Array, clock: Clock, is_primal: bool = False) -> LinearSolution:
        """The primal simplex method suits a change of the cost, and the dual one any other."""
        seconds = clock.remaining
        check_deadline()
        highs, each, count = self._highs, self._columns, len(self.polytope.low)
        highs.changeColsCost(len(cost), each, cost)
        highs.changeColsBounds(len(cost), each, self.polytope.lower, self.polytope.upper)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.setOptionValue("simplex_iteration_limit", LEAST_STEPS + STEPS * (count + len(each)))
        highs.setOptionValue("simplex_strategy", PRIMAL if is_primal else DUAL)
        with _solved(highs):  # asking for a ray may solve again
            status = highs.getModelStatus() if highs.getNumRow() == count else None
            known, steps = highs.getInfoValue("simplex_iteration_count")
            steps = max(steps, 0) * (known == highspy.HighsStatus.kOk)  # or else any number at all
            clock.work += costs.linear_program(self.polytope.matrix.nnz, count, steps)
            if status == highspy.HighsModelStatus.kOptimal:
                solution = highs.getSolution()
                return LinearSolution(np.array(solution.col_value), -np.array(solution.row_dual))
            if status == highspy.HighsModelStatus.kInfeasible and (ray := highs.getDualRay())[1]:
                return LinearSolution(None, -np.array(ray[2]))
        highs.clearSolver()  # its basis would lead the next solve astray too
        return LinearSolution(None, np.zeros(count))
