"""An independent part of a problem, or several as one, and what is known about it so far."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.magnitudes import units_at
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import Units
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, floor_of_terms
from pyomo_cdt.certify.nodes.propagation import Box, Propagator
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.certify.transfers import Scaling
from pyomo_cdt.families.family import Family, Finding
from pyomo_cdt.families.listed import Core, core_of, family_of, losses_of
from pyomo_cdt.inference.copies import Copies
from pyomo_cdt.methods.fit_search import FitSearch
from pyomo_cdt.methods.incumbent import ESCAPED, Pool
from pyomo_cdt.methods.rays import has_falling_ray
from pyomo_cdt.methods.reweighting import Reweighting
from pyomo_cdt.methods.starts import filled, nudged
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.relaxations.chordal import Chordal
from pyomo_cdt.relaxations.linear import MOST_PRODUCTS
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve.outcome import Stop, Verdict
from pyomo_cdt.tree.gap import Gap, Tolerance
from pyomo_cdt.tree.race import Race

# With more rows than this, a quick proof takes the memory that ``prove=False`` is meant to save.
CHEAP_TO_CHECK = 10_000
SAME_MINIMUM = 1e-5  # relative; how closely the values of one minimum from two starts agree


class Part:
    def __init__(
        self,
        problem: Problem,
        start: Array,
        context: Context,
        sense: int = 1,
        family: Family | None = None,
        units: Units | None = None,
        answer: Array | None = None,
    ) -> None:
        """``start`` is NaN where the user gave no value; ``sense`` only affects the log.

        A family that is given works in the problem's own units, and brings its own first point.
        ``units`` may be given with the ``answer`` that they suit.
        """
        units = None if family else units or family_of(problem).units()
        self._scaling = Scaling(problem, units, start, family is not None, answer)
        self.scaled = self._scaling.scaled
        self.family = family or family_of(self.scaled.problem)
        self.problem, self.context, self._sense = self.scaled.problem, context, sense
        self._unscaled = None if self.family.knows_starts else problem
        self.start = np.where(problem.is_derived, np.nan, self.scaled.inward(start))
        settings = context.settings
        absolute = None if settings.abs_gap is None else settings.abs_gap / self.scaled.unit
        tolerance = Tolerance(settings.rel_gap, absolute, self.scaled.origin)
        pool = Pool(self.problem, settings.solutions, Copies(self.scaled))
        self.gap = Gap(self.problem, tolerance, pool, self.start)
        self.method = settings.method if problem.is_canonical else "auto"
        self.has_descended = False  # whether any local solve has been offered
        self.ending: Verdict | None = None  # the verdict that its last phase ended with, if open
        self.stop: Stop | None = None  # why its searches for a proof ended with the gap open
        self.ends: list[float] = []  # the value that each start has led to
        self.guess: Array | None = None  # the answer to a relaxation of the model
        self.pieces: list[tuple[Array, Part]] = []  # of its core, each with its variables
        self.core_start: Array | None = None  # the core's answer, with NaN for other variables
        self.nodes = 0
        self.runners_up: list[Array] = []  # minima that a family has found beside those in the pool
        self.race: Race | None = None  # while it waits for the restarts
        self.unconfined = np.zeros(0, int)  # variables that need bounds before boxes can prove it
        self._asked_for: tuple[CheckedBound, str] | None = None  # the bound before any unasked one
        if family is None:
            self.gap.offer(filled(self.problem, self.start), "start", is_rough=True)
        self.gap.raise_bound(floor_of_terms(self.problem), "zero multipliers")

    def rescaled(self) -> Part:
        """The part with all that it has found, in the units of its best point if those differ much.

        Only an open fit is scaled again. Elsewhere a point far out may be the way to a ray.
        """
        old, best, problem = self.scaled, self.gap.incumbent, self._unscaled
        is_open = not (self.gap.is_settled or best.diverges or self.gap.contradictions)
        if problem is None or best.x is None or not (is_open and self.gap.bound > NO_BOUND):
            return self
        if not self.fit_search or self.is_guided or (units := units_at(old, best.x)) is None:
            return self
        start, answer = old.outward(self.start), old.outward(best.x)
        part = Part(problem, start, self.context, self._sense, None, units, answer)
        gap, new = part.gap, part.scaled
        if gap.offer(new.inward(answer), best.found_by, False, best.is_rough, True) == np.inf:
            return self
        for _, x in self.gap.pool.minima:
            gap.offer(new.inward(old.outward(x)), best.found_by, is_minimum=True)
        for name, witness in self.gap.witnesses.items():
            gap.witness(name, part.problem.complete(new.inward(old.outward(witness.x))))
        self.drop_unasked_bounds()
        part.raise_unscaled_bound(self.proof, self.gap.proved_by)
        gap.tolerance.share, gap.incumbent.found_by = self.gap.tolerance.share, best.found_by
        part.ends = [value * old.unit / new.unit for value in self.ends]
        part.has_descended, part.ending, part.nodes = self.has_descended, self.ending, self.nodes
        return part

    @property
    def has_start(self) -> bool:
        return not np.isnan(self.start).all()

    @property
    def affords_many_descents(self) -> bool:
        return bool((~self.problem.is_derived).sum() <= budgets.MANY_DESCENTS)

    @property
    def has_twin(self) -> bool:
        return bool(self.family.symmetry or self.gap.twins or self.gap.pool.has_copies)

    @property
    def wants_proof(self) -> bool:
        return self.context.settings.prove and self.problem.is_canonical

    @property
    def proof(self) -> CheckedBound:
        """The bound on the problem that was given, before scaling."""
        # A bound can exceed the value only within the tolerances, or it would have been voided.
        return self._scaling.back(self.gap.bound.at_most(self.gap.incumbent.value))

    @property
    def hits(self) -> int:
        """How many starts have ended at the best value."""
        near = self.gap.incumbent.value + self.same_minimum
        return 0 if self.gap.incumbent.x is None else sum(value <= near for value in self.ends)

    @property
    def same_minimum(self) -> float:
        """How far a value may be from the best and still count as that of the same minimum."""
        best = self.gap.incumbent
        return 0.0 if best.x is None else best.tie + SAME_MINIMUM * abs(best.value)

    @cached_property
    def fit_search(self) -> FitSearch | None:
        """For a fit whose family knows no better start."""
        return None if self.family.knows_starts else FitSearch.find(self.scaled)

    @property
    def is_written_fit(self) -> bool:
        """Whether it is a fit whose canonical form would make every other descent slow."""
        return bool(self.problem.is_derived.any() and self.fit_search)

    @cached_property
    def core(self) -> Core | None:
        """The terms that some family owns, in the original units, since scaling hides structure."""
        return None if self._unscaled is None else core_of(self._unscaled)

    @cached_property
    def losses(self) -> Reweighting | None:
        """Those that hide a structure, in the original units too."""
        return None if self._unscaled is None else losses_of(self._unscaled)

    def raise_unscaled_bound(self, bound: CheckedBound, step: str) -> None:
        self.gap.raise_bound(self._scaling.onward(bound), step)

    @property
    def is_guided(self) -> bool:
        """Whether some structure gives it a start that a random one is unlikely to beat."""
        is_own = self.family.knows_starts or self.guess is not None
        return is_own or (self.core is not None and self.core.knows_starts)

    @cached_property
    def region(self) -> Region:
        return Region(self.problem)

    @cached_property
    def is_bilinear(self) -> bool:
        """Whether it has constraints and no squares, and is small enough for a tree, or linear.

        Linear programs then give points and bounds far sooner than Ipopt and the dual do.
        """
        problem, q = self.problem, self.problem.quadratics
        is_plain = problem.is_canonical and not (problem.terms or problem.has_only_bounds)
        is_small = len(q.row) <= MOST_PRODUCTS
        return is_plain and is_small and not ((q.left == q.right).any() or self.family.knows_starts)

    @cached_property
    def chordal(self) -> tuple[Chordal, Box] | None:
        """The relaxation and a box for it, if the problem is constrained, bounded and sparse."""
        problem = self.family.local.smoothed.problem
        if not (problem.is_canonical and problem.n) or problem.has_only_bounds:
            return None
        chordal = Chordal(self.region, Propagator(self.region.problem, self.region.lattice))
        box = chordal.propagate(problem.lower, problem.upper, tolerant=True)
        return (chordal, box) if chordal.applies(box) else None

    def offer(
        self, x: Array, method: str, is_minimum: bool = True, wins_ties: bool = False
    ) -> float:
        """Consider the end of a local solve. A new best is tried with its own multipliers."""
        gap, incumbent, clock = self.gap, self.gap.incumbent, self.context.clock
        before, escape = incumbent.x, incumbent.escape
        is_minimum &= not clock.expired and x is not self.family.local.unfinished
        value = gap.offer(x, method, is_minimum, wins_ties=wins_ties)
        if incumbent.escape is not None and incumbent.escape is not escape:
            self.try_ray(incumbent.escape)
        elif incumbent.x is not before and largest(x[~self.problem.is_derived]) > ESCAPED:
            self.try_ray(2 * x)  # it is no escape only because the start is far out too
        is_fresh = incumbent.x is not before or (not self.has_descended and value < np.inf)
        self.has_descended = True
        is_open = is_fresh and incumbent.x is not None and not gap.is_settled
        is_asked = self.context.settings.prove
        if is_open and self.family.has_quick_proofs and (is_asked or self._may_save_restarts()):
            clock.check()
            self.take(self.family.quick_proofs(gap, self.context))
        clock.check()
        return value

    def _may_save_restarts(self) -> bool:
        """Whether a quick proof pays even without ``prove``, as the cheapest end to the search."""
        is_cheap = self.problem.m <= CHEAP_TO_CHECK
        is_search = self.method == "auto" and self.context.settings.heuristics
        return (
            is_cheap and is_search and self.family.restarts_wanted(self.gap.incumbent.x, False) > 0
        )

    def drop_unasked_bounds(self) -> None:
        """Without ``prove``, the verdict does not depend on whether such a proof held."""
        if self._asked_for is not None:
            self.gap.bound, self.gap.proved_by = self._asked_for

    def take(self, findings: Iterator[Finding]) -> None:
        """Bounds and points from a family, for as long as they are needed."""
        if not self.context.settings.prove and self.gap.incumbent.x is not None:
            self._asked_for = self._asked_for or (self.gap.bound, self.gap.proved_by)
        for step, found in findings:
            if isinstance(found, CheckedBound):
                self.gap.raise_bound(found, step)
            else:
                self.ends.append(self.offer(found, step))
            if self.gap.is_settled:
                return
            self.context.clock.check()

    def try_ray(self, escape: Array) -> None:
        """See whether the objective falls without end from some feasible point towards this one."""
        gap, problem, context = self.gap, self.problem, self.context
        if gap.incumbent.x is None:
            gap.offer(nudged(problem, filled(problem, self.start), context), "start", is_rough=True)
        if gap.incumbent.x is None:
            rows = problem.quadratics.times(1.0 * (np.arange(problem.m) > 0))
            any_point = Family(replace(problem, quadratics=rows)).descend(
                np.zeros(problem.n), context
            )
            gap.offer(any_point, "local solve")
        if (x := gap.incumbent.x) is not None and not gap.bound > NO_BOUND:
            gap.is_unbounded |= has_falling_ray(problem, x, escape, context.clock)

    def status(self) -> str:
        """The incumbent, the bound and the gap, in the model's own terms."""
        value, offset = self.gap.incumbent.value, self.gap.tolerance.offset
        shown = self.gap.bound if self._asked_for is None else self._asked_for[0]
        ends = np.array([value, min(shown.value, value)])
        value, bound = self._sense * (ends + offset) * self.scaled.unit
        gap = f"{abs(1 - bound / value):.2%}" if np.isfinite(value - bound) and value else "-"
        return f"incumbent {value:.8g}, bound {bound:.8g}, gap {gap}"
