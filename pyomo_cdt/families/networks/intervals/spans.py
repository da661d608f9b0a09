"""Models that ask each of many distances to lie within an interval, however that is written.

Suppose that every term and square of the objective is at its least. What is left of the model is
then linear in the squared distances and the other variables, but for roots. Passing bounds through
it shows the interval of each distance, be that a constraint, a bounded target, a slack or a hinge.
The intervals only guide the search: no bound rests on them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.outer import UNCONSTRAINED, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, add_up, csr, row_of_entries, selection
from pyomo_cdt.numerics.intervals import IntervalSums, narrow, scaled
from pyomo_cdt.structures.distances import Geometry, find_geometry
from pyomo_cdt.structures.pins import Release, release

SWEEPS = 6  # a sweep passes a bound through one equation, and a hinge on a root has four


class _AtRest:
    """Linear equations in x, then each row's squared distance, then each row's value."""

    def __init__(self, problem: Problem, rows: Array, signs: Array) -> None:
        q, n, m = problem.quadratics, problem.n, problem.m
        self.squares, values = n + rows, n + m + np.arange(m)
        self.lower = np.concatenate([problem.lower, np.zeros(m), np.full(m, -np.inf)])
        self.upper = np.append(problem.upper, np.full(2 * m, np.inf))
        limits, costs = problem.constraints, q.linear[0].toarray().ravel()
        self.lower[values[limits.rows]], self.upper[values[limits.rows]] = limits.low, limits.high
        for term in problem.terms:
            self.lower[values[term.rows]] = self.upper[values[term.rows]] = term.minimiser()
        costly = np.flatnonzero(costs)
        cheapest = np.where(costs > 0, problem.lower, problem.upper)[costly]
        self.lower[costly] = self.upper[costly] = cheapest
        self.exists = bool((self.lower < np.inf).all() and (self.upper > -np.inf).all())
        for link in problem.links:
            self.lower[link.variables] = self.lower[link.variables].clip(0)
        self._roots = [(k.variables, values[k.rows]) for k in problem.links if k.function != "abs"]
        used, own = np.union1d(np.flatnonzero(q.is_linear[1:]) + 1, rows), q.left[q.row == 0]
        table = sp.hstack([q.linear, csr(signs, rows, rows, (m, m)), -sp.identity(m)], format="csr")
        forms = q.forms[own] @ selection(np.arange(n), n + 2 * m)
        self._matrix = sp.vstack([table[used], forms], format="csr")
        self._matrix.eliminate_zeros()
        self._constant = np.append(q.constant[used], q.offsets[own])

    def tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        lower, upper, zero = lower.copy(), upper.copy(), 0 * self._constant
        row, column, a = row_of_entries(self._matrix), self._matrix.indices, self._matrix.data
        for _ in range(SWEEPS):
            sums = IntervalSums(row, scaled(a, (lower[column], upper[column])), self._constant, 0.0)
            narrow((lower, upper), column, scaled(1 / a, sums.parts_within((zero, zero))))
            for roots, squares in self._roots:
                for bound, tighter in (lower, np.maximum), (upper, np.minimum):
                    bound[roots] = tighter(bound[roots], np.sqrt(bound[squares].clip(0)))
                    bound[squares] = tighter(bound[squares], bound[roots] ** 2)
            lower = np.minimum(lower, upper)  # rounding may have crossed the two bounds
        return lower, upper

    def groups(self, coordinates: Array) -> Array:
        """A label for each unknown, the same where equations tie them other than by coordinates."""
        size, entries = len(self.lower), self._matrix.tocoo()
        kept = ~np.isin(entries.col, coordinates)
        ties = (entries.col[kept], size + entries.row[kept]), *self._roots
        first, second = map(np.concatenate, zip(*ties))
        order = size + len(self._constant)
        joins = csr(np.ones(len(first)), first, second, (order, order))
        return connected_components(joins, directed=False)[1][:size]


@dataclass(frozen=True, eq=False)
class Spans:
    """x is a point of the problem, and y holds the coordinates of ``geometry``, none fixed."""

    problem: Problem
    coordinates: Array  # their variables in x
    released: Release
    geometry: Geometry  # one row for each pair of points; ``lengths`` are typical ones
    low: Array
    high: Array
    _at_rest: _AtRest

    def positions(self, x: Array) -> Array:
        return self.released.extend(x[self.coordinates])

    def point(self, y: Array) -> Array:
        """x with these coordinates, and the targets and slacks that suit them."""
        at_rest, own = self._at_rest, self.released.restrict(y)
        lower, upper = at_rest.tightened(at_rest.lower, at_rest.upper)
        squares, places = self.released.original.quadratics(own)[1:], at_rest.squares
        lower[places] = upper[places] = squares.clip(lower[places], upper[places])
        x = np.clip(0.0, *at_rest.tightened(lower, upper))[: self.problem.n]
        x[self.coordinates] = own
        return self.problem.complete(self.problem.project(x))


def distance_rows(problem: Problem) -> tuple[Array, Array, Array, Problem]:
    """Rows that hold a sum of squares, its signs and variables, and a problem of those alone."""
    q = problem.quadratics
    is_square = (q.left == q.right) & (q.absolute.forms @ (1.0 * problem.is_derived) == 0)[q.left]
    balance = add_up(q.row, np.sign(q.weight) * is_square, q.m)
    counts = np.bincount(q.row, minlength=q.m)
    rows = 1 + np.flatnonzero(((np.abs(balance) == counts) & (counts > 0))[1:])
    signs, count = np.sign(balance[rows]), len(rows) + 1
    squares = q.take(rows).times(signs)
    affine = {"linear": sp.csr_matrix((count, q.n)), "constant": np.zeros(count), "data_error": 0.0}
    squares = replace(squares, row=squares.row + 1, **affine)
    coordinates, terms = np.flatnonzero(squares.in_products), np.arange(1, count)
    alone = replace(problem, quadratics=squares, constraints=UNCONSTRAINED, links=())
    alone = replace(alone, terms=(Square(terms, np.ones(len(rows))),))
    return rows, signs, coordinates, alone.keep_variables(coordinates, np.zeros(q.n))


def find_spans(problem: Problem) -> Spans | None:
    q = problem.quadratics
    are_plain = all(
        link.function == "abs" or (link.function, link.exponent) == ("power", 0.5)
        for link in problem.links
    )
    if not (are_plain and q.is_convex[0]) or q.is_linear[1:].all() or problem.integer.any():
        return None
    rows, signs, coordinates, alone = distance_rows(problem)
    if not len(rows) or q.incidence()[0, coordinates].count_nonzero():
        return None
    at_rest = _AtRest(problem, rows, signs)
    if not at_rest.exists or (released := release(alone)) is None:
        return None
    if (geometry := find_geometry(released.problem)) is None or geometry.dimension < 2:
        return None
    ends, anchors = geometry.network
    pairs, first, pair = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    kept, pair = released.rows[1:] - 1, pair.ravel()
    groups = at_rest.groups(coordinates)
    group, others = groups[at_rest.squares[kept]], np.flatnonzero(~problem.is_derived)
    if not np.isin(groups[np.setdiff1d(others, coordinates)], group).all():
        return None  # the distances are only a piece of the model
    if len(np.unique(group.astype(np.int64) * len(pairs) + pair)) > len(np.unique(group)):
        return None  # a radius or an offset is shared, so the intervals move together
    # What fixed coordinates add to a square is missing from ``alone``, or was moved to a constant.
    constant = released.problem.quadratics.constant[1:]
    least, most = (
        np.sqrt(((bound[at_rest.squares[kept]] - constant) / geometry.gain).clip(0))
        for bound in at_rest.tightened(at_rest.lower, at_rest.upper)
    )
    low, high = np.zeros(len(pairs)), np.full(len(pairs), np.inf)
    np.maximum.at(low, pair, least)
    np.minimum.at(high, pair, most)
    low, high = np.minimum(low, high), np.maximum(low, high)
    near, size = pairs[np.isfinite(high)], geometry.points + len(anchors)
    graph = csr(np.ones(len(near)), near[:, 0], near[:, 1], (size, size))
    if not high.all() or connected_components(graph, directed=False)[0] > 1:
        return None
    lengths = np.where(np.isfinite(high), (low + high) / 2, low)
    arms = geometry.incidence[first], geometry.offsets[first]
    geometry = Geometry(geometry.index, *arms, np.ones(len(pairs)), lengths)
    return Spans(problem, coordinates, released, geometry, low, high, at_rest)
