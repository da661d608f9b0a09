"""The dense semidefinite relaxation of a box, strengthened by cuts."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from pyomo_cdt.certify.bound import NO_BOUND
from pyomo_cdt.certify.nodes.cuts import NO_CUTS
from pyomo_cdt.certify.nodes.lifted import Lifted, LiftedBox
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.relaxations.program import BoxProgram, Solution
from pyomo_cdt.relaxations.relaxation import Relaxation, Relaxed, Request
from pyomo_cdt.relaxations.rounds import (
    WarmStart,
    first_order_rounds,
    interior_rounds,
    takes_all_products,
)
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

INTERIOR = 36  # coordinates up to which the interior-point method is the faster one
INTERIOR_WITH_PRODUCTS = 24  # the same, where the other method would take all products at once
LARGEST_INTERIOR = 64  # variables for it, when the first-order method does not apply
LARGEST_FIRST_ORDER = 250  # variables; a step finds eigenvalues of that order
MOST_ENTRIES = 1e7  # of all rows as dense matrices
USUAL_STEPS, USUAL_CUTS = (40, 400), 3  # of each method on one box; and cuts for each variable
TILTS = (0.1, 1e-3)  # push a dual point inside its cone: far if that is possible, or else a little
SAMPLES = 100  # drawn from the relaxation's moments
IDLE_WEIGHT = 1e-3  # of a row without a multiplier, in the choice of a variable to split
CUT_LEEWAY = 1e-5  # relative; more than a point within the feasibility tolerance violates a cut by


class Semidefinite(Relaxation):
    @cached_property
    def _suits_first_order(self) -> bool:
        problem = self.problem
        mostly_curved = 2 * problem.is_nonlinear.sum() >= problem.n
        return bool(mostly_curved and not problem.terms and problem.n <= LARGEST_FIRST_ORDER)

    @property
    def is_strong(self) -> bool:
        problem = self.problem
        fits = problem.m * problem.n**2 <= MOST_ENTRIES and problem.is_nonlinear.any()
        return bool(fits and (problem.n <= LARGEST_INTERIOR or self._suits_first_order))

    @property
    def work(self) -> float:
        problem = self.problem
        if problem.n > INTERIOR and self._suits_first_order:
            has_rows = problem.quadratics.is_linear[problem.constraints.rows].any()
            factors = (2 * problem.n + problem.m) * int(has_rows)
            return USUAL_STEPS[1] * costs.splitting_step(problem.n, factors)
        return USUAL_STEPS[0] * costs.interior_step(problem.m + USUAL_CUTS * problem.n, problem.n)

    @cached_property
    def _lifted(self) -> Lifted:
        return Lifted(self.problem, self.region.lattice)

    def applies(self, box: Box) -> bool:
        is_small = (box.lower < box.upper).sum() <= LARGEST_INTERIOR
        return self.is_strong and bool(is_small or box.is_bounded.all())

    def relax(self, request: Request, context: Context) -> Relaxed:
        with suppress(np.linalg.LinAlgError):
            node = LiftedBox(self._lifted, request.box, request.hint)
            most = INTERIOR_WITH_PRODUCTS if takes_all_products(node) else INTERIOR
            is_large = node.frame.size > most and node.frame.is_bounded.all()
            rounds = first_order_rounds if is_large and self._suits_first_order else interior_rounds
            bound, program, last, warm = rounds(node, request.warm or WarmStart(), request, context)
            relaxed = Relaxed(bound, warm=warm, admits=partial(_admits, node, warm.cuts))
            if not -np.inf < bound.value < request.target:
                return relaxed
            x, errors, samples = self._advice(node, last, context)
            narrowed = program.checker.confine(
                last.multipliers, last.prices, request.cutoff, last.products
            )
            return relaxed._replace(x=x, errors=errors, samples=samples, narrowed=narrowed)
        return Relaxed(NO_BOUND, warm=request.warm or ())

    def _advice(self, node: LiftedBox, solution: Solution, context: Context) -> tuple[Array, ...]:
        """The relaxation's mean, the weight of its spread in each variable, and samples of it."""
        transform, moments = node.frame.transform[1:], solution.moments
        spread = transform @ (moments - np.outer(moments[0], moments[0])) @ transform.T
        s, matrices = np.abs(solution.multipliers), np.abs(self._lifted.matrices[:, 1:, 1:])
        weights = np.tensordot(s + IDLE_WEIGHT * largest(s), matrices, 1)
        values, vectors = np.linalg.eigh(spread)
        draws = context.rng.standard_normal((SAMPLES, len(values)))
        mean = transform @ moments[0]
        return (
            mean,
            (weights * np.abs(spread)).sum(1),
            mean + draws @ (vectors * values.clip(0) ** 0.5).T,
        )

    def tighten(self, request: Request, context: Context) -> Box:
        """Near the root, a dual point that is pushed inside its cone confines free variables."""
        box, problem = request.box, self.problem
        is_worthwhile = request.depth <= 1 and request.cutoff < np.inf and self.is_strong
        for tilt in TILTS if is_worthwhile and problem.n <= LARGEST_INTERIOR else ():
            wanted = problem.is_nonlinear & ~self._coercive.left_out
            if box.is_empty or box.is_bounded[wanted].all():
                break
            with suppress(np.linalg.LinAlgError):
                program = BoxProgram(LiftedBox(self._coercive, box, request.hint), NO_CUTS)
                dual = program.solve(np.inf, context.clock, tilt)
                ends = program.checker.confine(dual.multipliers, dual.prices, request.cutoff)
                box = self.propagate.after(box, ends)
        return box

    @cached_property
    def _coercive(self) -> Lifted:
        if not self.problem.is_derived.any():
            return self._lifted
        return Lifted(self.problem, self.region.lattice, is_coercive=True)


def _admits(node: LiftedBox, cuts: Array, x: Array) -> bool:
    w = np.append(1.0, ((x - node.frame.middle) / node.frame.radius)[node.frame.variables])
    matrices, sizes = node.factors.matrices(cuts)
    return bool((matrices @ np.outer(w, w).ravel() >= -CUT_LEEWAY * sizes * (w @ w)).all())
