"""A problem as a function of its free variables alone, in stages of like operations.

Every value is a *node*. The first nodes are the variables that nothing defines, and each stage adds
a block of nodes that depend on earlier ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical import outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.graph.functions import derivative
from pyomo_cdt.numerics.arrays import Array, Sparse, csr

MOST_STAGES = 120  # each costs a fixed time for every batch of boxes
MOST_NODES = 500_000  # with more, a batch of the fewest boxes needs gigabytes


class Sums(NamedTuple):
    nodes: slice
    matrix: Sparse
    offsets: Array
    data_error: Array  # how far the rounding of the data may have moved each


class Products(NamedTuple):
    nodes: slice
    left: Array
    right: Array


class Calls(NamedTuple):
    nodes: slice
    function: str  # as in a link
    exponent: float
    arguments: Array


class Graph(NamedTuple):
    """The last node is the objective. At a feasible point every node is within its limits."""

    free: Array  # the problem's variables that are the first nodes
    stages: list[Sums | Products | Calls]
    low: Array
    high: Array
    constrained: Array  # the nodes of the constraints


class Unsuited(Exception):
    """The problem is too deep or too large, lacks points, or has a term of an unknown kind."""


class _Builder:
    def __init__(self, count: int) -> None:
        self.size = count
        self.stages: list[Sums | Products | Calls] = []

    def _next(self, count: int) -> slice:
        if len(self.stages) > MOST_STAGES or self.size > MOST_NODES:
            raise Unsuited
        self.size += count
        return slice(self.size - count, self.size)

    def _add(self, stage: Sums | Products | Calls) -> Array:
        nodes = np.arange(stage.nodes.start, stage.nodes.stop)
        self.stages += [stage] * bool(len(nodes))
        return nodes

    def sums(
        self, matrix: Sparse, nodes: Array, offsets: Array, data_error: Array | float = 0
    ) -> Array:
        """``matrix`` has a column for each of these nodes."""
        entries, count = sp.coo_matrix(matrix), len(offsets)
        kept = entries.data != 0
        places = entries.row[kept], nodes[entries.col[kept]]
        matrix = csr(entries.data[kept], *places, (count, self.size))
        return self._add(Sums(self._next(count), matrix, offsets, data_error + np.zeros(count)))

    def products(self, left: Array, right: Array) -> Array:
        return self._add(Products(self._next(len(left)), left, right))

    def calls(self, function: str, arguments: Array, exponent: float = 1.0) -> Array:
        return self._add(Calls(self._next(len(arguments)), function, exponent, arguments))

    def term(self, term: outer.Outer, u: Array) -> tuple[Array, Array]:
        """Nodes and weights that add up to an outer function of these nodes."""
        weight = term.weight
        match term:
            case outer.Square():
                return self.products(u, u), weight
            case outer.Range():
                u = self.sums(sp.eye(len(u)), self.calls("power", u, 0.5), -term.distance)
                return self.products(u, u), weight
            case outer.Huber():
                u = self.sums(sp.diags(1 / term.reach), u, np.zeros(len(u)))
                return self.calls("huber", self.products(u, u)), weight * term.reach**2
            case outer.SoftAbsolute():
                u = self.sums(sp.eye(len(u)), self.products(u, u), term.reach**2)
                return self.sums(sp.eye(len(u)), self.calls("power", u, 0.5), -term.reach), weight
            case outer.Power():
                u, nodes = self.calls("abs", u), np.empty_like(u)
                for p in np.unique(term.exponent).tolist():
                    nodes[term.exponent == p] = self.calls("power", u[term.exponent == p], p)
                return nodes, weight
            case outer.LogSumExp():
                _, first, group = np.unique(term.group, return_index=True, return_inverse=True)
                members = csr(np.ones(len(u)), group, np.arange(len(u)), (len(first), len(u)))
                u = self.sums(members, self.calls("exp", u), np.zeros(len(first)))
                return self.calls("log", u), weight[first]
        if type(term) not in _CALLS:
            raise Unsuited
        sign, function, exponent = _CALLS[type(term)]
        return self.calls(function, u, exponent), sign * weight


_CALLS: dict[type, tuple[int, str, float]] = {
    outer.Absolute: (1, "abs", 1.0),
    outer.Exponential: (1, "exp", 1.0),
    outer.NegativeLog: (-1, "log", 1.0),
    outer.NegativeRoot: (-1, "power", 0.5),
}


def graph_of(problem: Problem, tolerant: bool = False) -> Graph:
    """For a proof that nothing is feasible, it must be ``tolerant``."""
    if any(link.is_partial for link in problem.links):
        raise Unsuited
    free = np.flatnonzero(~problem.is_derived)
    build, rows = _Builder(len(free)), problem.definitions
    of_variable, of_row = np.full(problem.n, -1), np.full(problem.m, -1)
    of_variable[free], incidence = np.arange(len(free)), rows.incidence()
    while len(ready := np.flatnonzero((incidence @ (of_variable < 0) == 0) & (of_row < 0))):
        q = rows.take(ready)
        forms = build.sums(q.forms, of_variable, q.offsets)
        products = build.products(forms[q.left], forms[q.right])
        weights = csr(q.weight, q.row, np.arange(len(q.row)), (q.m, len(q.row)))
        nodes = np.append(products, of_variable)
        of_row[ready] = build.sums(sp.hstack([weights, q.linear]), nodes, q.constant, q.data_errors)
        is_defined = problem.defined_by >= 0
        of_variable[is_defined] = of_row[problem.defined_by[is_defined]]
        for link in problem.links:
            now = np.isin(link.rows, ready)
            results = build.calls(link.function, of_row[link.rows[now]], link.exponent)
            of_variable[link.variables[now]] = results
    if (of_row < 0).any():
        raise Unsuited
    pieces = [(of_row[:1], np.ones(1)), *(build.term(t, of_row[t.rows]) for t in problem.terms)]
    nodes, weights = map(np.concatenate, zip(*pieces))
    build.sums(weights[None], nodes, np.zeros(1))
    low, high = np.full((2, build.size), [[-np.inf], [np.inf]])
    low[of_variable], high[of_variable] = problem.lower, problem.upper
    is_real = ~np.isin(problem.constraints.rows, problem.defined_by)
    limited = of_row[problem.constraints.rows[is_real]]
    low[limited], high[limited] = (limits[is_real] for limits in problem.limits(tolerant))
    return Graph(free, build.stages, low, high, limited)


def values_at(graph: Graph, points: Array) -> Array:
    """Of every node, at each column of values for the free variables."""
    values = np.empty((len(graph.low), points.shape[1]))
    values[: len(points)] = points
    for stage in graph.stages:
        if isinstance(stage, Sums):
            new = stage.matrix @ values[: stage.nodes.start] + stage.offsets[:, None]
        elif isinstance(stage, Products):
            new = values[stage.left] * values[stage.right]
        else:
            new = derivative(stage.function, stage.exponent, values[stage.arguments], 0)
        values[stage.nodes] = new
    return values
