"""Bounds from a Lagrangian whose G is singular, where a factorisation cannot tell its sign.

An eigenvalue just below zero would make the minimum minus infinity, so nothing is granted for
rounding here: either G is a sum of squares as written, or the arithmetic is exact.
"""

from collections import defaultdict
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, scale_rows
from pyomo_cdt.numerics.dependence import nearly_dependent
from pyomo_cdt.numerics.symmetric import Solve

REFINEMENTS = 6  # each gains about as many digits as the regularisation leaves
CANCELLED = 1e-6  # of a tangent's point: what a refinement leaves where it means 0
LARGEST_EXACT = 20  # variables; fractions grow long
MOST_EXACT_PRODUCTS = 500

Matrix = dict[tuple[int, int], Fraction]  # symmetric, of a quadratic in the variables and then 1
Entries = list[tuple[int, Fraction]]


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


def hides_slope(q: Quadratics, s: Array, among: Array) -> bool:
    """Whether a slope of ``s'q`` in these variables may be real, although it is within rounding."""
    sizes = add_up(q.left, np.abs(q.weight) * (s[q.row] != 0), len(q.offsets))
    scales = np.append(np.sqrt(sizes), s != 0)
    matrix = sp.vstack([q.forms, q.linear], format="csr")[:, among]
    exact_scales = np.ldexp(np.sign(scales), np.frexp(scales)[1])
    return len(nearly_dependent(scale_rows(exact_scales, matrix))) > 0


def exact_minimum(q: Quadratics, s: Array) -> float:
    """The minimum of a small ``s'q``, by elimination in rational numbers."""
    if q.n > LARGEST_EXACT or len(q.row) > MOST_EXACT_PRODUCTS:
        return -np.inf
    used = np.flatnonzero(s)
    return least_of(weighted_sum(exact_rows(q.take(used)), list(map(Fraction, s[used]))), q.n)


def exact_rows(q: Quadratics) -> list[Matrix]:
    def entries(rows: Sparse, constants: Array) -> list[Entries]:
        pairs = list(zip(rows.indices.tolist(), map(Fraction, rows.data.tolist())))
        ends = zip(rows.indptr, rows.indptr[1:], constants.tolist())
        return [[*pairs[first:last], (q.n, Fraction(c))] for first, last, c in ends]

    matrices: list[Matrix] = [defaultdict(Fraction) for _ in range(q.m)]
    forms = entries(q.forms, q.offsets)
    for k, left, right, weight in zip(q.row, q.left, q.right, q.weight.tolist()):
        _add(matrices[k], Fraction(weight), forms[left], forms[right])
    for matrix, line in zip(matrices, entries(q.linear, q.constant)):
        _add(matrix, Fraction(1), line, [(q.n, Fraction(1))])
    return matrices


def weighted_sum(matrices: list[Matrix], weights: list[Fraction]) -> Matrix:
    total: Matrix = defaultdict(Fraction)
    for matrix, weight in zip(matrices, weights):
        for key, c in matrix.items():
            total[key] += weight * c
    return total


def least_of(matrix: Matrix, n: int) -> float:
    """The minimum of a quadratic in n variables. Its matrix is used up."""
    for i in range(n):
        row = [(j, matrix[i, j]) for j in range(i + 1, n + 1) if matrix[i, j]]
        if matrix[i, i] < 0 or (row and not matrix[i, i]):
            return -np.inf
        if row:
            _add(matrix, -1 / matrix[i, i], row, row)
    return float(np.nextafter(float(matrix[n, n]), -np.inf))


def _add(matrix: Matrix, weight: Fraction, first: Entries, second: Entries) -> None:
    for i, a in first:
        half = weight * a / 2
        for j, b in second:
            matrix[i, j] += (part := half * b)
            matrix[j, i] += part
