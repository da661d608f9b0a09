"""Every spelling of intervals on distances is solved as one smooth misfit of the points."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.networks.family import Network
from pyomo_cdt.families.networks.intervals.spans import Spans, find_spans
from pyomo_cdt.families.networks.motions import Motions, rigid_symmetry
from pyomo_cdt.families.networks.starts.bands import band_problem
from pyomo_cdt.families.networks.starts.embedding import build_up, classical_scaling
from pyomo_cdt.families.networks.starts.reflections import Reflections
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry

MET = 1e-20  # a misfit, in scaled lengths, that is rounding
STEPS_A_POINT, MOST_STEPS = 16, 5000  # of reflections, which succeed early or not at all
SETTLE = 1e-4, 100  # tolerance and steps of a descent on the misfit
MOST_TRIES, TRYING = 12, 8.0  # layouts in the first start, and the work after which none begins
SAME = 1e-3  # relative; a least misfit that comes up twice shows intervals that conflict


class DistanceIntervals(Family):
    """Here x is a point of the problem, and y holds the coordinates alone."""

    knows_starts = True

    def __init__(self, spans: Spans) -> None:
        super().__init__(spans.problem)
        self.spans, geometry = spans, spans.geometry
        self.description = (
            f"intervals on distances among {geometry.points} point(s) "
            f"in {geometry.dimension} dimension(s)"
        )
        self.symmetry = rigid_symmetry(geometry, spans.released.pins)

    @classmethod
    def find(cls, problem: Problem) -> DistanceIntervals | None:
        return None if (spans := find_spans(problem)) is None else cls(spans)

    @property
    def has_start(self) -> bool:
        return True

    @cached_property
    def _misfit(self) -> Network:
        geometry, low, high = self.spans.geometry, self.spans.low, self.spans.high
        return Network(band_problem(geometry, low, high, geometry.gain), geometry)

    @cached_property
    def _near(self) -> Geometry:
        """The distances with an upper limit, since the others say nothing of the shape."""
        geometry, kept = self.spans.geometry, np.isfinite(self.spans.high)
        names = "incidence", "offsets", "gain", "lengths"
        return replace(geometry, **{name: getattr(geometry, name)[kept] for name in names})

    @cached_property
    def _motions(self) -> Motions:
        geometry, problem = self.spans.geometry, self.problem
        limits = (self.spans.positions(b)[geometry.index] for b in (problem.lower, problem.upper))
        return Motions(geometry.network[1], *limits)

    def units(self) -> tuple[Array, Array]:
        """One centre and one size for all points, and fitted ones for the other variables."""
        spans, fitted, near = self.spans, scale(self.problem), self._near
        centre, size, anchors = fitted.centre, fitted.size, near.network[1]
        middle = anchors if len(anchors) else spans.positions(centre)[near.index]
        middle = near.variables(np.broadcast_to(middle.mean(0), near.index.shape))
        centre[spans.coordinates] = spans.released.restrict(middle)
        size[spans.coordinates] = np.sqrt(np.mean(near.lengths**2))
        return centre, size

    def _settled(self, y: Array, context: Context) -> Array:
        return self._misfit.local.newton.minimise(self._misfit.problem, y, context, *SETTLE)

    def _layout(self, number: int, context: Context) -> Array:
        spans, geometry, misfit = self.spans, self.spans.geometry, self._misfit
        if number % 2:
            y = geometry.variables(build_up(self._near, context))
        else:
            y = misfit.squeezed(geometry.variables(classical_scaling(self._near, context)), context)
        y = self._settled(y, context)
        if misfit.problem.objective(y) <= MET or context.clock.expired:
            return y
        steps = min(STEPS_A_POINT * geometry.points, MOST_STEPS)
        other = Reflections(geometry, spans.low, spans.high)(y, steps, context)
        return min(y, self._settled(other, context), key=misfit.problem.objective)

    def _placed(self, y: Array) -> Array:
        geometry = self.spans.geometry
        return self.spans.point(geometry.variables(self._motions(y[geometry.index])[0]))

    def start(self, context: Context) -> Array:
        """Several layouts, since each is far cheaper than a descent on the model as written."""
        misfit, enough = self._misfit.problem.objective, context.clock.work + TRYING
        best = self._layout(0, context)
        with suppress(OutOfTime):
            for number in range(1, MOST_TRIES):
                least = misfit(best)
                if least <= MET or context.clock.work > enough:
                    break
                y = self._layout(number, context)
                best = min(best, y, key=misfit)
                if abs(misfit(y) - least) <= SAME * least:
                    break
        return self._placed(best)

    def restart(self, number: int, context: Context) -> Array:
        return self._placed(self._layout(number, context))

    def descend(self, x: Array, context: Context) -> Array:
        x = self._placed(self._settled(self.spans.positions(x), context))
        is_met = self._misfit.problem.objective(self.spans.positions(x)) <= MET
        return x if is_met and self.problem.is_feasible(x) else self.local(x, context)
