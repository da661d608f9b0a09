"""The convex outer functions V, one class each.

An instance applies its function to many rows at once, each with parameters of its own. Arguments
and results are arrays with one element for each of those rows.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.special import xlogy

from pyomo_cdt.numerics.arrays import Array, add_up, finite

Self = TypeVar("Self", bound="Outer")
Soft = TypeVar("Soft", bound="Softened")
Conic = tuple[Any, list[Any]]  # a cvxpy expression, and the constraints that go with it

LARGEST_EXPONENT = 700.0  # beyond it, exp leaves the floats and the model cannot be evaluated
TINY = 1e-30  # stands in for 0 where a derivative would be infinite there
SHORT_OF_POLE = 1e-9  # a range's conjugate is infinite where the multiplier reaches the weight
FEASIBILITY = 1e-8  # the violation tolerated in a row of unit size


@dataclass(frozen=True, eq=False)
class Outer:
    rows: Array
    weight: Array

    name: ClassVar[str]
    degree: ClassVar[float] = 0  # V(c u) is c**degree V(u), up to parameters; 0 if it is not
    floor: ClassVar[float] = -np.inf  # no value lies below this; if it is 0, values come near it
    needs_positive: ClassVar[bool] = False  # whether V is infinite for negative arguments

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def slope(self, u: Array) -> Array:
        raise NotImplementedError

    def curvature(self, u: Array) -> Array:
        raise NotImplementedError

    def conjugate(self, s: Array) -> Array:
        """V*(s), for multipliers that have been through ``clip``."""
        raise NotImplementedError

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        """The sum of V*(s) for cvxpy, which is passed as ``cp``."""
        raise NotImplementedError

    def clip(self, s: Array) -> Array:
        """Nearby multipliers at which the conjugate is finite."""
        return s

    def minimiser(self) -> Array:
        """Where V is least; infinite if it never stops falling."""
        raise NotImplementedError

    def level(self, cap: Array) -> tuple[Array, Array]:
        """An interval that holds every u with ``V(u) <= cap``."""
        return np.full(len(cap), -np.inf), np.full(len(cap), np.inf)

    def degrees(self) -> Array:
        return np.full(len(self.rows), float(self.degree))

    def rescaled(self: Self, size: Array, unit: float) -> Self:
        """The function ``V(size * u) / unit``; ``size`` is 1 where the degree is 0."""
        return replace(self, weight=self.weight * size ** self.degrees() / unit)

    def renumbered(self: Self, place: Array) -> Self:
        """The same terms on rows ``place[rows]``, without those whose place is negative."""
        kept = place[self.rows] >= 0
        parts = {field.name: getattr(self, field.name)[kept] for field in fields(self)}
        return type(self)(**{**parts, "rows": place[self.rows[kept]]})


class Homogeneous(Outer):
    """``w |u|^degree``"""

    floor = 0.0

    def minimiser(self) -> Array:
        return np.zeros(len(self.rows))

    def level(self, cap: Array) -> tuple[Array, Array]:
        reach = (cap.clip(0) / self.weight) ** (1 / self.degrees())
        return -reach, reach


class Square(Homogeneous):
    """``w u^2``"""

    name = "square"
    degree = 2

    def value(self, u: Array) -> Array:
        return self.weight * u * u

    def slope(self, u: Array) -> Array:
        return 2 * self.weight * u

    def curvature(self, u: Array) -> Array:
        return 2 * self.weight

    def conjugate(self, s: Array) -> Array:
        return s * s / (4 * self.weight)

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        return cp.sum_squares(cp.multiply(0.5 / np.sqrt(self.weight), s)), []


@dataclass(frozen=True, eq=False)
class Range(Outer):
    """``w (sqrt(u) - d)^2`` on ``u >= 0``, which is convex for ``d > 0``."""

    distance: Array

    name = "range"
    floor = 0.0
    degree = 1
    needs_positive = True

    def value(self, u: Array) -> Array:
        return np.where(u < 0, np.inf, self.weight * (np.sqrt(np.abs(u)) - self.distance) ** 2)

    def slope(self, u: Array) -> Array:
        return self.weight * (1 - self.distance / np.sqrt(u.clip(TINY)))

    def curvature(self, u: Array) -> Array:
        return self.weight * self.distance / (2 * u.clip(TINY) ** 1.5)

    def conjugate(self, s: Array) -> Array:
        return self.weight * self.distance**2 * s / (self.weight - s)

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        size = self.weight * self.distance**2
        return size @ cp.inv_pos(1 - cp.multiply(1 / self.weight, s)) - size.sum(), []

    def clip(self, s: Array) -> Array:
        return np.minimum(s, self.weight * (1 - SHORT_OF_POLE))

    def minimiser(self) -> Array:
        return self.distance**2

    def level(self, cap: Array) -> tuple[Array, Array]:
        reach = np.sqrt(cap.clip(0) / self.weight)
        return (self.distance - reach).clip(0) ** 2, (self.distance + reach) ** 2

    def rescaled(self, size: Array, unit: float) -> Range:
        return Range(self.rows, self.weight * size / unit, self.distance / np.sqrt(size))


class NegativeRoot(Outer):
    """``-w sqrt(u)`` on ``u >= 0``"""

    name = "negative root"
    degree = 0.5
    needs_positive = True

    def value(self, u: Array) -> Array:
        return np.where(u < 0, np.inf, -self.weight * np.sqrt(np.abs(u)))

    def slope(self, u: Array) -> Array:
        return -self.weight / (2 * np.sqrt(u.clip(TINY)))

    def curvature(self, u: Array) -> Array:
        return self.weight / (4 * u.clip(TINY) ** 1.5)

    def conjugate(self, s: Array) -> Array:
        return self.weight**2 / (-4 * s)

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        return (self.weight / 4) @ cp.inv_pos(cp.multiply(-1 / self.weight, s)), []

    def clip(self, s: Array) -> Array:
        return np.minimum(s, -TINY)

    def minimiser(self) -> Array:
        return np.full(len(self.rows), np.inf)

    def level(self, cap: Array) -> tuple[Array, Array]:
        return (np.minimum(cap, 0) / self.weight) ** 2, self.minimiser()


@dataclass(frozen=True, eq=False)
class Power(Homogeneous):
    """``w |u|^p`` with ``p > 1``: even powers, and any such power of what cannot be negative."""

    exponent: Array

    name = "power"

    def degrees(self) -> Array:
        return self.exponent

    def value(self, u: Array) -> Array:
        return self.weight * np.abs(u) ** self.exponent

    def slope(self, u: Array) -> Array:
        return self.weight * self.exponent * np.sign(u) * np.abs(u) ** (self.exponent - 1)

    def curvature(self, u: Array) -> Array:
        p = self.exponent
        return self.weight * p * (p - 1) * np.abs(u).clip(TINY) ** (p - 2)

    def conjugate(self, s: Array) -> Array:
        p = self.exponent
        return self.weight * (p - 1) * (np.abs(s) / (self.weight * p)) ** (p / (p - 1))

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        total = 0
        for p in np.unique(self.exponent):
            which = np.flatnonzero(self.exponent == p)
            size = cp.abs(cp.multiply(1 / (self.weight[which] * p), s[which]))
            total += (self.weight[which] * (p - 1)) @ cp.power(size, float(p / (p - 1)))
        return total, []


class Absolute(Homogeneous):
    """``w |u|``"""

    name = "absolute value"
    degree = 1

    def value(self, u: Array) -> Array:
        return self.weight * np.abs(u)

    def slope(self, u: Array) -> Array:
        return self.weight * np.sign(u)

    def conjugate(self, s: Array) -> Array:
        return np.zeros(len(s))

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        return 0, [s <= self.weight, s >= -self.weight]

    def clip(self, s: Array) -> Array:
        return s.clip(-self.weight, self.weight)


@dataclass(frozen=True, eq=False)
class Softened(Outer):
    """A loss that is close to a square for ``|u| < reach`` and to a line far beyond."""

    reach: Array

    floor = 0.0

    def minimiser(self) -> Array:
        return np.zeros(len(self.rows))

    def rescaled(self: Soft, size: Array, unit: float) -> Soft:
        return replace(self, weight=self.weight * size**self.degree / unit, reach=self.reach / size)


class Huber(Softened):
    """``w u^2`` for ``|u| <= d``, and ``w d (2 |u| - d)`` beyond, where d is the reach."""

    name = "Huber"
    degree = 2

    def value(self, u: Array) -> Array:
        near = np.minimum(np.abs(u), self.reach)
        return self.weight * near * (2 * np.abs(u) - near)

    def slope(self, u: Array) -> Array:
        return self.clip(2 * self.weight * u)

    def curvature(self, u: Array) -> Array:
        return 2 * self.weight * (np.abs(u) <= self.reach)

    def conjugate(self, s: Array) -> Array:
        return s**2 / self.weight / 4

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        total = cp.sum_squares(cp.multiply(self.weight**-0.5 / 2, s))
        return total, [cp.abs(s) <= 2 * self.weight * self.reach]

    def clip(self, s: Array) -> Array:
        steepest = 2 * self.weight * self.reach
        return s.clip(-steepest, steepest)

    def level(self, cap: Array) -> tuple[Array, Array]:
        square, d = cap.clip(0) / self.weight, self.reach
        far = np.where(square <= d * d, np.sqrt(square), (square / d + d) / 2)
        return -far, far


class SoftAbsolute(Softened):
    """``w (sqrt(u^2 + d^2) - d)``, where d is the reach."""

    name = "soft L1"
    degree = 1

    def value(self, u: Array) -> Array:
        root, d = np.hypot(u, self.reach), self.reach
        return self.weight * np.where(root > 2 * d, root - d, u * u / (root + d))

    def slope(self, u: Array) -> Array:
        return self.weight * u / np.hypot(u, self.reach)

    def curvature(self, u: Array) -> Array:
        return self.weight * self.reach**2 / np.hypot(u, self.reach) ** 3

    def conjugate(self, s: Array) -> Array:
        w = self.weight
        return self.reach * s * s / (w + np.sqrt((w - s) * (w + s)))

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        share = cp.multiply(1 / self.weight, s)
        return (self.weight * self.reach) @ (1 - cp.sqrt(1 - cp.square(share))), []

    def clip(self, s: Array) -> Array:
        return np.clip(s, -self.weight, self.weight)

    def level(self, cap: Array) -> tuple[Array, Array]:
        rise = cap.clip(0) / self.weight
        far = np.sqrt(rise * (rise + 2 * self.reach))
        return -far, far


class Exponential(Outer):
    """``w exp(u)``"""

    name = "exponential"
    floor = 0.0

    def value(self, u: Array) -> Array:
        return self.weight * np.exp(u)

    slope = curvature = value

    def conjugate(self, s: Array) -> Array:
        return xlogy(s, s / self.weight) - s

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        return cp.sum(cp.rel_entr(s, self.weight) - s), []

    def clip(self, s: Array) -> Array:
        return s.clip(0)

    def minimiser(self) -> Array:
        return np.full(len(self.rows), -np.inf)

    def level(self, cap: Array) -> tuple[Array, Array]:
        return self.minimiser(), np.log(cap.clip(TINY) / self.weight)


class NegativeLog(Outer):
    """``-w log(u)``"""

    name = "negative logarithm"
    needs_positive = True

    def value(self, u: Array) -> Array:
        return -self.weight * np.log(u.clip(0))

    def slope(self, u: Array) -> Array:
        return -self.weight / u.clip(TINY)

    def curvature(self, u: Array) -> Array:
        return self.weight / u.clip(TINY) ** 2

    def conjugate(self, s: Array) -> Array:
        return -self.weight * (1 + np.log(-s / self.weight))

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        return -self.weight @ (1 + cp.log(cp.multiply(-1 / self.weight, s))), []

    def clip(self, s: Array) -> Array:
        return np.minimum(s, -TINY)

    def minimiser(self) -> Array:
        return np.full(len(self.rows), np.inf)

    def level(self, cap: Array) -> tuple[Array, Array]:
        return np.exp(-cap / self.weight), self.minimiser()


@dataclass(frozen=True, eq=False)
class LogSumExp(Outer):
    """``w log(sum exp(u))`` over each group of rows. A group's rows share its value equally."""

    group: Array

    name = "log-sum-exp"

    def members(self) -> Array:
        """The group of each row, numbered from 0."""
        return np.unique(self.group, return_inverse=True)[1]

    def _total(self, values: Array) -> Array:
        members = self.members()
        return add_up(members, values, 0)[members]

    def logarithm(self, u: Array) -> Array:
        """``log(sum exp(u))`` of each row's group."""
        members = self.members()
        top = np.full(len(u), -np.inf)
        np.maximum.at(top, members, u)
        return top[members] + np.log(self._total(np.exp(u - top[members])))

    def value(self, u: Array) -> Array:
        logarithm = self.logarithm(u)
        logarithm[np.abs(logarithm) > LARGEST_EXPONENT] = np.nan
        return self.weight * logarithm / self._total(np.ones(len(u)))

    def slope(self, u: Array) -> Array:
        return self.weight * np.exp(u - self.logarithm(u))

    def conjugate(self, s: Array) -> Array:
        return xlogy(s, s / self.weight)

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        groups = [np.flatnonzero(self.group == group) for group in np.unique(self.group)]
        sums = [cp.sum(s[which]) == self.weight[which[0]] for which in groups]
        return cp.sum(cp.rel_entr(s, self.weight)), sums

    def clip(self, s: Array) -> Array:
        s = s.clip(TINY)
        return self.weight * s / self._total(s)

    def minimiser(self) -> Array:
        return np.full(len(self.rows), -np.inf)


