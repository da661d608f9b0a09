"""The linear maps ``Z -> (<Q_k, Z>)_k`` of a semidefinite program, in two layouts."""

from functools import cache
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from pyomo_cdt.numerics.arrays import Array


@cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """Rows and columns of an upper triangle, and weights that keep inner products."""
    i, j = np.triu_indices(size)
    return i, j, np.where(i == j, 1.0, np.sqrt(2.0))


class Rows(Protocol):
    def apply(self, matrix: Array) -> Array:
        """``<Q_k, matrix>`` for each k."""

    def adjoint(self, s: Array) -> Array:
        """``sum s_k Q_k``"""

    def gram(self, root: Array) -> Array:
        """At least the lower triangle of ``<Q_k, W Q_l W>``, for ``W = root root'``."""


class DenseRows:
    """Any symmetric matrices, stacked along the first axis."""

    def __init__(self, matrices: Array) -> None:
        self._count, self._size = matrices.shape[:2]
        self._flat = np.ascontiguousarray(matrices).reshape(self._count, self._size**2)

    def apply(self, matrix: Array) -> Array:
        return self._flat @ matrix.ravel()

    def adjoint(self, s: Array) -> Array:
        return (s @ self._flat).reshape(self._size, self._size)

    def gram(self, root: Array) -> Array:
        size = self._size
        half = (self._flat.reshape(-1, size) @ root).reshape(-1, size, size)
        full = (root.T @ half).reshape(self._count, size * size)
        i, j, weights = triangle(size)
        packed = full.take(i * size + j, axis=1) * weights
        return blas.dsyrk(1.0, packed.T, trans=1, lower=1)


class RankOneRows:
    """The matrices ``a_k a_k'`` for the rows a of an array."""

    def __init__(self, vectors: Array) -> None:
        self._vectors = vectors

    def apply(self, matrix: Array) -> Array:
        return np.einsum("ki,ki->k", self._vectors @ matrix, self._vectors)

    def adjoint(self, s: Array) -> Array:
        return self._vectors.T @ (s[:, None] * self._vectors)

    def gram(self, root: Array) -> Array:
        inner = blas.dsyrk(1.0, (self._vectors @ root).T, trans=1, lower=1)
        return np.square(inner, out=inner)
