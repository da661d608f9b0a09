"""A graph as a least-squares fit: residuals, each of which is to come near an interval."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cdt.graph.denominators import Clearing
from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.intervals import node_ranges
from pyomo_cdt.graph.stages import PRODUCT, Products, Sums
from pyomo_cdt.numerics.arrays import Array

ABOVE_FLOOR = 1e-12  # keeps the slope of a root finite where a summand is at its least
PENALTY = 3.0  # on a squared violation, for each residual; a stiffer one makes the steps short
NONLINEAR = 2  # stands for any degree above 1


@dataclass(frozen=True, eq=False)
class GraphFit:
    """The rows of ``graph`` are the residuals, the objective's first and then the constraints."""

    graph: Graph
    is_exact: bool = False  # whether all summands are squares, so that a descent converges quickly
    measurements: int = 0  # the objective's residuals

    @classmethod
    def of(cls, graph: Graph) -> GraphFit | None:
        """None unless each summand of the objective is bounded below for all values.

        A square gives its base, and any other summand the root of its height above that floor.
        """
        (nodes, weights, _), editor = graph.summands, Editor(graph.nodes)
        left, right = graph.first_operands(nodes, 2)
        is_square = (graph.nodes.kind[nodes] == PRODUCT) & (left == right) & (weights > 0)
        bases = zip(left[is_square].tolist(), np.sqrt(weights[is_square]).tolist())
        rows = [editor.sum([base]) for base in bases]
        if not is_square.all():
            nodes, weights = nodes[~is_square], weights[~is_square]
            nowhere = np.full(graph.n, np.inf)
            ends = np.array(node_ranges(replace(graph, lower=-nowhere, upper=nowhere)))[:, nodes]
            if not np.isfinite(floors := (weights * ends).min(0)).all():
                return None
            for node, weight, floor in zip(nodes.tolist(), weights.tolist(), floors.tolist()):
                height = editor.sum([(node, weight)], ABOVE_FLOOR - floor)
                rows.append(editor.call("power", height, 0.5))
        count, factor = len(rows), np.sqrt(PENALTY * max(len(rows), 1))
        rows += [editor.sum([(row, factor)]) for row in graph.rows.tolist()]
        limits = np.vstack([np.zeros((count, 2)), factor * graph.limits])
        is_fit = count or (graph.low == graph.high).any()
        is_exact = bool(is_square.all())
        return cls(_with_rows(editor, graph, rows, limits), is_exact, count) if is_fit else None

    def cleared(self) -> GraphFit | None:
        """With each equation and residual multiplied by its denominators, if there are any.

        It has the same zeros and no poles, and is often linear. Its minima are good starts.
        """
        graph, editor = self.graph, Clearing(self.graph)
        rows, limits = graph.rows.tolist(), graph.limits
        for k in np.flatnonzero(graph.low == graph.high).tolist():
            if (row := editor.cleared(rows[k], graph.low[k])) is not None:
                rows[k], limits[k] = row, 0
        is_same = rows == graph.rows.tolist()
        return None if is_same else GraphFit(_with_rows(editor, graph, rows, limits))

    def linear_unknowns(self, places: tuple[Array, Array], owners: Array) -> Array:
        """Some in which the residuals and equations are jointly affine, and in no inequality.

        ``places`` gives each unknown's part and its rank there, and ``owners`` each row's part.
        """
        graph, (labels, ranks) = self.graph, places
        most, chosen = graph.low == graph.high, np.zeros(graph.n, bool)

        def allows(sets: Array) -> Array:
            """For each unknown, whether its part is linear in each set."""
            fails = np.zeros((labels.max() + 1, sets.shape[1]), bool)
            np.logical_or.at(fails, owners, _degrees(graph, sets)[graph.rows] > most[:, None])
            return ~fails[labels]

        alone = ranks[:, None] == np.arange(ranks.max() + 1)
        for tried in (alone & allows(alone)).T:
            if tried.any():
                chosen |= tried & allows((chosen | tried)[:, None])[:, 0]
        return chosen


def _with_rows(editor: Editor, graph: Graph, rows: list[int], limits: Array) -> Graph:
    return editor.graph(np.arange(graph.n), [rows[0], *rows], limits, graph.domains)


def _degrees(graph: Graph, sets: Array) -> Array:
    """Of every node, in each set of variables: one set in each column."""
    degrees = np.zeros((graph.size, sets.shape[1]), np.int8)
    degrees[: graph.n] = sets
    for stage in graph.stages:
        if len(stage.operands):
            operation = np.add if isinstance(stage, Products) else np.maximum
            own = stage.reduced(operation, degrees[stage.operands])
            own *= 1 if isinstance(stage, (Sums, Products)) else NONLINEAR
            degrees[stage.nodes] = own.clip(0, NONLINEAR)
    return degrees
