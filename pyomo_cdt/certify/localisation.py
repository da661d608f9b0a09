"""Localise, then convexify: a proof for noisy fits, where the dual alone falls short.

Around a local minimum x*, with ``h = x - x*``, row k is ``q_k(x*) + J_k h + e_k`` for
``e_k = h'A_k h / 2 >= 0``. Each checked dual point confines every point as good as x* to an
ellipsoid, and so gives ``e_k <= delta_k``. With w a lower bound on ``V'' / 2`` and any theta in
(0, 1], such points obey

    P(x) - P* >= g'h + h'Mh,
    M = sum w_k (1 - theta_k) J_k'J_k + (s_k - w_k (1/theta_k - 1) delta_k) A_k / 2

where ``s = V'`` at x*. Once M is positive definite, ``P* - g'M^-1 g / 4`` is a global bound. Until
then, its negative directions show which delta to improve, and the inequality itself, joined with
the present ones, localises further.
"""

import numpy as np

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.geometry import Geometry
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.certify.dual import DualChecker, deepest_drop
from pyomo_cdt.numerics.arrays import Array, dense, selection
from pyomo_cdt.numerics.rounding import allowance
from pyomo_cdt.numerics.symmetric import Solve, cholesky

SAFETY = 1 + 1e-6  # on every delta, for the rounding in computing it
FIRST_THETA = 0.3


class Localiser:
    def __init__(self, problem: Problem, geometry: Geometry, x: Array) -> None:
        self.checker, self._x = DualChecker(problem), x
        q, derivatives = problem.quadratics(x), Derivatives(problem.quadratics, is_dense=True)
        s = problem.slopes(q)
        self._value, self._noise = problem.objective(x), problem.doubt(x)
        self.ceiling = self._value + self._noise
        self._slopes, self.jacobian = s[1:], derivatives.jacobian(x)[1:]
        self._gradient = derivatives.gradient(x, s)
        self._error = allowance(problem.n) * derivatives.absolute.gradient(abs(x), abs(s))
        # V'' does not rise with u for these terms, and no term can exceed the whole.
        for term in problem.terms:
            q[term.rows] = term.level(np.full(len(term.rows), self.ceiling - q[0]))[1]
        self._weights = problem.curvatures(q)[1:] / 2
        spreads = np.sqrt(geometry.gain)[:, None] * dense(geometry.incidence)
        # e_k = |arms[:, k] h|^2
        self._arms = np.array([spreads @ selection(axis, problem.n) for axis in geometry.index.T])
        self.deltas, self.theta = (
            np.full(problem.m - 1, np.inf),
            np.full(problem.m - 1, FIRST_THETA),
        )

    def sum(self, coefficients: Array) -> Array:
        """``sum coefficient_k A_k / 2``"""
        return np.asarray(sum((arm.T * coefficients) @ arm for arm in self._arms))

    def excesses(self, directions: Array) -> Array:
        """``e_k``, summed over the columns."""
        return ((self._arms @ directions) ** 2).sum((0, 2))

    def losses(self) -> Array:
        """What each ``e_k`` takes from M."""
        return self._weights * (1 / self.theta.clip(0, 1) - 1) * self.deltas

    def matrix(self) -> Array:
        """M, less an allowance for rounding."""
        stiff = (self.jacobian.T * (self._weights * (1 - self.theta.clip(0, 1)))) @ self.jacobian
        sizes = stiff.diagonal() + self.sum(np.abs(self._slopes) + self.losses()).diagonal()
        margin = allowance(len(stiff)) * len(stiff) * sizes
        return stiff + self.sum(self._slopes - self.losses()) - np.diag(margin)

    def confine_by_dual(self, s: Array) -> None:
        bound, centre, solve = self.checker.check(s, self._x)
        if solve is not None:
            self._confine(centre - self._x, solve, 2 * max(self.ceiling - bound.value, 0.0))

    def confine_by_itself(self, shares: Array) -> None:
        """Localise by ``g'h + h'Mh <= 0`` plus these multiples of ``e_k / delta_k <= 1``."""
        shares = shares.clip(0)
        if (solve := cholesky(self.matrix() + self.sum(shares / self.deltas))) is not None:
            radius = (np.sqrt(shares.sum() + self._drop(solve)) + np.sqrt(self._drop(solve))) ** 2
            self._confine(np.zeros(len(self._x)), solve, radius)

    def bound(self) -> CheckedBound:
        solve = cholesky(self.matrix())
        return NO_BOUND if solve is None else certified(self._value - self._drop(solve))

    def _confine(self, centre: Array, solve: Solve, radius: float) -> None:
        """Learn from ``(h - centre)'G(h - centre) <= radius``, where ``solve`` inverts G."""
        inverse = np.array([solve(column) for column in np.eye(len(centre))])
        blocks = np.einsum("aki,bki->kab", self._arms @ inverse, self._arms)
        reach = np.sqrt(radius * np.linalg.eigvalsh(blocks)[:, -1].clip(0))
        deltas = SAFETY * (np.sqrt(self.excesses(centre[:, None])) + reach) ** 2
        self.deltas = np.fmin(self.deltas, deltas)

    def _drop(self, solve: Solve) -> float:
        """``g'M^-1 g / 4``, with the rounding of g and of the value."""
        return deepest_drop(solve, self._gradient, self._error) / 2 + 2 * self._noise
