"""The canonical problem as it is handed to users."""

from dataclasses import dataclass

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class CanonicalProblem(Problem):
    """A problem with named variables. The model's objective is ``sense`` times its own."""

    names: tuple[str, ...] = ()
    sense: int = 1

    def quadratic(self, k: int) -> tuple[Sparse, Array, float]:
        """A, b and c of ``q_k(x) = x'Ax / 2 - b'x + c``, multiplied out."""
        flat = self.quadratics.take(np.array([k])).expanded()
        matrix = flat.reshape((self.n + 1, self.n + 1)).tocsr()
        return 2 * matrix[1:, 1:], -2 * matrix[0, 1:].toarray().ravel(), float(matrix[0, 0])
