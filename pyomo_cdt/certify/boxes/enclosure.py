"""Every node of a graph on many boxes at once: an interval, and a linear form with an error.

Within a box, points have coordinates ``-1 <= e <= 1``. At each feasible one, a node lies between
``low`` and ``high``, and within ``error`` of ``centre + slopes . e``. Arrays have the nodes on
their first axis and the boxes on their last.
"""

from __future__ import annotations

import numpy as np

from pyomo_cdt.certify.boxes.limits import NodeLimits
from pyomo_cdt.graph.function_ranges import FunctionRange
from pyomo_cdt.graph.intervals import function_range, rounded_outwards, stage_range
from pyomo_cdt.graph.stages import Calls, Products, Stage, Sums
from pyomo_cdt.numerics.arrays import SMALLEST, Array
from pyomo_cdt.numerics.intervals import Span


class Enclosure:
    """Each error also covers the rounding of the next operation on its node."""

    def __init__(
        self, limited: NodeLimits, low: Array, high: Array, has_axis: Array | bool = True
    ) -> None:
        """Boxes on the variables. Those without an axis get no slopes, and may be infinite."""
        centre, has_axis = (low + high) / 2, np.broadcast_to(has_axis, len(low))
        radius, axes = np.maximum(high - centre, centre - low), has_axis.sum()
        slopes = np.eye(len(low))[:, has_axis, None] * radius[:, None]
        error = np.where(has_axis[:, None], 0.0, radius)
        self.limited, self.graph = limited, (graph := limited.graph)
        count, boxes = graph.size, low.shape[1]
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
            elif isinstance(stage, Calls):
                self._calls(stage)
            else:
                low, high = self._range(stage)
                self._store(stage.nodes, low, 0 * self.slopes[:1], 0 * low, low, high)

    @property
    def least(self) -> Array:
        """Of the objective, on each box."""
        return np.where(self.is_empty, np.inf, self.low[self.graph.objective])

    def _store(
        self, nodes: slice, centre: Array, slopes: Array, error: Array, low: Array, high: Array
    ) -> None:
        rounding, span = self.limited.rounding, abs(slopes).sum(1)
        error = error + rounding * (abs(centre) + span + error) + SMALLEST
        low = np.fmax(np.fmax(low, centre - span - error), self.limited.low[nodes, None])
        high = np.fmin(np.fmin(high, centre + span + error), self.limited.high[nodes, None])
        low, high = rounded_outwards(low, high, rounding)
        self.is_empty |= (low > high).any(0)
        if (is_poor := ~(error < (high - low) / 2)).any():  # the interval alone says more
            middle = np.where(np.isfinite(high - low), (low + high) / 2, 0.0)
            centre, span = np.where(is_poor, middle, centre), np.where(is_poor, 0.0, span)
            error = np.where(is_poor, (high - low) / 2 + rounding * abs(middle) + SMALLEST, error)
            slopes = np.where(is_poor[:, None], 0.0, slopes)
        self.centre[nodes], self.slopes[nodes], self.error[nodes] = centre, slopes, error
        self.span[nodes], self.low[nodes], self.high[nodes] = span, low, high

    def _range(self, stage: Stage) -> Span:
        return stage_range(stage, self.low, self.high, self.limited.rounding)

    def _sums(self, stage: Sums) -> None:
        start, offsets = stage.nodes.start, stage.constant[:, None]
        centre = stage.values(self.centre)
        slopes = stage.matrix @ self.slopes[:start].reshape(start, -1)
        error = stage.absolute @ self.error[:start] + self.limited.rounding * abs(offsets)
        slopes = slopes.reshape(self.slopes[stage.nodes].shape)
        self._store(stage.nodes, centre, slopes, error, *self._range(stage))

    def _products(self, stage: Products) -> None:
        left, right = stage.columns(2)
        (a, a_error, a_span), (b, b_error, b_span) = (
            [each[nodes] for each in (self.centre, self.error, self.span)]
            for nodes in (left, right)
        )
        is_square = (left == right)[:, None]
        second = (a_span + a_error) * (b_span + b_error) * np.where(is_square, 0.5, 1.0)
        if is_square.all():
            slopes = 2 * a[:, None] * self.slopes[left]
        else:
            slopes = a[:, None] * self.slopes[right] + b[:, None] * self.slopes[left]
        error = abs(a) * b_error + abs(b) * a_error + second
        self._store(stage.nodes, a * b + is_square * second, slopes, error, *self._range(stage))

    def _calls(self, stage: Calls) -> None:
        u, ranges = stage.operands, function_range(stage, self.low, self.high)
        self.is_empty |= ranges.is_undefined.any(0)
        intercept, slope, misfit = ranges.line()
        self.function_ranges[stage.nodes.start], self.misfits[stage.nodes.start] = ranges, misfit
        centre, slopes = intercept + slope * self.centre[u], slope[:, None] * self.slopes[u]
        error = misfit + abs(slope) * self.error[u]
        self._store(stage.nodes, centre, slopes, error, ranges.least, ranges.most)
