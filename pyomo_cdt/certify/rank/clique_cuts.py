"""Rank cuts: what cliques of measured distances know of the dimension of their space.

For a clique, let ``lambda`` be the least eigenvalue of its centred scatter at the placement, and N
the projector orthogonal to the ones and to its coordinates there. Any other placement obeys

    sum over its edges of -4 lambda N_ij D_ij  <=  sum over its edges of D_ij^2

Each clique's share of that turns weight, which the plain dual wastes, into stress.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.rank.framework import Framework
from pyomo_cdt.certify.rank.minorant import Minorant
from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.numerics.rounding import OUTWARDS, allowance

BATCH = 20_000  # cliques at a time, which bounds the memory


class RankCuts:
    """A clique is a row of points and anchors, padded at its end with -1.

    ``stresses`` and ``members`` have one column a clique, and one row an edge.
    """

    def __init__(self, framework: Framework, cliques: Array) -> None:
        self._framework, self._errors = framework, np.zeros(0)
        self.stresses: Sparse = sp.csc_matrix((len(framework.ends), 0))
        self.add(cliques)

    def add(self, cliques: Array) -> None:
        """Their columns come last, the smallest clique first."""
        blocks, sizes = [(self.stresses, self._errors)], (cliques >= 0).sum(1)
        for size in np.unique(sizes):
            alike = cliques[sizes == size, :size]
            blocks += map(self._block, np.array_split(alike, -(-len(alike) // BATCH)))
        self.stresses = sp.hstack([block for block, _ in blocks], format="csc")
        self._errors = np.concatenate([errors for _, errors in blocks])
        pattern = self.stresses.indices, self.stresses.indptr
        self.members = sp.csc_matrix((np.ones(self.stresses.nnz), *pattern), self.stresses.shape)

    def _block(self, cliques: Array) -> tuple[Sparse, Array]:
        """The columns for cliques of one size, and the error of each column's entries."""
        framework, size = self._framework, cliques.shape[1]
        i, j = np.triu_indices(size, 1)
        first, second = cliques[:, i], cliques[:, j]
        edge = np.asarray(framework.edges[first.ravel(), second.ravel()], int).reshape(first.shape)
        are_anchors = (np.minimum(first, second) >= framework.points) & (first != second)
        if (cliques < 0).any() or not ((edge > 0) | are_anchors).all():
            raise ValueError("A clique has a pair whose distance is neither measured nor known.")
        arms = framework.positions[cliques] - framework.positions[cliques[:, :1]]
        arms -= arms.mean(1, keepdims=True)
        spreads, axes = np.linalg.eigh(arms.swapaxes(1, 2) @ arms)
        error = allowance(size * size) * size * spreads[:, -1]
        least = (spreads[:, :1] - error[:, None]).clip(0)  # a smaller lambda only weakens the cut
        basis = (arms @ axes) * np.sqrt(np.where(least > 0, least / spreads, 0.0))[:, None]
        entries = 4 * (least / size + (basis @ basis.swapaxes(1, 2))[:, i, j])
        starts = np.append(0, np.cumsum((edge > 0).sum(1)))
        shape = len(framework.ends), len(cliques)
        return sp.csc_matrix((entries[edge > 0], edge[edge > 0] - 1, starts), shape), 4 * error

    def minorant(self, shares: Array) -> Minorant:
        """The framework's, after the cuts. Shares beyond an edge's weight leave it none."""
        (stress, weight, error), shares = self._framework.minorant, shares.clip(0)
        spent = (self.members @ shares) * (1 + OUTWARDS)
        return Minorant(
            stress + self.stresses @ shares,
            weight - spent,
            error + self.members @ (shares * self._errors),
        )
