"""State estimation: a fit of flows, injections and magnitudes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.family import FEW_RESTARTS, Family, Finding
from pyomo_cdt.families.grids.proving import GridProof
from pyomo_cdt.families.grids.regions import Regions
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.phasors import Phasors, find_phasors
from pyomo_cdt.tree.gap import Gap

LARGEST_LIFT = 2000  # variables; beyond it, each low-rank run takes a hundred times the first solve
WIDE_GAP = 0.2  # below this the plain dual of a noisy grid cannot help, and regions seldom do


class PhasorFit(Family):
    def __init__(self, problem: Problem, phasors: Phasors) -> None:
        super().__init__(problem)
        self._phasors, self._tried = phasors, np.inf
        self._work = max(budgets.REGIONS, budgets.REGIONS_A_BUS * phasors.bus.max())  # on regions
        self.description = f"Hermitian forms in {phasors.bus.max() + 1} phasors"
        if (np.bincount(phasors.bus) == 2).all():
            self.symmetry = "turning all the phasors together changes nothing"

    @classmethod
    def find(cls, problem: Problem) -> PhasorFit | None:
        return None if (phasors := find_phasors(problem)) is None else cls(problem, phasors)

    def units(self) -> tuple[Array, Array]:
        """One size for all: the root of the median that a row's squares alone would need."""
        phasors, q, target = self._phasors, self.problem.quadratics, np.zeros(self.problem.m)
        for term in self.problem.terms:
            target[term.rows] = term.minimiser() - q.constant[term.rows]
        ratios = np.abs(target[1:]) / np.bincount(phasors.row, np.abs(phasors.coefficient), q.m - 1)
        is_magnitude = np.bincount(phasors.row, minlength=q.m - 1) == 1
        ratios = ratios[(ratios > 0) & np.isfinite(ratios) & (is_magnitude | ~is_magnitude.any())]
        return np.zeros(q.n), np.full(q.n, np.sqrt(np.median(ratios)) if len(ratios) else 1.0)

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        return FEW_RESTARTS * (self.problem.n <= LARGEST_LIFT)

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        """All of the proof of the whole grid, which costs less than a restart."""
        x, incumbent = gap.incumbent.x, gap.incumbent
        if x is None or context.settings.method != "auto":
            yield from super().quick_proofs(gap, context)
        elif incumbent.value < self._tried - incumbent.tie:
            proof = GridProof(self.problem, x, gap.strict_allowance, context)
            bound, self._tried = proof.by_cuts(), incumbent.value  # unless it is cut short
            yield "rank cuts", bound
            with suppress(np.linalg.LinAlgError):
                yield from proof.by_tensions()
            self.weak_variables = self._variables_of(proof.loose_buses)
            if proof.is_too_large and context.settings.prove:
                yield from Regions(self.problem, x, proof, context).bounds(self._work, False)

    def _variables_of(self, buses: Array) -> Array:
        order = np.argsort(self._phasors.bus, kind="stable")
        first, after = np.searchsorted(self._phasors.bus[order], [buses, buses + 1])
        return order[np.column_stack([first, after - 1])]

    def proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        x, settings = gap.incumbent.x, context.settings
        if x is not None and settings.method == "auto" and _is_wide(gap):
            proof = GridProof(self.problem, x, gap.strict_allowance, context)
            work = budgets.patience(settings.time_limit, gap.tolerance.share, self._work)
            yield from Regions(self.problem, x, proof, context).bounds(work, True)
        if self.problem.n <= LARGEST_LIFT and _is_wide(gap):
            yield from super().proofs(gap, context)


def _is_wide(gap: Gap) -> bool:
    return not gap.width < WIDE_GAP * gap.incumbent.value
