"""Array types and small helpers."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_matrix
Matrix: TypeAlias = Any  # an Array or a Sparse

EPS = float(np.finfo(float).eps)
SMALLEST = 1e-300  # stands in for 0 in a divisor; its reciprocal is still a float


def csr(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """A sparse matrix from its entries; repeated positions add up."""
    return sp.csr_matrix((np.asarray(values, float), (rows, columns)), shape=shape)


def selection(columns: Array, width: int) -> Sparse:
    """The matrix whose i-th row picks entry ``columns[i]`` of a vector."""
    count = len(columns)
    return sp.csr_matrix((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def row_of_entries(matrix: Sparse) -> Array:
    """The row of each stored entry, in 64 bits so that ``row * width`` cannot overflow."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))


def scale_rows(factors: Array, matrix: Matrix) -> Matrix:
    if not sp.issparse(matrix):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_matrix((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def signed_parts(matrix: Sparse) -> tuple[Sparse, Sparse]:
    """The positive entries and the negative ones, with no stored zero to meet an infinity."""
    up, down = matrix.copy(), matrix.copy()
    up.data, down.data = up.data.clip(0), down.data.clip(None, 0)
    up.eliminate_zeros()
    down.eliminate_zeros()
    return up, down


def add_up(groups: Array, values: Array, count: int) -> Array:
    """The sum of the values in each of ``count`` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def add_up_complex(groups: Array, values: Array, count: int = 0) -> Array:
    return add_up(groups, values.real, count) + 1j * add_up(groups, values.imag, count)


def largest(values: Array) -> float:
    """The largest absolute value; 0 for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def finite(values: Array) -> Array:
    """The values, with 0 in place of infinities."""
    return np.where(np.isfinite(values), values, 0.0)


def entry_pairs(matrix: Sparse, left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Each stored entry of row ``left[k]`` with each of row ``right[k]``: k and their places."""
    sizes = np.diff(matrix.indptr).astype(np.int64)
    counts = sizes[left] * sizes[right]
    owner = np.repeat(np.arange(len(left)), counts)
    within = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    first, second = np.divmod(within, sizes[right][owner])
    return owner, first + matrix.indptr[left][owner], second + matrix.indptr[right][owner]


def ranges(starts: Array, counts: Array) -> Array:
    """The whole numbers from each start on, so many of each, one run after another."""
    shifts = (starts - (counts.cumsum() - counts)).repeat(counts)
    return shifts + np.arange(len(shifts))
