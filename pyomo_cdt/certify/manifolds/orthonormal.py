"""A quadratic over blocks of orthonormal vectors, with the equations that tighten its dual.

A binary is a vector of one entry, a unit vector or quaternion a block of one vector, and a rotation
a block of two or three.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.outer import Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.certify.bound import CheckedBound, certified
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.manifolds.directions import Directions
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, selection
from pyomo_cdt.numerics.rounding import EXTENDED, ROUNDING, allowance
from pyomo_cdt.numerics.separators import factoriser
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric
from pyomo_cdt.structures.equation_blocks import find_shapes
from pyomo_cdt.structures.implied_vectors import implied_vectors


@dataclass(frozen=True)
class Blocks:
    """Blocks of one size. In each, ``(x[index] - centre) / radius`` has orthonormal rows."""

    index: Array  # by block, vector and entry
    hand: Array  # each block's determinant, or 0 if it may have either sign


class OrthonormalBlocks:
    """``problem`` has the minimum of the original or a lower one.

    Its variables are the ``columns`` of the original's and its ``directions``. Its first
    constraints are the inner products within each block, in the order of ``groups``.
    """

    def __init__(self, directions: Directions, groups: list[Blocks], centre: Array, level: Array):
        self.original, self.directions = directions.original, directions
        original = directions.problem
        self._bare = original.keep_rows(
            np.flatnonzero(original.is_curved | (np.arange(original.m) == 0))
        )
        is_free = (level == 0) & ~original.is_derived
        self.floating = _floating(self._bare.quadratics, is_free)
        kinds, first = np.unique(self.floating, return_index=True)
        held = first[kinds >= 0]
        self.is_floating = bool(len(held))
        self.columns = np.setdiff1d(np.flatnonzero(~original.is_derived), held)
        place = np.full(original.n, -1)
        place[self.columns] = np.arange(len(self.columns))
        labels = _labels(self._bare.quadratics, np.ones(original.n, bool))
        self.groups = [Blocks(place[_turned(g.index, labels)], g.hand) for g in groups]
        self.centre, self._level = centre[self.columns], level[self.columns]
        self.is_free = is_free[self.columns]
        self.radius = np.where(self.is_free, 1.0, np.sqrt(self._level))

    @classmethod
    def find(cls, original: Problem) -> OrthonormalBlocks | None:
        limits = original.constraints
        if original.links or (limits.low != limits.high).any():
            return None
        problem = (directions := Directions(original)).problem
        q, centre, level = problem.quadratics, np.zeros(problem.n), np.zeros(problem.n)
        if not all(type(t) is Square and q.is_linear[t.rows].all() for t in problem.terms):
            return None
        if (shapes := find_shapes(problem)) is None:
            return None
        found: dict[tuple[int, ...], list[tuple[Array, Array]]] = {}
        for variables, terms, definitions in shapes:
            frame = implied_vectors(terms, definitions, variables.shape[1] - len(definitions))
            if frame is None or problem.integer[variables].any():
                return None
            index = variables[:, np.array(frame.vectors)]
            centre[index], level[index] = frame.centre, frame.level
            found.setdefault(index.shape[1:], []).append((index, np.full(len(index), frame.hand)))
        if len(whole := np.flatnonzero(problem.integer)):
            lower = problem.lower[whole]
            if (problem.upper[whole] != lower + 1).any() or (lower % 1 != 0).any():
                return None
            centre[whole], level[whole] = lower + 0.5, 0.25
            found.setdefault((1, 1), []).append((whole[:, None, None], 0 * whole))
        rows = np.append(0, np.flatnonzero(problem.is_curved))
        if not found or problem.is_derived[q.take(rows).incidence().indices].any():
            return None
        groups = [Blocks(*map(np.concatenate, zip(*parts))) for parts in found.values()]
        return cls(directions, groups, centre, level)

    @cached_property
    def problem(self) -> Problem:
        n = self._bare.n
        free = np.full(n, np.inf)
        problem = replace(self._bare, lower=-free, upper=free, integer=np.zeros(n, bool))
        problem = problem.keep_variables(self.columns, np.zeros(n))
        for group in self.groups:
            problem = self._with_products(problem, group.index)
        return problem

    @cached_property
    def complete(self) -> Problem:
        """With the columns of each square block orthonormal too, and its cross products."""
        problem = self.problem
        for group in self.groups:
            _, count, length = group.index.shape
            if count == length > 1:
                problem = self._with_products(problem, group.index.swapaxes(1, 2))
                if len(index := group.index[group.hand != 0]):
                    rows = _cofactors(index, group.hand[group.hand != 0], problem.n)
                    problem = problem.with_rows(rows, np.zeros(rows.m), np.zeros(rows.m))
        return problem

    def back(self, bound: CheckedBound) -> CheckedBound:
        """A bound on the original from one on ``problem`` or on ``complete``."""
        is_plain = bound.identity in (None, self.problem.identity)
        value = bound.on(self.problem if is_plain else self.complete)
        return self.directions.back(certified(value, self.directions.problem))

    def _with_products(self, problem: Problem, index: Array) -> Problem:
        i, j = np.array(list(combinations_with_replacement(range(index.shape[1]), 2))).T
        used, ends = np.unique(np.stack([index[:, i], index[:, j]]), return_inverse=True)
        left, right = ends.reshape(2, -1)
        level, count = np.repeat(self._level[index[:, 0, 0]], len(i)), len(index) * len(i)
        distance = np.repeat(np.abs(self.centre[index[:, 0]]).sum(1), len(i))
        rows = Quadratics(
            selection(used, problem.n),
            -self.centre[used],
            np.repeat(np.arange(count), index.shape[2]),
            left,
            right,
            np.ones(len(left)),
            sp.csr_matrix((count, problem.n)),
            np.zeros(count),
            ROUNDING * (level + distance * np.sqrt(level)),
        )
        value = level * np.tile(i == j, len(index))
        return problem.with_rows(rows, value, value)


class ManifoldChecker(DualChecker):
    """Judges a factorisation's cost and rounding by the graph, as suits a map of poses."""

    @cached_property
    def _factorise(self) -> Factoriser | None:
        derivatives = self._derivatives
        return Factoriser() if derivatives.is_dense else factoriser(self._pattern)

    @cached_property
    def _pattern(self) -> Sparse:
        return self._derivatives.pattern()

    @cached_property
    def _allowances(self) -> Array | float:
        """By the length of each variable's own sums, which in a long path is far below its order.

        That matters since the softest modes move far positions by thousands of steps, and the
        margin on each position's diagonal is charged the square of that move.
        """
        derivatives, q, factorise = self._derivatives, self.problem.quadratics, self._factorise
        if (
            derivatives.is_dense
            or derivatives.long_forms.any()
            or type(factorise) is not Factoriser
        ):
            return self._allowance
        factorise(Symmetric(self._pattern), 1.0 + self._pattern.getnnz(1))
        if factorise.row_lengths is None:
            return self._allowance
        uses = np.bincount(np.append(q.left, q.right), minlength=len(q.offsets))
        summands = q.absolute.forms.sign().T @ (uses + q.forms.getnnz(1)) + q.linear.getnnz(0)
        return np.minimum(allowance(summands + factorise.row_lengths), self._allowance)

    def _gradient(self, x: Array, s: Array) -> tuple[Array, Array]:
        """Differences of far positions lose digits, so they are taken in extended precision."""
        q, derivatives = self.problem.quadratics, self._derivatives
        u = (q.forms.astype(np.longdouble) @ x.astype(np.longdouble) + q.offsets).astype(float)
        reach = EXTENDED * (q.absolute.forms @ np.abs(x) + q.absolute.offsets)
        sizes = derivatives.absolute.gradient_by_forms(np.abs(u) + reach, np.abs(s))
        return derivatives.gradient_by_forms(u, s), self._allowances * sizes


