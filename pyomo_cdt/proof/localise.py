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

from __future__ import annotations

import numpy as np
import scipy.linalg

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.geometry import Geometry
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.networks.gram_sdp import GramSdp
from pyomo_cdt.numerics.arrays import Array, dense, selection
from pyomo_cdt.numerics.symmetric import Solve, cholesky
from pyomo_cdt.proof.bound import Checker, allowance
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

LARGEST = 250  # points
SAFETY = 1 + 1e-6  # on every delta, for the rounding in computing it
STRETCHES = 2.0 ** np.linspace(-5, 5, 81)


class Localiser:
    def __init__(self, problem: Problem, geometry: Geometry, x: Array, checker: Checker) -> None:
        self.problem, self.x, self._checker = problem, x, checker
        self._sdp = GramSdp(problem, geometry, x)
        q, derivatives = problem.quadratics(x), Derivatives(problem.quadratics, is_dense=True)
        s = problem.slopes(q)
        self._noise = float(np.abs(s) @ problem.rounding(x))
        self.value = problem.objective(x)
        self._ceiling = self.value + self._noise
        self._slopes, self._jacobian = s[1:], derivatives.jacobian(x)[1:]
        self._gradient = derivatives.gradient(x, s)
        self._gradient_error = allowance(problem.n) * derivatives.absolute.gradient(abs(x), abs(s))
        # V'' does not rise with u for these terms, and no term can exceed the whole.
        for term in problem.terms:
            q[term.rows] = term.level(np.full(len(term.rows), self._ceiling - q[0]))[1]
        self._weights = problem.curvatures(q)[1:] / 2
        spreads = np.sqrt(geometry.gain)[:, None] * dense(geometry.incidence)
        # e_k = |arms[:, k] h|^2
        self._arms = np.array([spreads @ selection(axis, problem.n) for axis in geometry.index.T])
        self.deltas = np.full(problem.m - 1, np.inf)
        self._theta = np.full(problem.m - 1, 0.3)

    def _sum(self, coefficients: Array) -> Array:
        """``sum coefficient_k A_k / 2``"""
        return np.asarray(sum((arm.T * coefficients) @ arm for arm in self._arms))

    def _excesses(self, directions: Array) -> Array:
        """``e_k``, summed over the columns."""
        return ((self._arms @ directions) ** 2).sum((0, 2))

    def _confine(self, centre: Array, solve: Solve, radius: float) -> None:
        """Learn from ``(h - centre)'G(h - centre) <= radius``, where ``solve`` inverts G."""
        inverse = np.array([solve(column) for column in np.eye(len(centre))])
        blocks = np.einsum("aki,bki->kab", self._arms @ inverse, self._arms)
        reach = np.sqrt(radius * np.linalg.eigvalsh(blocks)[:, -1].clip(0))
        deltas = SAFETY * (np.sqrt(self._excesses(centre[:, None])) + reach) ** 2
        self.deltas = np.fmin(self.deltas, deltas)

    def probe(self, shares: Array, guess: float, context: Context) -> None:
        """Localise by the dual point that best bounds ``shares'e``, expected near ``guess``."""
        problem = self.problem
        s = self._sdp.multipliers(context, 2 * self._ceiling * shares / guess)
        certificate = self._checker.check(s, self.x)
        if certificate is None:
            return
        # Stretching s stretches G and keeps the centre, so the best stretch costs no new SDP.
        s[0] = 0
        pull = s @ problem.quadratics(certificate.centre)
        radii = (
            np.full(len(STRETCHES), self._ceiling - problem.quadratics.constant[0])
            - STRETCHES * pull
        )
        for term in problem.terms:
            radii += term.conjugate(term.clip(np.outer(STRETCHES, s[term.rows]))).sum(1)
        certificate = self._checker.check(STRETCHES[np.argmin(radii / STRETCHES)] * s, self.x)
        if certificate is not None and certificate.solve is not None:
            radius = 2 * max(self._ceiling - certificate.bound, 0.0)
            self._confine(certificate.centre - self.x, certificate.solve, radius)

    def _matrix(self) -> Array:
        """M, less an allowance for rounding."""
        w, theta = self._weights, self._theta
        stiff = (self._jacobian.T * (w * (1 - theta))) @ self._jacobian
        loss = w * (1 / theta - 1) * self.deltas
        sizes = stiff.diagonal() + self._sum(np.abs(self._slopes) + loss).diagonal()
        margin = allowance(len(stiff)) * len(stiff) * sizes
        return stiff + self._sum(self._slopes - loss) - np.diag(margin)

    def soft_directions(self) -> Array:
        """Tune theta, and return M's lowest directions, each scaled by how much it matters."""
        metric = self._sum(np.ones(len(self.deltas)))
        for _ in range(4):
            values, vectors = scipy.linalg.eigh(self._matrix(), metric)
            directions = vectors / (values - values[0] + abs(values[0]) / 2 + 1e-300)
            stretch = ((self._jacobian @ directions) ** 2).sum(1)
            best = np.sqrt(self.deltas * self._excesses(directions) / stretch.clip(1e-300))
            self._theta = np.sqrt(self._theta * best.clip(1e-6, 1.0))
        return directions

    def harm(self, directions: Array) -> Array:
        """How much each delta takes from M along these directions."""
        return self._weights * (1 / self._theta - 1) * self.deltas * self._excesses(directions)

    def squeeze(self, directions: Array) -> None:
        """Localise by ``g'h + h'Mh <= 0`` plus a multiple of a mean of ``e_k <= delta_k``."""
        shares = (self._excesses(directions) / self.deltas) ** 2
        mean, matrix = self._sum(shares / shares.sum() / self.deltas), self._matrix()
        metric = self._sum(1 / self.deltas) / len(shares)
        mean = 0.95 * mean + 0.05 * metric
        least = -scipy.linalg.eigh(matrix, mean, eigvals_only=True, subset_by_index=[0, 0])[0]
        for multiple in least * np.array([1.2, 2.0, 5.0]) if least > 0 else ():
            solve = cholesky(matrix + multiple * mean)
            if solve is not None:
                radius = (np.sqrt(multiple + self._drop(solve)) + np.sqrt(self._drop(solve))) ** 2
                self._confine(np.zeros(len(matrix)), solve, radius)

    def _drop(self, solve: Solve) -> float:
        """``g'M^-1 g / 4``, with g's rounding error."""
        parts = (abs(g @ solve(g)) ** 0.5 for g in (self._gradient, self._gradient_error))
        return float(sum(parts) ** 2 / 4 + 2 * self._noise)

    def bound(self) -> float:
        solve = cholesky(self._matrix())
        return -np.inf if solve is None else self.value - self._drop(solve)


