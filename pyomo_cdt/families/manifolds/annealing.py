"""Simulated annealing of ``s'Hs / 2 + c's`` over signs s, in several replicas at once.

Variables of one colour share no term, so that all of them can be updated in one product.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.runtime.context import Context

REPLICAS = 8  # few long runs beat many short ones, but fewer would not be any faster
HOT, COLD = 0.65, 0.06  # of the typical field: about where order sets in, and where it is frozen
SWEEPS_A_VARIABLE, MOST_WORK = 8, 5.0  # the length of a full run, and its limit in work
TIME_SHARE = 0.3  # of the time left, within which a run cools down whatever its length
RELUCTANCE = 0.2  # refuses some level moves, or the walls between domains would march in step
QUENCHES = 100  # sweeps without heat, at most


class Annealer:
    def __init__(self, hessian: Sparse) -> None:
        couplings = sp.csr_matrix(hessian - sp.diags(hessian.diagonal()))
        couplings.eliminate_zeros()
        colours = _colours(couplings)
        self._order = np.argsort(colours, kind="stable")
        self._couplings = couplings[self._order][:, self._order]
        fields = np.sqrt(couplings.power(2) @ np.ones(len(colours)))
        self._field = float(fields.mean()) or 1.0
        ends = np.append(0, np.cumsum(np.bincount(colours)))
        scaled = (self._couplings / self._field).astype(np.float32)
        self._classes = [(slice(a, b), scaled[a:b]) for a, b in pairwise(ends)]
        self._cost = 1.5e-5 * len(ends) + REPLICAS * (6e-10 * couplings.nnz + 1e-8 * len(colours))

    def __call__(self, signs: Array, slope: Array, context: Context, heat: float = HOT) -> Array:
        """The best end of runs from the columns of ``signs``. Without heat they only descend."""
        s, clock = signs[self._order].astype(np.float32), context.clock
        pull = (slope[self._order, None] / self._field).astype(np.float32)
        sweeps = int(min(SWEEPS_A_VARIABLE * len(s), MOST_WORK / self._cost)) if heat else 0
        at_first = clock.remaining
        for sweep in range(sweeps):
            spent = 1 - clock.remaining / at_first if 0 < at_first < np.inf else clock.expired
            if (progress := max(sweep / sweeps, spent / TIME_SHARE)) >= 1:
                break
            noise = np.log(context.rng.random(s.shape, np.float32)) + np.float32(RELUCTANCE)
            self._sweep(s, pull, noise * np.float32((heat + progress * (COLD - heat)) / 2))
            clock.work += self._cost
        for _ in range(QUENCHES):
            before = s.copy()
            self._sweep(s, pull, np.zeros_like(s))
            clock.work += self._cost
            if (s == before).all():
                break
        values = (s * (self._couplings @ s / 2 + slope[self._order, None])).sum(0)
        best = np.empty(len(s))
        best[self._order] = s[:, values.argmin()]
        return best

    def _sweep(self, s: Array, pull: Array, thresholds: Array) -> None:
        """Metropolis's rule: flip where half of the gain exceeds the threshold."""
        for members, couplings in self._classes:
            own = s[members]
            own *= np.copysign(
                np.float32(1), thresholds[members] - own * (couplings @ s + pull[members])
            )


def _colours(graph: Sparse) -> Array:
    """A greedy colouring, the busiest variables first."""
    colours = np.full(graph.shape[0], -1)
    for k in np.argsort(-np.diff(graph.indptr), kind="stable"):
        taken = set(colours[graph.indices[graph.indptr[k] : graph.indptr[k + 1]]].tolist())
        colours[k] = min(set(range(len(taken) + 1)) - taken)
    return colours
