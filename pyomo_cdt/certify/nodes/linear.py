"""Bounds and narrower boxes from multipliers for the polytope of a box."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.certify.bound import CheckedBound, Narrowing, certified, narrowed
from pyomo_cdt.certify.nodes.envelopes import Envelopes, Points
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.numerics.arrays import Array, add_up, finite, largest
from pyomo_cdt.numerics.linear import Polytope
from pyomo_cdt.numerics.rounding import OUTWARDS, ROUNDING

LEEWAY = 1e-6  # in a scaled problem; a bound is not charged so much for the constraints' tolerance


class LinearChecker:
    """Its ``polytope`` narrows with every check, but keeps the points that beat the cutoff."""

    def __init__(
        self,
        envelopes: Envelopes,
        box: Box,
        points: Points,
        cutoff: float,
    ) -> None:
        self._linearisation = lin = envelopes.pool.linearisation
        self._box, self._cutoff, self._problem = box[:2], cutoff, lin.problem
        self.values = envelopes.pool.values(box, points)
        self.polytope, self._tolerances = envelopes.polytope(box, self.values, points)
        self._constant = lin.constant[0] - OUTWARDS * abs(lin.constant[0])

    def loosen(self) -> None:
        """Let the polytope hold the points that meet the constraints only within the tolerance."""
        self.polytope.low[:] -= self._tolerances
        self.polytope.high[:] += self._tolerances
        self._tolerances = 0 * self._tolerances

    def cut_off(self) -> None:
        """Loosen the polytope, and make its first row say that the objective beats the cutoff."""
        self.loosen()
        self.polytope.high[0] = self._cutoff - self._constant + OUTWARDS * abs(self._cutoff)

    def bound(self, s: Array, is_ray: bool) -> CheckedBound:
        """It also narrows each variable whose reduced cost would take it past the cutoff."""
        if is_ray:
            value = self._emptiness(s)
        else:
            value, reduced, errors = self._lagrangian(self._linearisation.cost, s)
            tolerant = value + self._constant - np.abs(s) @ self._tolerances
            # Large multipliers mean a nearly empty polytope, where the tolerance decides much.
            value = np.fmin(value + self._constant, tolerant + LEEWAY * (1 + abs(tolerant)))
            if -np.inf < value < self._cutoff < np.inf:
                self._narrow(self._cutoff - tolerant + OUTWARDS * abs(value), reduced, errors)
        return certified(min(value, self._cutoff), self._problem, *self._box)

    def _narrow(self, room: float, reduced: Array, errors: Array) -> None:
        n = self._problem.n
        lower, upper, slope = self.polytope.lower[:n], self.polytope.upper[:n], reduced[:n]
        step = room / (np.abs(slope) - errors[:n]).clip(0) * (1 + OUTWARDS)
        most, least = lower + step + OUTWARDS * abs(lower), upper - step - OUTWARDS * abs(upper)
        upper[:] = np.fmin(upper, np.where(slope > 0, most, np.inf))
        lower[:] = np.fmax(lower, np.where(slope < 0, least, -np.inf))

    def move_end(self, j: int, sign: float, s: Array, is_ray: bool) -> float:
        """Narrow the polytope by multipliers for the least ``sign * x_j``, and return it."""
        if self._tolerances.any():
            self.loosen()
        ends, cost = (
            self.polytope.lower if sign > 0 else self.polytope.upper,
            np.zeros(self._linearisation.width),
        )
        cost[j] = sign
        value = self._emptiness(s) if is_ray else self._lagrangian(cost, s)[0]
        ends[j] = sign * max(sign * ends[j], value)
        if value == np.inf:
            self.polytope.lower[j], self.polytope.upper[j] = np.inf, -np.inf
        return value

    @property
    def narrowing(self) -> Narrowing:
        n = self._problem.n
        inner = self.polytope.lower[:n].copy(), self.polytope.upper[:n].copy()
        return narrowed(self._problem, self._box, inner, self._cutoff)

    def _lagrangian(self, cost: Array, s: Array) -> tuple[float, Array, Array]:
        """The slope of an unbounded variable that others nearly cancel is never taken for zero."""
        value, reduced, errors = lagrangian(self.polytope, cost, s)
        if len(j := self._problem.nearly_dependent):
            is_open = np.isinf(self.polytope.upper[j] - self.polytope.lower[j]) & (errors[j] > 0)
            value = -np.inf if (is_open & (abs(reduced[j]) <= errors[j])).any() else value
        return value, reduced, errors

    def _emptiness(self, s: Array) -> float:
        """Infinite if the polytope is empty even within the constraints' tolerances."""
        excess = self._lagrangian(0 * self._linearisation.cost, s)[0]
        return np.inf if excess > np.abs(s) @ self._tolerances else -np.inf


def lagrangian(polytope: Polytope, cost: Array, s: Array) -> tuple[float, Array, Array]:
    """A bound on ``cost'x``, its Lagrangian's minimum over the box; the slopes and their errors."""
    matrix, low, high, lower, upper = polytope
    limits = np.where(s > 0, high, low)
    used = np.isfinite(limits) & (np.abs(s) >= ROUNDING * largest(s))
    s, limits = np.where(used, s, 0.0), np.where(used, limits, 0.0)
    pulls = matrix.data * s.repeat(np.diff(matrix.indptr))
    reduced = cost + add_up(matrix.indices, pulls, len(cost))
    errors = OUTWARDS * (np.abs(cost) + add_up(matrix.indices, np.abs(pulls), len(cost)))
    corner = np.where(reduced > 0, lower, upper)
    if not (np.isfinite(corner) | (np.abs(reduced) <= errors)).all():
        return -np.inf, reduced, errors
    corner, paid = finite(corner), s * limits
    far = np.abs(corner) + (np.abs(reduced) <= errors) * finite(upper - lower)
    value = reduced @ corner - paid.sum() - errors @ far - OUTWARDS * np.abs(paid).sum()
    return float(value), reduced, errors
