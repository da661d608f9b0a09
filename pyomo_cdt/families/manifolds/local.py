"""Local solves on the manifolds, in place of Ipopt."""

from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.outer import FEASIBILITY
from pyomo_cdt.families.family import BRANCHABLE
from pyomo_cdt.families.manifolds.annealing import REPLICAS, Annealer
from pyomo_cdt.families.manifolds.descent import descend
from pyomo_cdt.families.manifolds.landscape import Landscape
from pyomo_cdt.methods.local import Bounds, Local
from pyomo_cdt.methods.nlp_solvers import Barrier
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.runtime.budgets import LOCAL_STEPS, NLP_STEPS
from pyomo_cdt.runtime.context import Context


class ManifoldLocal(Local):
    """Ipopt takes over only where a bound, or a further equation of a block, cuts a point off."""

    def __init__(self, land: Landscape) -> None:
        super().__init__(land.frames.original)
        self.land, self._frames, self.is_by_ipopt = land, land.frames, False

    def inward(self, x: Array) -> Array:
        frames = self._frames
        x = frames.directions.forward(x)
        return ((x[frames.columns] - frames.centre) / frames.radius)[:, None]

    def outward(self, y: Array) -> Array:
        """Positions that can move together at no cost are moved into their bounds."""
        frames, problem = self._frames, self.problem
        x = np.zeros(frames.directions.problem.n)
        x[frames.columns] = frames.centre + frames.radius * y[:, 0]
        x, moves = x[: problem.n], np.flatnonzero(frames.floating >= 0)
        if np.isfinite([problem.lower[moves], problem.upper[moves]]).any():
            sets, (low, high) = frames.floating[moves], np.full((2, len(frames.floating)), np.inf)
            np.minimum.at(low, sets, (x - problem.lower)[moves])
            np.minimum.at(high, sets, (problem.upper - x)[moves])
            low, high = -low[sets], high[sets]
            x[moves] += np.where(low <= high, np.clip(0, low, high), (low + high) / 2)
        return problem.complete(x)

    @cached_property
    def _annealer(self) -> Annealer:
        return Annealer(self.land.hessian[self.land.is_spin][:, self.land.is_spin])

    def annealed(
        self, y: Array, context: Context, heat: float, starts: Array | None = None
    ) -> Array:
        """The point with better binaries for its other values, from those of ``starts``."""
        is_spin = self.land.is_spin
        if not is_spin.any():
            return y
        starts = np.tile(y, REPLICAS if heat else 1) if starts is None else starts
        slope, y = self.land.gradient(y * ~is_spin[:, None])[is_spin, 0], y.copy()
        y[is_spin, 0] = self._annealer(np.where(starts[is_spin] < 0, -1, 1), slope, context, heat)
        return y

    def __call__(self, x: Array, context: Context, steps: int = LOCAL_STEPS) -> Array:
        y = self.annealed(self.land.settled(self.inward(x)), context, 0)
        y, has_converged = (y, True) if self.land.is_spin.all() else descend(self.land, y, context)
        x = self.outward(y)
        inside = self.problem.complete(self.problem.project(x))
        if largest(x - inside) <= FEASIBILITY and self.problem.is_feasible(inside):
            self.unfinished = None if has_converged else inside
            return inside
        return super().refine(x, context, steps)

    def refine(
        self,
        x: Array,
        context: Context,
        steps: int = NLP_STEPS,
        barrier: Barrier = Barrier.WARM,
        box: Bounds | None = None,
    ) -> Array:
        """A cold start of a large problem gives way to the relaxed one, if that is better."""
        if box is not None or self.problem.n <= BRANCHABLE:
            return super().refine(x, context, steps, barrier, box)
        if barrier is not Barrier.WARM:
            starts = self.land.settled(self.inward(x)), self.land.relaxed_start(context.rng)
            x = self.outward(min(starts, key=self.land.value))
        return self(x, context, steps)
