"""The semidefinite relaxation in low rank: more columns while they pay, and a bound at any time."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.manifolds.orthonormal import ManifoldChecker
from pyomo_cdt.families.manifolds.descent import descend
from pyomo_cdt.families.manifolds.lagrangian import Lagrangian, Shifted
from pyomo_cdt.families.manifolds.landscape import Landscape
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.symmetric import Solve
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.gap import Gap

NEW_COLUMNS = 0.3 * 3.0 ** -np.arange(5)  # typical entries that are tried for an added column
LIFTED_ACCURACY = 1e-6  # relative; a lifted descent ends at such a gain
FINE_ACCURACY = 1e-8  # the same before columns are added; the bound lags behind the value
UNUSED = 1e-3  # of the largest singular value
DESCENT_SHARE = 0.8  # of the time left; the rest is for checking the bound and rounding the point
SHIFT_SHARE = 0.1  # a shift may always cost this share of the gap that is allowed
SOLVED = 0.03  # of the gap: a shift that costs less is not worth lowering
CLOSE = 2e-3  # nor is one that costs this share of the value, where a larger gap must remain
BISECTIONS = 3  # of the shift that is checked, which then costs at most 12% more than the least
# Factors on the cost of a shift, until the check passes: where the least is known, and where not.
KNOWN_COST, UNKNOWN_COST = (1.02, 1.3, *4.0 ** np.arange(0.5, 8)), 4.0 ** np.arange(8)
BLIND_SHARE = 0.01  # of the gap, for the first shift where the least is not known


class LowRankRelaxation:
    def __init__(self, land: Landscape) -> None:
        self.land = land

    @cached_property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian(self.land)

    @cached_property
    def _checker(self) -> ManifoldChecker:
        return ManifoldChecker(self.land.frames.problem)

    def solve(
        self, y: Array, columns: int, gap: Gap, context: Context
    ) -> tuple[Array, CheckedBound, float]:
        """A minimum with up to so many columns, its bound, and the most that a bound can be."""
        land, allowed = self.land, SHIFT_SHARE * np.nan_to_num(gap.strict_allowance, posinf=0.0)

        def width(value: float) -> float:
            return abs(value) if gap.incumbent.x is None else gap.incumbent.value - value

        if not land.can_factorise:
            new = context.rng.standard_normal((land.n, columns - y.shape[1]))
            y, _ = descend(land, self._widened(y, new, NEW_COLUMNS[:1]), context, LIFTED_ACCURACY)
            first = max(allowed, BLIND_SHARE * width(land.value(y)))
            return y, self.bound(y, first * UNKNOWN_COST), land.value(y)

        def enough(value: float) -> float:
            return max(allowed, SOLVED * width(value), min(CLOSE * abs(value), width(value) / 2))

        watch = _Watch(self.lagrangian, y, enough, context)
        has_spare = False  # whether a column goes unused, so that a further one would too
        with context.within(DESCENT_SHARE) as own:
            if y.shape[1] > 1:  # it may have stopped early, under a worse incumbent
                y, _ = descend(land, y, own, FINE_ACCURACY, watch)
            sizes = np.linalg.svd(y[~land.is_free], compute_uv=False)
            has_spare = sizes[-1] < UNUSED * sizes[0]
            if not (watch.is_solved() or has_spare):
                new = own.rng.standard_normal((land.n, columns - y.shape[1]))
                new = self.lagrangian.falling_modes(watch.last, new)
                y, _ = descend(
                    land, self._widened(y, new, NEW_COLUMNS), own, LIFTED_ACCURACY, watch
                )
        best, bound = watch.best, NO_BOUND
        if land.value(best.y) - best.cost / 2 > gap.bound.value:
            shift = self.lagrangian.refined(best, BISECTIONS, context.clock).shift
            first = max(shift * self.lagrangian.vectors / 2, allowed)
            bound = self.bound(best.y, first * np.array(KNOWN_COST))
        # What the check charges for rounding beyond the cost, no further column wins back.
        value = land.value(y)
        is_close = watch.is_solved() and best.cost <= CLOSE * abs(value)
        is_final = best.cost <= allowed or is_close or has_spare
        return y, bound, max(bound, gap.bound).value if is_final else value

    def _widened(self, y: Array, new: Array, sizes: Array) -> Array:
        land = self.land
        new = new / np.sqrt(np.mean(new[~land.is_free] ** 2))
        return min((land.settled(np.hstack([y, size * new])) for size in sizes), key=land.value)

    def bound(self, y: Array, costs: Iterable[float]) -> CheckedBound:
        """From the multipliers at y, with the best of the shifts of these rising costs."""
        land, frames, problem = self.land, self.land.frames, self.land.frames.problem
        x = frames.centre + frames.radius * y[:, 0]
        s, shift = problem.slopes(problem.quadratics(x)), np.zeros(problem.m)
        own, lengths = [], []
        for group, matrix in zip(land.groups, land.multipliers(land.vectors(y), land.gradient(y))):
            i, j = np.triu_indices(matrix.shape[1])
            level = frames.radius[group.index[:, :1, 0]] ** 2
            own.append((-matrix[:, i, j] * np.where(i == j, 0.5, 1) / level).ravel())
            lengths.append(((i == j) / level).ravel())
        rows = problem.constraints.rows
        s[rows], shift[rows] = np.concatenate(own), np.concatenate(lengths)
        shift /= np.count_nonzero(shift)
        best, value = NO_BOUND, land.value(y)
        x = x if land.slope.any() else frames.centre  # where a homogeneous Lagrangian has no slope
        for cost in costs:  # a G that is barely definite magnifies the gradient's error
            if value - cost <= best.value:
                break
            best = max(best, self._checker.check(s + cost * shift, x).bound)
            if value - best.value <= 2 * cost:
                break
        return frames.back(best)


class _Watch:
    """Follows a lifted descent: it keeps the iterate with the best bound, and preconditions."""

    def __init__(
        self, lagrangian: Lagrangian, y: Array, enough: Callable[[float], float], context: Context
    ) -> None:
        """``enough`` gives, for a value, the cost of a shift that is not worth lowering."""
        self._lagrangian, self._enough, self._clock = lagrangian, enough, context.clock
        self.best = self.last = lagrangian.at(y, self._clock)

    def _estimate(self, at: Shifted) -> float:
        return self._lagrangian.land.value(at.y) - at.cost

    def is_solved(self) -> bool:
        value = self._lagrangian.land.value(self.last.y)
        return value - self._estimate(self.best) <= self._enough(value)

    def stops_at(self, y: Array) -> bool:
        self.last = self._lagrangian.at(y, self._clock)
        self.best = max(self.best, self.last, key=self._estimate)
        return self.is_solved()

    def inverse(self) -> Solve | None:
        return self._lagrangian.inverse(self.last, self._clock)
