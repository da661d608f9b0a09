"""The misfit that an objective stands for, without the functions and variables around it."""

from functools import cached_property

import numpy as np

from pyomo_cdt.graph.derivatives import GraphDerivatives
from pyomo_cdt.graph.editing import Editor, holding
from pyomo_cdt.graph.graph import Graph, Summands
from pyomo_cdt.graph.stages import KINDS, POWER, PRODUCT
from pyomo_cdt.numerics.arrays import Array, Sparse

INCREASING = ("exp", "log", "log10", "sinh", "asinh", "tanh", "atan")
ENTRIES_AN_EDGE = 10  # of the derivatives; with no more, a graph is sparse however large it is
DEEPEST = 50  # definitions within definitions; each takes a pass over the graph
TIGHT = 1e-3  # of a variable: the slack of a row that holds it, after the loosest solve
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
        for _ in range(DEEPEST):
            if not (inner := self._unwrapped() or self._substituted()):
                break
            self.summands = inner

    @cached_property
    def derivatives(self) -> GraphDerivatives:
        return GraphDerivatives(self.graph, ENTRIES_AN_EDGE * len(self.graph.nodes.operands))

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
        left, right = graph.first_operands(nodes, 2)
        if (kind == PRODUCT and left == right) or (kind == POWER and exponent % 2 == 0):
            if not self._is_sum_of_squares(graph.opened(left, np.ones(1))):
                return None
        elif KINDS[kind] not in INCREASING and kind != POWER:
            return None
        sign = np.sign(weights) * (np.sign(exponent) if kind == POWER else 1.0)
        return graph.opened(left, sign)

    def _is_sum_of_squares(self, summands: Summands) -> bool:
        nodes, weights, constant = summands
        left, right = self.graph.first_operands(nodes, 2)
        are_squares = (self.graph.nodes.kind[nodes] == PRODUCT) & (left == right) & (weights > 0)
        return bool(constant >= 0 and are_squares.all())

    @cached_property
    def _normals(self) -> Sparse:
        return self.derivatives.jacobian(self.gradients, self.graph.rows)

    def _defining(self, j: int, rows: Array) -> Array:
        """Among the rows of a variable, the first equation, or else those that are tight."""
        values, slopes = (
            self.values[self.graph.rows[rows]],
            self._normals[rows][:, j].toarray()[:, 0],
        )
        if (is_equation := (self.low == self.high)[rows] & (slopes != 0)).any():
            return rows[is_equation][:1]
        slack = np.minimum(values - self.low[rows], self.high[rows] - values)
        return rows[slack < TIGHT * abs(slopes * self.x[j])]

    def _substituted(self) -> Summands | None:
        """With its definition in the place of each summand that is a variable of just one row."""
        graph, (nodes, weights, constant) = self.graph, self.summands
        rows, own = np.flatnonzero(~self._is_spent), np.flatnonzero(nodes < graph.n)
        if not (len(rows) and len(own)):
            return None
        slopes = self._normals[rows][:, nodes[own]].tocsc()
        if len(nodes) == 1 and slopes.nnz > 1:  # it stands for the whole misfit, and has other uses
            rows = self._defining(nodes[0], rows[slopes.indices])
            slopes = self._normals[rows][:, nodes].tocsc()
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
        sole = nodes[0] if len(nodes) == 1 else None
        nodes, weights, constant = graph.opened(
            np.append(nodes, graph.rows[rows]),
            np.append(weights, -factors),
            constant + factors @ levels,
        )
        kept = abs(weights) > least[nodes]
        if sole is not None and sole in nodes[kept]:  # as in t**2 >= misfit, which rises with t
            pattern = self.derivatives.pattern[nodes]
            kept &= (pattern.getnnz(1) > 1) | (pattern[:, sole].getnnz(1) == 0)
            if pattern[kept][:, sole].nnz:
                return None
            weights = weights / abs(factors[0])
        return Summands(nodes[kept], weights[kept], constant)
