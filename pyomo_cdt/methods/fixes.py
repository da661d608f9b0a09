"""Starts and Newton's method for many position fixes at once."""

import numpy as np

from pyomo_cdt.numerics.arrays import EPS, Array, finite
from pyomo_cdt.runtime.clock import Clock
from pyomo_cdt.structures.positions import Fixes, scatter, weighted_mean, weighted_sum

MOST_STEPS = 40  # most fixes take four; one that takes more than this is better solved alone
CONVERGED = 1e-10  # of the value; after a Newton step that gains less, only rounding is left
FLAT = 1e-12  # of the largest eigenvalue; a smaller one counts as this
RETREAT = 4.0  # a step that fails is shortened by this factor, and the next ones grow back by it


def linearised(fixes: Fixes) -> Array:
    """The fit in which ``|x|^2`` is an unknown of its own. It is exact for exact data."""
    centre = weighted_mean(fixes.weight, fixes.anchors)
    anchors = fixes.anchors - centre[:, None]
    sides = ((anchors**2).sum(2) + fixes.constant - fixes.distance**2) / 2
    sides -= weighted_mean(fixes.weight, sides[..., None])
    pull = weighted_sum(fixes.weight * sides, anchors)
    return centre + _solve_definite(scatter(fixes.weight, anchors), pull)


def mirrored(fixes: Fixes, x: Array) -> Array:
    """The image of x in the plane that passes nearest to the anchors."""
    centre = weighted_mean(fixes.weight, fixes.anchors)
    matrix = scatter(fixes.weight, fixes.anchors - centre[:, None])
    normal = np.linalg.eigh(finite(matrix))[1][..., 0]
    return x - 2 * normal * ((x - centre) * normal).sum(1)[:, None]


def descend(fixes: Fixes, start: Array, clock: Clock) -> Array:
    """Where Newton's method ends. Each fix has a step length of its own, and leaves when done."""
    ends, moving, x = start.copy(), np.arange(len(start)), start
    values, shares = fixes.values(x), np.ones(len(x))
    for _ in range(MOST_STEPS):
        if clock.expired or not len(moving):
            break
        step, gain = _newton_step(fixes, x)
        trial = x + shares[:, None] * step
        reached, is_last = fixes.values(trial), ~(shares * gain > CONVERGED * values)
        is_taken = reached <= values * (1 + CONVERGED * is_last)
        is_last |= (np.abs(trial - x) <= EPS * np.abs(x)).all(1)
        x, values = np.where(is_taken[:, None], trial, x), np.where(is_taken, reached, values)
        ends[moving] = x
        shares = np.where(is_taken, np.minimum(RETREAT * shares, 1), shares / RETREAT)
        if is_last.all():
            break
        if is_last.any():
            stay = ~is_last
            fixes, moving, x = fixes.take(stay), moving[stay], x[stay]
            values, shares = values[stay], shares[stay]
    return ends


def _newton_step(fixes: Fixes, x: Array) -> tuple[Array, Array]:
    """The step, and what it should gain."""
    arms, lengths, residuals = fixes.measure(x)
    slopes = fixes.slopes(lengths, residuals)
    curvatures = fixes.weight * np.where(fixes.is_range, fixes.distance / lengths**3, 4.0)
    half_hessian = scatter(curvatures, arms) + slopes.sum(1)[:, None, None] * np.eye(x.shape[1])
    pull = -weighted_sum(slopes, arms)
    step = _solve_definite(half_hessian, pull)
    return step, (step * pull).sum(1)


def _solve_definite(matrices: Array, sides: Array) -> Array:
    """Solve each system with the sizes of its eigenvalues in their place."""
    values, vectors = np.linalg.eigh(finite(matrices))
    sizes = np.abs(values)
    sizes = np.maximum(sizes, FLAT * sizes.max(1)[:, None])
    return np.einsum("fab,fb->fa", vectors, weighted_sum(sides, vectors) / sizes)
