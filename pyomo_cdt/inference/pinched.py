"""Inequalities that together are equations, as ``z <= a + b`` and ``z >= a + b`` are.

Their multipliers may vanish, so no step shows them. They are those whose outward normals cancel in
a sum with positive weights, and whose slacks cancel in the same sum.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.numerics.arrays import Array, Sparse, finite, scale_rows

NO_ROOM = 1e-9  # of their terms: what rounding and curvature leave of slacks that cancel


def pinched(normals: Sparse, slacks: Array, x: Array) -> Array:
    """Which of these inequalities, all near their limits, leave each other no room."""
    is_pinched, own = np.zeros(len(slacks), bool), _opposed(normals)
    if not len(own):
        return is_pinched
    weights = _cancelling(normals[own])
    own, weights = own[weights > 0], weights[weights > 0]
    sizes = abs(normals[own])
    groups = connected_components(sp.bmat([[None, sizes], [sizes.T, None]]))[1][: len(own)]
    room = np.bincount(groups, weights * (slacks[own] - NO_ROOM * (sizes @ abs(x))))
    is_pinched[own] = room[groups] <= 0
    return is_pinched


def _opposed(normals: Sparse) -> Array:
    """The rows whose entries all have one of the other sign in their columns."""
    is_one_sided = ((normals > 0).getnnz(0) == 0) | ((normals < 0).getnnz(0) == 0)
    lengths = abs(normals) @ np.ones(normals.shape[1])
    return np.flatnonzero((abs(normals) @ is_one_sided == 0) & (lengths > 0) & (lengths < np.inf))


def _cancelling(normals: Sparse) -> Array:
    """Weights with which the rows add up to 0, as many of them positive as can be.

    A linear program has each as a part up to 1, which it maximises, and the rest.
    """
    count, normals = normals.shape[0], normals[:, np.unique(normals.indices)]
    gains = 1 / abs(normals).max(1).toarray()[:, 0]
    columns = sp.csr_matrix(scale_rows(gains, normals).T)
    columns = scale_rows(finite(1 / abs(columns).max(1).toarray()[:, 0]), columns)
    found = linprog(
        np.repeat([-1.0, 0.0], count),
        A_eq=sp.hstack([columns, columns]),
        b_eq=np.zeros(columns.shape[0]),
        bounds=np.repeat([[0, 1], [0, np.inf]], count, axis=0),
    )
    if not found.success:
        return np.zeros(count)
    part, rest = found.x.reshape(2, count)
    return gains * (part + rest) * (part > 0.5)
