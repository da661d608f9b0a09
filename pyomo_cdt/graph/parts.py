"""The graphs of the independent parts of a model."""

import numpy as np

from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.graph import Graph, Nodes
from pyomo_cdt.graph.stages import CONSTANT
from pyomo_cdt.numerics.arrays import Array


class Parts:
    """``labels`` gives the part of each variable, and ``row_labels`` that of each row."""

    def __init__(self, graph: Graph, labels: Array, row_labels: Array) -> None:
        self._graph, self._row_labels = graph, row_labels
        # The least and the greatest label under each node. A constant has them the wrong way round.
        self._least, self._most = np.full(graph.size, labels.max()), np.zeros(graph.size, int)
        self._least[: graph.n] = self._most[: graph.n] = labels
        for stage in graph.stages:
            if len(stage.operands):
                self._least[stage.nodes] = stage.reduced(np.minimum, self._least[stage.operands])
                self._most[stage.nodes] = stage.reduced(np.maximum, self._most[stage.operands])

    def union(self, is_chosen: Array) -> Graph:
        """Of some parts, but for a constant in the objective.

        As written, a summand or a row may join them to others in a way that cancels. Those others
        are then held at some values.
        """
        graph, (summands, weights, _) = self._graph, self._graph.summands
        rows, is_mixed = np.flatnonzero(is_chosen[self._row_labels]), self._least < self._most
        is_other = (self._least == self._most) & ~is_chosen[self._most]
        kind, constant, counts, operands, weight = graph.nodes
        is_kept, own = ~is_other & ~is_mixed, ~is_other[: graph.n]
        edges = is_kept.repeat(counts)
        if is_mixed[summands].any() or not is_kept[graph.rows[rows]].all():
            is_kept, edges = np.ones(graph.size, bool), ~is_other.repeat(counts)
            constant = np.where(is_other, graph.values(graph.project(np.ones(graph.n))), constant)
            kind, counts = np.where(is_other, CONSTANT, kind), counts * ~is_other
        place, kept = np.cumsum(is_kept) - 1, (kind[is_kept], constant[is_kept], counts[is_kept])
        editor = Editor(Nodes(*kept, place[operands[edges]], weight[edges]))
        is_summed = ~is_other[summands]
        objective = editor.sum(list(zip(place[summands[is_summed]], weights[is_summed])))
        return editor.graph(
            place[: graph.n][own],
            np.append(objective, place[graph.rows[rows]]),
            graph.limits[rows],
            graph.domains[own],
        )
