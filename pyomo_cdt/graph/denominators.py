"""Multiply expressions by their denominators, so that those cancel."""

from functools import cache, reduce

import numpy as np

from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import POWER, PRODUCT, SUM

Powers = frozenset[tuple[int, float]]  # nodes with positive exponents, which stand for a product
DEEPEST, MOST = 20, 6  # levels above a quotient, and denominators; beyond, clearing gains nothing


class Clearing(Editor):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph.nodes)
        self._starts = graph.nodes.starts()
        # How far each node is above its deepest quotient, by way of sums and products alone.
        heights = np.where((graph.nodes.kind == POWER) & (graph.nodes.constant < 0), 0, -np.inf)
        for stage in graph.stages:
            if stage.kind in (SUM, PRODUCT):
                heights[stage.nodes] = 1 + stage.reduced(np.maximum, heights[stage.operands])
        self._has_any = (heights >= 0) & (heights <= DEEPEST)
        self._denominators, self._times = cache(self._below), cache(self._multiplied)

    def cleared(self, node: int, level: float) -> int | None:
        """A node that is 0 where this one is at the level; None if it has no denominators."""
        if not 0 < len(below := self._denominators(node)) <= MOST:
            return None
        return self._sum_times([(node, 1.0)], -level, below)

    def _edges(self, node: int) -> list[tuple[int, float]]:
        edges = slice(self._starts[node], self._starts[node] + self._old.counts[node])
        return list(zip(self._old.operands[edges].tolist(), self._old.weight[edges].tolist()))

    def _below(self, node: int) -> Powers:
        if not self._has_any[node]:
            return frozenset()
        if self._old.kind[node] == POWER:
            return frozenset([(self._edges(node)[0][0], -self._old.constant[node])])
        return frozenset().union(*(self._denominators(each) for each, _ in self._edges(node)))

    def _factors(self, powers: Powers) -> list[int]:
        return [q if p == 1 else self.call("power", q, p) for q, p in sorted(powers)]

    def _sum_times(self, terms: list[tuple[int, float]], offset: float, powers: Powers) -> int:
        terms = [(self._times(node, powers), weight) for node, weight in terms]
        return self.sum([*terms, (reduce(self.product, self._factors(powers)), offset)])

    def _multiplied(self, node: int, powers: Powers) -> int:
        """The node times these powers, among which are its denominators."""
        own, kind = self._denominators(node), self._old.kind[node]
        if own and kind == SUM:
            return self._sum_times(self._edges(node), self._old.constant[node], powers)
        if own and kind == POWER:
            return reduce(self.product, self._factors(powers - own) or [self.sum([], 1.0)])
        if own and kind == PRODUCT:
            (left, _), (right, _) = self._edges(node)
            if (first := self._denominators(left)).isdisjoint(self._denominators(right)):
                return self.product(self._times(left, first), self._times(right, powers - first))
        return reduce(self.product, self._factors(powers), node)
