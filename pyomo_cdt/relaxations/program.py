"""The semidefinite program of a box and its cuts: rows in a solver's order and scale."""

from __future__ import annotations

from math import isqrt
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.nodes.cuts import NO_PRODUCTS
from pyomo_cdt.certify.nodes.lifted import BoxChecker, LiftedBox
from pyomo_cdt.methods.smooth import ScaledTerms, term_rows
from pyomo_cdt.numerics.arrays import Array, Sparse, dense, finite, largest, scale_rows
from pyomo_cdt.numerics.interior import Iterate, Program, solve_interior
from pyomo_cdt.numerics.products import ProductBasis, solve_with_products
from pyomo_cdt.numerics.rows import DenseRows
from pyomo_cdt.numerics.splitting import (
    STEPS_BETWEEN_CHECKS,
    SparseRows,
    SplittingState,
    solve_splitting,
)
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import Clock

CONSTANT = 1e-11  # a row that varies less than this on the box, relative to its size, is left out
VIOLATED = 1e-9  # unless it lies this far outside its limits, which makes the box empty
ROOMY = 1e-3  # a row is scaled by no less than this share of its distance from its limit
CURVATURE_WEIGHT = 0.1  # beside the slope, in the size of a term: a box is about a third as wide
ACCURACY = 1e-9  # of the interior-point method, on a normalised program
RAY, DIVERGING = 1e3, 1e7  # scaled multipliers so large may show, and likely do, an empty box


class Solution(NamedTuple):
    bound: CheckedBound
    moments: Array  # of (1, w)
    multipliers: Array  # of the problem's rows
    prices: Array  # of the variables' own cuts, then of the others
    products: Array = NO_PRODUCTS  # the prices of all products of usable factors, if they are in
    sigma: float = 1.0


