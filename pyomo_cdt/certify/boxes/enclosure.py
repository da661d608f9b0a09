"""Every node of a graph on many boxes at once: an interval, and a linear form with an error.

Within a box, points have coordinates ``-1 <= e <= 1``. At each feasible one, a node lies between
``low`` and ``high``, and within ``error`` of ``centre + slopes . e``. Arrays have the nodes on
their first axis and the boxes on their last.
"""

from __future__ import annotations

import numpy as np

from pyomo_cdt.canonical.graph import Calls, Graph, Products, Sums
from pyomo_cdt.graph.function_ranges import FunctionRange
from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, signed_parts
from pyomo_cdt.numerics.rounding import allowance


class Prepared:
    """A graph, with the matrices that every batch of boxes needs."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        sums = [stage for stage in graph.stages if isinstance(stage, Sums)]
        self.rounding = allowance(max(int(np.diff(s.matrix.indptr).max()) for s in sums))
        self.sizes: dict[int, Sparse] = {s.nodes.start: abs(s.matrix) for s in sums}
        self.signed: dict[int, tuple[Sparse, Sparse]] = {
            s.nodes.start: signed_parts(s.matrix) for s in sums
        }


class Enclosure:
    """Each error also covers the rounding of the next operation on its node."""

    def __init__(
        self, prepared: Prepared, low: Array, high: Array, with_slopes: bool = True
    ) -> None:
        """Boxes on the free variables. Without slopes they may be infinite."""
        centre = (low + high) / 2
        radius, axes = np.maximum(high - centre, centre - low), len(low) * with_slopes
        slopes, error = (
            np.eye(len(low), axes)[..., None] * radius[:, None],
            0 * radius if with_slopes else radius,
        )
        self.prepared, self.graph = prepared, (graph := prepared.graph)
        count, boxes = len(graph.low), low.shape[1]
        self.centre, self.error, self.span, self.low, self.high = np.empty((5, count, boxes))
        self.slopes, self.is_empty = np.empty((count, axes, boxes)), np.zeros(boxes, bool)
        self.function_ranges: dict[int, FunctionRange] = {}  # by the first node of their stage
        self.misfits: dict[int, Array] = {}  # how far each of those is from its line
        self._store(slice(0, len(centre)), centre, slopes, error, low, high)
        for stage in graph.stages:
            if isinstance(stage, Sums):
                self._sums(stage)
            elif isinstance(stage, Products):
                self._products(stage)
            else:
                self._calls(stage)

    @property
    def least(self) -> Array:
        """Of the objective, on each box."""
        return np.where(self.is_empty, np.inf, self.low[-1])

    def _store(
        self, nodes: slice, centre: Array, slopes: Array, error: Array, low: Array, high: Array
    ) -> None:
        rounding, span = self.prepared.rounding, abs(slopes).sum(1)
        error = error + rounding * (abs(centre) + span + error) + SMALLEST
        low = np.fmax(np.fmax(low, centre - span - error), self.graph.low[nodes, None])
        high = np.fmin(np.fmin(high, centre + span + error), self.graph.high[nodes, None])
        low, high = np.minimum(low, 1 / SMALLEST), np.maximum(high, -1 / SMALLEST)  # an overflow
        low, high = low - rounding * abs(low), high + rounding * abs(high)
        self.is_empty |= (low > high).any(0)
        if (is_poor := ~(error < (high - low) / 2)).any():  # the interval alone says more
            middle = np.where(np.isfinite(high - low), (low + high) / 2, 0.0)
            centre, span = np.where(is_poor, middle, centre), np.where(is_poor, 0.0, span)
            error = np.where(is_poor, (high - low) / 2 + rounding * abs(middle) + SMALLEST, error)
            slopes = np.where(is_poor[:, None], 0.0, slopes)
        self.centre[nodes], self.slopes[nodes], self.error[nodes] = centre, slopes, error
        self.span[nodes], self.low[nodes], self.high[nodes] = span, low, high

    def _sums(self, stage: Sums) -> None:
        start, matrix, offsets = stage.nodes.start, stage.matrix, stage.offsets[:, None]
        (plus, minus), low, high = self.prepared.signed[start], self.low[:start], self.high[:start]
        noise = self.prepared.rounding * abs(offsets) + stage.data_error[:, None]
        slopes = matrix @ self.slopes[:start].reshape(start, -1)
        self._store(
            stage.nodes,
            matrix @ self.centre[:start] + offsets,
            slopes.reshape(self.slopes[stage.nodes].shape),
            self.prepared.sizes[start] @ self.error[:start] + noise,
            plus @ low + minus @ high + (offsets - noise),
            plus @ high + minus @ low + (offsets + noise),
        )

    def _products(self, stage: Products) -> None:
        (a, a_error, a_span, a_low, a_high), (b, b_error, b_span, b_low, b_high) = (
            [each[nodes] for each in (self.centre, self.error, self.span, self.low, self.high)]
            for nodes in (stage.left, stage.right)
        )
        is_square = (stage.left == stage.right)[:, None]
        second = (a_span + a_error) * (b_span + b_error) * np.where(is_square, 0.5, 1.0)
        corners = a_low * b_low, a_high * b_high
        if is_square.all():
            low, high = a_low.clip(0) ** 2 + a_high.clip(None, 0) ** 2, np.maximum(*corners)
            slopes = 2 * a[:, None] * self.slopes[stage.left]
        else:
            all_corners = [*corners, a_low * b_high, a_high * b_low]  # 0 times infinity is left out
            low, high = np.fmin.reduce(all_corners), np.fmax.reduce(all_corners)
            low = np.where(is_square, a_low.clip(0) ** 2 + a_high.clip(None, 0) ** 2, low)
            slopes = a[:, None] * self.slopes[stage.right] + b[:, None] * self.slopes[stage.left]
        error = abs(a) * b_error + abs(b) * a_error + second
        self._store(stage.nodes, a * b + is_square * second, slopes, error, low, high)

    def _calls(self, stage: Calls) -> None:
        u = stage.arguments
        ranges = FunctionRange(stage.function, stage.exponent, self.low[u], self.high[u])
        self.is_empty |= ranges.is_undefined.any(0)
        intercept, slope, misfit = ranges.line()
        self.function_ranges[stage.nodes.start], self.misfits[stage.nodes.start] = ranges, misfit
        centre, slopes = intercept + slope * self.centre[u], slope[:, None] * self.slopes[u]
        error = misfit + abs(slope) * self.error[u]
        self._store(stage.nodes, centre, slopes, error, ranges.least, ranges.most)
