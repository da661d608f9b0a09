"""Fits whose residuals are quadratics or ranges, so that their plain problem has a family."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import UNCONSTRAINED, Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.canonical.scaling import Scaled, scale
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.robust.fits import FINE, SmoothFit
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, selection
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.losses import Loss, widened
from pyomo_cdt.structures.residuals import Residuals


def is_direct(problem: Problem, residuals: Residuals) -> bool:
    is_own = not (residuals.rows.incidence() @ (1.0 * problem.is_derived)).any()
    return is_own and bool((residuals.target[residuals.is_root] >= 0).all())


class DirectFit(SmoothFit):
    """Here y is a point of the plain problem, in that problem's own units."""

    def __init__(
        self, problem: Problem, residuals: Residuals, family_of: Callable[[Problem], Family]
    ) -> None:
        super().__init__(problem, residuals)
        self._family_of = family_of

    @cached_property
    def unscaled(self) -> Problem:
        """The least-squares problem, with residual k in row k + 1."""
        problem, r, free = self.problem, self.residuals, self.free
        q = r.rows.substitute(np.zeros(problem.n), selection(free, problem.n).T)
        q = replace(q, constant=q.constant - r.target * ~r.is_root)
        rows, weight, root = 1 + np.arange(q.m), r.weight * r.gain**2, r.is_root
        terms = Range(rows[root], weight[root], r.target[root]), Square(rows[~root], weight[~root])
        return Problem(
            Quadratics.affine(sp.csr_matrix((1, q.n)), np.zeros(1)).stack(q),
            tuple(term for term in terms if len(term.rows)),
            UNCONSTRAINED,
            problem.lower[free],
            problem.upper[free],
            problem.integer[free],
            problem.defined_by[free],
        )

    @cached_property
    def scaled(self) -> Scaled:
        return scale(self.unscaled, self._family_of(self.unscaled).units())

    @cached_property
    def family(self) -> Family:
        return self._family_of(self.scaled.problem)

    @cached_property
    def _released(self) -> Family:
        """The family without bounds, since a repair reads those from the problem that it gets."""
        problem, nowhere = self.scaled.problem, np.full(len(self.free), np.inf)
        if not np.isfinite([problem.lower, problem.upper]).any():
            return self.family
        return self._family_of(replace(problem, lower=-nowhere, upper=nowhere))

    @property
    def description(self) -> str:  # type: ignore[override]
        return self.family.description

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.scaled.problem)

    def _inward(self, x: Array) -> Array:
        return self.scaled.inward(x[self.free])

    def _outward(self, y: Array) -> Array:
        return self.problem.project(self.point(self.scaled.outward(y)))

    def _under(self, residuals: Residuals, width: float) -> Problem:
        """The plain problem with these losses in place of its squares."""
        scaled, (weight, reach), root = self.scaled, widened(residuals, width), residuals.is_root
        size = np.where(root, np.sqrt(scaled.row_size[1:]), scaled.row_size[1:])
        gain, target = residuals.gain * size / reach, root * residuals.target / size
        rows = 1 + np.arange(len(root))
        term = Loss(rows, weight / scaled.unit, gain, target, root, residuals.kind)
        return replace(scaled.problem, terms=(term,))

    def plain(self, number: int | None, context: Context) -> Array:
        family = self.family
        y = family.start(context) if number is None else family.restart(number, context)
        return self._outward(family.descend(y, context))

    def descend(
        self, residuals: Residuals, width: float, x: Array, tolerance: float, context: Context
    ) -> Array:
        problem = self._under(residuals, width)
        return self._outward(self._newton.minimise(problem, self._inward(x), context, tolerance))

    def repaired(self, x: Array, width: float, context: Context) -> Array:
        problem = self._under(self.residuals, width)
        y = self._released.without_outliers(problem, self._inward(x), self._newton, context)
        if y is None:
            return x
        return self.descend(self.residuals, width, self._outward(y), FINE, context)
