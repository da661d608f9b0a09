"""How far the nodes of a graph move when all its numbers move in their last digits.

The graph is evaluated again with a small random error at every variable and operation. Adding up
the worst case of each step instead would grow exponentially along a recurrence, even a stable one.
"""

import numpy as np

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import PRODUCT, SUM
from pyomo_cdt.numerics.arrays import EPS, Array

TRIALS = 3  # of random errors; it is then unlikely that they all cancel
MAGNIFIED = 1e6  # errors this much larger must move a node at least this much further
LARGEST_WHOLE = 1 / EPS  # arithmetic on whole numbers is exact up to here
ROUNDING = 8 * EPS  # the error of the data and of one operation, with room for unlucky trials


def movement(graph: Graph, values: Array, nodes: Array, share: float = ROUNDING) -> Array:
    """How far some nodes move from these values, when each number moves by this share of itself.

    Near a pole, or after many chaotic steps, the slightest error moves a node as far as a large
    one does. That says nothing about rounding, so only the share that is in proportion counts.
    """
    sizes = _magnitudes(graph, values)
    x, rng, (slight, magnified) = values[: graph.n], np.random.default_rng(0), np.zeros((2, 1))
    for _ in range(TRIALS):
        errors = share * sizes * rng.uniform(-2, 2, graph.size)
        slight = np.fmax(slight, abs(graph.values(x, errors)[nodes] - values[nodes]))
        errors *= MAGNIFIED
        magnified = np.fmax(magnified, abs(graph.values(x, errors)[nodes] - values[nodes]))
    return np.minimum(slight, magnified / MAGNIFIED)


def is_at_edge_of_domain(graph: Graph, values: Array, share: float = ROUNDING) -> bool:
    """Whether moving its argument by this share of its numbers could make a function undefined."""
    calls = [stage for stage in graph.stages if stage.kind > PRODUCT]
    errors = share * _magnitudes(graph, values) if calls else 0.0
    moved = (values + way * errors for way in (1, -1) if calls)
    return any(np.isnan(stage.values(each)).any() for each in moved for stage in calls)


def has_whole_objective(graph: Graph) -> bool:
    """Whether the objective is a whole number at every point whose integers are."""
    return bool(_is_exact(graph, np.zeros(graph.size))[graph.objective])


def _magnitudes(graph: Graph, values: Array) -> Array:
    sizes = np.concatenate([abs(values[: graph.n]), *(s.magnitudes(values) for s in graph.stages)])
    sizes[~np.isfinite(sizes) | _is_exact(graph, sizes)] = 0
    return sizes


def _is_exact(graph: Graph, sizes: Array) -> Array:
    """Which nodes are integer variables, or sums and products of those with whole numbers."""
    is_exact = np.zeros(graph.size, bool)
    is_exact[: graph.n] = graph.integer
    for stage in graph.stages if graph.integer.any() else ():
        if stage.kind in (SUM, PRODUCT):
            is_whole = is_exact[stage.operands] & (stage.weight % 1 == 0)
            has_whole_terms = stage.reduced(np.logical_and, is_whole)
            is_small = sizes[stage.nodes] < LARGEST_WHOLE
            is_exact[stage.nodes] = has_whole_terms & (stage.constant % 1 == 0) & is_small
    return is_exact
