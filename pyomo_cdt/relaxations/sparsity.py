"""Which variables meet in products, and the blocks into which that splits the dual's matrix."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.cliques import covering_cliques

MOST_ENTRIES = 2e6  # of all rows multiplied out
LARGEST_GROUP = 4  # variables that stay together because they are in the same rows' products


def can_multiply_out(problem: Problem) -> bool:
    q = problem.quadratics
    lengths = np.diff(q.forms.indptr) + 1.0
    return bool(lengths[q.left] @ lengths[q.right] <= MOST_ENTRIES)


class Sparsity:
    """A graph on the elements of ``(1, x)``. ``is_coupled`` marks variables that multiply others.

    The rest need a block of order 2 if they are squared, and otherwise none.
    """

    def __init__(self, problem: Problem) -> None:
        q, size = problem.quadratics, problem.n + 1
        flat = q.expanded()
        flat.eliminate_zeros()
        i, j = np.divmod(np.unique(flat.indices), size)
        self._is_curved = np.bincount(j[i > 0], minlength=size) > 0
        self._is_curved[0] = False
        self._edges = np.array([i, j])[:, (i <= j) & self._is_curved[j]]
        self.is_coupled = np.bincount(j[(i > 0) & (i != j)], minlength=size)[1:] > 0
        # Bounds that are not symmetric say more with the constant beside their variable.
        lopsided = np.append(False, problem.is_bounded & (problem.lower != -problem.upper))
        self._needs_constant = lopsided | (np.bincount(i[lopsided[j]], minlength=size) > 0)
        # The parts of a complex number or a point are in the same rows, which a hash finds.
        pattern = (q.row_forms() @ q.absolute.forms).sign()
        hashes = pattern.T @ np.random.default_rng(0).random(q.m)
        _, first, kind, counts = np.unique(
            hashes * self.is_coupled, return_index=True, return_inverse=True, return_counts=True
        )
        together = self.is_coupled & (counts[kind] <= LARGEST_GROUP)
        self._group = np.append(0, 1 + np.where(together, first[kind], np.arange(q.n)))

    def blocks(self, widest: int, with_constant: bool = False) -> list[Array]:
        """A stack of blocks for each order. With the constant in all, x itself is relaxed too."""
        curved = np.flatnonzero(self._is_curved & (self._needs_constant | with_constant))
        first, second = np.hstack([self._edges, [0 * curved, curved]])
        cliques = [c for c in covering_cliques(first, second, self._group, widest) if len(c) > 1]
        alone = np.setdiff1d(second, np.concatenate([[0], *cliques]))
        cliques += [np.array([0, j]) for j in alone]
        orders = sorted({len(clique) for clique in cliques})
        return [np.array([c for c in cliques if len(c) == order]) for order in orders]
