"""Losses that can be widened towards plain squares."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from pyomo_cdt.canonical.outer import TINY, Outer
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.structures.residuals import ABSOLUTE, CAUCHY, HUBER, SOFT_L1, Residuals


def widened(residuals: Residuals, width: float) -> tuple[Array, Array]:
    """Each term as ``weight * loss(r^2 / reach^2)``, square out to ``width`` at the least.

    The absolute value becomes Huber's loss, whose limit it is as the width goes to 0.
    """
    is_absolute = residuals.kind == ABSOLUTE
    reach = np.where(is_absolute, width, max(width, 1.0))
    return residuals.weight * np.where(is_absolute, reach / 2, reach**2), reach


def loss(kind: Array, t: Array) -> Array:
    """Its value and two derivatives, as a function of the squared residual."""
    table = np.array([t, np.ones(len(t)), np.zeros(len(t))])
    if (which := ((kind == HUBER) | (kind == ABSOLUTE)) & (t > 1)).any():
        root = np.sqrt(t[which])
        table[:, which] = 2 * root - 1, 1 / root, -0.5 / root**3
    if (which := kind == SOFT_L1).any():
        root = np.sqrt(1 + t[which])
        table[:, which] = 2 * t[which] / (root + 1), 1 / root, -0.5 / root**3
    if (which := kind == CAUCHY).any():
        slope = 1 / (1 + t[which])
        table[:, which] = np.log1p(t[which]), slope, -slope * slope
    return table


@dataclass(frozen=True, eq=False)
class Loss(Outer):
    """``w loss(r^2)`` with ``r = gain (u - target)``, or the same with the root of u.

    It is not convex and has no conjugate, so it serves descents alone.
    """

    gain: Array
    target: Array
    is_root: Array
    kind: Array

    name = "loss"

    def taken(self, which: Array) -> Loss:
        return Loss(*(getattr(self, field.name)[which] for field in fields(self)))

    def _residual(self, u: Array) -> tuple[Array, Array, Array]:
        """With its two derivatives."""
        square = u.clip(TINY)
        root = np.sqrt(square)
        first = self.gain * np.where(self.is_root, 0.5 / root, 1.0)
        r = self.gain * (np.where(self.is_root, root, u) - self.target)
        return r, first, self.is_root * first / (-2 * square)

    def value(self, u: Array) -> Array:
        r = self.gain * (np.where(self.is_root, np.sqrt(np.abs(u)), u) - self.target)
        return self.weight * loss(self.kind, r * r)[0]

    def slope(self, u: Array) -> Array:
        r, first, _ = self._residual(u)
        return 2 * self.weight * loss(self.kind, r * r)[1] * r * first

    def curvature(self, u: Array) -> Array:
        """Without its negative part, which Newton's method does not expect."""
        r, first, second = self._residual(u)
        _, slope, curvature = loss(self.kind, r * r)
        exact = (slope + 2 * curvature * r * r) * first**2 + slope * r * second
        return 2 * self.weight * exact.clip(0)

    def minimiser(self) -> Array:
        return np.where(self.is_root, self.target**2, self.target)
