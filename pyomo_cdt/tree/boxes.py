"""Branch and bound over many boxes at once, for few unknowns and any expression."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.boxes.cover import Cover
from pyomo_cdt.certify.boxes.enclosure import Enclosure
from pyomo_cdt.certify.boxes.limits import LimitedGraph, NodeLimits, Unsuited
from pyomo_cdt.certify.boxes.taylor import Expansion
from pyomo_cdt.numerics.arrays import SMALLEST, Array, finite
from pyomo_cdt.numerics.cubes import minimisers
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.gap import Gap
from pyomo_cdt.tree.trend import Trend

MOST_UNKNOWNS = 8  # each one more takes several times the boxes
BATCH, FEWEST, MOST = 60_000, 8, 1024  # nodes times boxes, which then stay in the cache; and boxes
SPARE = 0.1  # of the allowed gap may be given away for the curvature of squares
PENALTY, PENALTY_ROUNDS = 1e3, 4  # on a violation, relative to the objective's change in a box
PROBES = 32  # boxes in which a point is tried, each time that the batches have doubled
NAME = "boxes"

MakeCover = Callable[[LimitedGraph, Array, float], Cover]


class BoxSearch:
    def __init__(
        self,
        gap: Gap,
        limited: LimitedGraph,
        descend: Callable[[Array], Array],
        kind: MakeCover,
    ) -> None:
        """May raise ``Unsuited``."""
        self._graph, self._free = limited.graph, limited.free
        self._gap, self._descend = gap, descend
        self.cover, self.batches = kind(limited, limited.x, gap.incumbent.value), 0
        if self.cover.axes > MOST_UNKNOWNS:
            raise Unsuited
        self._count = int(np.clip(BATCH // limited.graph.size, FEWEST, MOST))
        self.unconfined = limited.free[self.cover.unconfined]  # variables that need bounds
        self.unbounded = limited.free[self.cover.unbounded_axes]  # and that may, if it stalls
        self.trend, self._limited, self._has_failed = Trend(), limited, False

    @property
    def is_over(self) -> bool:
        """Whether more boxes cannot raise the bound."""
        return self._has_failed or self.cover.is_exhausted

    def is_confined_by(self, variables: list[int], reach: float) -> bool:
        """Whether bounds on these, so far from the incumbent, would confine the others too."""
        trial, graph, x = copy(self._limited), self._graph, self._limited.x
        reaches = np.where(np.isin(self._free, variables), reach, np.inf)
        lower, upper = np.maximum(graph.lower, x - reaches), np.minimum(graph.upper, x + reaches)
        NodeLimits.__init__(trial, replace(graph, lower=lower, upper=upper))
        left = self._free[Cover(trial, x, self._gap.incumbent.value).unconfined]
        return not np.isin(left, self.unconfined).any()

    def findings(
        self, most_work: float, most_batches: float, context: Context
    ) -> Iterator[tuple[str, CheckedBound | Array]]:
        """Bounds and local minima, for as long as the caller asks and the limits allow."""
        cover, gap, graph, clock = self.cover, self._gap, self._graph, context.clock
        yield NAME, cover.bound
        started, end = clock.work, clock.work + most_work
        while clock.work < end and self.batches < most_batches and not len(cover.unconfined):
            allowed = gap.strict_allowance if gap.incumbent.x is not None else 0.0
            cover.discard(gap.incumbent.value - allowed * (1 - SPARE))
            spare, is_due = SPARE * allowed + SMALLEST, self.batches.bit_count() == 1
            if is_due and not cover.is_exhausted:
                self._has_failed = cover.fails_at_points(PROBES, guide, spare)
            if self.is_over:
                return
            points = cover.refine(self._count, guide, spare)
            self.batches += 1
            clock.work += cover.sweeps * costs.boxes(
                len(graph.stages), graph.size, cover.axes, points.shape[1]
            )
            self.trend.add(clock.work - started - self.trend.works[-1], cover.bound.value)
            if (x := self._promising(points)) is not None:
                yield NAME, self._descend(x)
            yield NAME, cover.bound

    def _promising(self, points: Array) -> Array | None:
        """The best feasible point if it beats the incumbent; and now and then one that does not."""
        graph, incumbent = self._graph, self._gap.incumbent
        values = graph.values(points := points.clip(graph.lower[:, None], graph.upper[:, None]))
        objective, rows = values[graph.objective], values[graph.rows]
        violations = abs(rows - rows.clip(graph.low[:, None], graph.high[:, None])).sum(0)
        worth = np.where((violations == 0) & ~np.isnan(objective), objective, np.inf)
        if worth.min() < incumbent.value - incumbent.tie or (
            incumbent.x is None and worth.min() < np.inf
        ):
            best = worth.argmin()
        elif self.batches.bit_count() == 1:
            merits = objective + (1 + abs(objective)) * violations
            best = np.nan_to_num(merits, nan=np.inf).argmin()
        else:
            return None
        x = np.zeros(self._gap.problem.n)
        x[self._free] = points[:, best]
        return self._gap.problem.complete(x)


def guide(boxes: Enclosure) -> tuple[Array, Array]:
    """The minimum of a rough model on each box, with penalties on the linearised constraints."""
    graph, nodes = boxes.graph, boxes.graph.rows
    e, multipliers = np.zeros(boxes.slopes.shape[1:]), np.zeros((len(nodes), len(boxes.is_empty)))
    _, slopes, matrix = Expansion(boxes, e, multipliers, 1.0, shallow=True).quadratic()
    e = minimisers(slopes, matrix, e)
    centre, rows, span = boxes.centre[nodes], boxes.slopes[nodes], boxes.span[nodes]
    low, high = graph.low[:, None], graph.high[:, None]
    stiffness = finite(PENALTY * (abs(slopes).sum(0) + np.trace(matrix)) / span**2)
    for turn in range(PENALTY_ROUNDS + 1):
        values = centre + np.einsum("kjb,jb->kb", rows, e)
        targets = values.clip(low, high)
        is_violated = abs(values - targets) > span / PENALTY**3
        if turn == PENALTY_ROUNDS or not is_violated.any():
            break
        pulls = (stiffness * is_violated)[:, None] * rows
        more = 2 * np.einsum("kb,kjb->jb", centre - targets, pulls)
        e = minimisers(slopes + more, matrix + np.einsum("kib,kjb->ijb", pulls, rows), e)
    return e, 2 * stiffness * (values - targets) * is_violated
