"""Bounds from the multipliers that a local minimum has of itself, without solving any dual."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.transfers import Penalty, Smoothing
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.stationarity import fit_multipliers
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.runtime.clock import OutOfTime, check_deadline

# The penalty on linear equalities must make G definite without drowning it in rounding.
PENALTIES = (1.0, 1e3, 1e6)


class PointBounds:
    def __init__(self, problem: Problem) -> None:
        self._smoothed = Smoothing(problem)
        self._checker = DualChecker(self._smoothed.problem)

    @cached_property
    def _nlp(self) -> Nlp:
        return Nlp(self._checker.problem)

    @cached_property
    def _with_penalty(self) -> tuple[Penalty, DualChecker] | None:
        problem = self._smoothed.problem
        q, limits = problem.quadratics, problem.constraints
        if q.is_linear.all() or not (q.is_linear[limits.rows] & (limits.low == limits.high)).any():
            return None
        penalty = Penalty(problem)
        return penalty, DualChecker(penalty.problem)

    def bound(self, x: Array, enough: float) -> CheckedBound:
        """The best such bound, or the first that reaches ``enough``."""
        x, problem = self._smoothed.extend(x), self._checker.problem
        s = problem.slopes(problem.quadratics(x))
        if len(problem.constraints.rows):
            free = np.full(len(x), np.inf)
            s[self._nlp.rows] = fit_multipliers(self._nlp, x, -free, free)[0]
        if (best := self._checker.check(s, x).bound).value >= enough:
            return self._smoothed.back(best)
        with suppress(OutOfTime):
            best = repaired_bound(self._checker, s, x, thorough=False)
            if best.value < enough:
                check_deadline()  # exact arithmetic is costly too
                best = max(best, self._checker.check_cancelling(s))
            for weight in PENALTIES:
                if best.value >= enough or self._with_penalty is None:
                    break
                penalty, checker = self._with_penalty
                penalised = np.insert(s, self._smoothed.problem.m, weight)
                best = max(best, penalty.back(checker.check(penalised, x).bound))
        return self._smoothed.back(best)
