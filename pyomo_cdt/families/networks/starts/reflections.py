"""Points whose distances lie within intervals, by Elser's relaxed reflections.

Each distance gets an arm of its own. One projection gives every arm an allowed length, and another
finds the points whose arms are nearest to those. The iteration rests only where both agree, so
strain builds up at a fold until it opens, where a descent would stop.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_cdt.numerics.arrays import SMALLEST, Array
from pyomo_cdt.runtime.clock import check_deadline
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry

RELAXATION = 0.3, 0.45  # a range: less leaves folds shut, and more tears up what was right
GROUNDING = 1e-10  # makes the Laplacian of points without anchors regular
AGREED = 1e-16  # the mean squared difference of the two projections
STEP_WORK = 3e-5, 3e-8  # seconds for a step, and for each coordinate of an arm


class Reflections:
    def __init__(self, geometry: Geometry, low: Array, high: Array) -> None:
        self._geometry, self._low, self._high = geometry, low, high
        self._gather = sp.csr_matrix(geometry.incidence.T)
        laplacian = self._gather @ geometry.incidence + GROUNDING * sp.identity(geometry.points)
        check_deadline()
        self._solve = splu(sp.csc_matrix(laplacian), "MMD_AT_PLUS_A", 0).solve

    def __call__(self, x: Array, steps: int, context: Context) -> Array:
        """The point, on the way from x, at which the projections came closest."""
        geometry, relaxation = self._geometry, context.rng.uniform(*RELAXATION)
        incidence, offsets = geometry.incidence, geometry.offsets
        best, least = x[geometry.index], np.inf
        arms = incidence @ best + offsets
        for _ in range(steps):
            positions = self._solve(self._gather @ (arms - offsets))
            joined = incidence @ positions + offsets
            mirrored = 2 * joined - arms
            lengths = np.sqrt(np.einsum("ij,ij->i", mirrored, mirrored)) + SMALLEST
            change = mirrored * (lengths.clip(self._low, self._high) / lengths)[:, None] - joined
            arms += relaxation * change
            if (difference := np.vdot(change, change) / len(arms)) < least:
                best, least = positions, difference
            context.clock.work += STEP_WORK[0] + STEP_WORK[1] * arms.size
            if least < AGREED or context.clock.expired:
                break
        return geometry.variables(best)
