"""The bound of a box from multipliers for the rows and for cuts, by dense linear algebra."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound, certified, priced
from pyomo_cdt.certify.nodes.boxed_quadratic import BoxedQuadratic
from pyomo_cdt.certify.nodes.coordinates import Coordinates
from pyomo_cdt.certify.nodes.cuts import Factors, product_cuts
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.numerics.arrays import Array, dense
from pyomo_cdt.numerics.balance import balanced
from pyomo_cdt.numerics.rounding import OUTWARDS, allowance


class Lifted:
    """What all boxes share: each row as a matrix in ``(1, x)``, and the linear rows apart."""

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
        self.data_errors = q.data_errors[limits.rows][linear & equal]  # of the equalities
        sides = np.vstack([above[linear & ~equal], below[linear & ~equal]])
        self.inequalities = sides[np.isfinite(sides[:, 0])]


class LiftedBox:
    """The rows as flattened matrices in a box's frame, and the sizes that bound their rounding."""

    def __init__(self, lifted: Lifted, box: Box, hint: Array) -> None:
        self.problem, self.box, n = lifted.problem, box, lifted.problem.n
        self.frame = frame = Coordinates(
            box.lower, box.upper, hint, lifted.equalities, lifted.data_errors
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
        self.two_valued = ((step > 0) & (box.upper - box.lower < 1.5 * step))[self.own]


class BoxChecker:
    """Checks multipliers for the rows, with prices for the variables' own cuts and then these."""

    def __init__(self, node: LiftedBox, cuts: Array) -> None:
        if not node.factors.holds(cuts).all():
            raise ValueError("A cut uses a factor that the box does not have.")
        self.node = node
        self.cuts, self.cut_sizes = node.factors.matrices(np.vstack([node.own_cuts, cuts]))
        self.is_equal = np.append(node.two_valued, np.zeros(len(cuts), bool))

    def bound(self, s: Array, prices: Array) -> CheckedBound:
        quadratic, constant = self._lagrangian(np.append(1.0, s[1:]), prices)
        return certified(quadratic.bound + constant)

    def emptiness(self, s: Array, prices: Array) -> CheckedBound:
        """An infinite bound if the constraints alone cannot hold, even within their tolerance."""
        limits = self.node.problem.constraints
        ray = np.bincount(limits.rows, s[limits.rows], len(s)).astype(float)
        quadratic, constant = self._lagrangian(ray, prices)
        is_empty = quadratic.bound + constant > np.abs(ray[limits.rows]) @ limits.weight
        return certified(np.inf if is_empty else -np.inf)

    def confine(self, s: Array, prices: Array, cutoff: float) -> tuple[Array, Array]:
        """The box around the points that these multipliers allow to beat the cutoff."""
        box, frame = self.node.box, self.node.frame
        quadratic, constant = self._lagrangian(np.append(1.0, s[1:]), prices)
        if not (quadratic.bound > -np.inf and cutoff < np.inf):
            return box.lower, box.upper
        low, high = quadratic.ranges(frame.transform[1:], cutoff - constant)
        pad = OUTWARDS * frame.reach[1:]
        return np.fmax(box.lower, low - pad), np.fmin(box.upper, high + pad)

    def _lagrangian(self, s: Array, prices: Array) -> tuple[BoxedQuadratic, float]:
        """A quadratic and a constant whose sum is at most ``s[0]`` times the objective."""
        problem, frame, rows = self.node.problem, self.node.frame, self.node.rows
        flat = ~frame.is_bounded & ~problem.quadratics.in_products[frame.variables]
        if flat.any():  # without curvature or bounds, a variable must have no slope
            columns, both = np.flatnonzero(flat) + 1, np.append(s, prices)
            slopes = np.vstack([rows[:, columns], dense(self.cuts[:, columns])])
            s, prices = np.split(balanced(both, slopes, np.append(0, np.abs(both[1:]))), [len(s)])
        outers, rounding = (
            problem.outers if s[0] else (problem.constraints,),
            allowance(frame.size**2),
        )
        s, constant = priced(outers, s, problem.quadratics.data_error, rounding)
        prices = np.where(self.is_equal, prices, np.minimum(prices, 0))
        constant -= rounding * (np.abs(s) @ self.node.sizes + np.abs(prices) @ self.cut_sizes)
        matrix = (s @ rows + self.cuts.T @ prices).reshape(frame.size, -1)
        sizes = (np.abs(s) @ np.abs(rows) + abs(self.cuts).T @ np.abs(prices)).reshape(matrix.shape)
        return BoxedQuadratic(matrix, frame.is_bounded, sizes.sum(1)), float(constant)
