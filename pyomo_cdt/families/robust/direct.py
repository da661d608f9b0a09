"""Fits whose residuals are quadratics or ranges, so that their plain problem has a family."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import UNCONSTRAINED, Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.canonical.residuals import Residuals
from pyomo_cdt.canonical.scaling import Scaled
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.networks.family import Network
from pyomo_cdt.families.networks.pinned import Pinned
from pyomo_cdt.families.networks.repair import Repairer
from pyomo_cdt.families.robust.consensus import Consensus
from pyomo_cdt.families.robust.fits import FINE, ROUGH, Fit
from pyomo_cdt.families.robust.losses import Loss, widened
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, selection
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context

IDLE_PASSES, MOST_PASSES = 3, 20  # of repair: without a gain, and in all
SEEDS = 0.12  # the share of the points, the worst fitted, around which a pass places points anew
SHUFFLE = 0.2  # the spread in the logarithm of the blame that each idle pass adds
WORTHWHILE = 1e-4  # the fraction of the objective that a pass must gain to count


def is_direct(problem: Problem, residuals: Residuals) -> bool:
    is_own = not (residuals.rows.incidence() @ (1.0 * problem.is_derived)).any()
    return is_own and bool((residuals.target[residuals.is_root] >= 0).all())


class DirectFit(Fit):
    """Here y is a point of the plain problem, in that problem's own units."""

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
    def _plain(self) -> tuple[Scaled, Family]:
        from pyomo_cdt.families.listed import scaled_family  # that list holds this family too

        return scaled_family(self.unscaled)

    @property
    def description(self) -> str:  # type: ignore[override]
        return self.family.description

    @property
    def scaled(self) -> Scaled:
        return self._plain[0]

    @property
    def family(self) -> Family:
        return self._plain[1]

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
        """A network's folds are mended under the loss itself, where it is highest."""
        family = self.family
        if not isinstance(family, Network | Pinned) or family.geometry.index.size > len(self.free):
            return x
        problem, y, idle = self._under(self.residuals, width), self._inward(x), 0
        [loss], geometry = problem.terms, family.geometry
        assert isinstance(loss, Loss)
        repairer, consensus = Repairer(problem, geometry), Consensus(problem, geometry, loss)
        for _ in range(MOST_PASSES):
            before, luck = problem.objective(y), context.rng.standard_normal(geometry.points)
            suspects = np.argsort(-consensus.blame(y) * np.exp(SHUFFLE * idle * luck))
            for seed in suspects[: math.ceil(SEEDS * geometry.points)].tolist():
                if not context.clock.expired:
                    y = consensus.around(y, seed, context)
            if idle == IDLE_PASSES - 1:
                with suppress(OutOfTime):
                    y = repairer.around(y, suspects, self._newton, context)
            y = self._newton.minimise(problem, y, context, ROUGH)
            idle = 0 if problem.objective(y) < (1 - WORTHWHILE) * before else idle + 1
            if idle >= IDLE_PASSES or context.clock.expired:
                break
        return self.descend(self.residuals, width, self._outward(y), FINE, context)
