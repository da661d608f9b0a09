"""Solve and prove all position fixes together, before any becomes a part of its own."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.certify.rank.single_point import FixBounds
from pyomo_cdt.certify.tolerance import LAST_DIGITS
from pyomo_cdt.methods.fixes import descend, linearised, mirrored
from pyomo_cdt.methods.incumbent import DISTINCT, LEEWAY, SAME_VALUE
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.positions import Fixes, find_fixes

GAP_SHARE = 0.01  # of the gap that the options allow; the other parts may need the rest
PROOF = "rank cuts"


@dataclass
class Settled:
    """The fixes that need no more work, added up."""

    x: Array  # NaN in all other variables
    count: int = 0
    value: float = 0.0
    bound: float = 0.0
    resolution: float = 0.0
    found_by: str = ""
    proved_by: str = ""
    differing: list[int] = field(default_factory=list)  # variables in which equal minima differ
    contradictions: dict[str, str] = field(default_factory=dict)


class Batch:
    """Settles a fix whose bound meets a point within its bounds, and leaves no room for a twin.

    For the other fixes, ``best`` holds the best point that was seen. It is NaN elsewhere.
    """

    def __init__(self, parts: Components, context: Context, optimum: Array | None) -> None:
        self._parts, self._context, self._optimum = parts, context, optimum
        self.best = np.full(parts.problem.n, np.nan)
        self.settled = Settled(self.best.copy())
        self._open: list[Fixes] = []

    def solve(self, start: Array) -> None:
        settings, clock = self._context.settings, self._context.clock
        if settings.method != "auto" or settings.solutions > 1 or clock.expired:
            return
        for fixes in find_fixes(self._parts):
            if settings.heuristics:
                self._search(fixes, start)
            else:
                self._settle(fixes, start[fixes.columns])

    def _search(self, fixes: Fixes, start: Array) -> None:
        clock = self._context.clock
        x = descend(fixes, linearised(fixes), clock)
        is_open = ~self._settle(fixes, x)
        if not is_open.any():
            return
        fixes, x = fixes.take(is_open), x[is_open]
        for other in mirrored(fixes, x), start[fixes.columns]:
            end = descend(fixes, other, clock)
            is_better = (fixes.values(end) < fixes.values(x)) | np.isnan(x).any(1)
            x = np.where(is_better[:, None], end, x)
        self._open.append(fixes.take(~self._settle(fixes, x)))
        self.best[fixes.columns] = x

    def note_twins(self, columns: Array, values: Array) -> None:
        """Given the answer for all that was left open, look at each fix's mirror image."""
        point = self.settled.x.copy()
        point[columns] = values
        for fixes in self._open:
            x = point[fixes.columns]
            image, own = mirrored(fixes, x), fixes.values(x)
            is_tied = fixes.values(image) <= own + _ties(_resolutions(fixes, x), own)
            differs = (image - x) ** 2 > _apart(fixes, x)[:, None]
            differs &= (is_tied & self._is_inside(fixes, image))[:, None]
            self.settled.differing += fixes.columns[differs].tolist()

    def _is_inside(self, fixes: Fixes, x: Array) -> Array:
        problem = self._parts.problem
        is_inside = (problem.lower[fixes.columns] <= x) & (x <= problem.upper[fixes.columns])
        return np.asarray(is_inside.all(1))

    def _settle(self, fixes: Fixes, x: Array) -> Array:
        """Record the fixes that x settles, and say which they are."""
        settings, settled = self._context.settings, self.settled
        if not len(x):
            return np.zeros(0, bool)
        bounds, gaps = FixBounds(fixes, x), _resolutions(fixes, x)
        absolute = gaps
        if settings.abs_gap is not None:
            absolute = np.minimum(gaps, GAP_SHARE * settings.abs_gap / self._parts.count)
        allowed = np.maximum(min(GAP_SHARE * settings.rel_gap, LEEWAY) * bounds.values, absolute)
        is_closed = (bounds.values - bounds.floors <= allowed) & np.isfinite(bounds.values)
        is_unique = bounds.growth * _apart(fixes, x) > _ties(gaps, bounds.values)
        done = is_closed & is_unique & self._is_inside(fixes, x)
        if self._optimum is not None:
            known = FixBounds(fixes, self._optimum[fixes.columns])
            if (bounds.floors > known.values + known.error_bounds).any():
                settled.contradictions[PROOF] = "its bound lies beyond a feasible value"
                done[:] = False
        if done.any():
            settled.x[fixes.columns[done]] = x[done]
            settled.count += int(done.sum())
            settled.value += float(bounds.values[done].sum())
            settled.resolution += float(gaps[done].sum())
            settled.found_by = "local solve" if settings.heuristics else "start"
            # The check is also the cheapest way to end the search, so it runs without ``prove``.
            settled.bound += bounds.total(done).value if settings.prove else 0.0
            settled.proved_by = PROOF if settled.bound else "zero multipliers"
        return done


def _apart(fixes: Fixes, x: Array) -> Array:
    """The squared distance from which a point is another one than x."""
    return DISTINCT**2 * ((x[:, None] - fixes.anchors) ** 2).sum(2).mean(1)


def _resolutions(fixes: Fixes, x: Array) -> Array:
    """How far each value can move when the coordinates move in their last digits."""
    arms, _, residuals = fixes.measure(x)
    reach = np.linalg.norm(arms, axis=2)
    errors = LAST_DIGITS * (reach + np.linalg.norm(x, axis=1)[:, None]) / 4
    errors *= np.where(fixes.is_range, 1, 2 * reach)
    return (fixes.weight * errors * (2 * np.abs(residuals) + errors)).sum(1)


def _ties(gaps: Array, values: Array) -> Array:
    """The difference in value below which two minima are equally good."""
    return gaps + SAME_VALUE * values
