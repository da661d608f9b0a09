"""The ways from a bound on one problem to a bound on another.

Each class makes the derived problem itself, so no caller can pair two that do not belong together.
"""

import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.canonical.reformulations import Smoothed
from pyomo_cdt.canonical.scaling import Scaled, Units, scale
from pyomo_cdt.certify.bound import NO_BOUND, SEAL, CheckedBound, certified
from pyomo_cdt.numerics.arrays import Array


class Smoothing(Smoothed):
    """The smooth problem has the same minimum as the original."""

    def back(self, bound: CheckedBound) -> CheckedBound:
        return certified(bound.on(self.problem), self.original)


class Penalty:
    """The problem with one more row, ``|Ax - b|^2 <= 0`` for its linear equalities.

    That row excludes no feasible point, and lets G be indefinite in directions that they forbid.
    """

    def __init__(self, original: Problem) -> None:
        q, limits = original.quadratics, original.constraints
        which = q.is_linear[limits.rows] & (limits.low == limits.high)
        rows, each = limits.rows[which], np.arange(which.sum())
        forms = q.linear[rows], q.constant[rows] - limits.low[which]
        affine = sp.csr_matrix((1, q.n)), np.zeros(1)
        row = Quadratics(*forms, 0 * each, each, each, np.ones(len(each)), *affine)
        self._original = original
        self.problem = original.with_rows(row, np.array([-np.inf]), np.zeros(1))

    def back(self, bound: CheckedBound) -> CheckedBound:
        return certified(bound.on(self.problem), self._original)


class Scaling:
    """A problem in other units. Only the original's identity is kept, to label bounds."""

    def __init__(
        self,
        original: Problem,
        units: Units | None,
        start: Array,
        is_kept: bool,
        answer: Array | None = None,
    ) -> None:
        """A problem that ``is_kept`` stays in its own units."""
        self._identity, n = original.identity, original.n
        if is_kept:
            self.scaled = Scaled(original, np.zeros(n), np.ones(n), np.ones(original.m))
        else:
            self.scaled = scale(original, units, start, answer)

    def back(self, bound: CheckedBound) -> CheckedBound:
        value = bound.on(self.scaled.problem) * self.scaled.unit
        return CheckedBound(value, self._identity, seal=SEAL)

    def onward(self, bound: CheckedBound) -> CheckedBound:
        """From a bound on the original that is not confined to a box."""
        everywhere = np.array([-np.inf]), np.array([np.inf])
        value = bound.on_box(self._identity, everywhere)
        return certified(value / self.scaled.unit, self.scaled.problem)


class Decomposition(Components):
    """Makes problems of independent parts, and adds up bounds that count each part once."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._made: dict[int | None, tuple[Array, float]] = {}  # parts and constant, by identity

    @property
    def constant(self) -> float:
        return float(self.problem.quadratics.constant[0])

    def union(self, is_chosen: Array, offset: float = 0.0) -> tuple[Array, Problem]:
        if is_chosen.all() and offset == self.constant:
            columns, problem = np.arange(self.problem.n), self.problem
        else:
            columns, problem = super().union(is_chosen, offset)
        self._made[problem.identity] = np.flatnonzero(is_chosen), offset
        return columns, problem

    def total(self, bounds: Iterable[CheckedBound]) -> CheckedBound:
        """The bound on the whole. There is none if a part is missing, unless one is infeasible."""
        problem, counts, values = self.problem, np.zeros(self.count, int), [self.constant]
        if not problem.n:
            x = np.zeros(0)
            return certified(problem.objective(x) if problem.is_feasible(x) else np.inf, problem)
        for bound in (bound for bound in bounds if bound > NO_BOUND):
            if bound.identity not in self._made or bound.box is not None:
                raise ValueError("A bound is not for the whole of any part of this problem.")
            labels, offset = self._made[bound.identity]
            counts[labels] += 1
            values += [bound.value, -offset]
        if (counts > 1).any():
            raise ValueError("Two bounds count the same part.")
        is_known = counts.all() or np.inf in values
        return certified(math.fsum(values), problem) if is_known else NO_BOUND
