"""Boxes that between them hold every point that is better than some ceiling."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cdt.certify.bound import CheckedBound, certified
from pyomo_cdt.certify.boxes.enclosure import Enclosure
from pyomo_cdt.certify.boxes.limits import LimitedGraph
from pyomo_cdt.certify.boxes.taylor import Expansion
from pyomo_cdt.numerics.arrays import Array

# Bounds on a free variable are tried at these distances from the incumbent.
DISTANCES = np.append(2.0 ** np.arange(-4, 12), 2.0 ** np.arange(12, 64, 4))
FINEST = 1e-11  # the relative width below which rounding is all that a box's bound lacks

Guide = Callable[[Enclosure], tuple[Array, Array]]  # for each box, a point and multipliers


class Assessment(NamedTuple):
    """For each box, in its column."""

    bounds: Array
    points: Array
    blame: Array  # how much each axis adds to the bound's error


def _confined(limited: LimitedGraph, x: Array, ceiling: float) -> Array:
    """Lower and upper limits on the free variables, beyond which nothing is below the ceiling."""
    count, graph = len(x), limited.graph
    limits = np.array([graph.lower, graph.upper])

    def candidates(side: int, j: int) -> Array:
        ends = x[j] + (2 * side - 1) * DISTANCES
        return ends[(limits[0, j] < ends) & (ends < limits[1, j])]

    def excludes(sides: Array | int, axes: Array | int, ends: Array) -> Array:
        """For each end, whether nothing beyond it is below the ceiling."""
        beyond = np.repeat(limits[..., None], len(ends), 2)
        beyond[1 - sides, axes, np.arange(len(ends))] = ends
        return Enclosure(limited, beyond[0], beyond[1], has_axis=False).least >= ceiling

    for _ in range(count):
        before = limits.copy()
        cuts = [(side, j) for side, j in np.ndindex(2, count) if len(candidates(side, j))]
        if not cuts:
            break
        # Where the farthest candidate fails, all do, until some other limit has moved.
        sides, axes = np.transpose(cuts)
        may_hold = excludes(sides, axes, np.array([candidates(*cut)[-1] for cut in cuts]))
        for (side, j), is_hopeful in zip(cuts, may_hold):
            if (is_hopeful or (limits != before).any()) and len(ends := candidates(side, j)):
                limits[side, j] = np.append(ends[excludes(side, j, ends)], limits[side, j])[0]
        if np.isfinite(limits).all() or (np.isfinite(limits) == np.isfinite(before)).all():
            break
    return limits


class Cover:
    def __init__(self, limited: LimitedGraph, x: Array, ceiling: float) -> None:
        """The first box lies around x. It can be refined only if no variable is ``unconfined``."""
        self._limited, self._ends = limited, _confined(limited, x, ceiling)[..., None]
        self.unconfined = np.flatnonzero(~np.isfinite(self._ends).all(0))
        low, high = self._ends
        self.bounds = Enclosure(limited, low, high, has_axis=False).least
        self._blame = high - low
        self._settled = ceiling  # the least bound of all that is in no box any more

    @property
    def axes(self) -> int:
        return self._limited.graph.n

    @property
    def unbounded_axes(self) -> Array:
        """The variables without bounds that are searched out to where the numbers may overflow."""
        return np.zeros(0, int)

    @property
    def sweeps(self) -> float:
        """How often a box goes through the graph and back."""
        return 1.0

    @property
    def bound(self) -> CheckedBound:
        return certified(self.bounds.min(initial=self._settled), self._limited.problem)

    @property
    def is_exhausted(self) -> bool:
        """Whether there is no box left, or the lowest is too small for halving to help."""
        if not len(self.bounds):
            return True
        low, high = self._ends[..., self.bounds.argmin()]
        return bool((high - low <= FINEST * (1 + abs(low))).all())

    def fails_at_points(self, count: int, guide: Guide, spare: float) -> bool:
        """Whether the bound fails even at a point in one of the lowest ``count`` boxes.

        No halving can then raise it. The bound of plain boxes is tight at every point.
        """
        return False

    def discard(self, level: float) -> None:
        is_open = self.bounds < level
        self._settled = self.bounds[~is_open].min(initial=self._settled)
        self._keep(is_open)

    def _keep(self, kept: Array) -> None:
        self._ends, self._blame = self._ends[..., kept], self._blame[:, kept]
        self.bounds = self.bounds[kept]

    def refine(self, count: int, guide: Guide, spare: float) -> Array:
        """Replace the lowest boxes by at most this many pieces. Returns a point in each."""
        lowest = min(count // 2, len(self.bounds))
        is_chosen = np.zeros(len(self.bounds), bool)
        is_chosen[np.argpartition(self.bounds, lowest - 1)[:lowest]] = True
        ends, blame = self._ends[..., is_chosen], self._blame[:, is_chosen]
        bounds = self.bounds[is_chosen]
        while 0 < 2 * len(bounds) <= count:
            (ends, blame), bounds = _halves(ends, blame), np.tile(bounds, 2)
        least, points, blame = self._assess(ends, guide, spare)
        self._keep(~is_chosen)
        self._ends, self._blame = np.append(self._ends, ends, 2), np.append(self._blame, blame, 1)
        self.bounds = np.append(self.bounds, np.fmax(bounds, least))
        return points

    def _assess(self, ends: Array, guide: Guide, spare: float) -> Assessment:
        boxes, widths = Enclosure(self._limited, *ends), ends[1] - ends[0]
        expansion = Expansion(boxes, *guide(boxes), spare)
        least, e = expansion.least()
        is_telling = np.isfinite(expansion.blame.sum(0) + least) & expansion.blame.any(0)
        points = (ends.mean(0) + e * widths / 2).clip(*ends)
        blame = np.where(is_telling, expansion.blame, widths)
        return Assessment(np.maximum(boxes.least, least), points, blame)


def _halves(ends: Array, blame: Array) -> tuple[Array, Array]:
    """Each box is cut across the axis that is most to blame."""
    axis, boxes = blame.argmax(0), np.arange(blame.shape[1])
    lower, upper, blame = ends.copy(), ends.copy(), blame.copy()
    lower[1, axis, boxes] = upper[0, axis, boxes] = ends[:, axis, boxes].mean(0)
    blame[axis, boxes] /= 2
    return np.append(lower, upper, 2), np.tile(blame, 2)
