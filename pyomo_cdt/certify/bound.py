"""Checked bounds and narrowings, and the step that every bound from multipliers shares."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace

import numpy as np

from pyomo_cdt.canonical.outer import Outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.intervals import Span

SEAL = object()


@dataclass(frozen=True, eq=False)
class Sealed:
    """A statement that has been proved. Only this package holds the seal."""

    _: KW_ONLY
    seal: InitVar[object] = None

    def __post_init__(self, seal: object) -> None:
        if seal is not SEAL:
            raise TypeError(f"Only pyomo_cdt.certify can make a {type(self).__name__}.")


@dataclass(frozen=True, order=True)
class CheckedBound(Sealed):
    """No feasible point of one problem, within a box, has a lower objective.

    Without a box it holds on the whole domain. Bounds compare by their values alone.
    """

    value: float
    identity: int | None = field(default=None, compare=False, repr=False)  # of the problem
    box: Span | None = field(default=None, compare=False, repr=False)

    def on_box(self, identity: int, box: Span) -> float:
        """The value, for a caller who needs it to hold for this problem on all of this box."""
        if self.value > -math.inf:
            if self.identity != identity:
                raise ValueError("The bound is for another problem.")
            if self.box is not None and not _contains(self.box, box):
                raise ValueError("The bound is for a smaller box.")
        return self.value

    def on(self, problem: Problem) -> float:
        """The value, for a caller who needs it to hold on the whole of this problem."""
        return self.on_box(problem.identity, (problem.lower, problem.upper))

    def at_most(self, value: float) -> CheckedBound:
        """A bound may always be lowered."""
        return replace(self, value=float(min(self.value, value)), seal=SEAL)


def certified(
    value: float, problem: Problem, lower: Array | None = None, upper: Array | None = None
) -> CheckedBound:
    """For this package alone, and for a value that it has just proved."""
    box = None
    if lower is not None or upper is not None:
        box = problem.lower if lower is None else lower, problem.upper if upper is None else upper
    value = -math.inf if math.isnan(value) else float(value)
    return CheckedBound(value, problem.identity, box, seal=SEAL)


NO_BOUND = CheckedBound(-math.inf, seal=SEAL)  # holds for any problem


@dataclass(frozen=True, eq=False)
class Narrowing(Sealed):
    """Each feasible point in ``outer`` whose objective is at most the cutoff lies in ``inner``."""

    identity: int  # of the problem
    outer: Span
    inner: Span
    cutoff: float

    def of(self, identity: int, box: Span) -> Span:
        """What is left of this box of this problem."""
        if self.identity != identity or not _contains(self.outer, box):
            raise ValueError("The narrowing is for another problem or a smaller box.")
        return self.inner

    def then(self, other: Narrowing) -> Narrowing:
        inner, cutoff = other.of(self.identity, self.inner), min(self.cutoff, other.cutoff)
        return replace(self, inner=inner, cutoff=cutoff, seal=SEAL)

    def back(self, bound: CheckedBound) -> CheckedBound:
        """A bound on the outer box from one on the inner."""
        value = min(bound.on_box(self.identity, self.inner), self.cutoff)
        return CheckedBound(value, self.identity, self.outer, seal=SEAL)


def narrowed(problem: Problem, outer: Span, inner: Span, cutoff: float) -> Narrowing:
    """For this package alone, and for a box that it has just proved."""
    return Narrowing(problem.identity, outer, inner, cutoff, seal=SEAL)


def _contains(outer: Span, inner: Span) -> bool:
    return bool(((outer[0] <= inner[0]) & (inner[1] <= outer[1])).all())


def priced(
    outers: Iterable[Outer], s: Array, data_errors: Array | float, rounding: float
) -> tuple[Array, float]:
    """Multipliers near s, and a constant c, with ``s_0 P(x) >= s'q(x) + c`` at every feasible x.

    This is Fenchel's inequality, ``V(u) >= s u - V*(s)``, for each of the outer functions.
    """
    usable, constant = np.append(s[0], np.zeros(len(s) - 1)), 0.0
    for outer in outers:
        usable[outer.rows] = outer.clip(s[outer.rows])
        conjugates = outer.conjugate(usable[outer.rows])
        constant -= conjugates.sum() + rounding * np.abs(conjugates).sum()
    return usable, float(constant - (np.abs(usable) * data_errors).sum())


def floor_of_terms(problem: Problem) -> CheckedBound:
    """The bound at ``s = 0`` when it needs no factorisation: 0 for a sum of squares."""
    q = problem.quadratics
    if not q.is_convex[0] or q.linear.data[: q.linear.indptr[1]].any():
        return NO_BOUND
    return certified(q.constant[0] + sum(term.floor for term in problem.terms), problem)
