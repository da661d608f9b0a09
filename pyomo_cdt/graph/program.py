"""A graph as the callbacks of a nonlinear program."""

from functools import cached_property

import numpy as np

from pyomo_cdt.graph.derivatives import GraphDerivatives, adjoints
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, finite
from pyomo_cdt.numerics.program import SmoothProgram
from pyomo_cdt.runtime import costs


class GraphProgram(SmoothProgram):
    """Raises ``TooDense`` if the derivatives would not fit in memory."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.n, self.low, self.high = graph, graph.n, graph.low, graph.high
        self._derivatives = derivatives = GraphDerivatives(graph)
        self._hessian, self._columns = derivatives.hessian, derivatives.pattern.indices
        self._in_gradient = derivatives.entries_of(np.array([graph.objective]))[0]
        self._in_jacobian, self._row_lengths = derivatives.entries_of(graph.rows)
        self.step_work = costs.graph_step(len(graph.stages), derivatives.pattern.nnz)
        self.step_work += costs.nlp_step(graph.n, len(graph.rows))
        self._x, self._values = np.full(graph.n, np.nan), np.zeros(0)
        self._gradients: Array | None = None

    def _values_at(self, x: Array) -> Array:
        if (x != self._x).any():
            self._x, self._values, self._gradients = x.copy(), self.graph.values(x), None
        return self._values

    def _gradients_at(self, x: Array) -> Array:
        values = self._values_at(x)
        if self._gradients is None:
            self._gradients = self._derivatives.gradients(values)
        return self._gradients

    def objective(self, x: Array) -> float:
        return float(self._values_at(x)[self.graph.objective])

    def constraints(self, x: Array) -> Array:
        return self._values_at(x)[self.graph.rows]

    def gradient(self, x: Array) -> Array:
        own = self._in_gradient
        return add_up(self._columns[own], self._gradients_at(x)[own], self.n)

    @cached_property
    def jacobian_pattern(self) -> tuple[Array, Array]:
        return np.arange(len(self.low)).repeat(self._row_lengths), self._columns[self._in_jacobian]

    def jacobian_entries(self, x: Array) -> Array:
        return self._gradients_at(x)[self._in_jacobian]

    def jacobian_matrix(self, x: Array) -> Sparse:
        return self._derivatives.jacobian(self._gradients_at(x), self.graph.rows)

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        return self._hessian.rows, self._hessian.columns

    def hessian_entries(self, x: Array, multipliers: Array, weight: float) -> Array:
        """Where a root's curvature is infinite, it is left out, so that a step can leave there."""
        graph, values = self.graph, self._values_at(x)
        seeds = np.append(graph.objective, graph.rows), np.append(weight, multipliers)
        return finite(self._hessian(values, self._gradients_at(x), adjoints(graph, values, *seeds)))

    def hessian_matrix(self, x: Array, multipliers: Array, weight: float = 1.0) -> Sparse:
        i, j = self.hessian_pattern
        halves = self.hessian_entries(x, multipliers, weight) / (1 + (i == j))
        return csr(np.tile(halves, 2), np.append(i, j), np.append(j, i), (self.n, self.n))
