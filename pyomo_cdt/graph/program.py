"""A graph as the callbacks of a nonlinear program."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.graph.derivatives import Derivatives, adjoints
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr
from pyomo_cdt.numerics.symmetric import envelope_work
from pyomo_cdt.runtime.costs import OPERATIONS_PER_ROW


class GraphProgram:
    """Its variables y stand for ``centre + size * y``, and the objective is in ``unit``s.

    Raises ``TooDense`` if the derivatives would not fit in memory.
    """

    def __init__(self, graph: Graph, centre: Array, size: Array, unit: float) -> None:
        self.graph, self._centre, self._size, self._unit = graph, centre, size, unit
        self.problem, self.n, self.m = self, graph.n, len(graph.rows)
        self.rows, self.low, self.high = graph.rows, graph.low, graph.high
        self._derivatives = derivatives = Derivatives(graph)
        self._hessian, columns = derivatives.hessian, derivatives.pattern.indices
        self._in_gradient = derivatives.entries_of(np.array([graph.objective]))[0]
        self._in_jacobian, counts = derivatives.entries_of(graph.rows)
        self.jacobian_pattern = np.arange(self.m).repeat(counts), columns[self._in_jacobian]
        self.hessian_pattern = self._hessian.rows, self._hessian.columns
        self._y = np.full(graph.n, np.nan)
        self._values = np.zeros(0)
        self._gradients: Array | None = None

    def inward(self, x: Array) -> Array:
        return (x - self._centre) / self._size

    def outward(self, y: Array) -> Array:
        return self._centre + self._size * y

    def _values_at(self, y: Array) -> Array:
        if (y != self._y).any():
            self._y, self._gradients = y.copy(), None
            self._values = self.graph.values(self.outward(y))
        return self._values

    def _gradients_at(self, y: Array) -> Array:
        values = self._values_at(y)
        if self._gradients is None:
            self._gradients = self._derivatives.gradients(values)
        return self._gradients

    def objective(self, y: Array) -> float:
        return float(self._values_at(y)[self.graph.objective]) / self._unit

    def constraints(self, y: Array) -> Array:
        return self._values_at(y)[self.rows]

    def gradient(self, y: Array) -> Array:
        columns = self._derivatives.pattern.indices[self._in_gradient]
        slopes = add_up(columns, self._gradients_at(y)[self._in_gradient], self.n)
        return slopes * self._size / self._unit

    def jacobian_matrix(self, y: Array) -> Sparse:
        rows, columns = self.jacobian_pattern
        entries = self._gradients_at(y)[self._in_jacobian] * self._size[columns]
        return csr(entries, rows, columns, (self.m, self.n))

    def hessian_matrix(self, y: Array, multipliers: Array, weight: float = 1.0) -> Sparse:
        graph, values, (i, j) = self.graph, self._values_at(y), self.hessian_pattern
        seeds = np.append(graph.objective, self.rows), np.append(weight / self._unit, multipliers)
        entries = self._hessian(values, self._gradients_at(y), adjoints(graph, values, *seeds)[0])
        entries = entries * self._size[i] * self._size[j] / (1 + (i == j))
        return csr(np.tile(entries, 2), np.append(i, j), np.append(j, i), (self.n, self.n))

    @cached_property
    def step_operations(self) -> float:
        """An overestimate for one factorisation of the Hessian bordered by the Jacobian."""
        n, (rows, columns), (i, j) = self.n, self.jacobian_pattern, self.hessian_pattern
        size, i, j = n + self.m, np.append(i, rows + n), np.append(j, columns)
        half = csr(np.ones(len(i)), i, j, (size, size))
        return envelope_work(sp.csr_matrix(half + half.T)) + OPERATIONS_PER_ROW * size
