"""Bounds from the multipliers that a local minimum has of itself, without solving any dual."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.canonical.reformulations import Smoothed
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.stationarity import fit_multipliers
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.proof.bound import Checker
from pyomo_cdt.runtime.context import Context


def floor_of_terms(problem: Problem) -> float:
    """The bound at ``s = 0`` when it needs no factorisation: 0 for a sum of squares."""
    q = problem.quadratics
    if not q.is_convex[0] or q.linear[0].count_nonzero():
        return -np.inf
    return float(q.constant[0] + sum(term.floor for term in problem.terms))


class PointChecker:
    def __init__(self, problem: Problem) -> None:
        self._smoothed = Smoothed(problem)
        self._checker = Checker(self._smoothed.problem)

    @cached_property
    def _nlp(self) -> Nlp:
        return Nlp(self._checker.problem)

    @cached_property
    def _with_penalty(self) -> Checker | None:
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
        return Checker(problem.with_rows(row, np.array([-np.inf]), np.zeros(1)))

    def bound(self, x: Array, enough: float, context: Context) -> float:
        """The best such bound, or the first that reaches ``enough``."""
        x, problem = self._smoothed.extend(x), self._checker.problem
        s = problem.slopes(problem.quadratics(x))
        if len(problem.constraints.rows):
            free = np.full(len(x), np.inf)
            fitted = fit_multipliers(self._nlp, x, -free, free)[0]
            s[self._nlp.rows] = fitted
        certificate = self._checker.check(s, x)
        if certificate is not None and certificate.bound >= enough:
            return certificate.bound
        best = self._checker.repaired(s, x, context, thorough=False)
        for weight in (1.0, 1e3, 1e6):
            if best >= enough or self._with_penalty is None or context.clock.expired:
                break
            certificate = self._with_penalty.check(
                np.insert(s, self._smoothed.problem.m, weight), x
            )
            best = best if certificate is None else max(best, certificate.bound)
        return best
