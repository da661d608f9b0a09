"""Position fixes: the parts that place one point by its distances to anchors, as dense arrays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.numerics.arrays import EPS, Array


class Fixes(NamedTuple):
    """Parts of one shape. The axes of the arrays are the fix, its terms and the coordinates.

    With ``u = |x - anchor|^2 + constant``, a range is ``weight (sqrt(u) - distance)^2``, and any
    other term is ``weight u^2``. A point x has one row for each fix.
    """

    columns: Array  # the variables that hold each point
    anchors: Array
    data_error: Array  # how far rounding may have moved each anchor
    constant: Array
    weight: Array
    distance: Array
    is_range: Array

    def take(self, which: Array) -> Fixes:
        return Fixes(*(array[which] for array in self))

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
    """The weighted sum of ``v v'`` for each fix."""
    return (weights[..., None] * vectors).swapaxes(1, 2) @ vectors


def find_fixes(parts: Components) -> Iterator[Fixes]:
    """Every fix with more terms than coordinates, gathered by shape. Bounds are left out."""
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
    is_fix = _could_be_fixes(parts, dimensions, weight > 0, is_range) & (counts > dimensions)
    products = np.flatnonzero(is_fix[parts.of_row[q.row]] & (q.row > 0))
    entries, rows = q.forms.indptr[q.left[products]], q.row[products]
    labels, variables = parts.of_row[rows], q.forms.indices[entries]
    order = np.lexsort((variables, rows, labels, counts[labels], dimensions[labels]))
    shapes = np.stack([counts, dimensions])[:, labels[order]]
    for group in np.split(order, 1 + np.flatnonzero(np.diff(shapes).any(0))) if len(order) else ():
        group = group.reshape(-1, counts[labels[group[0]]], dimensions[labels[group[0]]])
        own, lead, columns = products[group], q.forms.data[entries[group]], variables[group]
        anchors, gains = -q.offsets[q.left[own]] / lead, q.weight[own] * lead**2
        row, gain = rows[group[..., 0]], gains[..., 0]
        is_exact = np.abs(np.frexp(lead)[0]) == 0.5  # dividing by a power of two rounds nothing
        fixes = Fixes(
            columns[:, 0],
            anchors,
            EPS * np.where(is_exact, 0.0, np.abs(anchors)).sum(2),
            q.constant[row] / gain,
            weight[row] * np.where(is_range[row], gain, gain**2),
            distance[row] / np.sqrt(gain),
            is_range[row],
        )
        is_round = (gains == gain[..., None]).all((1, 2))
        has_every_axis = (np.diff(columns) > 0).all((1, 2))
        yield fixes.take(is_round & has_every_axis)


def _could_be_fixes(parts: Components, dimensions: Array, is_fit: Array, is_range: Array) -> Array:
    """Which parts have only fitted rows, each of as many squares of one variable as they have."""
    problem = parts.problem
    q = problem.quadratics
    is_plain = is_fit & q.is_convex & (q.data_errors == 0) & (np.diff(q.linear.indptr) == 0)
    is_plain &= np.bincount(q.row, minlength=q.m) == dimensions[parts.of_row]
    is_plain &= ~is_range | (q.constant >= 0)
    is_plain[q.row[np.diff(q.forms.indptr)[q.left] != 1]] = False
    could = np.ones(parts.count, bool)
    could[parts.of_row[1:][~is_plain[1:]]] = False
    could[parts.of_variable[problem.integer | problem.is_derived]] = False
    could[parts.of_variable[q.linear.indices[: q.linear.indptr[1]]]] = False
    could[parts.of_form[q.left[q.row == 0]]] = False
    return could
