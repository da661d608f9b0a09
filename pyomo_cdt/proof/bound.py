"""Turn multipliers, from wherever they come, into a lower bound that holds.

By Fenchel's inequality ``P(x) >= L(x) = q_0(x) + sum s_k q_k(x) - sum V_k*(s_k)`` at every feasible
x, whatever s is. L is a quadratic with Hessian G(s). If G, less an allowance for rounding, can be
factorised, then the minimum of L is a bound. ``docs/bounds.md`` has the details.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.reformulations import with_bound_rows
from pyomo_cdt.numerics.arrays import EPS, Array, Matrix, dense, largest, scale_rows
from pyomo_cdt.numerics.symmetric import Factoriser, Solve, Symmetric
from pyomo_cdt.proof.singular import exact_minimum, minimum_of_squares
from pyomo_cdt.runtime.context import Context

MOST_WORK = 3e10  # banded operations of the largest factorisation that is attempted


class Certificate(NamedTuple):
    """Every feasible x has ``P(x) >= bound + (x - centre)'G(x - centre) / 2``.

    ``solve`` applies the inverse of that G until the next check; it is None if G is singular.
    """

    bound: float
    centre: Array
    solve: Solve | None


def allowance(count: int) -> float:
    """The relative rounding error allowed for sums and factorisations of this many numbers."""
    return EPS * (16 + 2 * count**0.5)


def balanced(s: Array, coefficients: Matrix, freedom: Array) -> Array:
    """Multipliers near s with ``coefficients' s = 0``; each moves in proportion to its freedom."""
    s = s.copy()
    if not (
        coefficients.shape[1] and np.isfinite(coefficients.T @ freedom + coefficients.T @ s).all()
    ):
        return s
    s[(np.abs(s) < 1e-13 * largest(s)) & (freedom > 0)] = 0
    matrix = scale_rows(freedom, coefficients).T
    for _ in range(2):
        if not np.isfinite(s).all():
            break
        before, residual = np.abs(s), -(coefficients.T @ s)
        if matrix.shape[0] * matrix.shape[1] <= 1e6:
            s += freedom * np.linalg.lstsq(dense(matrix), residual, rcond=None)[0]
        else:
            s += freedom * lsqr(matrix, residual, atol=1e-15, btol=1e-15, iter_lim=500)[0]
        s[np.abs(s) < 1e-9 * before] = 0
    return s


