"""The lowest eigenvectors of sparse symmetric matrices, roughly and by one factorisation each."""

import numpy as np
import scipy.linalg

from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric

FIRST_SHIFT, GROWTH, MOST_SHIFTS = 1e-4, 4.0, 30  # it grows until the matrix is definite
MODES, ITERATIONS = 16, 3  # of inverse iteration; the callers need directions and not digits


class Softness:
    """For matrices of one pattern that change a little at a time, against a diagonal metric."""

    def __init__(self, factorise: Factoriser, metric: Array) -> None:
        self._factorise, self._metric, self._shift = factorise, metric, FIRST_SHIFT

    def is_definite(self, matrix: Sparse) -> bool:
        return self._factorise(Symmetric(matrix), 0 * self._metric) is not None

    def lowest(self, matrix: Sparse, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rising values, each at least the eigenvalue of its rank, and their vectors in columns."""
        for _ in range(MOST_SHIFTS):
            if (
                solve := self._factorise(Symmetric(matrix), self._shift * self._metric)
            ) is not None:
                break
            self._shift *= GROWTH
        else:
            raise np.linalg.LinAlgError
        root = np.sqrt(self._metric)[:, None]
        block = rng.standard_normal((len(root), min(MODES, len(root))))
        for _ in range(ITERATIONS):
            images = np.column_stack([solve(column) for column in (root * block).T])
            block = scipy.linalg.qr(root * images, mode="economic")[0]
        values, vectors = np.linalg.eigh((block / root).T @ (matrix @ (block / root)))
        # The nearer the next shift is to the least eigenvalue, the better its mode stands out.
        self._shift = max(-2 * values[0], self._shift / GROWTH**2)
        return values, block / root @ vectors


def weighted(values: Array, vectors: Array) -> Array:
    """The vectors, each as strong as its value is near the lowest."""
    return vectors / (values - values[0] + (abs(values[0]) or 1.0))
