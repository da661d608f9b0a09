"""What a local solver asks of a smooth problem: values, and derivatives in fixed patterns."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import Array, Matrix, csr
from pyomo_cdt.numerics.symmetric import envelope_work
from pyomo_cdt.runtime.costs import OPERATIONS_PER_ROW


class SmoothProgram:
    """Minimise ``objective`` of n variables, subject to ``low <= constraints <= high``."""

    n: int
    low: Array
    high: Array
    step_work: float  # the estimated seconds of one iteration of a local solver

    def objective(self, x: Array) -> float:
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        raise NotImplementedError

    def constraints(self, x: Array) -> Array:
        raise NotImplementedError

    def jacobian_matrix(self, x: Array) -> Matrix:
        raise NotImplementedError

    def hessian_matrix(self, x: Array, multipliers: Array, weight: float = 1.0) -> Matrix:
        """Of ``weight * objective + multipliers . constraints``."""
        raise NotImplementedError

    @cached_property
    def jacobian_pattern(self) -> tuple[Array, Array]:
        raise NotImplementedError

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        """Of the lower triangle."""
        raise NotImplementedError

    def jacobian_entries(self, x: Array) -> Array:
        return _entries(self.jacobian_matrix(x), self.jacobian_pattern)

    def hessian_entries(self, x: Array, multipliers: Array, weight: float) -> Array:
        return _entries(self.hessian_matrix(x, multipliers, weight), self.hessian_pattern)

    @cached_property
    def step_operations(self) -> float:
        """An overestimate for one factorisation of the Hessian bordered by the Jacobian."""
        (rows, columns), (i, j) = self.jacobian_pattern, self.hessian_pattern
        size, i, j = self.n + len(self.low), np.append(i, rows + self.n), np.append(j, columns)
        half = csr(np.ones(len(i)), i, j, (size, size))
        return envelope_work(sp.csr_matrix(half + half.T)) + OPERATIONS_PER_ROW * size


def _entries(matrix: Matrix, pattern: tuple[Array, Array]) -> Array:
    if not len(pattern[0]):
        return np.zeros(0)
    if sp.issparse(matrix):
        matrix.sort_indices()
    # SciPy fails on indices that lie in the memory of a pickle, as they do in a child process.
    return np.asarray(matrix[pattern[0].copy(), pattern[1].copy()]).ravel()
