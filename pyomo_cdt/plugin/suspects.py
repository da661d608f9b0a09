"""Guess where an infeasible model's conflict lies, so that the search for it can start small.

Nothing here is trusted. A wrong guess only costs time.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.intervals import node_ranges, rounding_of, stage_range
from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.graph.stages import SUM, Products, Stage, Sums
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, selection
from pyomo_cdt.numerics.intervals import IntervalSums, Span, narrow, scaled
from pyomo_cdt.numerics.linear import LinearProgram, Polytope
from pyomo_cdt.runtime.clock import Clock, check_deadline

ROUNDS = 8  # of propagation, as many as a proof by intervals has
NESTING = 4  # sums within sums are opened this deep; a recurrence would fill the matrix


def rows_by_suspicion(graph: Graph, variables: list[int], clock: Clock) -> tuple[Array, int]:
    """All the rows, the likeliest first, and how many of them may well suffice.

    They are in the order of their distance from where intervals or a linear program find a clash,
    or else from one of these ``variables``, which are those of the part that was proved empty.
    """
    nodes = _empty_nodes(graph)[:1]
    if not len(nodes):
        nodes = graph.rows[_rows_of_dual_ray(graph, clock)]
    sources = nodes if len(nodes) else np.array(variables[:1] or [graph.size - 1])
    distances = dijkstra(_row_edges(graph), False, sources, unweighted=True, min_only=True)
    return np.argsort(distances[graph.rows], kind="stable"), len(nodes)


def _edges(graph: Graph, is_chosen: Array, weights: Array) -> Sparse:
    """From the chosen nodes to their operands."""
    users = np.arange(graph.size).repeat(graph.nodes.counts)
    own = is_chosen[users]
    return csr(weights[own], users[own], graph.nodes.operands[own], (graph.size, graph.size))


def _row_edges(graph: Graph) -> Sparse:
    """Without those of the objective, which would bring every variable close to every other."""
    is_used = np.zeros(graph.size, bool)
    is_used[graph.rows] = True
    for stage in reversed(graph.stages):
        is_used[stage.operands[is_used[stage.nodes].repeat(stage.counts)]] = True
    return _edges(graph, is_used, np.ones(len(graph.nodes.operands)))


def _empty_nodes(graph: Graph) -> Array:
    """Those at which propagating the limits of the rows first leaves no value."""
    span, rounding = node_ranges(graph), rounding_of(graph)
    narrow(span, graph.rows, (graph.low - VIOLATION, graph.high + VIOLATION))
    low, high = span
    for _ in range(ROUNDS):
        for stage in [*reversed(graph.stages), *graph.stages[1:]]:
            check_deadline()
            if len(empty := np.flatnonzero(low[stage.nodes] > high[stage.nodes])):
                return stage.nodes.start + empty
            _narrow_operands(stage, span, rounding)
            if len(empty := stage.operands[low[stage.operands] > high[stage.operands]]):
                return empty
            least, most = stage_range(stage, low[:, None], high[:, None], rounding)
            narrow(span, np.r_[stage.nodes], (least[:, 0], most[:, 0]))
    return np.flatnonzero(low > high)


def _narrow_operands(stage: Stage, span: Span, rounding: float) -> None:
    """Those of sums and of squares."""
    own, operands = (span[0][stage.nodes], span[1][stage.nodes]), stage.operands
    if isinstance(stage, Sums):
        terms = scaled(stage.weight, (span[0][operands], span[1][operands]))
        users = np.arange(len(stage.counts)).repeat(stage.counts)
        within = IntervalSums(users, terms, stage.constant, rounding).parts_within(own)
        narrow(span, operands, scaled(1 / stage.weight, within))
    elif isinstance(stage, Products):
        left, right = stage.columns(2)
        radius = np.where(left == right, np.sqrt(own[1]) * (1 + rounding), np.inf)
        narrow(span, left, (-radius, radius))


def _rows_of_dual_ray(graph: Graph, clock: Clock) -> Array:
    """Those that add up to a contradiction, with each nonlinear node free within its range."""
    is_sum = graph.nodes.kind == SUM
    opened = _edges(graph, is_sum, graph.nodes.weight) + sp.diags(1.0 * ~is_sum)
    matrix, offsets = selection(graph.rows, graph.size), np.zeros(len(graph.rows))
    for _ in range(NESTING):
        matrix, offsets = matrix @ opened, offsets + matrix @ (is_sum * graph.nodes.constant)
    used = np.unique(matrix.indices)
    if not len(used):
        return used
    least, most = node_ranges(graph)
    lower, upper = np.fmax(least[used], -np.inf), np.fmin(most[used], np.inf)  # NaN if undefined
    polytope = Polytope(matrix[:, used], graph.low - offsets, graph.high - offsets, lower, upper)
    x, ray = LinearProgram(polytope).minimise(np.zeros(len(used)), clock)
    return np.flatnonzero((ray != 0) & (x is None))
