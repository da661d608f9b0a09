"""Position fixes: the parts that place one point by its distances to anchors, as dense arrays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.numerics.arrays import EPS, Array
from pyomo_cdt.structures.points import DistanceRows


class PositionGroup(NamedTuple):
    """Parts of one shape. The axes of the arrays are the position, its terms and the coordinates.

    With ``u = |x - anchor|^2 + constant``, a range is ``weight (sqrt(u) - distance)^2``, and any
    other term is ``weight u^2``. A point x has one row for each position.
    """

    columns: Array  # the variables that hold each point
    anchors: Array
    data_error: Array  # how far rounding may have moved each anchor
    constant: Array
    weight: Array
    distance: Array
    is_range: Array

    def take(self, which: Array) -> PositionGroup:
        return PositionGroup(*(array[which] for array in self))

    def measure(self, x: Array) -> tuple[Array, Array, Array]:
        """The vectors from the anchors to x, ``sqrt(u)`` or 1 for a square, and the residuals."""
        arms = x[:, None] - self.anchors
        u = np.einsum("fka,fka->fk", arms, arms) + self.constant
        lengths = np.sqrt(np.where(self.is_range, u, 1.0))
        return arms, lengths, np.where(self.is_range, lengths - self.distance, u)

    def values(self, x: Array) -> Array:
        return (self.weight * self.measure(x)[2] ** 2).sum(1)

    def slopes(self, lengths: Array, residuals: Array) -> Array:
        """The derivative of each term by u."""
        return self.weight * residuals * np.where(self.is_range, 1 / lengths, 2.0)


def weighted_sum(weights: Array, vectors: Array) -> Array:
    return np.einsum("fk,fka->fa", weights, vectors)


def weighted_mean(weights: Array, vectors: Array) -> Array:
    return weighted_sum(weights, vectors) / weights.sum(1)[:, None]


def scatter(weights: Array, vectors: Array) -> Array:
    """The weighted sum of ``v v'`` for each position."""
    return (weights[..., None] * vectors).swapaxes(1, 2) @ vectors


def find_positions(parts: Components) -> Iterator[PositionGroup]:
    """Every position with more terms than coordinates, gathered by shape. Bounds are left out."""
    problem, q = parts.problem, parts.problem.quadratics
    weight, distance, is_range = np.zeros(q.m), np.zeros(q.m), np.zeros(q.m, bool)
    for term in problem.terms:
        if type(term) in (Square, Range):
            weight[term.rows] = term.weight
        if type(term) is Range:
            distance[term.rows], is_range[term.rows] = term.distance, True
    if not (parts.count and weight.any()):
        return
    dimensions = np.bincount(parts.of_variable)
    counts = np.bincount(parts.of_row[1:], minlength=parts.count)
    is_position = _could_be_positions(parts, dimensions, weight > 0, is_range) & (
        counts > dimensions
    )
    by_part = np.argsort(parts.of_variable, kind="stable")
    rows_by_part = 1 + np.argsort(parts.of_row[1:], kind="stable")
    for dimension, count in sorted(
        set(zip(dimensions[is_position].tolist(), counts[is_position].tolist()))
    ):
        has_shape = is_position & (dimensions == dimension) & (counts == count)
        columns = by_part[has_shape.repeat(dimensions)].reshape(-1, dimension)
        rows = rows_by_part[has_shape.repeat(counts)].reshape(-1, count)
        read = DistanceRows(q, rows.ravel(), columns)
        gain = read.gains[:, 0].reshape(rows.shape)
        is_exact = np.abs(np.frexp(read.leads)[0]) == 0.5  # a power of two divides exactly
        group = PositionGroup(
            columns,
            -read.offsets.reshape(-1, count, dimension),
            EPS * np.where(is_exact, 0.0, np.abs(read.offsets)).sum(1).reshape(rows.shape),
            q.constant[rows] / gain,
            weight[rows] * np.where(is_range[rows], gain, gain**2),
            distance[rows] / np.sqrt(gain),
            is_range[rows],
        )
        yield group.take(np.flatnonzero(read.is_round(0.0).reshape(rows.shape).all(1)))


def _could_be_positions(
    parts: Components, dimensions: Array, is_fit: Array, is_range: Array
) -> Array:
    """Which parts have only fitted rows, each of as many squares of one variable as they have."""
    problem = parts.problem
    q = problem.quadratics
    is_plain = is_fit & (q.data_errors == 0) & (np.diff(q.linear.indptr) == 0)
    is_plain &= np.bincount(q.row, minlength=q.m) == dimensions[parts.of_row]
    is_plain &= ~is_range | (q.constant >= 0)
    is_plain[q.row[np.diff(q.forms.indptr)[q.left] != 1]] = False
    could = np.ones(parts.count, bool)
    could[parts.of_row[1:][~is_plain[1:]]] = False
    could[parts.of_variable[problem.integer | problem.is_derived]] = False
    could[parts.of_variable[q.linear.indices[: q.linear.indptr[1]]]] = False
    could[parts.of_form[q.left[q.row == 0]]] = False
    return could
