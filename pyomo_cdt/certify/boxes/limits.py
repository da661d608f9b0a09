"""The graph of a problem, with the limits that each node obeys at a feasible point."""

from dataclasses import replace

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.graph.editing import rescaled
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.intervals import node_ranges, rounding_of
from pyomo_cdt.numerics.arrays import Array

MOST_STAGES = 120  # each costs a fixed time for every batch of boxes
MOST_NODES = 500_000  # with more, a batch of the fewest boxes needs gigabytes


class Unsuited(Exception):
    """The problem has no graph, or one that is too deep or too large, or that lacks points."""


class NodeLimits:
    """A graph, with the interval that its bounds and its rows give each node."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.rounding = graph, rounding_of(graph)
        self.low, self.high = np.full((2, graph.size), [[-np.inf], [np.inf]])
        self.low[: graph.n], self.high[: graph.n] = graph.lower, graph.upper
        self.low[graph.rows], self.high[graph.rows] = graph.low, graph.high


def objective_offset(problem: Problem, graph: Graph, x: Array) -> float:
    """At most the constant by which a problem exceeds its graph, measured at a completed point.

    It is not finite if either is undefined there.
    """
    own = x[~problem.is_derived]
    most = node_ranges(replace(graph, lower=own, upper=own))[1]
    offset = problem.objective(x) - problem.error_bound(x) - most[graph.objective]
    return float(offset) if np.isfinite(graph.values(own)[graph.objective]) else np.nan


class LimitedGraph(NodeLimits):
    """``graph`` has an objective that is at most the problem's, in its variables ``free``.

    The two differ by a constant, which is measured at x. For a proof that nothing is feasible, the
    limits must be ``tolerant``.
    """

    def __init__(self, problem: Problem, x: Array, tolerant: bool = False) -> None:
        graph, self.problem = problem.graph, problem
        if graph is None or any(link.is_partial for link in problem.links):
            raise Unsuited
        if len(graph.ends) > MOST_STAGES or graph.size > MOST_NODES:
            raise Unsuited
        self.free, x = np.flatnonzero(~problem.is_derived), problem.complete(x)
        self.x = x[self.free]
        if not np.isfinite(offset := objective_offset(problem, graph, x)):
            raise Unsuited
        slack = tolerant * problem.constraints.weight[: len(graph.rows)]
        graph = replace(graph, low=graph.low - slack, high=graph.high + slack)
        ones = np.ones(graph.n), np.ones(1 + len(graph.rows))
        super().__init__(rescaled(graph, np.zeros(graph.n), *ones, offset))
