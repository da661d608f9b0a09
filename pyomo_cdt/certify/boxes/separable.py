"""Boxes on only those unknowns of a least-squares fit in which it is not linear.

The linear ones are minimised out on each box; docs/bounds.md derives the bound. Here arrays run
over the boxes first, and then over the residuals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cdt.certify.boxes.cover import Assessment, Cover, Guide
from pyomo_cdt.certify.boxes.enclosure import Enclosure
from pyomo_cdt.certify.boxes.limits import LimitedGraph, NodeLimits, Unsuited
from pyomo_cdt.certify.boxes.projection import Forms, least_length, whitening
from pyomo_cdt.certify.boxes.tails import STARTS, Tails
from pyomo_cdt.graph.fits import GraphFit
from pyomo_cdt.numerics.arrays import SMALLEST, Array, finite
from pyomo_cdt.numerics.cubes import minimisers
from pyomo_cdt.numerics.rounding import OUTWARDS

FAR = 2.0**30  # a column is a difference over this many units, in which the first end's error fades
TRUSTED = 0.5  # of a typical residual; one whose linear form errs by more gets less weight
REGULAR = 0.2  # of what a box's centre has to spare goes to keeping its columns independent
EVEN = 0.3  # the weight of an axis's width, beside its share of the error, in choosing a cut
OFF_CENTRE = 0.382  # of a box's width; its centre may be a lone singular point, such as 0
NO_RISE = 0.01  # of the gap; a bound at a point that gains less has failed there


class SeparableCover(Cover):
    """Its boxes have no width in the linear unknowns. May raise ``Unsuited``."""

    def __init__(self, limited: LimitedGraph, x: Array, ceiling: float, zero: Array) -> None:
        """``zero`` is the origin of the model's own coordinates, where columns often vanish."""
        graph = limited.graph
        fit = None if len(graph.rows) else GraphFit.of(graph)
        if fit is None or not fit.is_exact:
            raise Unsuited
        one_part = np.zeros(graph.n, int), np.arange(graph.n)
        self._is_linear = fit.linear_unknowns(one_part, np.zeros(len(fit.graph.rows), int))
        if self._is_linear.all() or not self._is_linear.any():
            raise Unsuited
        super().__init__(limited, x, ceiling)
        low, high = self._ends[:, self._is_linear, 0]
        self._middle, self._reach = finite((low + high) / 2), (1 + OUTWARDS) * (high - low) / 2
        self._reach += OUTWARDS * abs(self._middle) + SMALLEST**0.25
        self._ends[:, self._is_linear] = 0
        self._ceiling = ceiling
        nowhere, free = np.full(graph.n, np.inf), np.full(len(fit.graph.rows), np.inf)
        self._residuals = NodeLimits(
            replace(fit.graph, lower=-nowhere, upper=nowhere, low=-free, high=free)
        )
        # The objective is the sum of their squares and a constant, which is measured at x.
        at_x, whole = (
            self._forms(x[:, None], x[:, None])[0],
            Enclosure(limited, x[:, None], x[:, None]),
        )
        squares = ((abs(at_x.terms[..., 0]) + at_x.error) ** 2).sum()
        self._constant = whole.low[graph.objective, 0] - (1 + OUTWARDS) * squares
        if not np.isfinite(self._constant):
            raise Unsuited
        if self.axes == 1 and not np.isfinite(self._ends + self._reach.sum()).all():
            self._cut_tails(Tails(fit.graph, self._is_linear), zero)
        self.unconfined = np.flatnonzero(~np.isfinite(self._ends).all((0, 2)))
        self._blame, self.bounds = (
            self._ends[1] - self._ends[0],
            self.bounds.repeat(self._ends.shape[2]),
        )
        self._widths = self._blame[~self._is_linear].sum(1) + SMALLEST

    def _cut_tails(self, tails: Tails, zero: Array) -> None:
        """Keep only the stretch on each side of 0 in which something may be below the ceiling."""
        [j], stretches = np.flatnonzero(~self._is_linear), []
        if (limits := self._ends[:, j, 0])[0] == limits[1]:
            return
        for sign in -1, 1:
            bounds = (self._less(tails.least(zero, sign, power), 0.0) for power in (-1, 1))
            near, far = (STARTS[each >= self._ceiling].min(initial=np.inf) for each in bounds)
            # Each end lies well within its tail, so rounding leaves no gap.
            low, high = (zero[j] + sign * np.array([0.5 / near, 2 * far]))[::sign]
            if (low := max(low, limits[0])) < (high := min(high, limits[1])):
                stretches.append((low, high))
        self._ends = self._ends.repeat(len(stretches), 2)
        self._ends[:, j] = np.reshape(stretches, (-1, 2)).T

    def _less(self, squares: Array, prices: Array | float) -> Array:
        """A bound on the objective from one on the squares, in which these prices are included."""
        rounding = OUTWARDS * (prices + abs(self._constant))
        return (1 - OUTWARDS) * squares - prices + self._constant - rounding

    @property
    def axes(self) -> int:
        return int((~self._is_linear).sum())

    @property
    def unbounded_axes(self) -> Array:
        graph = self._limited.graph
        return np.flatnonzero(~self._is_linear & np.isinf(graph.upper - graph.lower))

    @property
    def sweeps(self) -> float:
        return (2 + self._is_linear.sum()) / 2  # only forwards, which is half the work

    def fails_at_points(self, count: int, guide: Guide, spare: float) -> bool:
        """This bound fails where columns overflow, or are the same in nearly all their digits."""
        low, high = self._ends[..., np.argsort(self.bounds)[:count]]
        x, least = low + OFF_CENTRE * (high - low), self.bounds.min()
        bounds, points, _ = self._assess(np.array([x, x]), guide, spare)
        graph = self._limited.graph
        is_worse = ~(graph.values(points)[graph.objective] < self._ceiling)
        return bool((is_worse & (bounds < least + NO_RISE * (self._ceiling - least))).any())

    def _forms(self, low: Array, high: Array) -> tuple[Forms, Array]:
        """Of the residuals; and the boxes on which one is nowhere defined."""
        boxes = Enclosure(self._residuals, low, high, ~self._is_linear)
        rows = self._residuals.graph.rows
        terms = np.concatenate([boxes.centre[rows, None], boxes.slopes[rows]], 1).transpose(2, 0, 1)
        is_known = np.isfinite(terms.sum(2) + boxes.error[rows].T)
        return Forms(finite(terms), np.where(is_known, boxes.error[rows].T, np.inf)), boxes.is_empty

    def _at(self, ends: Array, linear: Array) -> Array:
        """Each box with each of its choices for the linear unknowns, which are in its rows."""
        ends = ends.repeat(linear.shape[1], -1)
        ends[..., self._is_linear, :] = linear.reshape(-1, linear.shape[2]).T
        return ends

    def _assess(self, ends: Array, guide: Guide, spare: float) -> Assessment:
        count, size = ends.shape[2], len(self._middle)
        graph, units = self._residuals.graph, np.where(self._reach < np.inf, self._reach, 1.0)
        corners = np.tile(self._middle + np.vstack([0 * units, np.diag(units)]), (count, 1, 1))
        values = finite(graph.values(self._at(ends.mean(0), corners))[graph.rows])
        values = values.T.reshape(count, 1 + size, -1)
        columns = values[:, 1:] - values[:, :1]
        best, prices = self._proposal(values[:, 0], columns, spare)
        best = self._middle + units * best
        base, is_undefined = self._forms(*self._at(ends, best[:, None]))
        typical = np.sqrt((base.terms[..., 0] ** 2).mean(1, keepdims=True))
        weights = finite(1 / np.hypot(1, base.error / (TRUSTED * typical)))
        weights = np.hstack([weights, np.sqrt(prices)])
        columns = np.dstack([columns, np.tile(np.eye(size), (count, 1, 1))])
        others = best[:, None] + FAR * units * whitening(weights[:, None] * columns)
        far = self._with_limits(self._forms(*self._at(ends, others))[0], others.reshape(-1, size))
        far = Forms(*(each.reshape(count, size, *each.shape[1:]) for each in far))
        weights *= np.isfinite(far.error).all(1)
        g, far = self._with_limits(base, best).weighted(weights), far.weighted(weights[:, None])
        differences = (far.terms - g.terms[:, None]) / FAR, (far.error + g.error[:, None]) / FAR
        least, e, blame = least_length(g, Forms(*differences))
        widths = (ends[1] - ends[0])[~self._is_linear] / self._widths[:, None]
        points, shares = self._at(ends.mean(0), best[:, None]), np.zeros(ends.shape[1:])
        points[~self._is_linear] += e * (ends[1] - ends[0])[~self._is_linear] / 2
        shares[~self._is_linear] = finite(blame / blame.max(0)) + EVEN * widths / widths.max(0)
        bounds = np.where(is_undefined, np.inf, self._less(least**2, prices.sum(1)))
        return Assessment(bounds, points, shares)

    def _proposal(self, r: Array, columns: Array, spare: float) -> tuple[Array, Array]:
        """The best linear unknowns at each centre, in their units, and their bounds' prices."""
        slopes, gram = (columns @ r[..., None])[..., 0], finite(columns @ columns.swapaxes(1, 2))
        basis = whitening(columns)
        best = finite(-(basis.swapaxes(1, 2) @ (basis @ slopes[..., None]))[..., 0])
        if not np.isfinite(self._reach).all():
            return best, 0 * best
        is_outside = (abs(best) > 1).any(1, keepdims=True)
        inside = minimisers(2 * finite(slopes).T, gram.T, best.clip(-1, 1).T).T
        r = r + ((best := np.where(is_outside, finite(inside), best))[:, None] @ columns)[:, 0]
        room = ((r * r).sum(1, keepdims=True) + self._constant - self._ceiling).clip(0)
        prices = (-best * (columns @ r[..., None])[..., 0]).clip(0) * (abs(best) == 1)
        return best, finite(prices + (REGULAR * room + spare) / best.shape[1])

    def _with_limits(self, forms: Forms, linear: Array) -> Forms:
        """With a residual for each linear unknown, which lies within -1 and 1 if it is bounded."""
        terms = np.zeros((*linear.shape, forms.terms.shape[2]))
        terms[..., 0] = (linear - self._middle) / self._reach
        errors = OUTWARDS * abs(terms[..., 0])
        return Forms(np.hstack([forms.terms, terms]), np.hstack([forms.error, errors]))
