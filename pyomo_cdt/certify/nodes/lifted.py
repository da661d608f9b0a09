"""The bound of a box from multipliers for the rows and for cuts, by dense linear algebra."""

from __future__ import annotations

from dataclasses import replace
from math import isqrt

import numpy as np

from pyomo_cdt.canonical.outer import FEASIBILITY
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound, Narrowing, certified, narrowed, priced
from pyomo_cdt.certify.nodes.boxed_quadratic import BoxedQuadratic
from pyomo_cdt.certify.nodes.coordinates import Coordinates
from pyomo_cdt.certify.nodes.cuts import NO_PRODUCTS, Factors, product_cuts
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.numerics.arrays import Array, dense
from pyomo_cdt.numerics.balance import balanced
from pyomo_cdt.numerics.rounding import OUTWARDS, allowance

LEEWAY = 10 * FEASIBILITY  # keeps the points that meet an equality only within its tolerance


class Lifted:
    """What all boxes share: each row as a matrix in ``(1, x)``, and the linear rows apart.

    Derived variables appear in products but not in squares, so with them no G is definite. If
    ``is_coercive`` is asked for and only constraints hold them, they are left out with those.
    """

    def __init__(self, problem: Problem, lattice: Lattice, is_coercive: bool = False) -> None:
        self.original, self.left_out = problem, np.zeros(problem.n, bool)
        touched = problem.quadratics.incidence() @ (1.0 * problem.is_derived) > 0
        if is_coercive and touched.any() and not np.delete(touched, problem.constraints.rows).any():
            kept = problem.constraints.renumbered(np.where(touched, -1, np.arange(problem.m)))
            self.left_out, problem = problem.is_derived, replace(problem, constraints=kept)
        self.problem, self.lattice = problem, lattice
        q, limits = problem.quadratics, problem.constraints
        self.matrices = q.expanded().toarray().reshape(q.m, q.n + 1, q.n + 1)
        self.sizes = q.absolute.expanded()
        # The products of these slacks also serve proofs of emptiness, so they allow the tolerance.
        linear = q.is_linear[limits.rows]
        rows = np.column_stack([q.constant, q.linear.toarray()])[limits.rows]
        above, below = rows.copy(), -rows
        equal, (low, high) = limits.low == limits.high, problem.limits(tolerant=True)
        above[:, 0] -= np.where(equal, limits.low, low)
        below[:, 0] += high
        self.equalities = above[linear & equal]
        self.data_errors = q.data_errors[limits.rows][linear & equal]  # of the equalities
        self.tolerances = limits.weight[linear & equal]
        sides = np.vstack([above[linear & ~equal], below[linear & ~equal]])
        self.inequalities = sides[np.isfinite(sides[:, 0])]


class LiftedBox:
    """The rows as flattened matrices in a box's frame, and the sizes that bound their rounding."""

    def __init__(self, lifted: Lifted, box: Box, hint: Array) -> None:
        self.problem, self.box, n = lifted.problem, box, lifted.problem.n
        self.original, self.left_out = lifted.original, lifted.left_out
        lower, upper = np.where(self.left_out, 0.0, [box.lower, box.upper])
        self.frame = frame = Coordinates(
            lower, upper, hint, lifted.equalities, lifted.data_errors, lifted.tolerances
        )
        is_flat = ~self.problem.quadratics.in_products
        self.factors = factors = Factors(frame, lifted.inequalities, is_flat)
        self.rows = (frame.transform.T @ lifted.matrices @ frame.transform).reshape(
            self.problem.m, -1
        )
        self.sizes = lifted.sizes @ np.outer(frame.reach, frame.reach).ravel()
        # Each variable has one cut of its own: the product of its bounds, or its only bound.
        low, high, each = factors.varies[:n], factors.varies[n : 2 * n], np.arange(n)
        self.own = np.flatnonzero(low | high)
        ends = np.where(low, each, factors.one), np.where(high, n + each, factors.one)
        self.own_cuts = product_cuts(ends[0][self.own], ends[1][self.own])
        step = lifted.lattice.step  # a variable with no value between its ends meets its own cut
        self.two_valued = ((step > 0) & (upper - lower < 1.5 * step))[self.own]


