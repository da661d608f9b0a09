"""Bounds from a Lagrangian whose G is singular, where a factorisation cannot tell its sign.

An eigenvalue just below zero would make the minimum minus infinity, so nothing is granted for
rounding here: either G is a sum of squares as written, or the arithmetic is exact.
"""

from collections import defaultdict
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up
from pyomo_cdt.numerics.symmetric import Solve

REFINEMENTS = 6  # each gains about as many digits as the regularisation leaves
CANCELLED = 1e-6  # of a tangent's point: what a refinement leaves where it means 0
LARGEST_EXACT = 20  # variables; fractions grow long
MOST_EXACT_PRODUCTS = 500


def minimum_of_squares(q: Quadratics, s: Array, x: Array, solve: Solve, rounding: float) -> float:
    """A bound on ``s'q`` if its products add up to squares ``w u^2`` with ``w >= 0``.

    Each square is at least its tangent ``w (2 v u - v^2)``. ``solve``, a regularised inverse of G,
    moves the v until the slopes of the tangents cancel that of the linear part.
    """
    weights = q.weight * s[q.row]
    w, sizes = (add_up(q.left, values, len(q.offsets)) for values in (weights, np.abs(weights)))
    if weights[q.left != q.right].any() or (w < rounding * sizes).any():
        return -np.inf
    v, slope, steepness = q.forms @ x + q.offsets, q.linear.T @ s, q.absolute.linear.T @ np.abs(s)
    for _ in range(REFINEMENTS):
        left = q.forms.T @ (2 * w * v) + slope
        if (
            np.abs(left) <= rounding * (q.absolute.forms.T @ (2 * w * np.abs(v)) + steepness)
        ).all():
            parts = np.concatenate([2 * w * v * q.offsets, -w * v * v, s * q.constant])
            return float(parts.sum() - rounding * np.abs(parts).sum())
        moved = v - q.forms @ solve(left)
        v = np.where(np.abs(moved) < CANCELLED * np.abs(v), 0.0, moved)
    return -np.inf


def exact_minimum(q: Quadratics, s: Array) -> float:
    """The minimum of a small ``s'q``, by elimination in rational numbers."""
    if q.n > LARGEST_EXACT or len(q.row) > MOST_EXACT_PRODUCTS:
        return -np.inf
    one = q.n
    matrix: dict[tuple[int, int], Fraction] = defaultdict(Fraction)

    def entries(rows: Sparse, constants: Array, k: Any) -> list[tuple[int, Fraction]]:
        row = rows[k]
        return [*zip(row.indices.tolist(), map(Fraction, row.data)), (one, Fraction(constants[k]))]

    def add(
        weight: Fraction, first: list[tuple[int, Fraction]], second: list[tuple[int, Fraction]]
    ) -> None:
        for i, a in first:
            for j, b in second:
                matrix[i, j] += weight * a * b / 2
                matrix[j, i] += weight * a * b / 2

    for k in np.flatnonzero(s[q.row]):
        ends = (entries(q.forms, q.offsets, form) for form in (q.left[k], q.right[k]))
        add(Fraction(s[q.row[k]]) * Fraction(q.weight[k]), *ends)
    for k in np.flatnonzero(s):
        add(Fraction(s[k]), entries(q.linear, q.constant, k), [(one, Fraction(1))])
    for i in range(q.n):
        row = [(j, matrix[i, j]) for j in range(i + 1, q.n + 1) if matrix[i, j]]
        if matrix[i, i] < 0 or (row and not matrix[i, i]):
            return -np.inf
        if row:
            add(-1 / matrix[i, i], row, row)
    return float(np.nextafter(float(matrix[one, one]), -np.inf))
