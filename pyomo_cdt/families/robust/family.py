"""Robust fits: start from least squares, and tighten the loss step by step."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.family import FEW_RESTARTS, MANY_RESTARTS, Family
from pyomo_cdt.families.robust.direct import DirectFit, is_direct
from pyomo_cdt.families.robust.fits import FINE, ROUGH, SmoothFit
from pyomo_cdt.methods.local import Local
from pyomo_cdt.numerics.arrays import SMALLEST, Array, largest
from pyomo_cdt.runtime.budgets import LOCAL_STEPS
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.residuals import ABSOLUTE, NAMES, SQUARE, find_residuals

TIGHTEN, MOST_WIDTHS = 3.0, 12  # each loss is at least this much narrower than the one before
KINK = 0.03  # of the median residual: how wide the tip of an absolute value is during the search
DISTRUST = 4  # a power of uniform numbers, as weights, leaves a restart about a third of the data


class _RobustLocal(Local):
    """Least-squares steps in place of Ipopt's, which only has to finish the kinks."""

    def __init__(self, fit: SmoothFit) -> None:
        super().__init__(fit.problem)
        self.fit, self.kinks = fit, fit.residuals.kind == ABSOLUTE
        self.is_by_ipopt = False

    def width(self, x: Array) -> float:
        """The narrowest at which the losses are still smooth enough near x."""
        if not self.kinks.any():
            return 1.0
        sizes = np.abs(self.fit.residuals(self.problem.complete(x)))[self.kinks]
        width = max(KINK * float(np.median(sizes)), SMALLEST**0.125)
        return width if self.kinks.all() else min(width, 1.0)

    def smoothly(self, x: Array, context: Context) -> Array:
        return self.fit.descend(self.fit.residuals, self.width(x), x, FINE, context)

    def finished(self, x: Array, context: Context) -> Array:
        return self.refine(x, context, LOCAL_STEPS) if self.kinks.any() else x

    def __call__(self, x: Array, context: Context, steps: int = LOCAL_STEPS) -> Array:
        return self.refine(x, context, steps) if self.kinks.any() else self.smoothly(x, context)


class RobustFit(Family):
    knows_starts = True

    def __init__(self, fit: SmoothFit) -> None:
        super().__init__(fit.problem)
        self.fit = fit
        self.local = self._descent = _RobustLocal(fit)

    @classmethod
    def find(cls, problem: Problem) -> RobustFit | None:
        derived = problem.is_derived
        if (
            problem.integer.any()
            or derived.all()
            or not np.isin(problem.constraints.rows, problem.defined_by).all()
            or (problem.lower >= problem.upper).any()
            or np.isfinite([problem.lower[derived], problem.upper[derived]]).any()
            or (residuals := find_residuals(problem)) is None
            or len(residuals.kind) <= (~derived).sum()  # no measurement is spare
        ):
            return None
        if is_direct(problem, residuals):
            return cls(DirectFit(problem, residuals, cls.plain_family))
        return cls(SmoothFit(problem, residuals))

    @staticmethod
    def plain_family(problem: Problem) -> Family:
        """The family of the same fit under squares. The list of families overrides this."""
        return Family(problem)

    @property
    def description(self) -> str:  # type: ignore[override]
        kinds = [NAMES[kind] for kind in np.unique(self.fit.residuals.kind) if kind != SQUARE]
        return " of ".join(filter(None, [f"{' and '.join(kinds)} losses", self.fit.description]))

    @property
    def symmetry(self) -> str:  # type: ignore[override]
        return self.fit.family.symmetry if isinstance(self.fit, DirectFit) else ""

    def units(self) -> tuple[Array, Array] | None:
        """Those of the plain problem, if it has a structure that others would spoil."""
        fit, problem = self.fit, self.problem
        if not isinstance(fit, DirectFit) or type(fit.family) is Family:
            return None
        centre, size = np.zeros(problem.n), np.ones(problem.n)
        centre[fit.free], size[fit.free] = fit.scaled.centre, fit.scaled.size
        defined = problem.defined_by >= 0
        reach = problem.definitions.substitute(centre, sp.diags(size)).absolute(np.ones(problem.n))
        size[defined] = reach[problem.defined_by[defined]]
        return centre, size

    @property
    def has_start(self) -> bool:
        return True

    def start(self, context: Context) -> Array:
        return self._tightened(self.fit.plain(None, context), 1.0, context)

    def restart(self, number: int, context: Context) -> Array:
        """Another plain solution, mostly with random weights, which may leave the outliers out."""
        fit = self.fit
        x = fit.plain(number, context)
        if number % 4 == 0 or self._is_structured:
            return self._tightened(x, context.rng.uniform(0.5, 1.0), context)
        return fit.squares(x, context.rng.random(len(fit.residuals.kind)) ** DISTRUST, context)

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        return FEW_RESTARTS if self._is_structured else MANY_RESTARTS

    @property
    def _is_structured(self) -> bool:
        return isinstance(self.fit, DirectFit) and self.fit.family.knows_starts

    def descend(self, x: Array, context: Context) -> Array:
        x = self._descent.smoothly(x, context)
        x = self.fit.repaired(x, self._descent.width(x), context)
        return self._descent.finished(x, context)

    def _tightened(self, x: Array, quantile: float, context: Context) -> Array:
        """Follow the minimum from a loss that is square up to this quantile of the residuals."""
        residuals, narrowest = self.fit.residuals, self._descent.width(x)
        sizes = np.abs(residuals(self.problem.complete(x)))
        if not narrowest < largest(sizes) < np.inf:
            return x
        widest = max(float(np.quantile(sizes, quantile)), narrowest)
        count = min(int(np.log(widest / narrowest) / np.log(TIGHTEN)), MOST_WIDTHS)
        for width in np.geomspace(widest, narrowest, count + 2)[1:]:
            x = self.fit.descend(residuals, float(width), x, ROUGH, context)
        return x
