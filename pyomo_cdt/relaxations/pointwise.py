"""Bounds from the multipliers that a local minimum has of itself, without solving any dual."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.canonical.reformulations import Smoothed
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.stationarity import fit_multipliers
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.runtime.clock import OutOfTime, check_deadline

PENALTIES = (
    1.0,
    1e3,
    1e6,
)  # on the linear equalities: enough for G, yet not drowning it in rounding


class PointBounds:
    def __init__(self, problem: Problem) -> None:
        self._smoothed = Smoothed(problem)
        self._checker = DualChecker(self._smoothed.problem)

    @cached_property
    def _nlp(self) -> Nlp:
        return Nlp(self._checker.problem)

    @cached_property
    def _with_penalty(self) -> DualChecker | None:
        """A checker with one more row, ``|Ax - b|^2 <= 0`` for the linear equalities.

        It lets G be indefinite in directions that the equalities forbid.
        """
        problem = self._smoothed.problem
        q, limits = problem.quadratics, problem.constraints
        which = q.is_linear[limits.rows] & (limits.low == limits.high)
        if not which.any() or q.is_linear.all():
            return None
        rows, each = limits.rows[which], np.arange(which.sum())
        offsets, affine = (
            q.constant[rows] - limits.low[which],
            (sp.csr_matrix((1, q.n)), np.zeros(1)),
        )
        row = Quadratics(q.linear[rows], offsets, 0 * each, each, each, np.ones(len(each)), *affine)
        return DualChecker(problem.with_rows(row, np.array([-np.inf]), np.zeros(1)))

    def bound(self, x: Array, enough: float) -> CheckedBound:
        """The best such bound, or the first that reaches ``enough``."""
        x, problem = self._smoothed.extend(x), self._checker.problem
        s = problem.slopes(problem.quadratics(x))
        if len(problem.constraints.rows):
            free = np.full(len(x), np.inf)
            s[self._nlp.rows] = fit_multipliers(self._nlp, x, -free, free)[0]
        if (best := self._checker.check(s, x).bound).value >= enough:
            return best
        with suppress(OutOfTime):
            best = repaired_bound(self._checker, s, x, thorough=False)
            if best.value < enough:
                check_deadline()  # exact arithmetic is costly too
                best = max(best, self._checker.check_cancelling(s))
            for weight in PENALTIES:
                if best.value >= enough or self._with_penalty is None:
                    break
                penalised = np.insert(s, self._smoothed.problem.m, weight)
                best = max(best, self._with_penalty.check(penalised, x).bound)
        return best
