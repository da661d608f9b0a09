"""The graphs of the independent parts of a model."""

import numpy as np

from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.graph import Graph, Nodes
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

    def union(self, is_chosen: Array) -> Graph | None:
        """Of some parts, without the objective's constant.

        None if a summand or a row joins them to others as it is written, though that cancels.
        """
        graph, (summands, weights, _) = self._graph, self._graph.summands
        is_mixed = self._least < self._most
        is_kept = (self._least > self._most) | (~is_mixed & is_chosen[self._most])
        rows = np.flatnonzero(is_chosen[self._row_labels])
        if is_mixed[summands].any() or not is_kept[graph.rows[rows]].all():
            return None
        kind, constant, counts, operands, weight = graph.nodes
        place, edges, own = np.cumsum(is_kept) - 1, is_kept.repeat(counts), is_kept[: graph.n]
        kept = kind[is_kept], constant[is_kept], counts[is_kept]
        editor = Editor(Nodes(*kept, place[operands[edges]], weight[edges]))
        is_summed = is_kept[summands]
        objective = editor.sum(list(zip(place[summands[is_summed]], weights[is_summed])))
        return editor.graph(
            np.arange(own.sum()),
            np.append(objective, place[graph.rows[rows]]),
            graph.limits[rows],
            graph.domains[own],
        )
