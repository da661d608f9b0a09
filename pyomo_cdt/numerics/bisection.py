"""Cut a graph in two, across few of the sets of nodes that should stay together."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian

from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.numerics.modes import Softness
from pyomo_cdt.numerics.symmetric import Factoriser

DIRECTIONS = 4  # the smoothest modes of the graph, along each of which a cut is sought
SMALLEST_SIDE = 0.25  # of the nodes, so that halving again and again soon ends


def bisection(sets: Sparse, edges: Sparse, rng: np.random.Generator) -> Array:
    """The side of each node. Both sides are connected by the edges, if the whole is.

    ``sets`` has a row of ones for each set, and none is empty.
    """
    n, starts = sets.shape[1], sets.indptr[:-1]
    matrix = sp.csr_matrix(laplacian(sp.csr_matrix(sets.T @ sets).sign()))
    modes = Softness(Factoriser(matrix), np.ones(n)).lowest(matrix, rng)[1][:, 1 : 1 + DIRECTIONS]
    sizes = np.arange(1, n)
    balance = sizes * (n - sizes) * (np.minimum(sizes, n - sizes) >= SMALLEST_SIDE * n)

    def swept(mode: Array) -> Array:
        rank = np.argsort(np.argsort(mode))
        first, last = (f.reduceat(rank[sets.indices], starts) for f in (np.minimum, np.maximum))
        across = np.cumsum(np.bincount(first, minlength=n) - np.bincount(last, minlength=n))[:-1]
        side = rank <= np.argmax(balance / (1 + across))
        return _largest_component(edges, ~_largest_component(edges, side))

    def merit(side: Array) -> float:
        across = ((sets @ side) * (sets @ ~side) > 0).sum()
        return side.sum() * (~side).sum() / (1 + across)

    return max(map(swept, modes.T), key=merit)


def _largest_component(edges: Sparse, among: Array) -> Array:
    labels, chosen = connected_components(edges[among][:, among], False)[1], among.copy()
    chosen[among] = labels == np.bincount(labels).argmax()
    return chosen
