"""The perturbed saddle iteration with the dual matrix in factored form.

A saddle step minimises the lifted problem, in which ``q_k(x)`` gains ``<A_k, Y> / 2``, plus
``mu tr(Y) / 2``. With ``Y = RR'`` for a few columns R that is again a canonical problem, in
``(x, R)``, and Newton's damping plays the part of the proximal term ``rho``. At its minimum
``s = V'(q)``; with ``mu = 0`` and enough columns that s solves the dual SDP. Raising ``mu``
squeezes R to nothing and leaves a start for a local solve. Constraints enter through their
augmented Lagrangian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import UNCONSTRAINED, Outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.canonical.reformulations import Smoothed, with_bound_rows
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.runtime.context import Context

FIRST_MU = 1e-4  # relative to the typical curvature
MU_GROWTH, STAGES = 5.0, 12  # slowly enough for x to follow, and until mu outweighs any curvature
# The least gain of a step, the most steps, and the most updates of the multipliers of constraints:
FIRST_STAGE, LATER_STAGE, TO_CONVERGENCE = (1e-2, 40, 3), (1e-2, 15, 3), (1e-10, 150, 15)
FIRST_PENALTY = 10.0  # on scaled constraints
PENALTY_GROWTH = 4  # by this, whenever their violation has not fallen by as much
SQUEEZED = 0.02  # R counts as gone when it has shrunk to this fraction of a unit


@dataclass(frozen=True, eq=False)
class _Penalty(Outer):
    """``w/2`` times the squared distance of ``u + s/w`` from an interval."""

    low: Array
    high: Array
    estimate: Array  # s

    def _excess(self, u: Array) -> Array:
        shifted = u + self.estimate / self.weight
        return shifted - shifted.clip(self.low, self.high)

    def value(self, u: Array) -> Array:
        return self.weight * self._excess(u) ** 2 / 2

    def slope(self, u: Array) -> Array:
        return self.weight * self._excess(u)

    def curvature(self, u: Array) -> Array:
        return self.weight * ((self._excess(u) != 0) | (self.low == self.high))


def _column(q: Quadratics) -> Quadratics:
    """``<A_k, rr'> / 2`` as a function of one column r."""
    forms = sp.csr_matrix(q.forms[:, q.in_products])
    affine = sp.csr_matrix((q.m, forms.shape[1])), np.zeros(q.m)
    return Quadratics(forms, 0 * q.offsets, q.row, q.left, q.right, q.weight, *affine)


def _beside(first: Quadratics, second: Quadratics) -> Quadratics:
    """``first(x) + second(r)``, row by row, as a function of ``(x, r)``."""
    count = len(first.offsets)
    return Quadratics(
        sp.block_diag([first.forms, second.forms], format="csr"),
        np.append(first.offsets, second.offsets),
        np.append(first.row, second.row),
        np.append(first.left, second.left + count),
        np.append(first.right, second.right + count),
        np.append(first.weight, second.weight),
        sp.hstack([first.linear, second.linear], format="csr"),
        first.constant,
    )


class LowRank:
    """The lifted problem with a fixed number of columns. A lifted point is x, then R by columns."""

    def __init__(self, problem: Problem, columns: int, column: Quadratics | None = None) -> None:
        """``column`` gives what one column adds to each row, where that has a short form."""
        self._smoothed = Smoothed(problem)
        base = self._smoothed.problem
        self._rows = base.m
        # Bounds need not confine R as well if the objective does.
        if not (base.has_only_bounds and base.quadratics.is_convex[0] and not base.integer.any()):
            base = with_bound_rows(base)
        self._n, self._limits = base.n, base.constraints
        q, column = base.quadratics, column or _column(base.quadratics)
        for _ in range(columns):
            q = _beside(q, column)
        wide = base.with_variables(q.n - base.n)
        self.problem = replace(wide, quadratics=q, constraints=UNCONSTRAINED)
        self._newton = Newton(self.problem)
        self._is_column = 1.0 * (np.arange(q.n) >= base.n)

    def lift(self, x: Array, context: Context, spread: float) -> Array:
        """A lifted point from x, or from one with fewer columns, with random new columns."""
        z = self._smoothed.extend(x) if len(x) < self._n else x
        return np.append(z, spread * context.rng.standard_normal(self.problem.n - len(z)))

    def squeeze(self, z: Array, context: Context, first_mu: float = FIRST_MU) -> Array:
        """Minimise with growing mu until R is gone; return x."""
        penalty = self._first_penalty()
        mu = first_mu * self._curvature(z)
        for stage in range(STAGES):
            z, penalty = self._minimise(
                z, penalty, mu, context, *(LATER_STAGE if stage else FIRST_STAGE)
            )
            if largest(z[self._n :]) < SQUEEZED or context.clock.expired:
                break
            mu *= MU_GROWTH
        return z[: self._smoothed.original.n]

    def relax(self, z: Array, context: Context) -> tuple[Array, Array]:
        """Minimise with ``mu = 0``; return the lifted point, and multipliers for the problem.

        Those of ``with_bound_rows`` follow the problem's own.
        """
        z, penalty = self._minimise(z, self._first_penalty(), 0.0, context, *TO_CONVERGENCE)
        s = self.problem.slopes(self.problem.quadratics(z))
        s[penalty.rows] = penalty.estimate
        return z, np.append(self._smoothed.multipliers(s), s[self._rows :])

    def _first_penalty(self) -> _Penalty:
        limits = self._limits
        count = len(limits.rows)
        return _Penalty(
            limits.rows, np.full(count, FIRST_PENALTY), limits.low, limits.high, np.zeros(count)
        )

    def _curvature(self, z: Array) -> float:
        derivatives, q = self._newton.derivatives, self.problem.quadratics(z)
        own = 1.0 * (np.arange(len(q)) == 0)
        hessian = derivatives.hessian(own, derivatives.jacobian(z), self.problem.curvatures(q))
        return float(np.median(np.abs(hessian.diagonal()[: self._n]))) or 1.0

    def _minimise(
        self,
        z: Array,
        penalty: _Penalty,
        mu: float,
        context: Context,
        tolerance: float,
        steps: int,
        rounds: int,
    ) -> tuple[Array, _Penalty]:
        ridge, previous = mu * self._is_column, np.inf
        if not len(penalty.rows):
            return self._newton.minimise(self.problem, z, context, tolerance, steps, ridge), penalty
        for _ in range(rounds):
            problem = replace(self.problem, terms=(*self.problem.terms, penalty))
            z = self._newton.minimise(problem, z, context, tolerance**2, steps, ridge)
            estimate = penalty.slope(problem.quadratics(z)[penalty.rows])
            violation = largest((estimate - penalty.estimate) / penalty.weight)
            growth = 1 if violation < previous / PENALTY_GROWTH else PENALTY_GROWTH
            penalty = replace(penalty, weight=growth * penalty.weight, estimate=estimate)
            if (previous := violation) <= tolerance:
                break
        return z, penalty
