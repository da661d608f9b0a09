"""A quadratic over a box, on which coordinate descent is cheap enough for many starts at once."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.box_quadratics import coordinate_descent
from pyomo_cdt.families.family import FEW_RESTARTS, Family
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context

SAMPLES = 100  # starts of one coordinate descent


class BoxQuadratic(Family):
    description = "a quadratic over a box"

    @classmethod
    def find(cls, problem: Problem) -> BoxQuadratic | None:
        return cls(problem) if coordinate_descent.suits(problem) else None

    def restart(self, number: int, context: Context) -> Array:
        problem = self.problem
        return context.rng.uniform(problem.lower, problem.upper, (SAMPLES, problem.n))

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        return FEW_RESTARTS

    def descend(self, x: Array, context: Context) -> Array:
        return self.from_samples(np.atleast_2d(x), context)

    def from_samples(self, samples: Array, context: Context) -> Array:
        x = coordinate_descent.best_end(self.problem, self.derivatives, samples, context)
        return self.local(x, context)
