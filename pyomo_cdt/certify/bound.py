"""The checked bound, and the step that every bound from multipliers shares."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import InitVar, dataclass

import numpy as np

from pyomo_cdt.canonical.outer import Outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array

_SEAL = object()


@dataclass(frozen=True, order=True)
class CheckedBound:
    """No feasible point, of the set for which it was checked, has a lower objective."""

    value: float
    seal: InitVar[object] = None

    def __post_init__(self, seal: object) -> None:
        if seal is not _SEAL:
            raise TypeError("Only pyomo_cdt.certify can make a CheckedBound.")

    def at_most(self, value: float) -> CheckedBound:
        """A bound may always be lowered."""
        return certified(min(self.value, value))


def certified(value: float) -> CheckedBound:
    """For this package alone, and for a value that it has just proved."""
    return CheckedBound(-math.inf if math.isnan(value) else float(value), _SEAL)


NO_BOUND = certified(-math.inf)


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
    if not q.is_convex[0] or q.linear[0].count_nonzero():
        return NO_BOUND
    return certified(q.constant[0] + sum(term.floor for term in problem.terms))
