"""The position fixes among a problem's parts, solved and proved all at once as dense arrays."""

from collections.abc import Iterator

import numpy as np

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.certify.rank.single_point import PositionBounds, PositionChecker
from pyomo_cdt.certify.tolerance import LAST_DIGITS
from pyomo_cdt.families.family import Family, Finding
from pyomo_cdt.families.positions.descent import descend, linearised, mirrored
from pyomo_cdt.inference.weighting import within_noise
from pyomo_cdt.methods.incumbent import DISTINCT, ESCAPED, LEEWAY, SAME_VALUE
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.positions import PositionGroup
from pyomo_cdt.tree.gap import Gap

GAP_SHARE = 0.01  # positions may use this share of the allowed gap; other parts may need the rest
UNSETTLED = 10.0  # a mirror image's excess is seldom so many times that of the minimum beside it


class Positions(Family):
    """Each position is measured against its own anchors, so the problem needs no scaling."""

    proves_isolation = True  # of the positions that it settles

    def __init__(self, parts: Components) -> None:
        super().__init__(parts.problem)
        self._parts, self._checker = parts, PositionChecker(parts)

    def settle(self, start: Array, context: Context) -> tuple[Array, Array, float]:
        """The best points (NaN in other parts), which parts they settle, and the gap these need.

        A position is settled if its bound meets a point that is allowed and can have no twin.
        """
        best, is_settled = np.full(self.problem.n, np.nan), np.zeros(self._parts.count, bool)
        resolution, clock, searches = 0.0, context.clock, context.settings.heuristics
        for group in self._checker.groups:
            x = descend(group, linearised(group), clock) if searches else start[group.columns]
            done, gaps = self._settles(group, x, context)
            if searches and not done.all():
                hard, y = group.take(~done), x[~done]
                for other in mirrored(hard, y), start[hard.columns]:
                    end = descend(hard, other, clock)
                    is_better = (hard.values(end) < hard.values(y)) | np.isnan(y).any(1)
                    y = np.where(is_better[:, None], end, y)
                x[~done] = y
                done, gaps = self._settles(group, x, context)
            best[group.columns], resolution = x, resolution + float(gaps[done].sum())
            is_settled[self._parts.of_variable[group.columns[done, 0]]] = True
        return best, is_settled, resolution

    def _settles(self, group: PositionGroup, x: Array, context: Context) -> tuple[Array, Array]:
        """Which positions x settles, and the absolute gap that each may leave."""
        settings, bounds, gaps = context.settings, PositionBounds(group, x), _resolutions(group, x)
        is_unique = bounds.growth * _apart(group, x) > gaps + SAME_VALUE * bounds.values
        if settings.abs_gap is not None:
            gaps = np.minimum(gaps, GAP_SHARE * settings.abs_gap / self._parts.count)
        allowed = np.maximum(min(GAP_SHARE * settings.rel_gap, LEEWAY) * bounds.values, gaps)
        is_closed = (bounds.values - bounds.floors <= allowed) & np.isfinite(bounds.values)
        return is_closed & is_unique & self._is_allowed(group, x), gaps

    def _is_allowed(self, group: PositionGroup, x: Array) -> Array:
        """Whether each point is within its bounds, and near enough for an incumbent."""
        lower, upper = self.problem.lower[group.columns], self.problem.upper[group.columns]
        return np.asarray(((lower <= x) & (x <= upper) & (np.abs(x) <= ESCAPED)).all(1))

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        if (x := gap.incumbent.x) is not None:
            yield "rank cuts", self._checker.bound(x)

    def twins(self, x: Array, context: Context) -> list[Array]:
        """One point, in which each position whose mirror image is as good has moved there."""
        twin = x.copy()
        for group in self._checker.groups:
            own, image = x[group.columns], mirrored(group, x[group.columns])
            tied = (1 + SAME_VALUE) * group.values(own) + _resolutions(group, own)
            moves = (group.values(image) <= tied) & self._is_allowed(group, image)
            twin[group.columns[moves]] = image[moves]
        return [twin]

    def runners_up(self, x: Array, context: Context) -> list[Array]:
        """The point in which one position has gone to its other minimum, at the least cost."""
        least, found = np.inf, []
        for group in self._checker.groups:
            own = x[group.columns]
            values, images = group.values(own), mirrored(group, own)
            noise = within_noise(max(group.weight.size - own.size, 1)) * values.sum()
            if (is_close := group.values(images) - values <= UNSETTLED * noise).any():
                near, own = group.take(is_close), own[is_close]
                ends = descend(near, images[is_close], context.clock)
                is_other = ((ends - own) ** 2).sum(1) > _apart(near, own)
                rises = near.values(ends) - values[is_close]
                rises[~(is_other & self._is_allowed(near, ends))] = np.inf
                if rises[k := rises.argmin()] < least:
                    least, found = rises[k], [x.copy()]
                    found[0][near.columns[k]] = ends[k]
        return found


def _apart(group: PositionGroup, x: Array) -> Array:
    """The squared distance from which a point is another one than x."""
    return DISTINCT**2 * ((x[:, None] - group.anchors) ** 2).sum(2).mean(1)


def _resolutions(group: PositionGroup, x: Array) -> Array:
    """How far each value can move when the coordinates move in their last digits."""
    arms, _, residuals = group.measure(x)
    reach = np.linalg.norm(arms, axis=2)
    errors = LAST_DIGITS * (reach + np.linalg.norm(x, axis=1)[:, None]) / 4
    errors *= np.where(group.is_range, 1, 2 * reach)
    return (group.weight * errors * (2 * np.abs(residuals) + errors)).sum(1)
