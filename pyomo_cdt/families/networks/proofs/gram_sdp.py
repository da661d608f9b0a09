"""The canonical dual of a problem with a geometry, solved on one row a point.

With the points at ``P + t H`` near a given P, each term's argument is ``a'Za + c`` for
``Z = [[I, H'], [H, HH']]`` and ``a = sqrt(gain) (E_k P + o_k, t E_k)``. Relaxing Z to any
semidefinite matrix with that corner gives an SDP of order ``d + points`` whose rows have rank one.
"""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.smooth import ScaledTerms, term_rows
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.interior import Iterate, Program, solve_interior
from pyomo_cdt.numerics.rows import RankOneRows
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry

MOST_ROWS = 2500  # the dense matrix of the interior-point method has one row for each
MOST_POINTS = 800  # and each step finds the eigenvalues of matrices of this order
ACCURACY = 2e-5  # for each row, which adds about 1/2 to the scaled objective
LEAST_RESIDUAL = 1e-9  # an exact fit would leave no size to scale by


class GramSdp:
    def __init__(self, problem: Problem, geometry: Geometry, x: Array) -> None:
        self._problem, self._rows = problem, term_rows(problem)
        d, q = geometry.dimension, problem.quadratics(x)
        arms = geometry.incidence @ x[geometry.index] + geometry.offsets
        # Sizes at which residuals, multipliers and the spread of H are all near 1.
        slopes, curvatures = problem.slopes(q)[self._rows], problem.curvatures(q)[self._rows]
        self._size = max(float(np.sqrt(np.mean((slopes / curvatures) ** 2))), LEAST_RESIDUAL)
        self._unit = self._size**2 * float(np.median(curvatures))
        gain = np.sqrt(geometry.gain)[:, None]
        spreads = gain * geometry.incidence.toarray()
        if geometry.is_floating:  # the first point can stay where it is
            spreads = spreads[:, 1:]
        vectors = np.hstack([gain * arms / np.sqrt(self._size), spreads])[self._rows - 1]
        i, j = np.triu_indices(d)
        identity = np.eye(d, vectors.shape[1])
        corner = identity[i] + identity[j] * (i != j)[:, None]
        limits = np.append((corner**2).sum(1), (vectors[:, :d] ** 2).sum(1))
        size = np.full(len(self._rows), self._size)
        terms = ScaledTerms(problem, q[self._rows], size, q[self._rows])
        terms.unit = self._unit
        self._parts = RankOneRows(np.vstack([corner, vectors])), limits, len(corner), 0, terms
        self._order = vectors.shape[1]
        self.step_work = costs.rank_one_interior_step(len(limits), vectors.shape[1])

    def multipliers(self, context: Context) -> Array:
        cost = np.zeros((self._order, self._order))

        def is_enough(_: Iterate) -> bool:
            context.clock.work += self.step_work
            context.log.progress("dual", "solving the SDP")
            return False

        point = solve_interior(Program(cost, *self._parts), ACCURACY * len(self._rows), is_enough)
        s = np.ones(self._problem.m)
        s[self._rows] = point.multipliers[-len(self._rows) :] * self._unit / self._size
        return s
