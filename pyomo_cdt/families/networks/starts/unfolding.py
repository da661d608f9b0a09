"""A start for sparse networks, from the distances that were not measured.

Sensors mostly measure all that is within their reach. Two with a common neighbour and no distance
between them then lie further apart than either reaches, and a mirrored piece breaks that rule by
much even where it hardly strains the measurements. The rule only serves as a start.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.families.networks.starts.bands import band_problem
from pyomo_cdt.families.networks.starts.embedding import build_up, classical_scaling, distance_graph
from pyomo_cdt.families.networks.starts.reflections import Reflections
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, csr, selection
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry

LOG_SLACK = -3.0, -2.3  # a range for the relative error that is allowed, since the noise is unknown
STEPS = 2000  # of reflections
SETTLE = 1e-3, 20  # tolerance and steps of the descent after them


def unfolded(geometry: Geometry, one_by_one: bool, context: Context) -> Array:
    """A layout that starts by placing points ``one_by_one``, or else by classical scaling."""
    graph, count = distance_graph(geometry, join_anchors=False)[: geometry.points], geometry.points
    reach, near = graph.max(1).toarray().ravel(), graph[:, :count].sign()
    two_hops = (near @ near).sign()
    i, j = sp.triu(two_hops - two_hops.multiply(near), 1).nonzero()
    apart = np.maximum(reach[i], reach[j])
    wider = Geometry(
        geometry.index,
        sp.vstack([geometry.incidence, selection(i, count) - selection(j, count)], format="csr"),
        np.vstack([geometry.offsets, np.zeros((len(i), geometry.dimension))]),
        np.ones(len(geometry.gain) + len(i)),
        np.append(geometry.lengths, apart),
    )
    slack = 10 ** context.rng.uniform(*LOG_SLACK)
    low = (1 - slack) * wider.lengths
    high = np.append((1 + slack) * geometry.lengths, np.full(len(i), np.inf))
    least = csr(apart, i, j, (graph.shape[1],) * 2)
    if one_by_one:
        positions = build_up(geometry, context, sp.csr_matrix(least + least.T))
    else:
        positions = classical_scaling(geometry, context)
    x = Reflections(wider, low, high)(geometry.variables(positions), STEPS, context)
    problem = band_problem(wider, low, high, wider.gain)
    return Newton(problem).minimise(problem, x, context, *SETTLE)
