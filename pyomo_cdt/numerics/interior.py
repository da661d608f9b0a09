"""A primal-dual interior-point method for small dense semidefinite programs.

    minimise  <C, Z> + sum_k V_k(<Q_k, Z> - b_k)   over Z >= 0

The first rows are equalities, the next are inequalities ``<Q_k, Z> <= b_k``, and the last have
smooth convex V. The dual has ``S = C + sum s_k Q_k >= 0``. Each step is Mehrotra's, with Nesterov
and Todd's scaling W, and solves ``(<Q_k, W Q_l W> + D) ds = r``: one equation a row, where a conic
solver such as Clarabel has one for each entry of Z. D is ``slack / s`` for an inequality and
``1 / V''`` for a smooth row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.numerics.rows import Rows
from pyomo_cdt.numerics.symmetric import Solve, cholesky
from pyomo_cdt.runtime.clock import OutOfTime, is_out_of_time

MOST_STEPS = 60  # a run that converges needs far fewer
TO_BOUNDARY = 0.95  # how much of the way to the edge of the cone a step may go
PROGRESS, FAR = 0.9, 1e-3  # a fall to this fraction counts: of the error, or of a residual so large
IDLE, IDLE_IF_NEAR, NEAR = 15, 3, 1e-5  # steps without progress; near the end, it is rounding
JITTERS = 1e-14, 1e-11, 1e-8  # added to the diagonal in turn, as dependent rows make it singular
LEAST_CURVATURE, LEAST_PIVOT = 1e-10, 1e-30  # keep a flat V and an empty row from dividing by 0


class Smooth(Protocol):
    """The smooth V, all at once."""

    @property
    def start(self) -> Array: ...

    def derivatives(self, u: Array) -> tuple[Array, Array]: ...

    def longest_step(self, u: Array, du: Array) -> float: ...


@dataclass(frozen=True)
class Program:
    cost: Array
    rows: Rows
    limits: Array  # b
    equalities: int
    inequalities: int = 0
    smooth: Smooth | None = None


class Iterate(NamedTuple):
    primal: Array  # Z
    dual: Array  # S
    multipliers: Array  # s
    slack: Array  # b - <Q, Z>, once feasible


def solve_interior(
    program: Program, tolerance: float, is_enough: Callable[[Iterate], bool] = lambda _: False
) -> Iterate:
    """The most accurate iterate, or the first that ``is_enough`` accepts, or the last in time."""
    size, count = len(program.cost), len(program.limits)
    signed = slice(program.equalities, program.equalities + program.inequalities)
    height = max(1.0, largest(program.cost))
    s, slack = np.zeros(count), np.zeros(count)
    s[signed], slack[signed] = height, 1.0 + np.abs(program.limits[signed])
    if program.smooth is not None:
        slack[signed.stop :] = -program.smooth.start
    best = point = Iterate(np.eye(size), height * np.eye(size), s, slack)
    least, residual, idle = np.inf, np.inf, 0
    for _ in range(MOST_STEPS):
        try:
            newton = _Newton(program, point, signed)
            # From a start that is too small, the gap grows for as long as the residual falls.
            nearer = FAR < largest(newton.dual_residual) < PROGRESS * residual
            residual = largest(newton.dual_residual) if nearer else residual
            idle = 0 if nearer or newton.error < PROGRESS * least else idle + 1
            if newton.error < least:
                best, least = point, newton.error
            if is_enough(point) or is_out_of_time():
                return point
            if least <= tolerance or idle > (IDLE_IF_NEAR if least < NEAR else IDLE):
                break
            point = newton.next_point()
        except (np.linalg.LinAlgError, OutOfTime):
            break
    return best


class _Newton:
    """The linearised optimality conditions at one iterate."""

    def __init__(self, program: Program, point: Iterate, signed: slice) -> None:
        self.program, self.point, self.signed = program, point, signed
        z, dual, s, slack = point
        self.primal_residual = program.limits - program.rows.apply(z) - slack
        self.dual_residual = program.cost + program.rows.adjoint(s) - dual
        self.gap = float(np.vdot(z, dual) + s[signed] @ slack[signed])
        self.diagonal, self.shift = np.zeros(len(s)), np.zeros(len(s))
        self.diagonal[signed] = slack[signed] / s[signed]
        errors = [self.gap, largest(self.primal_residual), largest(self.dual_residual)]
        if program.smooth is not None:
            rest = slice(signed.stop, None)
            slope, curvature = program.smooth.derivatives(-slack[rest])
            self.diagonal[rest] = 1 / curvature.clip(LEAST_CURVATURE)
            self.shift[rest] = (slope - s[rest]) * self.diagonal[rest]
            errors.append(largest((slope - s[rest]) / (1 + np.abs(slope))))
        self.error = float(np.max(errors))
        if not np.isfinite(self.error):
            raise np.linalg.LinAlgError

    def next_point(self) -> Iterate:
        (z, dual, s, slack), signed = self.point, self.signed
        # With W = root root', both Z and S scale to diag(spectrum).
        lower = np.linalg.cholesky(z)
        squares, vectors = np.linalg.eigh(lower.T @ dual @ lower)
        if not squares[0] > 0:
            raise np.linalg.LinAlgError
        self.spectrum = spectrum = np.sqrt(squares)
        self.root = lower @ (vectors / np.sqrt(spectrum))
        self.scaled_residual = self.root.T @ self.dual_residual @ self.root
        solve = self._factorise()
        dz, dd, ds, dslack = self._direction(solve, -np.diag(spectrum), -slack[signed])
        forward, back = self._lengths(dz, dd, ds, dslack)
        gap = float(np.vdot(np.diag(spectrum) + forward * dz, np.diag(spectrum) + back * dd))
        gap += float((slack + forward * dslack)[signed] @ (s + back * ds)[signed])
        power = 1 + 2 * min(forward, back) ** 2
        mu = min(1.0, max(gap, 0) / self.gap) ** power * self.gap / (len(z) + len(s[signed]))
        second = dz @ dd
        target = np.diag(mu / spectrum - spectrum)
        target -= (second + second.T) / (spectrum[:, None] + spectrum)
        linear = (mu - (ds * dslack)[signed]) / s[signed] - slack[signed]
        dz, dd, ds, dslack = self._direction(solve, target, linear)
        forward, back = self._lengths(dz, dd, ds, dslack)
        z = z + forward * (self.root @ dz @ self.root.T)
        dual = dual + back * (self.program.rows.adjoint(ds) + self.dual_residual)
        return Iterate((z + z.T) / 2, dual, s + back * ds, slack + forward * dslack)

    def _factorise(self) -> Solve:
        schur = self.program.rows.gram(self.root)
        diagonal = schur.diagonal() + self.diagonal
        for jitter in JITTERS:
            np.fill_diagonal(schur, diagonal * (1 + jitter) + LEAST_PIVOT)
            solve = cholesky(schur)
            if solve is not None:
                return solve
        raise np.linalg.LinAlgError

    def _direction(
        self, solve: Solve, target: Array, linear: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Steps in the scaled Z and S, which add up to ``target``, and in s and the slacks."""
        rows, root = self.program.rows, self.root
        shift = self.shift.copy()
        shift[self.signed] = linear
        pull = rows.apply(root @ (target - self.scaled_residual) @ root.T)
        ds = solve(pull - self.primal_residual + shift)
        dd = root.T @ rows.adjoint(ds) @ root + self.scaled_residual
        return target - dd, dd, ds, shift - self.diagonal * ds

    def _lengths(self, dz: Array, dd: Array, ds: Array, dslack: Array) -> tuple[float, float]:
        s, slack, signed = self.point.multipliers, self.point.slack, self.signed
        inverse = self.spectrum**-0.5

        def length(matrix: Array, ratios: Array) -> float:
            lowest = lapack.dsyev(inverse[:, None] * matrix * inverse, compute_v=0)[0][0]
            return TO_BOUNDARY / max(TO_BOUNDARY, -lowest, -ratios.min(initial=0))

        forward = length(dz, dslack[signed] / slack[signed])
        back = length(dd, ds[signed] / s[signed])
        if self.program.smooth is None:
            return forward, back
        longest = self.program.smooth.longest_step(-slack[signed.stop :], -dslack[signed.stop :])
        return (min(forward, back, longest),) * 2