def localise(localiser: Localiser, budget: float, context: Context) -> float:
    """The bound, or minus infinity if M is not definite when the probes or the budget run out."""
    count, started = len(localiser.deltas), context.clock.work
    guess = np.sqrt(localiser.value / count)
    for _ in range(2):
        localiser.probe(np.full(count, 1 / count), guess, context)
        if not np.isfinite(localiser.deltas).all():
            return -np.inf
        guess = float(localiser.deltas.min())
    probes = np.zeros(count)
    while context.clock.work - started < budget and not context.clock.expired:
        for _ in range(30):
            before, directions = localiser.deltas, localiser.soft_directions()
            context.clock.work += costs.localising_round(count, len(directions))
            if (bound := localiser.bound()) > -np.inf:
                return bound
            localiser.squeeze(directions)
            if (
                localiser.harm(directions) @ (localiser.deltas / before)
                > 0.9 * localiser.harm(directions).sum()
            ):
                break
        harm = localiser.harm(directions)
        untried = np.where(probes == 0, harm, 0.0)
        if untried.sum() < 0.02 * harm.sum():
            break
        for k in np.argsort(-untried)[:3]:
            probes[k] += 1
            localiser.probe(
                1.0 * (np.arange(count) == k), min(guess * 3, localiser.deltas[k]), context
            )
        context.log.progress(
            "localising", f"{int(probes.sum())} of {count} terms bounded one by one"
        )
    return -np.inf
