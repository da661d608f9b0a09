"""The semidefinite relaxation of one node, with its cuts, and the check of its multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.smooth import ScaledTerms, term_rows
from pyomo_cdt.numerics.arrays import Array, Sparse, dense, finite, largest, scale_rows
from pyomo_cdt.numerics.interior import Iterate, Program, solve_interior
from pyomo_cdt.numerics.rows import DenseRows
from pyomo_cdt.numerics.splitting import Split, solve_splitting
from pyomo_cdt.proof.bound import allowance, balanced
from pyomo_cdt.proof.boxed import BoxedQuadratic
from pyomo_cdt.proof.cuts import Factors, product_cuts
from pyomo_cdt.proof.frame import Frame
from pyomo_cdt.proof.intervals import Box, Lattice
from pyomo_cdt.runtime.context import Context

CONSTANT = 1e-11  # a row that varies less than this on the node, relative to its size, is left out
CUT_LEEWAY = 1e-5  # relative; more than a point within the feasibility tolerance violates a cut by
ACCURACY = 1e-9  # of the interior-point method, on a normalised program


class Lifted:
    """What all nodes share: each row as a matrix in ``(1, x)``, and the linear rows apart."""

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self.problem, self.lattice = problem, lattice
        q, limits = problem.quadratics, problem.constraints
        self.matrices = q.expanded().toarray().reshape(q.m, q.n + 1, q.n + 1)
        self.sizes = q.absolute.expanded()
        linear = q.is_linear[limits.rows]
        rows = np.column_stack([q.constant, q.linear.toarray()])[limits.rows]
        above, below = rows.copy(), -rows
        equal, (low, high) = limits.low == limits.high, problem.limits()
        above[:, 0] -= np.where(equal, limits.low, low)
        below[:, 0] += high
        self.equalities = above[linear & equal]
        self.blurs = q.blurs[limits.rows][linear & equal]  # of the equalities
        sides = np.vstack([above[linear & ~equal], below[linear & ~equal]])
        self.inequalities = sides[np.isfinite(sides[:, 0])]


class Solution(NamedTuple):
    """A solved relaxation. ``bound`` is checked; the rest is only advice."""

    bound: float
    moments: Array  # of (1, w)
    multipliers: Array  # of the problem's rows
    prices: Array  # of the variables' own rows, then of the cuts
    sigma: float = 1.0


class Relaxation:
    def __init__(self, lifted: Lifted, box: Box, hint: Array) -> None:
        self.problem = problem = lifted.problem
        self.box = box
        self.frame = frame = Frame(box.lower, box.upper, hint, lifted.equalities, lifted.blurs)
        self.factors = factors = Factors(
            frame, lifted.inequalities, ~problem.quadratics.in_products
        )
        self._rows = (frame.transform.T @ lifted.matrices @ frame.transform).reshape(problem.m, -1)
        self._sizes = lifted.sizes @ np.outer(frame.reach, frame.reach).ravel()
        # Each variable has one row of its own: the product of its bounds, or its only bound.
        n = problem.n
        low, high = factors.varies[:n], factors.varies[n : 2 * n]
        self.own = np.flatnonzero(low | high)
        each = np.arange(n)
        ends = np.where(low, each, factors.one), np.where(high, n + each, factors.one)
        self._own_cuts = product_cuts(ends[0][self.own], ends[1][self.own])
        step = lifted.lattice.step
        self._two_valued = ((step > 0) & (box.upper - box.lower < 1.5 * step))[self.own]

    def _pose(self, cuts: Array) -> _Posed:
        matrices, sizes = self.factors.matrices(np.vstack([self._own_cuts, cuts]))
        equal = np.append(self._two_valued, np.zeros(len(cuts), bool))
        return _Posed(self, self._rows, self._sizes, matrices, sizes, equal)

    def solve(self, cuts: Array, target: float, context: Context, tilt: float = 0.0) -> Solution:
        """By the interior-point method. A tilt rewards spread in the unbounded coordinates."""
        posed = self._posed = self._pose(cuts)
        size = self.frame.size
        curved = self.problem.quadratics.in_products[self.frame.variables]
        loose = np.where(self.frame.is_bounded, 0.0, np.where(curved, -tilt, ACCURACY))
        rows = DenseRows(posed.dense_rows().reshape(-1, size, size))
        counts = posed.equalities, posed.inequalities
        cost = posed.cost + np.diag(np.append(0, loose))
        program = Program(cost, rows, posed.limits, *counts, posed.terms)
        count = len(posed.limits)

        def is_enough(point: Iterate) -> bool:
            context.clock.work += 4e-4 + 1e-10 * count * size**2 * (count + 8 * size)
            return context.clock.expired or posed.reaches(point.multipliers, target)

        point = solve_interior(program, ACCURACY, is_enough)
        return posed.solution(point.multipliers, point.primal)

    def iterate(
        self, cuts: Array, start: Solution, steps: int, target: float, context: Context
    ) -> Solution:
        """By the first-order method, from a solution whose prices match the cuts."""
        posed = self._posed = self._pose(cuts)
        split = Split(start.moments, posed.packed(start), start.sigma)

        def is_enough(s: Array) -> bool:
            context.clock.work += 25 * (2e-4 + 1.5e-9 * self.frame.size**3)
            return context.clock.expired or posed.reaches(s, target)

        rows, limits = posed.sparse_rows(), posed.limits
        split = solve_splitting(posed.cost, rows, limits, posed.equalities, split, steps, is_enough)
        return posed.solution(split.multipliers, split.primal)._replace(sigma=split.sigma)

    def admits(self, cuts: Array, x: Array) -> bool:
        """Whether a feasible point of the node satisfies the cuts."""
        frame = self.frame
        w = np.append(1.0, ((x - frame.middle) / frame.radius)[frame.variables])
        matrices, sizes = self.factors.matrices(cuts)
        return bool((matrices @ np.outer(w, w).ravel() >= -CUT_LEEWAY * sizes * (w @ w)).all())

    def confine(self, solution: Solution, cutoff: float) -> tuple[Array, Array]:
        """The box around the points that the latest solution allows to beat the cutoff."""
        box = self.box
        quadratic, constant = self._posed.lagrangian(solution.multipliers, solution.prices)
        if not (quadratic.bound > -np.inf and cutoff < np.inf):
            return box.lower, box.upper
        low, high = quadratic.ranges(self.frame.transform[1:], cutoff - constant)
        pad = 1e-12 * self.frame.reach[1:]
        return np.fmax(box.lower, low - pad), np.fmin(box.upper, high + pad)


class _Posed:
    """One program: the rows in the solvers' order and scale, and the way back."""

    def __init__(
        self,
        node: Relaxation,
        rows: Array,
        sizes: Array,
        cuts: Sparse,
        cut_sizes: Array,
        equal: Array,
    ) -> None:
        self._node, self._rows, self._cuts = node, rows, cuts
        self._sizes, self._cut_sizes, self._cut_is_equal = sizes, cut_sizes, equal
        problem, size = node.problem, node.frame.size
        limits, terms = problem.constraints, term_rows(problem)
        corner = np.append(rows[:, 0], dense(cuts[:, 0]))
        squares = np.append((rows[:, 1:] ** 2).sum(1), cuts[:, 1:].power(2).sum(1))
        norms, sizes = np.sqrt(squares), np.append(sizes, cut_sizes)
        index = np.append(limits.rows, problem.m + np.arange(len(equal)))
        low = np.append(limits.low, np.zeros(len(equal)))
        high = np.append(limits.high, np.where(equal, 0, np.inf))
        blurs = np.append(problem.quadratics.blurs[limits.rows], np.zeros(len(equal)))
        low, high = np.where(low == high, [low, high], [low - blurs, high + blurs])
        varies = (norms > CONSTANT * sizes)[index]
        beyond = np.maximum(low - corner[index], corner[index] - high) - blurs
        varies |= (
            beyond > 100 * CONSTANT * sizes[index]
        )  # a constant row that is violated makes the node infeasible
        both = varies & (low == high)
        tops, bottoms = (varies & ~both & np.isfinite(end) for end in (high, low))
        self._index = np.concatenate([index[both], index[tops], index[bottoms], terms])
        ends = np.concatenate([high[both], high[tops], low[bottoms], corner[terms]])
        self.equalities, self.inequalities = 1 + int(both.sum()), int(tops.sum() + bottoms.sum())
        room = ends - corner[self._index]
        scale = np.maximum(norms[self._index], 1e-3 * np.abs(room)).clip(1e-150)
        signs = np.ones(len(ends))
        signs[int(both.sum() + tops.sum()) : len(ends) - len(terms)] = -1
        self._factors = signs / scale
        self.limits = np.append(1.0, room * self._factors)
        self.terms, self.unit = None, norms[0]
        if len(terms):
            spans = node.box.rows[0][terms], node.box.rows[1][terms]
            first = (corner[terms] + rows[terms, size + 1 :: size + 1].sum(1) / 3).clip(*spans)
            self.terms = ScaledTerms(problem, corner[terms], scale[-len(terms) :], first)
            slope, curvature = self.terms.derivatives(self.terms.start)
            self.unit = max(self.unit, float(np.median(finite(np.abs(slope) + curvature / 10))))
        self.unit = self.unit or 1.0
        if self.terms is not None:
            self.terms.unit = self.unit
        self.cost = np.append(0, rows[0, 1:]).reshape(size, size) / self.unit

    def dense_rows(self) -> Array:
        rows = np.vstack([self._rows, dense(self._cuts)])[self._index] * self._factors[:, None]
        rows[:, 0] = 0
        return np.vstack([np.eye(1, rows.shape[1]), rows])

    def sparse_rows(self) -> Sparse:
        rows = sp.vstack([sp.csr_matrix(self._rows), self._cuts], format="csr")[self._index]
        rows = scale_rows(self._factors, rows)
        rows.data[rows.indices == 0] = 0
        rows.eliminate_zeros()
        return sp.vstack([sp.eye(1, rows.shape[1]), rows], format="csr")

    def _unpacked(self, s: Array) -> tuple[Array, Array]:
        m = self._node.problem.m
        total = np.bincount(self._index, self.unit * self._factors * s[1:], m + self._cuts.shape[0])
        return np.append(1.0, total[1:m]), total[m:].astype(float)

    def packed(self, solution: Solution) -> Array:
        s = (
            np.append(solution.multipliers, solution.prices)[self._index]
            / self._factors
            / self.unit
        )
        s[self.equalities - 1 :] = s[self.equalities - 1 :].clip(0)
        total = self.cost + (self.sparse_rows()[1:].T @ s).reshape(self.cost.shape)
        return np.append(-np.vdot(total, solution.moments), s)

    def reaches(self, s: Array, target: float) -> bool:
        """Whether these multipliers close the node; a quick estimate decides whether to check."""
        estimate = self._rows[0, 0] - self.unit * (s @ self.limits)
        if self.terms is not None:
            multipliers = self._node.problem.clip_multipliers(self._unpacked(s)[0])
            for term in self._node.problem.terms:
                own = multipliers[term.rows]
                estimate += own @ self._rows[term.rows, 0] - term.conjugate(own).sum()
        return (estimate >= target or largest(s) > 1e7) and self._bound(
            *self._unpacked(s)
        ) >= target

    def solution(self, s: Array, moments: Array) -> Solution:
        multipliers, prices = self._unpacked(s)
        moments = moments / moments[0, 0] if moments[0, 0] > 0 else np.eye(len(moments))
        return Solution(self._bound(multipliers, prices), moments, multipliers, prices)

    def _bound(self, multipliers: Array, prices: Array) -> float:
        quadratic, constant = self.lagrangian(multipliers, prices)
        bound = quadratic.bound + constant
        if largest(np.append(multipliers, prices)) > 1e3 * self.unit:  # they may be a ray
            ray = np.zeros(len(multipliers))
            limits = self._node.problem.constraints
            rows = limits.rows
            ray[rows] = multipliers[rows]
            quadratic, constant = self.lagrangian(ray, prices)
            if quadratic.bound + constant > np.abs(ray[rows]) @ limits.weight:
                return np.inf
        return -np.inf if np.isnan(bound) else bound

    def lagrangian(self, s: Array, prices: Array) -> tuple[BoxedQuadratic, float]:
        """A quadratic and a constant whose sum is at most ``s[0]`` times the objective."""
        problem, frame = self._node.problem, self._node.frame
        flat = ~frame.is_bounded & ~problem.quadratics.in_products[frame.variables]
        if flat.any():
            columns = np.flatnonzero(flat) + 1
            slopes = np.vstack([self._rows[:, columns], dense(self._cuts[:, columns])])
            both = np.append(s, prices)
            s, prices = np.split(balanced(both, slopes, np.append(0, np.abs(both[1:]))), [len(s)])
        outers = problem.outers if s[0] else (problem.constraints,)
        given, s = s, np.append(s[0], np.zeros(len(s) - 1))
        constant = size = 0.0
        for outer in outers:
            s[outer.rows] = outer.clip(given[outer.rows])
            conjugates = outer.conjugate(s[outer.rows])
            constant, size = constant - conjugates.sum(), size + np.abs(conjugates).sum()
        constant -= np.abs(s) @ problem.quadratics.blurs
        prices = np.where(self._cut_is_equal, prices, np.minimum(prices, 0))
        size += np.abs(s) @ self._sizes + np.abs(prices) @ self._cut_sizes
        matrix = (s @ self._rows + self._cuts.T @ prices).reshape(frame.size, -1)
        sizes = np.abs(s) @ np.abs(self._rows) + abs(self._cuts).T @ np.abs(prices)
        quadratic = BoxedQuadratic(matrix, frame.is_bounded, sizes.reshape(frame.size, -1).sum(1))
        return quadratic, float(constant - allowance(frame.size**2) * size)
