"""Sparse matrices whose pattern is worked out once and then only filled with new values."""

import copy

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, entry_pairs


class Assembler:
    """Adds values up at fixed positions. All its matrices share their index arrays."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        width = max(shape[1], 1)
        keys, self._places = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, width)
        starts = np.searchsorted(self.rows, np.arange(shape[0] + 1))
        self.pattern = sp.csr_matrix((np.ones(len(keys)), self.columns, starts), shape=shape)

    def __call__(self, values: Array) -> Sparse:
        return self.filled(add_up(self._places, values, len(self.rows)))

    def filled(self, data: Array) -> Sparse:
        matrix = copy.copy(self.pattern)
        matrix.data = data
        return matrix

    def data_map(self, factors: Array, sources: Array, width: int) -> Sparse:
        """The matrix that takes v to the data for the values ``factors * v[sources]``."""
        return csr(factors, self._places, sources, (len(self.rows), width))


class OuterProducts:
    """The entries of ``sum weight_k a_k b_k'`` for rows a and b of a matrix of fixed pattern."""

    def __init__(self, pattern: Sparse, left: Array, right: Array) -> None:
        self.owner, self._first, self._second = entry_pairs(pattern, left, right)
        self.rows, self.columns = pattern.indices[self._first], pattern.indices[self._second]

    def __call__(self, data: Array, weights: Array) -> Array:
        return weights[self.owner] * data[self._first] * data[self._second]


def symmetric_rows(
    forms: Sparse, left: Array, right: Array, weight: Array, row: Array, count: int
) -> Sparse:
    """Each row is the flattened symmetric matrix of a weighted sum of products of two forms."""
    products, size = OuterProducts(forms, left, right), forms.shape[1]
    i, j = products.rows.astype(np.int64), products.columns.astype(np.int64)
    halves, rows = products(forms.data, weight / 2), row[products.owner]
    places = np.append(i * size + j, j * size + i)
    return csr(np.tile(halves, 2), np.tile(rows, 2), places, (count, size * size))
