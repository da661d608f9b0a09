"""The searches for good points of one problem, with the set-up that they share."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.geometry import Geometry, find_geometry
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.boxes import coordinates
from pyomo_cdt.families.networks.embedding import build_up, classical_scaling
from pyomo_cdt.families.networks.repair import Repairer
from pyomo_cdt.methods.local import Local
from pyomo_cdt.methods.lowrank import FIRST_MU, LowRank
from pyomo_cdt.methods.starts import nudged, random_start, spectral_start
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context

LIFT_FIRST = 3000  # points; a larger network is lifted only where it turns out to be folded
SAMPLES = 100  # starts of one coordinate descent
DIVES = 30  # relaxations that one rounding of integers may solve


class Toolbox:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._lifts: dict[int, LowRank] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the problem and sets up for itself."""
        return Toolbox, (self.problem,)

    @cached_property
    def geometry(self) -> Geometry | None:
        return find_geometry(self.problem)

    @cached_property
    def local(self) -> Local:
        return Local(self.problem)

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.problem.quadratics, self.problem.is_curved)

    @cached_property
    def repairer(self) -> Repairer:
        """Only for a distance model."""
        assert self.geometry is not None
        return Repairer(self.problem, self.geometry)

    @property
    def is_network(self) -> bool:
        """Whether this is a distance model of several points."""
        geometry = self.geometry
        return geometry is not None and geometry.is_distances and geometry.points > 1

    @property
    def lifts_well(self) -> bool:
        """Whether lifted starts pay: for terms with no constraints to hold them back."""
        problem = self.problem
        return bool(problem.terms and problem.has_only_bounds and not problem.integer.any())

    def lift(self, columns: int) -> LowRank:
        if columns not in self._lifts:
            self._lifts[columns] = LowRank(self.problem, self.geometry, columns)
        return self._lifts[columns]

    def squeezed(self, x: Array, columns: int, context: Context, spread: float = 0.3) -> Array:
        """Where the low-rank iteration leads from x."""
        lifted = self.lift(columns)
        z = lifted.lift(nudged(self.problem, x, context), context, spread)
        # More columns come nearer to the SDP, which is only of use with a smaller mu.
        return lifted.squeeze(z, context, FIRST_MU / 10 ** (columns - 1))

    def descend(self, x: Array, context: Context) -> Array:
        """A local minimum from any point, with integers rounded and folds repaired."""
        problem = self.problem
        if coordinates.suits(problem):
            x = coordinates.coordinate_descent(problem, self.derivatives, np.atleast_2d(x), context)
        elif problem.integer.any():
            x = self._dive(x, context)
        x = self.local(x, context)
        if self.is_network:
            x = self.repairer.repair(x, self.local.newton, context)
        return x

    def structured_start(self, context: Context) -> Array:
        """The best guess that the structure offers, taken through the low-rank iteration."""
        if self.is_network:
            assert self.geometry is not None
            x = self.geometry.variables(classical_scaling(self.geometry, context))
            if self.geometry.points > LIFT_FIRST:
                return nudged(self.problem, x, context)
            return self.squeezed(x, 1, context)
        guess = spectral_start(self.problem, self.derivatives)
        return self.squeezed(np.zeros(self.problem.n) if guess is None else guess, 1, context)

    def restart(self, number: int, context: Context) -> tuple[Array, float]:
        """The local minimum from one more start, of a kind that goes round; and the work done."""
        problem = self.problem
        if coordinates.suits(problem):
            x = context.rng.uniform(problem.lower, problem.upper, (SAMPLES, problem.n))
        elif self.is_network and number % 2 == 0:
            assert self.geometry is not None
            x = self.geometry.variables(build_up(self.geometry, context))
        elif self.lifts_well and (self.is_network or problem.n > 5) and number % 4 != 2:
            x = self.squeezed(random_start(problem, context), min(2 + number // 4, 4), context, 1.0)
        else:
            x = random_start(problem, context)
        return self.descend(x, context), context.clock.work

    def feasible_point(self, context: Context) -> Array:
        """A local solve with no objective."""
        problem = self.problem
        q = problem.quadratics.times(1.0 * (np.arange(problem.m) > 0))
        return Toolbox(replace(problem, quadratics=q)).descend(np.zeros(problem.n), context)

    def _dive(self, x: Array, context: Context) -> Array:
        """Solve the continuous relaxation, fix the integers nearest to whole, and repeat."""
        problem = self.problem
        lower, upper = problem.lower.copy(), problem.upper.copy()
        batch = max(1, int(problem.integer.sum()) // DIVES)
        while not context.clock.expired:
            x = self.local.refine(x, context, 100, warm=False, box=(lower, upper))
            open_ones = np.flatnonzero(problem.integer & (lower < upper))
            distance = np.abs(x - np.round(x))[open_ones]
            count = int((distance < 1e-4).sum()) + batch
            if count >= len(open_ones):
                break
            chosen = open_ones[np.argsort(distance)[:count]]
            lower[chosen] = upper[chosen] = np.round(x[chosen])
        return x
