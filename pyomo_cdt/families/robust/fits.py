"""Descents on a sum of losses, in the variables that nothing defines."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.chain_rule import ChainRule, gradients
from pyomo_cdt.canonical.outer import TINY
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.starts import nudged, random_start
from pyomo_cdt.numerics.arrays import Array, Matrix, Sparse, scale_rows, selection
from pyomo_cdt.numerics.least_squares import LeastSquares
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.losses import loss, widened
from pyomo_cdt.structures.residuals import Residuals

MOST_DENSE = 2e8  # residuals times unknowns squared, up to which a step uses dense matrices
MOST_STEPS = 200  # a descent may stop short, since the next one, on a narrower loss, goes on
ROUGH, FINE = 1e-4, 1e-14  # the least relative gain of a step: on the way, and at the end


class SmoothFit:
    """For any smooth residuals. Its points are those of the problem, completed."""

    description = ""

    def __init__(self, problem: Problem, residuals: Residuals) -> None:
        self.problem, self.residuals = problem, residuals
        self.free = np.flatnonzero(~problem.is_derived)

    def point(self, own: Array) -> Array:
        x = np.zeros(self.problem.n)
        x[self.free] = own
        return self.problem.complete(x)

    def plain(self, number: int | None, context: Context) -> Array:
        """A least-squares solution: the best guess, or one more for each number."""
        problem, count = self.problem, len(self.residuals.kind)
        if number is None:
            x = nudged(problem, problem.project(np.zeros(problem.n)), context)
        else:
            x = random_start(problem, context)
        return self.squares(x, np.ones(count), context)

    def squares(self, x: Array, trust: Array, context: Context) -> Array:
        """A minimum of the squared residuals, with their weights multiplied by ``trust``."""
        kind = np.zeros(len(trust), int)
        plain = replace(self.residuals, kind=kind, weight=self.residuals.weight * trust)
        return self.descend(plain, 1.0, x, ROUGH, context)

    def repaired(self, x: Array, width: float, context: Context) -> Array:
        """A local minimum at least as good as this one."""
        return x

    def descend(
        self, residuals: Residuals, width: float, x: Array, tolerance: float, context: Context
    ) -> Array:
        """A local minimum of these losses at this width."""
        weight, reach = widened(residuals, width)
        lower, upper = self.problem.lower[self.free], self.problem.upper[self.free]
        is_dense = len(weight) * len(lower) ** 2 <= MOST_DENSE

        def linearised(own: Array, _: Array) -> tuple[Array, Matrix]:
            matrix = self._jacobian(point := self.point(own[0]))
            context.clock.work += costs.sparse_newton_step(float(matrix.nnz))
            return residuals(point)[None], matrix.toarray()[None] if is_dense else [matrix]

        def losses(r: Array) -> tuple[Array, Array, Array]:
            value, slope, curvature = loss(residuals.kind, t := (r[0] / reach) ** 2)
            # Far from a minimum, a model that leaves the outliers no curvature overshoots.
            curvature = slope if tolerance >= ROUGH else (slope + 2 * t * curvature).clip(0)
            gain = weight[None] / reach**2
            return weight[None] * value, gain * slope * r, gain * curvature

        fit = LeastSquares(linearised, losses, (lower, upper))
        ends, _ = fit.minimise(x[None, self.free], context.clock, tolerance, MOST_STEPS)
        return self.point(ends[0])

    @cached_property
    def _own(self) -> Sparse:
        return sp.csr_matrix(selection(self.free, self.problem.n).T)

    def _jacobian(self, x: Array) -> Sparse:
        residuals = self.residuals
        inner = np.where(residuals.is_root, 0.5 / np.sqrt(residuals.rows(x).clip(TINY)), 1.0)
        partial = scale_rows(residuals.gain * inner, gradients(residuals.rows, x))
        return ChainRule(self.problem, x).total(partial) @ self._own
