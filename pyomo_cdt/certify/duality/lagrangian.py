"""The bound of a whole problem from multipliers, by one sparse or dense factorisation.

``L(x) = s'q(x) - sum V_k*(s_k)`` is below the objective at every feasible x, whatever s is. It is a
quadratic with Hessian G(s). If G, less an allowance for rounding, can be factorised, then the
minimum of L is a bound.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.outer import Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.reformulations import with_bound_rows
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified, priced
from pyomo_cdt.certify.duality.cancelling import cancelled_minimum, may_cancel
from pyomo_cdt.certify.duality.singular import exact_minimum, hides_slope, minimum_of_squares
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.balance import balanced
from pyomo_cdt.numerics.rounding import allowance
from pyomo_cdt.numerics.symmetric import Factoriser, Solve

MOST_WORK = 3e10  # banded operations of the largest factorisation that is attempted


class Certificate(NamedTuple):
    """Every feasible x has ``P(x) >= bound + (x - centre)'G(x - centre) / 2``.

    ``solve`` applies the inverse of that G until the next check; it is None if G is singular.
    """

    bound: CheckedBound
    centre: Array
    solve: Solve | None = None


def deepest_drop(solve: Solve, gradient: Array, error: Array) -> float:
    """The most that ``g'G^-1 g / 2`` can be, for a g within ``error`` of the gradient."""
    return float(sum(abs(g @ solve(g)) ** 0.5 for g in (gradient, error)) ** 2 / 2)


class DualChecker:
    """Checks multipliers for the rows of ``with_bound_rows(problem)``; missing ones are 0."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.own_rows = with_bound_rows(problem), problem.m
        self._given, q = problem, self.problem.quadratics  # the bound rows exclude no point of it
        self._allowance = allowance(max(q.n, int(np.bincount(q.row).max(initial=0))))

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self.problem.quadratics)

    @cached_property
    def _factorise(self) -> Factoriser | None:
        return self._derivatives.factoriser(MOST_WORK)

    @property
    def _allowances(self) -> Array | float:
        """For the sums behind each variable's slope, and behind its row of G and of the factor."""
        return self._allowance

    def check(self, s: Array, x: Array) -> Certificate:
        """The bound that s gives as it stands. x only sets where L is expanded."""
        q, refused = self.problem.quadratics, Certificate(NO_BOUND, x)
        if not (np.isfinite(s).all() and np.isfinite(x).all()):
            return refused
        s, constant = self._priced(s)
        if not (s[q.row].any() or (q.linear.T @ s).any()):  # L is a constant
            return Certificate(certified(self._value(s, np.zeros(q.n)) + constant, self._given), x)
        if not (margin := self._margin(s)).all():  # without curvature, L must have no slope
            slopes = sp.csr_matrix(q.linear[:, margin == 0])
            s, constant = self._priced(balanced(s, slopes, np.append(0, np.abs(s[1:]))))
            margin = self._margin(s)
        flat, (gradient, error) = margin == 0, self._gradient(x, s)
        if self._factorise is None or not (np.abs(gradient) <= error)[flat].all():
            return refused
        curvature = self._derivatives.hessian(s)
        if (solve := self._factorise(curvature, flat - margin)) is not None:
            if flat.sum() > 1 and hides_slope(q, s, flat):
                return refused
            gradient[flat] = error[flat] = 0
            drop = deepest_drop(solve, gradient, error) * (1 + self._allowance)
            bound = certified(self._value(s, x) + constant - drop, self._given)
            return Certificate(bound, x - solve(gradient), None if flat.any() else solve)
        if (solve := self._factorise(curvature, flat + margin)) is None:
            return refused
        least = minimum_of_squares(q, s, x, solve, self._allowance)
        if least == -np.inf or hides_slope(q, s, np.ones(q.n, bool)):
            least = exact_minimum(q, s)
        return Certificate(certified(least + constant, self._given), x)

    def check_cancelling(self, s: Array) -> CheckedBound:
        """The bound from multipliers near s, with which what nearly cancels in L does so exactly.

        Only those of squares move: any will do there, and ``priced`` allows for their rounding.
        """
        q, squares = self.problem.quadratics, [t for t in self.problem.terms if type(t) is Square]
        if not (squares and np.isfinite(s).all() and may_cancel(q, s := self._priced(s)[0])):
            return NO_BOUND
        moved, least = cancelled_minimum(q, s, np.concatenate([term.rows for term in squares]))
        return certified(least + self._priced(moved)[1], self._given)

    def _priced(self, s: Array) -> tuple[Array, float]:
        problem = self.problem
        s = np.concatenate([[1.0], s[1:], np.zeros(problem.m - len(s))])
        return priced(problem.outers, s, problem.quadratics.data_error, self._allowance)

    def _gradient(self, x: Array, s: Array) -> tuple[Array, Array]:
        """That of ``s'q`` at x, and a bound on its error."""
        sizes = self._derivatives.absolute.gradient(np.abs(x), np.abs(s))
        return self._derivatives.gradient(x, s), self._allowances * sizes

    def _margin(self, s: Array) -> Array:
        """A diagonal that dominates the rounding error of G; 0 where G has no entries."""
        sizes = self._derivatives.absolute.hessian(np.abs(s))
        return self._allowances * (sizes @ np.ones(self.problem.n))

    def _value(self, s: Array, x: Array) -> float:
        """``s'q(x)``, less what rounding may have added."""
        q = self.problem.quadratics
        return float(s @ q(x) - self._allowance * (np.abs(s) @ q.magnitudes(x)))
