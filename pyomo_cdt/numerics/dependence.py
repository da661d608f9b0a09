"""Columns that nearly cancel each other, as the powers of a date do.

A slope within the rounding of its terms is usually taken for zero. Along such a combination it can
be that small and still lead far downhill. Columns that cancel exactly, or but for the rounding of
their entries, are no such danger: the model is flat along those.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import EPS, Array, Sparse, row_of_entries
from pyomo_cdt.numerics.rounding import EXTENDED, ROUNDING

NEARLY = 1e-9  # of unit columns; where more is left, rounding can hide no gain that counts
EXACTLY = EPS + EXTENDED * ROUNDING  # what the rounding of the entries, and our own, may leave
MOST_COLUMNS, MOST_ENTRIES = 100, 5e6  # of the dense matrix; the fullest columns are examined
REFINEMENTS = 2  # of a null vector; each gains at least seven digits
INVOLVED = 1e-3  # the least share of a column in a combination


def nearly_dependent(matrix: Sparse) -> Array:
    """The columns of a combination that is nearly zero but not quite. Empty if there is none."""
    columns, block = _examined(matrix)
    if len(columns) < 2:
        return columns[:0]
    padding = np.zeros((max(len(columns) - block.shape[0], 0), len(columns)))
    left, values, right = np.linalg.svd(np.vstack([block.toarray(), padding]), full_matrices=False)
    if (is_firm := values > NEARLY).all():
        return columns[:0]
    inverse = (right[is_firm].T / values[is_firm]) @ left[: block.shape[0], is_firm].T
    block, null = block.astype(np.longdouble), right[~is_firm].T.astype(np.longdouble)
    for _ in range(REFINEMENTS):  # since the decomposition's own error is a few epsilons
        null -= inverse @ (block @ null).astype(float)
    _, remainders, mixtures = np.linalg.svd((block @ null).astype(float), full_matrices=False)
    return columns[(abs(null @ mixtures[remainders > EXACTLY].T) > INVOLVED).any(1)]


def equilibrated(matrix: Sparse) -> Sparse:
    """With the units of its columns and then of its rows taken out, by powers of two."""
    matrix = sp.csr_matrix(matrix, copy=True)
    for lines, count in zip((matrix.indices, row_of_entries(matrix)), matrix.shape[::-1]):
        np.maximum.at(sizes := np.zeros(count), lines, abs(matrix.data))
        matrix.data = np.ldexp(matrix.data, -np.frexp(sizes)[1][lines])
    return matrix


def _examined(matrix: Sparse) -> tuple[Array, Sparse]:
    """Some columns without their empty rows, scaled by powers of two to about unit length."""
    matrix = sp.csc_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    fullest = np.argsort(-counts, kind="stable")[: min(MOST_COLUMNS, np.count_nonzero(counts))]
    heights = np.minimum(np.cumsum(counts[fullest]), matrix.shape[0])
    columns = np.sort(fullest[heights * np.arange(1, len(fullest) + 1) <= MOST_ENTRIES])
    block = matrix[:, columns].tocsr()
    block = block[np.diff(block.indptr) > 0]
    lengths = np.sqrt(np.bincount(block.indices, block.data**2, len(columns)))
    block.data = np.ldexp(block.data, -np.frexp(lengths * 0.5**0.5)[1][block.indices])
    return columns, block
