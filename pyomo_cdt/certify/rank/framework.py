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

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.certify.duality.lagrangian import deepest_drop
from pyomo_cdt.certify.rank.minorant import Minorant, minorant_at
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, scale_rows
from pyomo_cdt.numerics.patterns import Assembler, OuterProducts
from pyomo_cdt.numerics.rounding import ROUNDING, allowance
from pyomo_cdt.numerics.symmetric import Factoriser, Solve, Symmetric
from pyomo_cdt.structures.distances import find_geometry


class Underestimator(NamedTuple):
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
        self.problem, (ends, anchors) = problem, geometry.network
        self.points, self.positions = geometry.points, np.vstack([x[geometry.index], anchors])
        count = len(self.positions)
        keys, edge = np.unique(
            ends.min(1).astype(np.int64) * count + ends.max(1), return_inverse=True
        )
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

        (stress, weight, error), self.value, self.ceiling = minorant_at(problem, x)
        parts = stress * geometry.gain, weight * geometry.gain**2, error * geometry.gain
        self.minorant = Minorant(*(add_up(edge, part, len(keys)) for part in parts))

    @cached_property
    def rigidity(self) -> Sparse:
        """J, the slopes of the squared lengths, with the axes one after another."""
        return sp.hstack([scale_rows(2 * arm, self.incidence) for arm in self.arms.T], format="csr")

    def laplacian(self, tension: Array) -> Sparse:
        return self._assemble(self._outer(self.incidence.data, tension))

    def underestimator(self, minorant: Minorant, tension: Array) -> Underestimator:
        """The bound from any tensions. Its ``solve`` lasts until the next factorisation."""
        incidence, sizes = self.incidence, abs(self.incidence).T
        if not (np.isfinite(tension).all() and (minorant.weight > 0).all()):
            return Underestimator(NO_BOUND)
        margin = 2 * self.allowance * (sizes @ np.abs(tension))
        if (solve := self.factorise(Symmetric(self.laplacian(tension)), -margin)) is None:
            return Underestimator(NO_BOUND)
        pulls = tension[:, None] * self.arms
        forces, errors = (incidence.T @ pulls).T, ROUNDING * (sizes @ np.abs(pulls)).T
        drop = 2 * sum(deepest_drop(solve, *axis) for axis in zip(forces, errors))
        loss = (drop + minorant.price(tension)) * (1 + self.allowance)
        bound = certified(self.value - loss, self.problem)
        return Underestimator(bound, -np.column_stack([*map(solve, forces)]), solve)
