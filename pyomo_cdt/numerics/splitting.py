"""A first-order method for the programs of ``interior``, when they have thousands of sparse rows.

It is ADMM on the dual (Wen, Goldfarb and Yin). A step improves the multipliers by a few accelerated
projected gradient steps, which spares factorising a matrix that changes with every round of cuts,
and then splits ``C + sum s_k Q_k - Z / sigma`` into its positive part S and its negative part.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse
from pyomo_cdt.runtime.clock import is_out_of_time

INNER_STEPS = 4  # together they cost less than the eigenvalues of one step
OVER_RELAXATION = 1.6  # just below the golden ratio, up to which ADMM converges
STEPS_BETWEEN_CHECKS = 25  # a check costs as much as several steps
BALANCING, SIGMA_CHANGE = 0.3, (0.7, 1.4)  # sigma follows the residuals slowly, or it oscillates
POWER_STEPS, POWER_MARGIN = 15, 1.1  # the power method nears the top eigenvalue from below


class SplittingState(NamedTuple):
    primal: Array
    multipliers: Array
    sigma: float


def solve_splitting(
    cost: Array,
    rows: Sparse,
    limits: Array,
    equalities: int,
    start: SplittingState,
    steps: int,
    is_enough: Callable[[Array], bool],
) -> SplittingState:
    """Take some steps from the start. ``rows`` holds the flattened Q_k, equalities first."""
    if is_out_of_time():
        return start
    z, s, sigma = start
    shape, transpose = cost.shape, rows.T.tocsr()
    length = _step_lengths(rows, transpose)
    lowest = np.where(np.arange(len(s)) < equalities, -np.inf, 0.0)
    total = cost + (transpose @ s).reshape(shape)
    dual, primal = total - z / sigma + _negative_part(total - z / sigma), z
    for step in range(1, steps + 1):
        pull = limits / sigma + rows @ (cost - dual - z / sigma).ravel()
        ahead = s
        for inner in range(INNER_STEPS):
            new = np.maximum(ahead - length * (pull + rows @ (transpose @ ahead)), lowest)
            ahead, s = new + inner / (inner + 3) * (new - s), new
        total = cost + (transpose @ s).reshape(shape)
        negative = _negative_part(total - z / sigma)
        dual, change = total - z / sigma + negative, sigma * negative - z
        primal, z = sigma * negative, z + OVER_RELAXATION * change
        if is_out_of_time():
            break
        if step % STEPS_BETWEEN_CHECKS == 0:
            if is_enough(s):
                break
            excess = rows @ primal.ravel() - limits
            excess[equalities:] = np.maximum(excess, -sigma * s / length)[equalities:]
            ratio = np.linalg.norm(change) / (np.linalg.norm(excess) + SMALLEST)
            sigma *= float(np.clip(ratio**BALANCING, *SIGMA_CHANGE))
    return SplittingState(primal, s, sigma)


def _negative_part(matrix: Array) -> Array:
    """The semidefinite N for which ``matrix + N`` is the matrix's positive part."""
    values, vectors, count, _, failed = lapack.dsyevr(matrix, range="V", vl=-1 / SMALLEST, vu=0.0)
    if failed:
        raise np.linalg.LinAlgError
    vectors = vectors[:, :count]
    return (vectors * -values[:count]) @ vectors.T


def _step_lengths(rows: Sparse, transpose: Sparse) -> Array:
    """A safe step for each multiplier: Gershgorin's, stretched by the power method."""
    root = (abs(rows) @ (abs(transpose) @ np.ones(rows.shape[0]))) ** -0.5
    v, top = np.cos(np.arange(len(root))), 1.0
    for _ in range(POWER_STEPS):
        v = root * (rows @ (transpose @ (root * v)))
        top = float(np.linalg.norm(v))
        v /= top
    return root**2 / min(1.0, POWER_MARGIN * top)
