"""The linear relaxation on a box: McCormick's envelopes for products, tangents for outer terms.

It is weaker than the semidefinite one, but exact for linear problems, cheap for large ones, and
usable while variables are still unbounded. Its variables are x, one for each distinct product, and
one for each term.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, csr, finite, scale_rows, selection
from pyomo_cdt.numerics.linear import LinearProgram
from pyomo_cdt.proof.intervals import OUTWARDS, Box, product_spans
from pyomo_cdt.runtime.context import Context

STEEPEST = 1e7  # a row with larger coefficients would only upset the LP solver
TANGENTS = np.array([0.0, 0.25, 0.5, 0.75, 1.0])


class Envelopes:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        q, forms = problem.quadratics, max(1, len(problem.quadratics.offsets))
        keys = np.minimum(q.left, q.right) * forms + np.maximum(q.left, q.right)
        pairs, which = np.unique(keys, return_inverse=True)
        self._left, self._right = np.divmod(pairs, forms)
        self._term_count = sum(len(term.rows) for term in problem.terms)
        self._width = width = q.n + len(pairs) + self._term_count
        self._rows = q.widen(width).linear + csr(q.weight, q.row, q.n + which, (q.m, width))
        self._forms = q.widen(width).forms
        self._products = selection(q.n + np.arange(len(pairs)), width)
        self._cost = self._rows[0].toarray().ravel()
        self._cost[width - self._term_count :] = 1

    def _program(self, box: Box, hint: Array, cutoff: float) -> LinearProgram:
        q, limits = self.problem.quadratics, self.problem.constraints
        low, high = self.problem.limits() - q.constant[limits.rows]
        blocks = [(self._rows[limits.rows], low, high)]
        if cutoff < np.inf:
            blocks.append(_at_most(sp.csr_matrix(self._cost), np.array([cutoff - q.constant[0]])))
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
        return LinearProgram(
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

    def bound(self, box: Box, hint: Array, context: Context) -> tuple[float, Array | None, Array]:
        """A checked bound, the relaxation's point, and how far off it is in each variable."""
        q = self.problem.quadratics
        bound, point = self._solve(self._program(box, hint, np.inf), self._cost, context)
        bound += q.constant[0] - OUTWARDS * abs(q.constant[0])
        if point is None:
            return bound, None, np.zeros(q.n)
        x = point[: q.n]
        u = q.forms @ x + q.offsets
        errors = np.abs(self._products @ point - u[self._left] * u[self._right])
        sizes = q.absolute.forms
        return bound, x, (sizes[self._left] + sizes[self._right]).T @ errors

    def tighten(
        self, box: Box, hint: Array, cutoff: float, variables: Array, context: Context
    ) -> tuple[Array, Array]:
        """Minimise and maximise each of these variables over the relaxation."""
        program = self._program(box, hint, cutoff)
        reached = np.zeros((2, self._width), bool)
        for j in variables:
            for side, sign, ends in ((0, 1.0, program.lower), (1, -1.0, program.upper)):
                if not (reached[side, j] or context.clock.expired):
                    bound, point = self._solve(
                        program, sign * (np.arange(self._width) == j), context
                    )
                    if bound == np.inf:
                        return np.ones(len(box.lower)), np.zeros(len(box.lower))  # an empty box
                    ends[j] = sign * max(sign * ends[j], bound)
                    if point is not None:
                        reached |= np.abs(np.array([program.lower, program.upper]) - point) < 1e-7
        return program.lower[: len(box.lower)], program.upper[: len(box.lower)]

    @staticmethod
    def _solve(program: LinearProgram, cost: Array, context: Context) -> tuple[float, Array | None]:
        context.clock.work += 3e-3 + 3e-6 * program.matrix.nnz
        return program.minimise(cost, context.clock.remaining)


def _at_most(rows: sp.csr_matrix, limits: Array) -> tuple[sp.csr_matrix, Array, Array]:
    limits = np.where(np.isnan(limits), np.inf, limits + OUTWARDS * np.abs(finite(limits)))
    return rows, np.full(len(limits), -np.inf), limits
