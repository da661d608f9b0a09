"""A distance model seen from one placement, and the bound that stresses on its edges give.

Let ``D_e`` be the change in the squared length of edge e. Every placement that is no worse has

    P >= P* + sum_e stress_e D_e + weight_e D_e^2

For any tensions t, each summand is at least ``t_e D_e - (t_e - stress_e)^2 / (4 weight_e)``. And
``sum t_e D_e`` is a quadratic whose matrix, on every axis, is the Laplacian with the weights t.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.geometry import find_geometry
from pyomo_cdt.canonical.outer import Range
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.certify.dual import deepest_drop
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, scale_rows
from pyomo_cdt.numerics.patterns import Assembler, OuterProducts
from pyomo_cdt.numerics.rounding import ROUNDING, allowance
from pyomo_cdt.numerics.symmetric import Factoriser, Solve, Symmetric


class Minorant(NamedTuple):
    """``P >= P* + sum stress D + weight D^2``, for some stresses within ``error`` of these."""

    stress: Array
    weight: Array
    error: Array


class Bowl(NamedTuple):
    """``P >= bound + (h - centre)'M(h - centre)`` summed over the axes; ``solve`` inverts M."""

    bound: CheckedBound
    centre: Array | None = None
    solve: Solve | None = None


class Framework:
    """Points are numbered before anchors. Repeated measurements of a pair make one edge."""

    def __init__(self, problem: Problem, x: Array) -> None:
        geometry = find_geometry(problem)
        if geometry is None or not geometry.is_distances:
            raise ValueError("The problem is no distance model.")
        ends, anchors = geometry.network
        self.points, self.positions = geometry.points, np.vstack([x[geometry.index], anchors])
        count = len(self.positions)
        keys, edge = np.unique(ends.min(1) * count + ends.max(1), return_inverse=True)
        self.ends, each = np.column_stack(np.divmod(keys, count)), np.arange(len(keys))
        half = csr(each + 1, self.ends[:, 0], self.ends[:, 1], (count, count))
        self.edges: Sparse = sp.csr_matrix(half + half.T)  # the number of each, from 1
        self.arms = self.positions[self.ends[:, 0]] - self.positions[self.ends[:, 1]]
        # Without anchors the first point may stay, since moving all of them changes nothing.
        self.moving = np.arange(int(geometry.is_floating), self.points)
        signs = np.tile([1.0, -1.0], len(keys))
        self.incidence = csr(signs, each.repeat(2), self.ends.ravel(), (len(keys), count))[
            :, self.moving
        ]
        self._outer = OuterProducts(self.incidence, each, each)
        self._assemble = Assembler(self._outer.rows, self._outer.columns, (len(self.moving),) * 2)
        self.factorise = Factoriser(self._assemble.pattern)
        self.allowance = allowance(self.points)

        q, error, doubt = problem.quadratics(x), problem.rounding(x), problem.doubt(x)
        self.value = problem.objective(x) * (1 - allowance(problem.m)) - doubt
        self.ceiling = problem.objective(x) * (1 + allowance(problem.m)) + doubt
        slopes, curvatures = problem.slopes(q), problem.curvatures(q)
        weights = curvatures / 2
        for term in problem.terms:
            if isinstance(term, Range):  # its curvature falls, but no term can exceed the whole
                longest = term.level(np.full(len(term.rows), self.ceiling - q[0]))[1] ** 0.5
                length = np.sqrt(q[term.rows] + error[term.rows])
                weights[term.rows] = term.weight * term.distance / length / (length + longest) ** 2
        errors, gain = 2 * curvatures * error + ROUNDING * np.abs(slopes), geometry.gain
        parts = slopes[1:] * gain, weights[1:] * gain**2 * (1 - ROUNDING), errors[1:] * gain
        self.minorant = Minorant(*(add_up(edge, part, len(keys)) for part in parts))

    @cached_property
    def rigidity(self) -> Sparse:
        """J, the slopes of the squared lengths, with the axes one after another."""
        return sp.hstack([scale_rows(2 * arm, self.incidence) for arm in self.arms.T], format="csr")

    def laplacian(self, tension: Array) -> Sparse:
        return self._assemble(self._outer(self.incidence.data, tension))

    def bowl(self, minorant: Minorant, tension: Array) -> Bowl:
        """The bound from any tensions. Its ``solve`` lasts until the next factorisation."""
        incidence, sizes = self.incidence, abs(self.incidence).T
        if not (np.isfinite(tension).all() and (minorant.weight > 0).all()):
            return Bowl(NO_BOUND)
        margin = 2 * self.allowance * (sizes @ np.abs(tension))
        if (solve := self.factorise(Symmetric(self.laplacian(tension)), -margin)) is None:
            return Bowl(NO_BOUND)
        pulls = tension[:, None] * self.arms
        forces, errors = (incidence.T @ pulls).T, ROUNDING * (sizes @ np.abs(pulls)).T
        drop = 2 * sum(deepest_drop(solve, *axis) for axis in zip(forces, errors))
        loss = (drop + self.price(minorant, tension)) * (1 + self.allowance)
        return Bowl(certified(self.value - loss), -np.column_stack([*map(solve, forces)]), solve)

    @staticmethod
    def price(minorant: Minorant, tension: Array) -> float:
        """What it costs to take these tensions for the stresses."""
        stress, weight, error = minorant
        return float(((np.abs(tension - stress) + error) ** 2 / (4 * weight)).sum())
