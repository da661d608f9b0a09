"""How every node behaves as one variable runs to infinity or to a point, and the others stay there.

The variable is ``point[j] + sign * s**power``, for all s from some start on. Each node is then
``constant + exp(rate * s) * s**order * u``, for a u within an interval. The factor before u is
its *scale*. Intervals have one column for each start.

Constants and rates are taken as exact, as data are: they may be off in their last digit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cdt.graph.function_ranges import DERIVED, FunctionRange
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import Calls, Constants, Products, Stage, Sums
from pyomo_cdt.numerics.arrays import SMALLEST, Array, add_up
from pyomo_cdt.numerics.intervals import Span, times


class Terms(NamedTuple):
    """Scales times intervals. A term that is 0 has the rate minus infinity."""

    rate: Array
    order: Array
    low: Array
    high: Array
    exact: Array  # the one number in the interval that holds for all s, or NaN

    @property
    def span(self) -> Span:
        return self.low, self.high

    def take(self, which: Array) -> Terms:
        return Terms(*(each[which] for each in self))

    def scaled(self, factors: Array) -> Terms:
        span = times(self.span, (factors[:, None],) * 2)
        rate = np.where(factors == 0, -np.inf, self.rate)
        return Terms(rate, self.order, *span, self.exact * factors)

    def relative(self, rate: Array | float, order: Array | float, starts: Array) -> Span:
        """The range of each term over this scale."""
        rate, order = np.where(self.rate > -np.inf, self.rate - rate, -np.inf), self.order - order
        scales = 1 / _highest(-rate, -order, starts), _highest(rate, order, starts)
        return times(self.span, (scales[0] * (1 - DERIVED), scales[1] * (1 + DERIVED)))


def _highest(rate: Array, order: Array, starts: Array) -> Array:
    """The least upper bound of each scale, from each start on."""
    rate, order = rate[:, None], order[:, None]
    s = np.where(rate < 0, np.maximum(starts, order / -rate), starts)
    grows = (rate > 0) | ((rate == 0) & (order > 0))
    return np.where(grows, np.inf, np.exp(rate * s + order * np.log(s)) + SMALLEST)


def _leading(terms: Terms, owner: Array, count: int) -> tuple[Array, Array]:
    """For each owner, the rate and the order of the largest scale among its terms."""
    rate, order = np.full((2, count), -np.inf)
    np.maximum.at(rate, owner, terms.rate)
    np.maximum.at(order, owner, np.where(terms.rate == rate[owner], terms.order, -np.inf))
    return rate, order


def _added(spans: Span, owner: Array, count: int) -> Span:
    low, high = np.zeros((2, count, spans[0].shape[1]))
    np.add.at(low, owner, spans[0] - DERIVED * abs(spans[0]))
    np.add.at(high, owner, spans[1] + DERIVED * abs(spans[1]))
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


class Asymptotics:
    """``power`` is positive for the way to infinity, and negative for the way to the point.

    ``steepest`` is the highest power of s that an exponential has for its argument, or 0. Only
    those of the first power are scales.
    """

    def __init__(
        self, graph: Graph, j: int, point: Array, sign: int, power: float, starts: Array
    ) -> None:
        self.starts, self.is_undefined = starts, np.zeros(len(starts), bool)
        (self.constant, order, exact), self.steepest = np.zeros((3, graph.size)), 0.0
        ends = np.zeros((2, graph.size, len(starts)))
        self.terms = Terms(np.full(graph.size, -np.inf), order, ends[0], ends[1], exact)
        self.constant[: graph.n] = point
        self.terms.rate[j], order[j], ends[:, j], exact[j] = 0, power, sign, sign
        for stage in graph.stages:
            if isinstance(stage, Calls):
                self._calls(stage)
                continue
            self.constant[stage.nodes] = stage.values(self.constant)
            if isinstance(stage, Sums):
                self._sums(stage)
            elif isinstance(stage, Products):
                self._products(stage)
            elif not isinstance(stage, Constants):
                raise ValueError("Choices and variable exponents have no rule here.")

    def over(self, nodes: Array, rate: Array | float = 0.0, order: Array | float = 0.0) -> Span:
        """The range of each node over this scale."""
        return self._summed(self._parts(nodes, self.constant[nodes]), rate, order)

    def over_largest(self, nodes: Array, constants: Array) -> Span:
        """With these constants in place of their own, over the largest scale among them all."""
        parts = self._parts(nodes, constants)
        [rate], [order] = _leading(parts, np.zeros(2 * len(nodes), int), 1)
        return self._summed(parts, rate, order)

    def _parts(self, nodes: Array, constants: Array) -> Terms:
        """The terms of the nodes, and then the constants as terms."""
        zero, one = np.zeros(len(nodes)), np.ones((len(nodes), len(self.starts)))
        ones = Terms(zero, zero, one, one, one[:, 0])
        return Terms(*map(np.concatenate, zip(self.terms.take(nodes), ones.scaled(constants))))

    def _summed(self, parts: Terms, rate: Array | float, order: Array | float) -> Span:
        count = len(parts.rate) // 2
        owner = np.tile(np.arange(count), 2)
        rate, order = (np.broadcast_to(each, count)[owner] for each in (rate, order))
        return _added(parts.relative(rate, order, self.starts), owner, count)

    def _store(self, stage: Stage, parts: Terms, owner: Array) -> None:
        rate, order = _leading(parts, owner, count := len(stage.counts))
        span = _added(parts.relative(rate[owner], order[owner], self.starts), owner, count)
        is_leading = (parts.rate == rate[owner]) & (parts.order == order[owner])
        shares = np.select([parts.rate == -np.inf, is_leading], [0.0, parts.exact], np.nan)
        for array, new in zip(self.terms, (rate, order, *span, add_up(owner, shares, count))):
            array[stage.nodes] = new

    def _sums(self, stage: Sums) -> None:
        owner = np.arange(len(stage.counts)).repeat(stage.counts)
        self._store(stage, self.terms.take(stage.operands).scaled(stage.weight), owner)

    def _products(self, stage: Products) -> None:
        left, right = stage.columns(2)
        a, b = self.terms.take(left), self.terms.take(right)
        both = Terms(a.rate + b.rate, a.order + b.order, *times(a.span, b.span), a.exact * b.exact)
        parts = zip(both, a.scaled(self.constant[right]), b.scaled(self.constant[left]))
        self._store(stage, Terms(*map(np.concatenate, parts)), np.tile(np.arange(len(left)), 3))

    def _calls(self, stage: Calls) -> None:
        """The first of four rules that applies to each node."""
        u, exponent = stage.operands, stage.constant[:, None]
        c, own = self.constant[u], self.terms.take(u)
        ranges = FunctionRange(stage.function, exponent, *self.over(u))
        self.is_undefined |= ranges.is_undefined.any(0)
        vanishes = (own.rate < 0) | ((own.rate == 0) & (own.order < 0))
        value, first = (ranges.at(c[:, None], order) for order in (0, 1))
        # A power takes its argument's scale along, unless a constant outweighs that.
        is_power = (stage.function == "power") & (own.rate > -np.inf) & ~(vanishes & (c != 0))
        powers = FunctionRange("power", exponent, *self.over(u, own.rate, own.order))
        # The exponential of an affine function of s is a scale.
        is_exponent = (stage.function == "exp") & (own.rate == 0) & (abs(own.exact) > 0)
        self.steepest = own.order[is_exponent].max(initial=self.steepest)
        is_scale = is_exponent & (own.order == 1) & np.isfinite(own.exact) & (value[:, 0] > 0)
        # Taylor's theorem at the constant, whose segment to the argument lies within the ranges.
        curvatures = ranges.least_curvature / 2, ranges.most_curvature / 2
        bend = times(curvatures, own.relative(0.0, 0.0, self.starts))
        error = DERIVED * abs(first)
        near = times(own.span, (first - error + bend[0], first + error + bend[1]))
        is_near = vanishes & np.isfinite(value + first)[:, 0] & ~is_power & ~is_scale
        is_near &= (c != 0) | (stage.function != "abs")  # a kink has no slope
        rules, p = [is_power, is_scale, is_near], stage.constant
        self.constant[stage.nodes] = np.where(is_near, value[:, 0], 0.0)
        rate = np.select(rules, [p * own.rate, own.exact, own.rate], 0.0)
        order = np.select(rules, [p * own.order, 0.0, own.order], 0.0)
        rules = [rule[:, None] for rule in rules]
        low = np.select(rules, [powers.least, value, near[0]], ranges.least - SMALLEST)
        high = np.select(rules, [powers.most, value, near[1]], ranges.most + SMALLEST)  # underflow
        exact = np.where(is_power & (c == 0), own.exact**p, np.nan)
        self._store(stage, Terms(rate, order, low, high, exact), np.arange(len(u)))