class BoxChecker:
    """Checks multipliers for the rows, with prices for the variables' own cuts and then these.

    ``products`` may price all products of two usable factors besides, as a matrix. If it
    ``is_extended``, the cuts are kept in the coordinates of the factors' extension.
    """

    def __init__(self, node: LiftedBox, cuts: Array, is_extended: bool = False) -> None:
        if not node.factors.holds(cuts).all():
            raise ValueError("A cut uses a factor that the box does not have.")
        self.node, self._extension = node, node.factors.extension if is_extended else None
        self.cuts, self.cut_sizes = node.factors.matrices(
            np.vstack([node.own_cuts, cuts]), is_extended
        )
        self.is_equal = np.append(node.two_valued, np.zeros(len(cuts), bool))

    def bound(self, s: Array, prices: Array, products: Array = NO_PRODUCTS) -> CheckedBound:
        quadratic, constant = self._lagrangian(np.append(1.0, s[1:]), prices, products)
        return certified(quadratic.bound + constant, self.node.original, *self.node.box[:2])

    def emptiness(self, s: Array, prices: Array, products: Array = NO_PRODUCTS) -> CheckedBound:
        """An infinite bound if the constraints alone cannot hold, even within their tolerance."""
        limits = self.node.problem.constraints
        ray = np.bincount(limits.rows, s[limits.rows], len(s)).astype(float)
        change = (1 + self.node.frame.deviation) ** 2 - 1  # of a quadratic, relative to its size
        quadratic, constant = self._lagrangian(ray, prices, products, change)
        is_empty = quadratic.bound + constant > np.abs(ray[limits.rows]) @ limits.weight
        return certified(np.inf if is_empty else -np.inf, self.node.original, *self.node.box[:2])

    def confine(
        self, s: Array, prices: Array, cutoff: float, products: Array = NO_PRODUCTS
    ) -> Narrowing:
        """The box around the points that these multipliers allow to beat the cutoff."""
        node, frame, box = self.node, self.node.frame, self.node.box[:2]
        quadratic, constant = self._lagrangian(np.append(1.0, s[1:]), prices, products)
        if not (quadratic.bound > -np.inf and cutoff < np.inf):
            return narrowed(node.original, box, box, cutoff)
        low, high = quadratic.ranges(frame.transform[1:], cutoff - constant)
        pad = np.where(node.left_out, np.inf, OUTWARDS * frame.reach[1:] + LEEWAY)
        inner = np.fmax(box[0], low - pad), np.fmin(box[1], high + pad)
        return narrowed(node.original, box, inner, cutoff)

    def _lagrangian(
        self, s: Array, prices: Array, products: Array, change: float = 0.0
    ) -> tuple[BoxedQuadratic, float]:
        """A quadratic and a constant whose sum is at most ``s[0]`` times the objective.

        That holds even if each row and cut changes by this share of its size.
        """
        problem, frame, rows = self.node.problem, self.node.frame, self.node.rows
        flat = ~frame.is_bounded & ~problem.quadratics.in_products[frame.variables]
        if flat.any():  # without curvature or bounds, a variable must have no slope
            columns, both = np.flatnonzero(flat) + 1, np.append(s, prices)
            slopes = np.vstack([rows[:, columns], dense(self.cuts[:, columns])])
            s, prices = np.split(balanced(both, slopes, np.append(0, np.abs(both[1:]))), [len(s)])
        outers = problem.outers if s[0] else (problem.constraints,)
        rounding = allowance(frame.size**2) + change
        s, constant = priced(outers, s, problem.quadratics.data_error, rounding)
        prices = np.where(self.is_equal, prices, np.minimum(prices, 0))
        constant -= rounding * (np.abs(s) @ self.node.sizes + np.abs(prices) @ self.cut_sizes)
        order = isqrt(self.cuts.shape[1])
        matrix = (self.cuts.T @ prices).reshape(order, order)
        sizes = (abs(self.cuts).T @ np.abs(prices)).reshape(order, order)
        if (extension := self._extension) is not None:
            matrix = extension.T @ matrix @ extension
            matrix, sizes = (matrix + matrix.T) / 2, np.abs(extension.T) @ sizes @ np.abs(extension)
        matrix = matrix + (s @ rows).reshape(matrix.shape)
        sums = (sizes + (np.abs(s) @ np.abs(rows)).reshape(matrix.shape)).sum(1)
        if products.size:
            added, added_sums, size = self.node.factors.products(np.minimum(products, 0))
            matrix, sums, constant = matrix + added, sums + added_sums, constant - rounding * size
        return BoxedQuadratic(matrix, frame.is_bounded, sums), float(constant)
