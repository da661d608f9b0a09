"""Values for the variables of a graph, and whether they are feasible."""

from functools import cached_property

import numpy as np

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.rounding import is_at_edge_of_domain, movement
from pyomo_cdt.numerics.arrays import Array

VIOLATION = 1e-6  # the most a constraint may be violated, relative to its limit or to 1
REORDERED = 1e-9  # far more than another order of operations changes, and less than a misreading


class Point:
    def __init__(self, graph: Graph, x: Array) -> None:
        self.graph, self.x = graph, x
        self.values = graph.values(x)

    @property
    def value(self) -> float:
        """Of the objective; NaN where it is undefined."""
        return float(self.values[self.graph.objective])

    @cached_property
    def summands(self) -> Array:
        """Those of the objective, without its constant."""
        nodes, weights, _ = self.graph.summands
        return weights * self.values[nodes]

    @property
    def violations(self) -> Array:
        return self.graph.violations(self.values)

    @cached_property
    def rounding(self) -> Array:
        """How far it can move the objective, and then each row."""
        return movement(self.graph, self.values, np.append(self.graph.objective, self.graph.rows))

    def adopt(self, nodes: Array, others: Array) -> Array:
        """Take another evaluation's values for some nodes, and say which differ beyond rounding."""
        graph, own = self.graph, self.values[nodes]
        differs = ~(abs(own - others) <= REORDERED * abs(own))
        if differs.any() and is_at_edge_of_domain(graph, self.values, REORDERED):
            differs &= np.isnan(own + others)  # rounding alone can then change any value
        elif differs.any():
            differs &= ~(abs(own - others) <= movement(graph, self.values, nodes, REORDERED))
        self.values[nodes] = others
        return differs

    def stray_variables(self, tolerance: float = VIOLATION) -> Array:
        """Those outside their bounds, or not whole where they must be."""
        graph, x = self.graph, self.x
        is_inside = _is_within(x, graph.lower, graph.upper, tolerance)
        return np.flatnonzero(~is_inside | (graph.integer & (abs(x - np.round(x)) > tolerance)))

    def violated_rows(self, tolerance: float = VIOLATION) -> Array:
        """Those that are undefined, or miss their limits by more than tolerance and rounding."""
        graph, rows = self.graph, self.values[self.graph.rows]
        if (is_met := _is_within(rows, graph.low, graph.high, tolerance)).all():
            return np.zeros(0, int)
        is_met |= _is_within(rows, graph.low, graph.high, tolerance, self.rounding[1:])
        return np.flatnonzero(~is_met)

    def is_feasible(self, tolerance: float = VIOLATION) -> bool:
        if not np.isfinite(self.value) or len(self.stray_variables(tolerance)):
            return False
        return not len(self.violated_rows(tolerance))


def _is_within(
    values: Array, low: Array, high: Array, tolerance: float, error: Array | float = 0.0
) -> Array:
    nearest = values.clip(low, high)
    allowed = tolerance * np.maximum(1.0, abs(nearest)) + error
    return np.isfinite(values) & (abs(values - nearest) <= allowed) & (low <= high)
