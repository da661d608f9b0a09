"""Many small convex quadratics ``g'e + e'He``, each minimised over the cube ``-1 <= e <= 1``.

The last axis of every array runs over the quadratics.
"""

import numpy as np

from pyomo_cdt.numerics.arrays import SMALLEST, Array
from pyomo_cdt.numerics.rounding import ROUNDING

ROUNDS = 3  # of a Newton step and a sweep; more hardly move the result
DAMPING = 1e-10  # of the diagonal, so that a singular matrix can be solved


def convexity_shift(matrices: Array) -> Array:
    """What each diagonal needs added for the matrix to be positive semidefinite."""
    values = np.linalg.eigvalsh(matrices.T)
    return (ROUNDING * len(matrices) * abs(values).max(1) - values[:, 0]).clip(0)


def times(matrices: Array, e: Array) -> Array:
    return np.einsum("ijb,jb->ib", matrices, e)


def minimisers(slopes: Array, matrices: Array, e: Array) -> Array:
    """From a start in the cube, by steps that never go uphill."""
    e, axes = e.copy(), np.arange(len(e))
    diagonal = matrices[axes, axes] * (1 + DAMPING) + DAMPING * abs(slopes).max(0) + SMALLEST**0.5
    for _ in range(ROUNDS):
        for j in axes:
            half = slopes[j] / 2 + np.einsum("jb,jb->b", matrices[j], e)
            e[j] = (e[j] - half / diagonal[j]).clip(-1, 1)
        is_free = abs(e) < 1
        system = matrices * is_free * is_free[:, None]
        system[axes, axes] = diagonal
        half = (slopes / 2 + times(matrices, e)) * is_free
        step = -np.linalg.solve(system.T, half.T[..., None])[..., 0].T
        room = (1 - np.sign(step) * e) / (abs(step) + SMALLEST)
        e = (e + room.min(0).clip(0, 1) * step).clip(-1, 1)
    return e
