"""Starts and descents for many positions at once."""

import numpy as np

from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.numerics.least_squares import LeastSquares
from pyomo_cdt.runtime.clock import Clock
from pyomo_cdt.structures.positions import PositionGroup, scatter, weighted_mean, weighted_sum

MOST_STEPS = 60  # most fixes take five; one that takes more than this is better solved alone
CONVERGED = 1e-14  # a step that gains less than this share of the value leaves only rounding
DAMPING = 1e-6  # the first damping is slight, because the linearised fit is close to a minimum
FLAT = 1e-12  # an eigenvalue below this share of the largest one is raised to it


def linearised(group: PositionGroup) -> Array:
    """The fit in which ``|x|^2`` is an unknown of its own. It is exact for exact data."""
    centre = weighted_mean(group.weight, group.anchors)
    anchors = group.anchors - centre[:, None]
    sides = ((anchors**2).sum(2) + group.constant - group.distance**2) / 2
    sides -= weighted_mean(group.weight, sides[..., None])
    pull = weighted_sum(group.weight * sides, anchors)
    return centre + _solve_definite(scatter(group.weight, anchors), pull)


def mirrored(group: PositionGroup, x: Array) -> Array:
    """The image of x in the plane that passes nearest to the anchors."""
    centre = weighted_mean(group.weight, group.anchors)
    matrix = scatter(group.weight, group.anchors - centre[:, None])
    normal = np.linalg.eigh(finite(matrix))[1][..., 0]
    return x - 2 * normal * ((x - centre) * normal).sum(1)[:, None]


def descend(group: PositionGroup, start: Array, clock: Clock) -> Array:
    """A local minimum of each position."""
    root_weights = np.sqrt(group.weight)

    def residuals(x: Array, which: Array) -> tuple[Array, Array]:
        own = group if len(which) == len(start) else group.take(which)
        (arms, lengths, misfits), roots = own.measure(x), root_weights[which]
        return roots * misfits, (roots * np.where(own.is_range, 1 / lengths, 2.0))[..., None] * arms

    fit = LeastSquares(residuals, is_isotropic=True, damping=DAMPING)
    return fit.minimise(start, clock, CONVERGED, MOST_STEPS)[0]


def _solve_definite(matrices: Array, sides: Array) -> Array:
    """Solve each system with the sizes of its eigenvalues in their place."""
    values, vectors = np.linalg.eigh(finite(matrices))
    sizes = np.abs(values)
    sizes = np.maximum(sizes, FLAT * sizes.max(1)[:, None])
    return np.einsum("fab,fb->fa", vectors, weighted_sum(sides, vectors) / sizes)