@dataclass(frozen=True, eq=False)
class Interval(Outer):
    """The indicator of ``low <= u <= high``. Its weight is the violation that is tolerated."""

    low: Array
    high: Array

    name = "constraint"

    def value(self, u: Array) -> Array:
        """Zero: ``violation`` tells whether u is inside."""
        return np.zeros(len(u))

    slope = value

    def violation(self, u: Array) -> Array:
        return np.maximum(self.low - u, u - self.high).clip(0)

    def conjugate(self, s: Array) -> Array:
        return s * np.where(s > 0, finite(self.high), finite(self.low))

    def conic_conjugate(self, cp: Any, s: Any) -> Conic:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        total = np.where(below, self.low, finite(self.high)) @ s
        ranged = np.flatnonzero(below & above & (self.low < self.high))
        if len(ranged):
            total += (self.high - self.low)[ranged] @ cp.pos(s[ranged])
        signs = [(np.flatnonzero(~below), 1), (np.flatnonzero(~above), -1)]
        return total, [sign * s[which] >= 0 for which, sign in signs if len(which)]

    def clip(self, s: Array) -> Array:
        return np.where(np.isfinite(np.where(s > 0, self.high, self.low)), s, 0.0)

    def minimiser(self) -> Array:
        return np.zeros(len(self.rows)).clip(self.low, self.high)

    def rescaled(self, size: Array, unit: float) -> Interval:
        return Interval(self.rows, self.weight / size, self.low / size, self.high / size)

    def joined(self, first: int, low: Array, high: Array) -> Interval:
        """These constraints and new ones, on rows numbered from ``first``."""
        new = first + np.arange(len(low)), np.full(len(low), FEASIBILITY), low, high
        old = self.rows, self.weight, self.low, self.high
        return Interval(*(np.concatenate(pair) for pair in zip(old, new)))


UNCONSTRAINED = Interval(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0))
