"""Quadratic inequalities that hold on a node.

A *factor* is an affine function that is not negative: ``x - lower``, ``upper - x``, or the slack of
a linear inequality. A cut is a row of four integers, so that it keeps its meaning in a smaller box:

    (a, b, -1, 0)    the product of factors a and b
    (i, j, k, signs) the triangle ``1 + y_i y_j + y_i y_k + y_j y_k``, where y is x scaled to
                     [-1, 1], negated for j and k as the two bits say. It is linear in each y, so it
                     holds on the box because it holds at the corners.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.nodes.coordinates import Coordinates
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, finite
from pyomo_cdt.numerics.patterns import symmetric_rows

NO_CUTS = np.zeros((0, 4), int)
NO_PRODUCTS = np.zeros((0, 0))
NARROW = 1e-7  # a factor that varies less than this, relative to its terms, is mostly rounding
SIGNS = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])


def product_cuts(first: Array, second: Array) -> Array:
    return np.column_stack([first, second, np.full(len(first), -1), np.zeros(len(first), int)])


class Factors:
    """The factors of a node in its frame. Those of the n lower and n upper bounds come first."""

    def __init__(self, frame: Coordinates, inequalities: Array, is_flat: Array) -> None:
        """``inequalities (1, x) >= 0``. Unbounded flat variables stay out of all products."""
        n = len(frame.lower)
        ends = np.append(-frame.lower, frame.upper)
        bounds = np.column_stack([ends, np.vstack([np.eye(n), -np.eye(n)])])
        self.exists = np.append(np.isfinite(ends), np.ones(len(inequalities), bool))
        written = np.where(self.exists[:, None], np.vstack([bounds, inequalities]), 0.0)
        forms, sizes = written @ frame.transform, np.abs(written) @ frame.reach
        norms = np.linalg.norm(forms, axis=1)
        norms[norms == 0] = 1
        self.varies = np.linalg.norm(forms[:, 1:], axis=1) > NARROW * sizes
        endless = is_flat & ~(np.isfinite(frame.lower) & np.isfinite(frame.upper))
        self.usable = self.varies & ~written[:, 1:][:, endless].any(1)
        self.has_span = self.usable[:n] & self.usable[n : 2 * n]
        centred = finite((forms[:n] - forms[n : 2 * n]) / (2 * frame.radius[:, None]))
        unit = np.eye(1, frame.size)
        # After the factors come each y, and then the constant 1.
        self.table = np.vstack([forms / norms[:, None], centred * self.has_span[:, None], unit])
        spans = np.where(self.has_span, sizes[:n] / frame.radius, 0.0)
        self._sizes = np.concatenate([sizes / norms, spans, [1.0]])
        self.count, self.one = len(forms), len(self.table) - 1

    def holds(self, cuts: Array) -> Array:
        """Which cuts still say something in this node."""
        triangle = cuts[:, 2] >= 0
        holds = np.empty(len(cuts), bool)
        holds[~triangle] = self.usable[cuts[~triangle, :2]].all(1)
        holds[triangle] = self.has_span[cuts[triangle, :3]].all(1)
        return holds

    @property
    def forms(self) -> Array:
        """The usable factors."""
        return self.table[: self.count][self.usable]

    def products(self, weights: Array) -> tuple[Array, Array, float]:
        """The sum of ``weights[a, b]`` times usable factors a and b, as a symmetric matrix.

        With it come the row sums of the absolute values that were added up, and the size that
        bounds the rounding of the factors.
        """
        forms, sizes = self.forms, self._sizes[: self.count][self.usable]
        weights = (weights + weights.T) / 2
        matrix, pulls = forms.T @ weights @ forms, np.abs(weights) @ np.abs(forms).sum(1)
        return (matrix + matrix.T) / 2, pulls @ np.abs(forms), float(2 * sizes @ pulls)

    @cached_property
    def _dense(self) -> Array:
        """The rows of the table that are the y of an eliminated variable."""
        return self.count + np.flatnonzero((self.table[self.count :, 1:] != 0).sum(1) > 1)

    @cached_property
    def extension(self) -> Array:
        """The map from (1, w) to itself followed by the y of eliminated variables."""
        return np.vstack([np.eye(self.table.shape[1]), self.table[self._dense]])

    def matrices(self, cuts: Array, is_extended: bool = False) -> tuple[Sparse, Array]:
        """Each cut as a flattened symmetric matrix, and the size that bounds its rounding.

        If it ``is_extended``, the matrix is in the coordinates of the extension, where every
        triangle is sparse.
        """
        table = self.table
        if is_extended:
            table = np.pad(table, ((0, 0), (0, len(self._dense))))
            table[self._dense] = np.eye(table.shape[1])[self.table.shape[1] :]
        products, triangles = np.flatnonzero(cuts[:, 2] < 0), np.flatnonzero(cuts[:, 2] >= 0)
        i, j, k = self.count + cuts[triangles, :3].T
        a, b = SIGNS[cuts[triangles, 3]].T
        one = np.full(len(triangles), self.one)
        owner = np.append(products, np.tile(triangles, 4))
        left = np.concatenate([cuts[products, 0], i, i, j, one])
        right = np.concatenate([cuts[products, 1], j, k, k, one])
        weight = np.concatenate([np.ones(len(products)), a, b, a * b, np.ones(len(a))])
        matrices = symmetric_rows(sp.csr_matrix(table), left, right, weight, owner, len(cuts))
        spans = np.abs(self.table).sum(1)
        sizes = self._sizes[left] * spans[right] + spans[left] * self._sizes[right]
        return matrices, add_up(owner, sizes, len(cuts))
