"""The ranges of a graph's nodes on many boxes at once, one box in each column."""

import numpy as np

from pyomo_cdt.graph.function_ranges import FunctionRange
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import Calls, Constants, Exponentiations, Products, Stage, Sums
from pyomo_cdt.numerics.arrays import SMALLEST, Array
from pyomo_cdt.numerics.intervals import Span, product_spans, scaled
from pyomo_cdt.numerics.rounding import allowance


def rounding_of(graph: Graph) -> float:
    """The relative error of its longest operation."""
    return allowance(int(graph.nodes.counts.max(initial=0)))


def stage_range(stage: Stage, low: Array, high: Array, rounding: float) -> Span:
    """Of a stage's nodes, given those of earlier ones, which must be rounded outwards."""
    if isinstance(stage, Sums):
        (plus, minus), offsets = stage.signed_parts, stage.constant[:, None]
        low, high = low[: stage.nodes.start], high[: stage.nodes.start]
        error = rounding * abs(offsets)
        least, most = plus @ low + minus @ high, plus @ high + minus @ low
        return least + (offsets - error), most + (offsets + error)
    if isinstance(stage, Products):
        left, right = stage.columns(2)
        if (left != right).any():
            return product_spans((low, high), left, right)
        low, high = low[left], high[left]  # squares alone are common, and take half the work
        return np.maximum(low, -high).clip(0) ** 2, np.maximum(low * low, high * high)
    if isinstance(stage, Calls):
        values = function_range(stage, low, high)
        return values.least, values.most
    unknown = np.full((len(stage.counts), low.shape[1]), np.inf)
    if isinstance(stage, Constants):
        return (np.broadcast_to(stage.constant[:, None], unknown.shape),) * 2
    if isinstance(stage, Exponentiations):
        return np.where(low[stage.columns(2)[0]] >= 0, 0.0, -unknown), unknown
    return -unknown, unknown


def function_range(stage: Calls, low: Array, high: Array) -> FunctionRange:
    u = stage.operands
    return FunctionRange(stage.function, stage.constant[:, None], low[u], high[u])


def rounded_outwards(low: Array, high: Array, rounding: float) -> Span:
    """Also by the rounding of the next operation. After an overflow the inner end is finite."""
    low, high = np.minimum(low, 1 / SMALLEST), np.maximum(high, -1 / SMALLEST)
    return low - rounding * abs(low), high + rounding * abs(high)


def node_ranges(graph: Graph) -> Span:
    """Of every node, wherever it is defined within the bounds of the variables."""
    (low, high), rounding = np.empty((2, graph.size, 1)), rounding_of(graph)
    low[: graph.n, 0], high[: graph.n, 0] = rounded_outwards(graph.lower, graph.upper, rounding)
    for stage in graph.stages:
        ends = stage_range(stage, low, high, rounding)
        if isinstance(stage, Sums):
            _sharpen_shifts(graph, stage, ends)
        low[stage.nodes], high[stage.nodes] = rounded_outwards(*ends, rounding)
    return low[:, 0], high[:, 0]


def _sharpen_shifts(graph: Graph, stage: Sums, ends: Span) -> None:
    """``c + x`` and ``c - x`` round once, so ``1 - x`` for ``x <= 1`` need not reach below 0."""
    first = np.cumsum(stage.counts) - stage.counts
    j, sign = stage.operands[first], stage.weight[first]
    own = np.flatnonzero((stage.counts == 1) & (j < graph.n) & (abs(sign) == 1))
    for end, exact in zip(ends, scaled(sign[own], (graph.lower[j[own]], graph.upper[j[own]]))):
        end[own, 0] = stage.constant[own] + exact