def _cofactors(index: Array, hand: Array, n: int) -> Quadratics:
    """Each entry of an orthogonal matrix is its cofactor times the determinant."""
    size, blocks = index.shape[1], len(index)
    i, a = np.array(list(product(range(size), repeat=2))).T
    rows, signs = np.arange(blocks * size**2), np.repeat(hand, size**2)

    def entries(down: int, across: int) -> Array:
        return index[:, (i + down) % size, (a + across) % size].ravel()

    linear = csr(-signs, rows, entries(0, 0), (len(rows), n))
    if size == 2:
        others = csr(np.tile((-1) ** (i + a), blocks), rows, entries(1, 1), linear.shape)
        return replace(Quadratics.affine(linear + others, np.zeros(len(rows))), data_error=ROUNDING)
    left, right = np.append(entries(1, 1), entries(1, 2)), np.append(entries(2, 2), entries(2, 1))
    products = np.tile(rows, 2), left, right, np.repeat([1.0, -1.0], len(rows))
    forms = selection(np.arange(n), n), np.zeros(n)
    return Quadratics(*forms, *products, linear, np.zeros(len(rows)), ROUNDING)


def _affine_parts(q: Quadratics) -> Sparse:
    parts = sp.vstack([q.forms, q.linear], format="csr")
    parts.eliminate_zeros()
    return parts


def _labels(q: Quadratics, among: Array) -> Array:
    """The same label for those of some variables that affine parts of the objective connect."""
    parts = _affine_parts(q)[:, among]
    graph = sp.bmat([[None, parts.T], [parts, None]], format="csr")
    return connected_components(graph, directed=False)[1][: among.sum()]


def _floating(q: Quadratics, is_free: Array) -> Array:
    """A label for each set of free variables that occur only in differences, and otherwise -1.

    Such a set can move as a whole at no cost, so one of its variables may be held at 0.
    """
    sets = np.full(q.n, -1)
    if is_free.any():
        parts, labels = _affine_parts(q)[:, is_free], _labels(q, is_free)
        is_difference = (np.diff(parts.indptr) == 2) & (parts @ np.ones(parts.shape[1]) == 0)
        is_tied = np.isin(labels, labels[parts[~is_difference].indices])
        sets[is_free] = np.where(is_tied, -1, labels)
    return sets


def _turned(index: Array, labels: Array) -> Array:
    """Of a square block's rows and columns, the vectors whose products the objective has too."""
    if index.shape[1] != index.shape[2]:
        return index
    own = labels[index]
    along, across = (own == own[:, :, :1]).sum((1, 2)), (own == own[:, :1]).sum((1, 2))
    return np.where((along > across)[:, None, None], index.swapaxes(1, 2), index)
