"""Make one graph from another, by adding nodes and putting some in the place of others."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_cdt.graph.building import NEW, TYPES, Builder
from pyomo_cdt.graph.graph import Graph, Nodes
from pyomo_cdt.graph.stages import ABS, CONSTANT, KINDS, PRODUCT, SUM, VARIABLE
from pyomo_cdt.numerics.arrays import Array, add_up


class Editor:
    """The old nodes keep their numbers, and each method that adds one returns its number."""

    def __init__(self, nodes: Nodes) -> None:
        self._old, self._new = nodes, tuple(list[Any]() for _ in nodes)
        self._replaced: dict[int, int] = {}

    def _add(self, kind: int, constant: float, edges: Iterable[tuple[int, float]]) -> int:
        kinds, constants, counts, operands, weights = self._new
        for operand, weight in (edges := list(edges)):
            operands.append(operand)
            weights.append(weight)
        kinds.append(kind)
        constants.append(constant)
        counts.append(len(edges))
        return len(self._old.kind) + len(kinds) - 1

    def variable(self) -> int:
        return self._add(VARIABLE, 0.0, ())

    def sum(self, terms: list[tuple[int, float]], offset: float = 0.0) -> int:
        """``terms`` are nodes with their weights."""
        return self._add(SUM if terms else CONSTANT, offset, terms)

    def product(self, left: int, right: int) -> int:
        return self._add(PRODUCT, 0.0, [(left, 1.0), (right, 1.0)])

    def call(self, function: str, argument: int, exponent: float = 1.0) -> int:
        return self._add(KINDS.index(function), exponent, [(argument, 1.0)])

    def replace(self, node: int, other: int) -> None:
        """Whatever uses the node gets the other one, which must not depend on it."""
        self._replaced[node] = other

    def graph(self, variables: Any, roots: Any, limits: Any, domains: Any) -> Graph:
        """With these nodes as its variables, and the first root as its objective."""
        nodes = Nodes(*map(np.append, self._old, map(np.asarray, self._new, TYPES)))
        places, known = np.arange(len(nodes.kind)), np.full(len(nodes.kind), NEW)
        places[list(self._replaced)] = list(self._replaced.values())
        while (places[places] != places).any():
            places = places[places]
        known[variables] = -1 - np.arange(len(variables))
        builder, roots = Builder(), places[roots]
        roots = builder.add(nodes._replace(operands=places[nodes.operands]), known, roots)[roots]
        return builder.graph(roots[0], roots[1:], limits, domains)


def holding(graph: Graph, x: Array, is_held: Array) -> Graph:
    """With some variables taken for constants. They keep their numbers."""
    values, is_constant = graph.values(x), np.append(is_held, np.ones(graph.size - graph.n, bool))
    for stage in graph.stages:
        if len(stage.operands):
            is_constant[stage.nodes] = stage.reduced(np.logical_and, is_constant[stage.operands])
    kind, constant, counts, operands, weight = (array.copy() for array in graph.nodes)
    owners = np.arange(graph.size).repeat(counts)
    is_folded = is_constant[operands] & (is_constant | (kind == SUM) | (kind == PRODUCT))[owners]
    terms = np.flatnonzero(is_folded & (kind == SUM)[owners])
    constant += add_up(owners[terms], weight[terms] * values[operands[terms]], graph.size)
    factors = np.flatnonzero(is_folded & (kind == PRODUCT)[owners])
    others = 2 * graph.nodes.starts()[owners[factors]] + 1 - factors
    kind[owners[factors]], weight[others] = SUM, values[operands[factors]]
    is_constant[: graph.n] = False
    kind[is_constant], constant[is_constant] = CONSTANT, values[is_constant]
    counts = np.bincount(owners[~is_folded], minlength=graph.size)
    editor = Editor(Nodes(kind, constant, counts, operands[~is_folded], weight[~is_folded]))
    roots = np.append(graph.objective, graph.rows)
    return editor.graph(np.arange(graph.n), roots, graph.limits, graph.domains)


def with_epigraphs(graph: Graph) -> tuple[Graph, Array]:
    """With a further variable ``t >= |u|`` for each summand ``|u|``; and those summands' nodes."""
    (nodes, weights, _), editor = graph.summands, Editor(graph.nodes)
    is_kink = (graph.nodes.kind[nodes] == ABS) & (weights > 0)
    if not len(kinks := nodes[is_kink]):
        return graph, kinks
    heights, summands = [editor.variable() for _ in kinks], nodes.copy()
    summands[is_kink] = heights
    roots = [editor.sum(list(zip(summands, weights))), *graph.rows]
    for t, u in zip(heights, graph.first_operands(kinks, 1)[0]):
        roots += [editor.sum([(t, 1.0), (u, sign)]) for sign in (1.0, -1.0)]
    limits = np.vstack([graph.limits, [(0, np.inf)] * 2 * len(kinks)])
    domains = np.vstack([graph.domains, [(-np.inf, np.inf, False)] * len(kinks)])
    return editor.graph([*range(graph.n), *heights], roots, limits, domains), kinks


def rescaled(graph: Graph, centre: Array, size: Array, units: Array, offset: float = 0.0) -> Graph:
    """In y, where ``x = centre + size * y``; with the objective and each row in its unit.

    The offset is added to the objective afterwards.
    """
    editor = Editor(graph.nodes)
    variables = [editor.variable() for _ in range(graph.n)]
    for j, (y, middle, factor) in enumerate(zip(variables, centre.tolist(), size.tolist())):
        editor.replace(j, editor.sum([(y, factor)], middle))
    roots = [editor.sum([(graph.objective, 1 / units[0])], offset)]
    roots += [editor.sum([(row, 1 / unit)]) for row, unit in zip(graph.rows.tolist(), units[1:])]
    limits = graph.limits / units[1:, None]
    bounds = ((end - centre) / size for end in (graph.lower, graph.upper))
    return editor.graph(variables, roots, limits, np.column_stack([*bounds, graph.integer]))