class BoxProgram:
    def __init__(self, node: LiftedBox, cuts: Array, basis: ProductBasis | None = None) -> None:
        """With a basis for them, all products of factors are rows too. That is for ``iterate``."""
        self.node, self._basis = node, basis
        self.checker = checker = BoxChecker(node, cuts, is_extended=basis is not None)
        problem, size, rows, equal = node.problem, node.frame.size, node.rows, checker.is_equal
        limits, terms = problem.constraints, term_rows(problem)
        corner = np.append(rows[:, 0], dense(checker.cuts[:, 0]))
        squares = np.append((rows[:, 1:] ** 2).sum(1), checker.cuts[:, 1:].power(2).sum(1))
        norms, sizes = np.sqrt(squares), np.append(node.sizes, checker.cut_sizes)
        index = np.append(limits.rows, problem.m + np.arange(len(equal)))
        low = np.append(limits.low, np.zeros(len(equal)))
        high = np.append(limits.high, np.where(equal, 0, np.inf))
        data_errors = np.append(problem.quadratics.data_errors[limits.rows], np.zeros(len(equal)))
        low, high = np.where(low == high, [low, high], [low - data_errors, high + data_errors])
        beyond = np.maximum(low - corner[index], corner[index] - high) - data_errors
        matters = (norms > CONSTANT * sizes)[index] | (beyond > VIOLATED * sizes[index])
        if basis is not None:  # the products include each variable's own
            matters[len(limits.rows) :][: len(node.own)] &= node.two_valued
        both = matters & (low == high)
        tops, bottoms = (matters & ~both & np.isfinite(end) for end in (high, low))
        self._index = np.concatenate([index[both], index[tops], index[bottoms], terms])
        ends = np.concatenate([high[both], high[tops], low[bottoms], corner[terms]])
        self._counts = 1 + int(both.sum()), int(tops.sum() + bottoms.sum())
        room = ends - corner[self._index]
        scale = np.maximum(norms[self._index], ROOMY * np.abs(room))
        scale[scale == 0] = 1
        self._factors = 1 / scale
        self._factors[int(both.sum() + tops.sum()) : len(ends) - len(terms)] *= -1
        self._limits = np.append(1.0, room * self._factors)
        self._terms, self._unit = None, norms[0] or 1.0
        if len(terms):
            spans = node.box.rows[0][terms], node.box.rows[1][terms]
            mean = (corner[terms] + rows[terms, size + 1 :: size + 1].sum(1) / 3).clip(*spans)
            self._terms = ScaledTerms(problem, corner[terms], scale[-len(terms) :], mean)
            slope, curvature = self._terms.derivatives(self._terms.start)
            typical = float(np.median(finite(np.abs(slope) + CURVATURE_WEIGHT * curvature)))
            self._unit = self._terms.unit = max(norms[0], typical) or 1.0
        self._cost = np.append(0, rows[0, 1:]).reshape(size, size) / self._unit

    def solve(self, target: float, clock: Clock, tilt: float = 0.0) -> Solution:
        """By the interior-point method. A tilt rewards spread in the unbounded coordinates."""
        frame, size = self.node.frame, self.node.frame.size
        curved = self.node.problem.quadratics.in_products[frame.variables]
        loose = np.where(frame.is_bounded, 0.0, np.where(curved, -tilt, ACCURACY))
        rows = np.vstack([self.node.rows, dense(self.checker.cuts)])[self._index]
        rows = np.vstack([np.eye(1, size**2), rows * self._factors[:, None]])
        rows[1:, 0] = 0
        cost, matrices = self._cost + np.diag(np.append(0, loose)), rows.reshape(-1, size, size)
        program = Program(cost, DenseRows(matrices), self._limits, *self._counts, self._terms)

        def is_enough(point: Iterate) -> bool:
            clock.work += costs.interior_step(len(self._limits), size)
            return self._reaches(point.multipliers, target)

        point = solve_interior(program, ACCURACY, is_enough)
        return self._solution(point.multipliers, point.primal)

    def iterate(self, start: Solution, steps: int, target: float, clock: Clock) -> Solution:
        """By the first-order method, from a solution whose prices match the cuts."""
        basis = self._basis
        rows, equalities, size = self._sparse_rows(), self._counts[0], self.node.frame.size
        s = np.append(start.multipliers, start.prices)[self._index] / self._factors / self._unit
        s[equalities - 1 :] = s[equalities - 1 :].clip(0)
        moments, products = start.moments, -start.products.ravel() / self._unit
        value = np.vdot(self._cost, moments)
        if basis is not None:
            forms, extension = self.node.factors.forms, self.node.factors.extension
            value -= products @ (forms @ moments @ forms.T).ravel()
            moments = extension @ moments @ extension.T
        s = np.concatenate([[-value - s @ (rows[1:] @ moments.ravel())], s, products])
        split, limits = SplittingState(start.moments, s, start.sigma), self._limits

        def is_enough(s: Array) -> bool:
            clock.work += STEPS_BETWEEN_CHECKS * costs.splitting_step(
                size, len(start.products), rows.nnz
            )
            return self._reaches(s, target)

        if basis is None:
            split = solve_splitting(
                self._cost, SparseRows(rows), limits, equalities, split, steps, is_enough
            )
        else:
            split = solve_with_products(
                self._cost, rows, limits, equalities, basis, split, steps, is_enough
            )
        return self._solution(split.multipliers, split.primal)._replace(sigma=split.sigma)

    def _sparse_rows(self) -> Sparse:
        own, cuts = sp.csr_matrix(self.node.rows), self.checker.cuts
        i, j = np.divmod(own.indices, self.node.frame.size)
        places = i * isqrt(cuts.shape[1]) + j
        own = sp.csr_matrix((own.data, places, own.indptr), (own.shape[0], cuts.shape[1]))
        rows = sp.vstack([own, cuts], format="csr")
        rows = scale_rows(self._factors, rows[self._index])
        rows.data[rows.indices == 0] = 0
        rows.eliminate_zeros()
        return sp.vstack([sp.eye(1, rows.shape[1]), rows], format="csr")

    def _unpacked(self, s: Array) -> tuple[Array, Array, Array]:
        m, count = self.node.problem.m, len(self.checker.is_equal)
        s, products = s[: len(self._limits)], -self._unit * s[len(self._limits) :]
        products = products.reshape(2 * (isqrt(len(products)),))
        total = np.bincount(self._index, self._unit * self._factors * s[1:], m + count)
        return np.append(1.0, total[1:m]), total[m:].astype(float), products

    def _reaches(self, s: Array, target: float) -> bool:
        """Whether these multipliers close the box; a quick estimate decides whether to check."""
        corner, multipliers = self.node.rows[:, 0], self._unpacked(s)
        estimate = corner[0] - self._unit * (s[: len(self._limits)] @ self._limits)
        for term in self.node.problem.terms:
            own = term.clip(multipliers[0][term.rows])
            estimate += own @ corner[term.rows] - term.conjugate(own).sum()
        is_likely = estimate >= target or largest(s) > DIVERGING
        return is_likely and self._bound(*multipliers).value >= target

    def _solution(self, s: Array, moments: Array) -> Solution:
        multipliers, prices, products = self._unpacked(s)
        moments = moments / moments[0, 0] if moments[0, 0] > 0 else np.eye(len(moments))
        bound = self._bound(multipliers, prices, products)
        return Solution(bound, moments, multipliers, prices, products)

    def _bound(self, multipliers: Array, prices: Array, products: Array) -> CheckedBound:
        bound = self.checker.bound(multipliers, prices, products)
        # Beside all products the multipliers of an empty box grow slowly, so they are always tried.
        if products.size or largest(np.append(multipliers, prices)) > RAY * self._unit:
            return max(bound, self.checker.emptiness(multipliers, prices, products))
        return bound
