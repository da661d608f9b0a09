"""A bound on the length of ``g(e) + A(e) z``, for any z and all e in a cube.

docs/bounds.md derives it. Arrays run over the boxes, then over any columns, and then the residuals.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.numerics.cubes import minimisers
from pyomo_cdt.numerics.rounding import OUTWARDS

RIDGE = 1e-14  # on unit columns; it only keeps a proposal finite


class Forms(NamedTuple):
    """Each entry is within ``error`` of ``terms . (1, e)``."""

    terms: Array
    error: Array

    def weighted(self, weights: Array) -> "Forms":
        """A weight of 0 also removes an entry that is not known."""
        terms = weights[..., None] * finite(self.terms)
        error = np.where(weights > 0, weights * self.error, 0.0) + OUTWARDS * abs(terms).sum(-1)
        return Forms(terms, error)


def whitening(columns: Array) -> Array:
    """Rows that combine the columns into nearly orthonormal ones."""
    sizes = np.linalg.norm(columns, axis=2, keepdims=True)
    units = finite(columns / sizes)
    values, vectors = np.linalg.eigh(units @ units.swapaxes(1, 2))
    return finite((vectors / sizes / np.sqrt(values.clip(RIDGE))[:, None]).swapaxes(1, 2))


def least_length(g: Forms, columns: Forms) -> tuple[Array, Array, Array]:
    """The bound, the point e that gave it, and each axis's part in its error.

    It is 0 unless the columns are nearly orthonormal.
    """
    centre, (_, size, _, terms) = columns.terms[..., 0], columns.terms.shape
    skew = _lengths(centre @ centre.swapaxes(1, 2) - np.eye(size)) + OUTWARDS * size
    changes = _spectral_norms(np.moveaxis(columns.terms[..., 1:], 3, 0))
    drift = skew + changes.sum(0) + _spectral_norms(columns.error)  # from an orthonormal matrix
    along = centre @ g.terms
    across = g.terms - centre.swapaxes(1, 2) @ along
    lost = np.linalg.norm(g.error, axis=1) + drift * np.linalg.norm(along, axis=1).sum(1)
    # Rounding leaves some of the part across along the columns.
    lost += 4 * np.linalg.norm(centre @ across, axis=1).sum(1)
    lost += 4 * OUTWARDS * size * terms * _lengths(g.terms)
    gram = finite(across.swapaxes(1, 2) @ across).T
    e = finite(minimisers(2 * gram[0, 1:], gram[1:, 1:], 0 * gram[0, 1:]))
    u = across[..., 0] + (across[..., 1:] @ e.T[..., None])[..., 0]
    heights = (u[:, None] @ across)[:, 0] / np.linalg.norm(u, axis=1, keepdims=True)
    distance = heights[:, 0] - abs(heights[:, 1:]).sum(1)
    least = np.where((drift < 1) & (skew < 0.5), distance * np.sqrt(1 - drift**2) - lost, 0.0)
    sizes = np.linalg.norm(g.terms, axis=1).T
    return np.where(least > 0, least, 0.0), e, changes + sizes[1:] / sizes[0]


def _lengths(matrices: Array) -> Array:
    return np.asarray(np.linalg.norm(matrices, axis=(-2, -1)))


def _spectral_norms(matrices: Array) -> Array:
    grams = matrices @ matrices.swapaxes(-1, -2)
    largest = np.linalg.eigvalsh(finite(grams))[..., -1]
    return np.where(np.isfinite(grams).all((-2, -1)), np.sqrt((1 + OUTWARDS) * largest), np.inf)
