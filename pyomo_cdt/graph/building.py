"""Make a graph from nodes in any order: drop the unused ones, and sort the rest into stages."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cdt.graph.graph import Graph, Nodes
from pyomo_cdt.graph.stages import KINDS, SUM, VARIABLE
from pyomo_cdt.numerics.arrays import Array, ranges

NEW = np.iinfo(np.int32).min  # in place of a reference, for a node that is not in the graph
TYPES = np.uint8, float, np.int32, np.int32, float  # of ``Nodes``: large models fill the memory
LEVELS_BETWEEN_CHECKS = 1000  # some hundredths of a second


class Builder:
    """Until the graph is complete, a *reference* to variable j is ``-1 - j``.

    One to any other node is its place among those, so that variables can still be added.
    """

    def __init__(self, checkpoint: Callable[[], None] = lambda: None) -> None:
        self._checkpoint = checkpoint
        self._blocks: list[Nodes] = []
        self._ends: list[Array] = []
        self._size = 0

    def add(self, nodes: Nodes, known: Array, roots: Array) -> Array:
        """Add those that the roots need, and return a reference for each; ``NEW`` if dropped.

        Operands are places among ``nodes``. One that is in the graph already has no operands, and
        its reference in ``known``.
        """
        starts = nodes.starts()
        kind, constant, counts, operands, weight = nodes = _without_scalings(nodes, starts)
        depths = self._depths(nodes, starts, roots)
        new = np.flatnonzero((depths >= 0) & (known == NEW))
        keys = (depths.max() - depths[new]) * len(KINDS) + kind[new]
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
        new, references = new[order], known.copy()
        references[new] = self._size + np.arange(len(new))
        edges = ranges(starts[new], counts[new])
        block = kind[new], constant[new], counts[new], references[operands[edges]], weight[edges]
        self._blocks.append(Nodes(*map(np.asarray, block, TYPES)))
        self._ends.append(self._size + 1 + np.flatnonzero(np.diff(keys[order], append=-1)))
        self._size += len(new)
        return references

    def _depths(self, nodes: Nodes, starts: Array, roots: Array) -> Array:
        """The longest way down to each node; -1 where no root leads to it."""
        size, counts = len(starts), nodes.counts
        waiting = np.bincount(nodes.operands, minlength=size)  # users that have no depth yet
        depths, is_used, last = np.zeros(size, int), np.zeros(size, bool), np.zeros(size, int)
        is_used[roots] = True
        level, depth = np.flatnonzero(waiting == 0), 0
        while len(level):
            depths[level], depth = depth, depth + 1
            below = nodes.operands[ranges(starts[level], counts[level])]
            is_used[below[is_used[level].repeat(counts[level])]] = True
            np.subtract.at(waiting, below, 1)
            level = below[(waiting[below] == 0) & (counts[below] > 0)]
            last[level] = places = np.arange(len(level))
            level = level[last[level] == places]  # each node once, without sorting
            if depth % LEVELS_BETWEEN_CHECKS == 0:
                self._checkpoint()
        return np.where(is_used, np.where(counts > 0, depths, depth), -1)

    def numbers(self, references: Array, n: int) -> Array:
        """The nodes that these refer to, in a graph with n variables."""
        return np.where(references < 0, -1 - references, references + n)

    def graph(self, objective: int, rows: Array, limits: Array, domains: Array) -> Graph:
        """``limits`` has each row's two, and ``domains`` each variable's bounds and wholeness."""
        n = len(domains)
        leaves = np.full(n, VARIABLE), np.zeros(n), np.zeros(n), np.zeros(0), np.zeros(0)
        blocks = [Nodes(*map(np.asarray, leaves, TYPES))]
        blocks += (each._replace(operands=self.numbers(each.operands, n)) for each in self._blocks)
        nodes, ends = Nodes(*map(np.concatenate, zip(*blocks))), n + np.concatenate(self._ends)
        roots = self.numbers(np.append(objective, rows).astype(int), n)
        low, high = np.reshape(limits, (-1, 2)).T.astype(float)
        lower, upper, whole = np.reshape(domains, (-1, 3)).T.astype(float)
        return Graph(nodes, ends, int(roots[0]), roots[1:], low, high, lower, upper, whole == 1)


def _without_scalings(nodes: Nodes, starts: Array) -> Nodes:
    """Edges pass by ``c * x`` and go to x, where a sum can take the factor or it is 1."""
    kind, constant, counts = nodes[:3]
    operands, weight = nodes.operands.copy(), nodes.weight.copy()
    is_scaling = (kind == SUM) & (counts == 1) & (constant == 0)
    is_summed, edges = (kind == SUM).repeat(counts), np.flatnonzero(is_scaling[operands])
    while len(edges):
        edges = edges[is_summed[edges] | (weight[starts[operands[edges]]] == 1)]
        inner = starts[operands[edges]]
        weight[edges], operands[edges] = weight[edges] * weight[inner], operands[inner]
        edges = edges[is_scaling[operands[edges]]]
    return nodes._replace(operands=operands, weight=weight)


def in_written_order(graph: Graph) -> tuple[Graph, Array]:
    """The graph with its variables in the order in which they first occur; and their old numbers.

    Each node gets an interval of the number line, which it divides among its operands.
    """
    roots = np.append(graph.objective, graph.rows)
    place, width = np.full((2, graph.size), np.inf)
    place[roots[::-1]], width[roots] = np.arange(len(roots))[::-1], 1
    for stage in reversed(graph.stages):
        shares = (width[stage.nodes] / stage.counts).repeat(stage.counts)
        ranks = ranges(0 * stage.counts, stage.counts)
        np.minimum.at(
            place, stage.operands, place[stage.nodes].repeat(stage.counts) + ranks * shares
        )
        np.minimum.at(width, stage.operands, shares)
    order, new = np.argsort(place[: graph.n], kind="stable"), np.arange(graph.size, dtype=np.int32)
    new[order] = np.arange(graph.n)
    domains = {name: getattr(graph, name)[order] for name in ("lower", "upper", "integer")}
    nodes, roots = graph.nodes._replace(operands=new[graph.nodes.operands]), new[roots]
    return replace(graph, nodes=nodes, objective=int(roots[0]), rows=roots[1:], **domains), order