class Checker:
    """Checks multipliers for the rows of ``with_bound_rows(problem)``; missing ones are 0."""

    def __init__(self, problem: Problem) -> None:
        self.problem = with_bound_rows(problem)
        q = self.problem.quadratics
        self._allowance = allowance(max(q.n, int(np.bincount(q.row).max(initial=0))))
        self._own_rows = problem.m

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.problem.quadratics)

    @cached_property
    def _factorise(self) -> Factoriser | None:
        return self.derivatives.factoriser(MOST_WORK)

    def _usable(self, s: Array) -> Array:
        s = np.append(s, np.zeros(self.problem.m - len(s)))
        s[0] = 1
        return self.problem.clip_multipliers(s)

    def check(self, s: Array, x: Array) -> Certificate | None:
        """The bound that s gives as it stands, or None. x only sets where L is expanded."""
        if not (np.isfinite(s).all() and np.isfinite(x).all()):
            return None
        s, q = self._usable(s), self.problem.quadratics
        if not (s[q.row].any() or (q.linear.T @ s).any()):  # L is a constant
            return Certificate(self._value(s, np.zeros(q.n)), x, None)
        if not (margin := self._margin(s)).all():
            s = self._level_on(s, margin == 0)
            margin = self._margin(s)
        flat = margin == 0
        gradient, error = self._gradient(s, x)
        if self._factorise is None or not (np.abs(gradient) <= error)[flat].all():
            return None
        curvature = self.derivatives.hessian(s)
        solve = self._factorise(curvature, flat - margin)
        if solve is None:
            return self._singular(s, x, curvature, flat + margin)
        gradient[flat] = error[flat] = 0
        step = solve(gradient)
        drop = (abs(gradient @ step) ** 0.5 + abs(error @ solve(error)) ** 0.5) ** 2 / 2
        bound = self._value(s, x) - float(drop) * (1 + self._allowance)
        return (
            Certificate(bound, x - step, None if flat.any() else solve) if bound > -np.inf else None
        )

    def _margin(self, s: Array) -> Array:
        """A diagonal that dominates the rounding error of G; 0 where G has no entries."""
        return self._allowance * (
            self.derivatives.absolute.hessian(np.abs(s)) @ np.ones(self.problem.n)
        )

    def _singular(
        self, s: Array, x: Array, curvature: Symmetric, shift: Array
    ) -> Certificate | None:
        assert self._factorise is not None
        q, solve = self.problem.quadratics, self._factorise(curvature, shift)
        if solve is None:
            return None
        least = minimum_of_squares(q, s, x, solve, self._allowance)
        least = exact_minimum(q, s) if least == -np.inf else least
        bound = least - self._conjugates(s)
        return Certificate(bound, x, None) if bound > -np.inf else None

    def _conjugates(self, s: Array) -> float:
        """``sum V*(s)``, plus what rounding may have taken from it."""
        parts = np.concatenate(
            [np.zeros(0), *(o.conjugate(s[o.rows]) for o in self.problem.outers)]
        )
        blur = np.abs(s) @ self.problem.quadratics.blurs
        return float(parts.sum() + self._allowance * np.abs(parts).sum() + blur)

    def _value(self, s: Array, x: Array) -> float:
        """L(x), less what rounding may have added."""
        q = self.problem.quadratics
        value = float(s @ q(x) - self._allowance * (np.abs(s) @ q.magnitudes(x)))
        value -= self._conjugates(s)
        return -np.inf if np.isnan(value) else value

    def _gradient(self, s: Array, x: Array) -> tuple[Array, Array]:
        size = self.derivatives.absolute.gradient(np.abs(x), np.abs(s))
        return self.derivatives.gradient(x, s), self._allowance * size

    def _level_on(self, s: Array, flat: Array) -> Array:
        """Adjust s so that L has no slope along the variables in which it has no curvature."""
        freedom = np.abs(s)
        freedom[0] = 0
        coefficients = sp.csr_matrix(self.problem.quadratics.linear[:, flat])
        return self._usable(balanced(s, coefficients, freedom))

    @cached_property
    def _lift(self) -> Array:
        """A change of s that raises G: more weight on convex rows, less on concave ones."""
        q = self.problem.quadratics
        norms = np.sqrt(q.forms.power(2) @ np.ones(q.n))
        sizes = q.absolute.by_row(norms[q.left] * norms[q.right])
        direction = np.where(sizes > 0, q.traces / sizes**2, 0.0)
        direction[0] = 0
        sure = (q.is_convex | (np.arange(q.m) >= self._own_rows)) & (direction > 0)
        covered = (q.incidence().T @ (1.0 * sure) > 0)[q.in_products].all()
        return direction * sure if covered else direction

    def repaired(self, s: Array, x: Array, context: Context, thorough: bool = True) -> float:
        """The best bound from s moved towards a definite G; minus infinity if there is none."""
        s = np.append(s, np.zeros(self.problem.m - len(s)))

        def bound(exponent: float) -> float:
            certificate = (
                None if context.clock.expired else self.check(s + 10**exponent * self._lift, x)
            )
            return -np.inf if certificate is None else certificate.bound

        best = bound(-np.inf)
        if not thorough:
            if self.check(s + 1e-5 * self._lift, x) is None:
                return best
            return max(best, *map(bound, (-14, -12, -10, -8, -6)))
        low, high = -15.0, 3.0
        while high - low > 0.3:  # the least change that makes G definite
            middle = (low + high) / 2
            low, high = (middle, high) if bound(middle) == -np.inf else (low, middle)
        return max(best, *(bound(high + more) for more in (0, 0.3, 0.7, 1.3, 2, 3)))
