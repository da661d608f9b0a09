"""The linear relaxation on a box: McCormick's envelopes for products, tangents for outer terms.

Its variables are x, one for each distinct product, and one for each term.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import Interval
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound, Narrowing, certified, narrowed, priced
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.numerics.arrays import Array, csr, finite, largest, scale_rows, selection
from pyomo_cdt.numerics.intervals import product_spans
from pyomo_cdt.numerics.linear import Polytope
from pyomo_cdt.numerics.rounding import OUTWARDS, ROUNDING

STEEPEST = 1e7  # a row with larger coefficients would only upset the LP solver
TANGENTS = np.array([0.0, 0.25, 0.5, 0.75, 1.0])  # places along the span of a term's argument


class Envelopes:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        q, forms = problem.quadratics, max(1, len(problem.quadratics.offsets))
        keys = np.minimum(q.left, q.right).astype(np.int64) * forms + np.maximum(q.left, q.right)
        pairs, which = np.unique(keys, return_inverse=True)
        self._left, self._right = self.pairs = np.divmod(pairs, forms)
        self._term_count = sum(len(term.rows) for term in problem.terms)
        self._width = width = q.n + len(pairs) + self._term_count
        self._rows = q.widen(width).linear + csr(q.weight, q.row, q.n + which, (q.m, width))
        self._forms = q.widen(width).forms
        self._products = selection(q.n + np.arange(len(pairs)), width)
        self.cost = self._rows[0].toarray().ravel()
        self.cost[width - self._term_count :] = 1

    def polytope(self, box: Box, hint: Array, cutoff: float, tolerant: bool) -> Polytope:
        """It holds the box's feasible points that beat the cutoff. The constraints come first."""
        q, limits = self.problem.quadratics, self.problem.constraints
        low, high = self.problem.limits(tolerant) - q.constant[limits.rows]
        blocks = [(self._rows[limits.rows], low, high)]
        if cutoff < np.inf:
            blocks.append(_at_most(sp.csr_matrix(self.cost), np.array([cutoff - q.constant[0]])))
        low, high = box.forms
        for a, b, sign in [(low, low, -1), (high, high, -1), (low, high, 1), (high, low, 1)]:
            blocks.append(self._planes(a[self._left], b[self._right], sign))
        square = np.where(self._left == self._right, 1.0, np.inf)
        for point in ((low + high) / 2, q.forms @ hint + q.offsets):
            blocks.append(self._planes(square * point[self._left], point[self._left], -1))
        first, at_hint = self._width - self._term_count, q(hint)
        for term in self.problem.terms:
            near = at_hint[term.rows]
            ends = [np.where(np.isfinite(e[term.rows]), e[term.rows], near) for e in box.rows]
            for u in [near, *(ends[0] + t * (ends[1] - ends[0]) for t in TANGENTS)]:
                s = term.clip(term.slope(u).clip(-STEEPEST, STEEPEST))
                rows = scale_rows(s, self._rows[term.rows])
                rows -= selection(first + np.arange(len(s)), self._width)
                blocks.append(_at_most(rows, term.conjugate(s) - s * q.constant[term.rows]))
            first += len(term.rows)
        products = product_spans(box.forms, self._left, self._right)
        floors = [np.full(len(term.rows), term.floor) for term in self.problem.terms]
        matrices, lows, highs = zip(*blocks)
        return Polytope(
            sp.vstack(matrices, format="csr"),
            np.concatenate(lows),
            np.concatenate(highs),
            np.concatenate([box.lower, products[0], *floors]),
            np.concatenate([box.upper, products[1], np.full(self._term_count, np.inf)]),
        )

    def _planes(self, a: Array, b: Array, sign: int) -> tuple[sp.csr_matrix, Array, Array]:
        """``sign * (u_left - a)(u_right - b) <= 0``, wherever a and b are moderate."""
        kept = np.flatnonzero((np.abs(a) < STEEPEST) & (np.abs(b) < STEEPEST))
        a, b, left, right = a[kept], b[kept], self._left[kept], self._right[kept]
        rows = self._products[kept] - scale_rows(b, self._forms[left])
        rows -= scale_rows(a, self._forms[right])
        offsets = self.problem.quadratics.offsets
        parts = np.array([b * offsets[left], a * offsets[right], -a * b])
        return _at_most(sign * rows, sign * parts.sum(0) + OUTWARDS * np.abs(parts).sum(0))


class LinearChecker:
    """Checks multipliers for the polytope of one box, or a ray that shows it to be empty."""

    def __init__(
        self, envelopes: Envelopes, box: Box, hint: Array, cutoff: float, tolerant: bool = False
    ) -> None:
        self._envelopes, self._box, self._cutoff = envelopes, box[:2], cutoff
        self._problem, self._is_tolerant = envelopes.problem, tolerant
        self.polytope = envelopes.polytope(box, hint, cutoff, tolerant)

    def bound(self, s: Array, is_ray: bool) -> CheckedBound:
        constant = self._problem.quadratics.constant[0]
        value = self._least(self._envelopes.cost, s, is_ray) + constant - OUTWARDS * abs(constant)
        return certified(min(value, self._cutoff), self._problem, *self._box)

    def move_end(self, j: int, sign: float, s: Array, is_ray: bool) -> float:
        """Narrow the polytope by multipliers for the least ``sign * x_j``, and return it."""
        ends = self.polytope.lower if sign > 0 else self.polytope.upper
        value = self._least(sign * (np.arange(len(ends)) == j), s, is_ray)
        ends[j] = sign * max(sign * ends[j], value)
        if value == np.inf:
            self.polytope.lower[j], self.polytope.upper[j] = np.inf, -np.inf
        return value

    @property
    def narrowing(self) -> Narrowing:
        n = self._problem.n
        inner = self.polytope.lower[:n].copy(), self.polytope.upper[:n].copy()
        return narrowed(self._problem, self._box, inner, self._cutoff)

    def _least(self, cost: Array, s: Array, is_ray: bool) -> float:
        if not is_ray:
            return least(self.polytope, cost, s)
        tolerances = self._problem.constraints.weight * (not self._is_tolerant)
        is_empty = least(self.polytope, 0 * cost, s) > np.abs(s[: len(tolerances)]) @ tolerances
        return np.inf if is_empty else -np.inf


def least(polytope: Polytope, cost: Array, s: Array) -> float:
    """A bound on ``cost'x``: its Lagrangian's minimum over the box."""
    matrix, low, high, lower, upper = polytope
    rows = Interval(1 + np.arange(len(s)), 0 * s, low, high)
    s, constant = priced(
        [rows], np.append(1.0, s * (np.abs(s) >= ROUNDING * largest(s))), 0.0, OUTWARDS
    )
    reduced, size = cost + matrix.T @ s[1:], np.abs(cost) + abs(matrix).T @ np.abs(s[1:])
    corner = np.where(reduced > 0, lower, upper)
    if not (np.isfinite(corner) | (np.abs(reduced) <= OUTWARDS * size)).all():
        return -np.inf
    return float(reduced @ finite(corner) + constant - OUTWARDS * (size @ np.abs(finite(corner))))


def _at_most(rows: sp.csr_matrix, limits: Array) -> tuple[sp.csr_matrix, Array, Array]:
    limits = np.where(np.isnan(limits), np.inf, limits + OUTWARDS * np.abs(finite(limits)))
    return rows, np.full(len(limits), -np.inf), limits
