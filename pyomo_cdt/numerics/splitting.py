"""A first-order method for the programs of ``interior``, when they have thousands of sparse rows.

It is ADMM on the dual (Wen, Goldfarb and Yin). A step improves the multipliers by a few accelerated
projected gradient steps, which spares factorising a matrix that changes with every round of cuts,
and then splits ``C + sum s_k Q_k - Z / sigma`` into its positive part S and its negative part.
"""

from collections.abc import Callable
from math import isqrt
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse
from pyomo_cdt.runtime.clock import is_out_of_time

INNER_STEPS = 4  # together they cost less than the eigenvalues of one step
OVER_RELAXATION = 1.6  # just below the golden ratio, up to which ADMM converges
STEPS_BETWEEN_CHECKS = 25  # a check costs as much as several steps
BALANCING, SIGMA_CHANGE = 0.3, (0.7, 1.4)  # sigma follows the residuals slowly, or it oscillates
POWER_STEPS, POWER_MARGIN = 15, 1.1  # the power method nears the top eigenvalue from below


class SteppedRows(Protocol):
    def step_lengths(self) -> Array:
        """A safe length for the gradient step of each multiplier."""

    def apply(self, matrix: Array) -> Array:
        """``<Q_k, matrix>`` for each k."""

    def adjoint(self, s: Array) -> Array:
        """``sum s_k Q_k``"""


class SparseRows:
    """The flattened Q_k as the rows of a sparse matrix."""

    def __init__(self, rows: Sparse) -> None:
        self._rows, self._transpose, self._size = rows, rows.T.tocsr(), isqrt(rows.shape[1])

    def step_lengths(self) -> Array:
        safe = gershgorin_steps(self._rows)
        return np.maximum(safe, stretched(self, safe))

    def apply(self, matrix: Array) -> Array:
        return self._rows @ matrix.ravel()

    def adjoint(self, s: Array) -> Array:
        return (self._transpose @ s).reshape(self._size, self._size)


class SplittingState(NamedTuple):
    primal: Array
    multipliers: Array
    sigma: float


def solve_splitting(
    cost: Array,
    rows: SteppedRows,
    limits: Array,
    equalities: int,
    start: SplittingState,
    steps: int,
    is_enough: Callable[[Array], bool],
    follows_norms: bool = False,
) -> SplittingState:
    """Take some steps from the start. The equalities are the first rows.

    The penalty sigma balances the two residuals. If it ``follows_norms``, it balances the norms of
    Z and S instead, which is steadier where the rows are nearly orthonormal.
    """
    if is_out_of_time():
        return start
    (z, s, sigma), length = start, rows.step_lengths()
    lowest = np.where(np.arange(len(s)) < equalities, -np.inf, 0.0)
    total = cost + rows.adjoint(s)
    if follows_norms:
        sigma = _norm_ratio(z, total)
    dual, primal = total - z / sigma + _negative_part(total - z / sigma), z
    for step in range(1, steps + 1):
        pull = limits / sigma + rows.apply(cost - dual - z / sigma)
        ahead = s
        for inner in range(INNER_STEPS):
            new = np.maximum(ahead - length * (pull + rows.apply(rows.adjoint(ahead))), lowest)
            ahead, s = new + inner / (inner + 3) * (new - s), new
        total = cost + rows.adjoint(s)
        negative = _negative_part(total - z / sigma)
        dual, change = total - z / sigma + negative, sigma * negative - z
        primal, z = sigma * negative, z + OVER_RELAXATION * change
        if is_out_of_time():
            break
        if step % STEPS_BETWEEN_CHECKS == 0:
            if is_enough(s):
                break
            if follows_norms:
                sigma = _norm_ratio(primal, dual)
                continue
            excess = rows.apply(primal) - limits
            excess[equalities:] = np.maximum(excess, -sigma * s / length)[equalities:]
            ratio = np.linalg.norm(change) / (np.linalg.norm(excess) + SMALLEST)
            sigma *= float(np.clip(ratio**BALANCING, *SIGMA_CHANGE))
    return SplittingState(primal, s, sigma)


def _norm_ratio(primal: Array, dual: Array) -> float:
    return float(np.linalg.norm(primal) / (np.linalg.norm(dual) or 1.0)) or 1.0


def _negative_part(matrix: Array) -> Array:
    """The semidefinite N for which ``matrix + N`` is the matrix's positive part."""
    values, vectors, count, _, failed = lapack.dsyevr(matrix, range="V", vl=-1 / SMALLEST, vu=0.0)
    if failed:
        raise np.linalg.LinAlgError
    vectors = vectors[:, :count]
    return (vectors * -values[:count]) @ vectors.T


def gershgorin_steps(rows: Sparse) -> Array:
    """Steps that are safe by Gershgorin's theorem, and shorter for rows that overlap more."""
    sizes = abs(rows)
    return 1 / (sizes @ (sizes.T @ np.ones(rows.shape[0])))


def stretched(rows: SteppedRows, steps: Array) -> Array:
    """The longest safe multiple of these steps, by the power method."""
    root, v, top = np.sqrt(steps), np.cos(np.arange(len(steps))), 1.0
    for _ in range(POWER_STEPS):
        v = root * rows.apply(rows.adjoint(root * v))
        top = float(np.linalg.norm(v))
        v /= top
    return steps / (POWER_MARGIN * top)
