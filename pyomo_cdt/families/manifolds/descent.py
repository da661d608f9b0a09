"""Riemannian trust regions with truncated conjugate gradients (after Absil, Baker and Gallivan)."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pyomo_cdt.families.manifolds.landscape import Landscape
from pyomo_cdt.numerics.arrays import EPS, Array
from pyomo_cdt.numerics.symmetric import Solve
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context

Map = Callable[[Array], Array]

STEPS = 100  # a descent that needs more is better lifted
INNER_STEPS, PLAIN_STEPS = 60, 600  # of conjugate gradients, with a factorisation and without
POOR, GOOD = 0.25, 0.75  # of the predicted gain: where the region shrinks, and where it grows
FORCING = 0.03  # of its first size, the residual at which a Newton step is accurate enough
PLAIN_ACCURACY = 3e-7  # of the value; without a factorisation, further digits come very slowly
EXACT = 1e-13  # of the value: a gain that is lost in rounding


class Watch(Protocol):
    """Sees each iterate of a lifted descent."""

    def stops_at(self, y: Array) -> bool: ...

    def inverse(self) -> Solve | None:
        """Roughly that of the Hessian at the last iterate, if it has one."""


def descend(
    land: Landscape, y: Array, context: Context, accuracy: float = EXACT, watch: Watch | None = None
) -> tuple[Array, bool]:
    """A minimum near y, with as many columns, and whether the steps and the time sufficed."""
    value, radius, has_moved = land.value(y), np.inf, True
    steps = INNER_STEPS if land.can_factorise else PLAIN_STEPS
    accuracy = max(accuracy, 0 if land.can_factorise else PLAIN_ACCURACY)
    for _ in range(STEPS):
        if context.clock.expired:
            break
        if has_moved:
            try:
                if watch and watch.stops_at(y):
                    break
                gradient, hessian, precondition = _model(
                    land, y, watch.inverse() if watch else None
                )
            except OutOfTime:
                break
        if (size := np.vdot(gradient, precondition(gradient))) <= 0:
            return y, True
        radius = min(radius, np.sqrt(size) / EPS) if radius < np.inf else 4 * np.sqrt(size)
        step, length = _truncated(gradient, hessian, precondition, radius, steps, context)
        predicted = -np.vdot(step, gradient + hessian(step) / 2)
        trial = land.settled(y + step)
        gain = value - land.value(trial)
        is_last = not predicted > accuracy * abs(value) or np.abs(step).max() < EXACT
        if has_moved := gain > -EXACT * abs(value) * is_last:
            y, value = trial, value - gain
        if is_last:
            return y, True
        if gain < POOR * predicted:
            radius = length / 4
        elif gain > GOOD * predicted:
            radius = max(radius, 3 * length)
    return y, False


def _model(land: Landscape, y: Array, inverse: Solve | None) -> tuple[Array, Map, Map]:
    """The gradient and the Hessian on the manifold, and an approximate inverse of that."""
    vectors, slope = land.vectors(y), land.gradient(y)
    multipliers = land.multipliers(vectors, slope)
    gradient = land.tangent(vectors, land.less(slope, multipliers, vectors))

    def hessian(v: Array) -> Array:
        return land.tangent(vectors, land.less(land.hessian @ v, multipliers, land.vectors(v)))

    if y.shape[1] == 1 and land.can_factorise and (solve := land.tangent_inverse(y)) is not None:
        return gradient, hessian, solve
    if y.shape[1] > 1 and (inverse := inverse or land.inverse) is not None:
        return gradient, hessian, lambda v: land.tangent(vectors, inverse(v))
    return gradient, hessian, lambda v: v / land.stiffness[:, None]


def _truncated(
    gradient: Array, hessian: Map, precondition: Map, radius: float, steps: int, context: Context
) -> tuple[Array, float]:
    """Steihaug's step, and its length in the preconditioner's norm."""
    step, residual, direction = 0 * gradient, gradient, -precondition(gradient)
    size = first = reach = -float(np.vdot(gradient, direction))
    length = overlap = 0.0  # with reach: the inner products of step and direction in that norm
    for _ in range(steps):
        context.clock.work += costs.sparse_newton_step(gradient.size)
        image = hessian(direction)
        curvature = np.vdot(direction, image)
        stride = size / curvature
        longer = length + 2 * stride * overlap + stride**2 * reach
        if not (curvature > 0 and longer < radius**2):
            stride = (np.sqrt(overlap**2 + reach * (radius**2 - length)) - overlap) / reach
            return step + stride * direction, radius
        step, residual, length = step + stride * direction, residual + stride * image, longer
        scaled = precondition(residual)
        size, previous = float(np.vdot(residual, scaled)), size
        if size <= FORCING**2 * first or context.clock.expired:
            break
        ratio = size / previous
        direction = ratio * direction - scaled
        overlap, reach = ratio * (overlap + stride * reach), size + ratio**2 * reach
    return step, float(np.sqrt(length))
