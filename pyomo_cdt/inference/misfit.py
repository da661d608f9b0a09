"""The misfit that an objective stands for, without the functions and variables around it."""

from functools import cached_property

import numpy as np

from pyomo_cdt.graph.derivatives import GraphDerivatives
from pyomo_cdt.graph.editing import Editor, holding
from pyomo_cdt.graph.graph import Graph, Summands
from pyomo_cdt.graph.stages import KINDS, POWER
from pyomo_cdt.numerics.arrays import Array

INCREASING = ("exp", "log", "log10", "sinh", "asinh", "tanh", "atan")
CANCELLED = 1e-12  # of a weight: what rounding leaves of it when it is taken away again


class Misfit:
    """``summands`` are those of the innermost sum, which is to be minimised.

    Integers are held. A row that defines a summand, as ``t >= r**2`` does, becomes an equation.
    """

    def __init__(self, graph: Graph, x: Array) -> None:
        self.is_held = graph.integer | (graph.lower == graph.upper)
        self.graph = graph = holding(graph, x, self.is_held) if self.is_held.any() else graph
        self.x, self.values = x, graph.values(x)
        self.low, self.high = graph.low.copy(), graph.high.copy()
        self.summands, self._is_spent = graph.summands, np.zeros(len(graph.rows), bool)
        while inner := self._unwrapped() or self._substituted():
            self.summands = inner

    @cached_property
    def derivatives(self) -> GraphDerivatives:
        return GraphDerivatives(self.graph)

    @cached_property
    def gradients(self) -> Array:
        return self.derivatives.gradients(self.values)

    def rise(self, x: Array) -> float:
        """How much greater the misfit is at another point; infinite if that has other integers."""
        nodes, weights, _ = self.summands
        if (x != self.x)[self.is_held].any():
            return np.inf
        return float(weights @ (self.graph.values(x)[nodes] - self.values[nodes]))

    def as_graph(self) -> Graph:
        """With the misfit as its objective."""
        graph, editor = self.graph, Editor(self.graph.nodes)
        roots = np.append(editor.sum(list(zip(*self.summands[:2]))), graph.rows)
        return editor.graph(np.arange(graph.n), roots, np.c_[self.low, self.high], graph.domains)

    def _unwrapped(self) -> Summands | None:
        """What is under a monotone function, if that is all there is."""
        graph, (nodes, weights, _) = self.graph, self.summands
        if len(nodes) != 1:
            return None
        kind, exponent = graph.nodes.kind[nodes[0]], graph.nodes.constant[nodes[0]]
        if KINDS[kind] not in INCREASING and (kind != POWER or exponent % 2 == 0):
            return None
        sign = np.sign(weights) * (np.sign(exponent) if kind == POWER else 1.0)
        return graph.opened(graph.first_operands(nodes, 1)[0], sign)

    def _substituted(self) -> Summands | None:
        """With its definition in the place of each summand that is a variable of just one row."""
        graph, (nodes, weights, constant) = self.graph, self.summands
        rows, own = np.flatnonzero(~self._is_spent), np.flatnonzero(nodes < graph.n)
        if not (len(rows) and len(own)):
            return None
        slopes = self.derivatives.jacobian(self.gradients, graph.rows[rows]).tocsc()[:, nodes[own]]
        single = np.flatnonzero(np.diff(slopes.indptr) == 1)
        rows, first = np.unique(rows[slopes.indices[slopes.indptr[single]]], return_index=True)
        own, slopes = own[single[first]], slopes.data[slopes.indptr[single[first]]]
        factors = weights[own] / slopes
        levels = np.where(factors > 0, graph.low[rows], graph.high[rows])
        if not (len(rows) and np.isfinite(factors * levels).all()):
            return None
        self.low[rows], self.high[rows], self._is_spent[rows] = levels, levels, True
        least = np.zeros(graph.size)
        least[nodes] = CANCELLED * abs(weights)
        nodes, weights, constant = graph.opened(
            np.append(nodes, graph.rows[rows]),
            np.append(weights, -factors),
            constant + factors @ levels,
        )
        kept = abs(weights) > least[nodes]
        return Summands(nodes[kept], weights[kept], constant)
