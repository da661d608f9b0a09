"""Localise, then convexify: from a small gap to none.

With ``h`` the move from the placement, edge e changes by ``D = a + e``, where ``a = J h`` is linear
and ``e = |h_i - h_j|^2``. A bound with a small gap confines every placement that is as good, and so
gives ``e <= delta`` on each edge. For any theta in (0, 1],

    D^2 >= (1 - theta) a^2 - (1 / theta - 1) delta e

which gives the quadratic the framework's own stiffness, at little cost where delta is small.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.certify.duality.lagrangian import deepest_drop
from pyomo_cdt.certify.rank.framework import Framework
from pyomo_cdt.certify.rank.minorant import Minorant
from pyomo_cdt.numerics.arrays import Array, Sparse, scale_rows
from pyomo_cdt.numerics.rounding import ROUNDING
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric

PRICING = 0.01  # of each weight pays for the tensions; they are within a hair of the stresses
SAFETY = 1 + 1e-6  # on every delta, for the rounding in computing it


class Localisation:
    def __init__(self, framework: Framework) -> None:
        self.framework, self.deltas = framework, np.full(len(framework.ends), np.inf)

    @cached_property
    def factorise(self) -> Factoriser:
        pattern = abs(self.framework.incidence)
        axes = np.ones((self.framework.arms.shape[1],) * 2)
        return Factoriser(sp.kron(axes, pattern.T @ pattern, format="csr"))

    def confine(self, minorant: Minorant, tension: Array, edges: Array) -> None:
        """Lower the deltas of these edges by what the bound from these tensions allows."""
        framework = self.framework
        bound, centre, solve = framework.underestimator(minorant, tension)
        if centre is None or solve is None:
            return
        rows, resistances = framework.incidence[edges], np.zeros(len(edges))
        for k, own in enumerate(map(slice, rows.indptr, rows.indptr[1:])):
            pair = np.bincount(rows.indices[own], rows.data[own], rows.shape[1])
            image = solve(pair)
            resistances[k] = pair @ image + ROUNDING * (np.abs(pair) @ np.abs(image))
        reach = np.sqrt((framework.ceiling - bound.value) * resistances)
        deltas = SAFETY * (np.linalg.norm(rows @ centre, axis=1) + reach) ** 2
        self.deltas[edges] = np.fmin(self.deltas[edges], deltas)

    def matrix(self, minorant: Minorant, tension: Array, theta: Array) -> tuple[Sparse, Array]:
        """The quadratic's matrix, one axis after another, and a margin for its rounding."""
        framework, theta = self.framework, theta.clip(0, 1)
        weight, jacobian, axes = (
            (1 - PRICING) * minorant.weight,
            framework.rigidity,
            framework.arms.shape[1],
        )
        stiffness, loss = (
            weight * (1 - theta),
            np.where(theta < 1, weight * (1 / theta - 1) * self.deltas, 0),
        )
        matrix = jacobian.T @ scale_rows(stiffness, jacobian)
        matrix += sp.kron(sp.identity(axes), framework.laplacian(tension - loss))
        sizes = abs(jacobian).T @ (stiffness * (abs(jacobian) @ np.ones(jacobian.shape[1])))
        sizes += np.tile(2 * abs(framework.incidence).T @ (np.abs(tension) + loss), axes)
        return sp.csr_matrix(matrix), framework.allowance * sizes

    def bound(self, minorant: Minorant, tension: Array, theta: Array) -> CheckedBound:
        framework, (matrix, margin) = self.framework, self.matrix(minorant, tension, theta)
        if (
            not (minorant.weight > 0).all()
            or (solve := self.factorise(Symmetric(matrix), -margin)) is None
        ):
            return NO_BOUND
        jacobian = framework.rigidity
        drop = deepest_drop(
            solve, jacobian.T @ tension, ROUNDING * (abs(jacobian).T @ np.abs(tension))
        )
        loss = drop / 2 + minorant.price(tension) / PRICING
        return certified(framework.value - loss * (1 + framework.allowance), framework.problem)
