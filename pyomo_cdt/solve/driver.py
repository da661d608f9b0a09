"""Solve a canonical problem: split it into parts, and take those through the phases."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.certify.bound import NO_BOUND
from pyomo_cdt.certify.floors import floor_as_written, floor_of_losses
from pyomo_cdt.certify.transfers import Decomposition
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.listed import AT_ONCE
from pyomo_cdt.methods.dual_sdp import check_size
from pyomo_cdt.methods.starts import filled
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.clock import Clock, OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve import fits, strategy
from pyomo_cdt.solve.local_run import LocalRun, one_descent
from pyomo_cdt.solve.minima import Placed
from pyomo_cdt.solve.outcome import Outcome
from pyomo_cdt.solve.part import Part
from pyomo_cdt.solve.proofs import sdp_is_chordal
from pyomo_cdt.solve.shares import MANY, GapShares, follow_each
from pyomo_cdt.solve.twins import seek_twins
from pyomo_cdt.solve.verdict import judge

SMALL = 30  # variables; many parts this small are first tried all at once


def _may_hide_signs(problem: Problem) -> bool:
    """Whether intervals may do better on the graph than on the rows, which repays building it."""
    has_bound = np.isfinite(problem.lower) | np.isfinite(problem.upper)
    return bool(problem.is_derived.any() or (has_bound & problem.is_nonlinear).any())


class Driver:
    """``start`` is NaN where the user gave no value, and ``guess`` is a relaxation's answer.

    For debugging, an optimum may be given.
    """

    def __init__(
        self,
        problem: Problem,
        start: Array,
        sense: int,
        context: Context,
        optimum: Array | None,
        wrapper: Wrapper,
        guess: Array | None = None,
    ) -> None:
        self._wrapper, self._settings = wrapper, context.settings
        self._gap_shares = GapShares(self._settings, wrapper)
        if wrapper.layers:  # the parts know nothing of the model's own objective
            context, sense = replace(context, settings=replace(context.settings, abs_gap=None)), 1
        self._problem, self._start, self._sense = problem, start, sense
        self._context, self._optimum, self._guess = context, optimum, guess
        # The problem falls into the settled positions and the rest, and the rest into its parts.
        self._outer = self._components = Decomposition(problem)
        self._positions: Placed = []
        self._open = np.arange(problem.n)  # the variables of the rest
        self._best = np.full(problem.n, np.nan)  # the best point seen for each position
        self._columns: list[Array] = []
        self._parts: list[Part] = []
        self._whole: Part | None = None
        self._round: fits.Round | None = None  # of many starts on that whole

    def solve(self) -> Outcome:
        if self._settings.method == "local":
            return one_descent(self._problem, self._start, self._context, self._wrapper)
        try:
            with suppress(OutOfTime):
                if self._settle_positions():
                    self._work()
        except KeyboardInterrupt:
            self._context.clock.interrupt.set()
        return self._outcome()

    def _outcome(self) -> Outcome:
        rest, placed = self._components, list(zip(self._columns, self._parts))
        together = [] if self._whole is None else [(self._open, self._whole)]
        tried = self._positions + together + placed
        for _, part in tried:
            part.drop_unasked_bounds()
        proof = max([rest.total(p.proof for _, p in placed), *(p.proof for _, p in together)])
        if self._positions:
            proof = self._outer.total([self._positions[0][1].proof, proof])
        is_complete = sum(len(own) for own, _ in self._positions + placed) == self._problem.n
        sources = self._positions + (placed if is_complete else together)
        context = replace(self._context, settings=self._settings)
        constant = self._outer.constant if is_complete else None
        return judge(self._problem, tried, sources, constant, proof, context, self._wrapper)

    def _settle_positions(self) -> bool:
        """Make one part of the position fixes that need no more work. Say whether any is left."""
        context, outer, settings = self._context, self._outer, self._context.settings
        if settings.method != "auto" or settings.solutions > 1 or context.clock.expired:
            return outer.count > 0
        family = AT_ONCE(outer)
        self._best, is_settled, resolution = family.settle(self._start, context)
        if not is_settled.any():
            return outer.count > 0
        context.log.line("fixes", f"{is_settled.sum()} of {outer.count} solved together")
        is_left = not is_settled.all()
        columns, problem = outer.union(is_settled, 0.0 if is_left else outer.constant)
        family = AT_ONCE(Decomposition(problem)) if is_left else family
        part = self._part(problem, columns, family)
        part.gap.tolerance.absolute = resolution
        if is_left:
            self._open, rest = outer.union(~is_settled, outer.constant + part.gap.incumbent.value)
            self._components = Decomposition(rest)
        self._positions = [(columns, part)]
        if part.wants_proof:
            part.take(family.quick_proofs(part.gap, context))
        if settings.heuristics:
            part.runners_up = family.runners_up(self._best[columns], context)
        return is_left

    def _part(self, problem: Problem, columns: Array, family: Family | None = None) -> Part:
        # Setting up is worth the grace period, since it turns the points so far into an answer.
        with Clock(self._context.clock.deadline + budgets.GRACE).running():
            part = Part(problem, self._start[columns], self._context, self._sense, family)
        part.gap.raise_bound(floor_of_losses(part.problem), "zero multipliers")
        if self._settings.prove and part.gap.bound == NO_BOUND and _may_hide_signs(problem):
            part.raise_unscaled_bound(floor_as_written(problem), "interval arithmetic")
        if np.isfinite(best := self._best[columns]).all():
            method = "local solve" if self._settings.heuristics else "start"
            part.gap.offer(part.scaled.inward(best), method, is_rough=True)
        if self._guess is not None:
            part.guess = filled(part.problem, part.scaled.inward(self._guess[columns]))
            part.gap.offer(part.guess, "relaxation", is_rough=True)  # no time may be left for more
        if self._optimum is not None:
            x = part.scaled.inward(self._optimum[columns])
            part.gap.witness("optimum", part.problem.complete(x))
        return part

    def _work(self) -> None:
        count, settings = self._components.count, self._context.settings
        are_small = np.bincount(self._components.of_variable).max(initial=0) <= SMALL
        is_search = settings.method in ("auto", "lowrank") and settings.heuristics
        if count > MANY and are_small and is_search and self._settles_together():
            return
        for label in range(count):
            if count > MANY:
                self._context.clock.check()
            self._add_part(label)
        if count == 1:
            self._gap_shares.divide(self._parts, self._components.constant)
        self._search()

    def _settles_together(self) -> bool:
        """Try many small parts as one problem, and say whether that has left nothing to do."""
        self._whole = whole = self._part(self._components.problem, self._open)
        if whole.is_written_fit and (search := whole.fit_search):
            self._round = fits.round_of_parts(whole, search)
        else:
            strategy.follow("first look", whole)
        self._gap_shares.unwrap([whole], whole.gap.incumbent.value * whole.scaled.unit)
        if not (whole.gap.is_settled and self._settings.solutions == 1):
            return False
        if (x := whole.gap.incumbent.x) is not None:
            family, inward = AT_ONCE(self._components), whole.scaled.inward
            x = whole.scaled.outward(x)
            seek_twins(whole, map(inward, family.twins(x, whole.context)))
            whole.runners_up = list(map(inward, family.runners_up(x, whole.context)))
        return True

    def _add_part(self, label: int) -> None:
        (columns, problem), method = self._components.part(label), self._settings.method
        part, whole = self._part(problem, self._open[columns]), self._whole
        if method == "saddle" or (method == "sdp" and not sdp_is_chordal(part)):
            check_size(problem, method)
        part.gap.tolerance.share = 1 / self._components.count
        if self._round is not None:
            points, excess, is_exact = self._round
            points = part.scaled.inward(points[:, columns])
            with self._context.clock.running():
                fits.take_round(part, points, excess[:, label] / part.scaled.unit, is_exact)
        elif whole is not None and (best := whole.gap.incumbent).x is not None:
            x = part.scaled.inward(whole.scaled.outward(best.x)[columns])
            part.gap.offer(x, best.found_by, is_rough=True)
        self._columns.append(self._open[columns])
        self._parts.append(part)

    def _search(self) -> None:
        context, parts = self._context, self._parts
        settings = context.settings
        local = LocalRun(self._problem, self._start, context, self._columns, parts)
        time_share = budgets.FINDING_SHARE if settings.prove else 1.0
        is_by_ipopt = len(parts) == 1 and parts[0].family.local.is_by_ipopt
        if local.is_brief and is_by_ipopt and parts[0].has_start:
            local.offer()  # in place of a run that would differ only in its units
        follow_each("find" if settings.heuristics else "check", parts, context, time_share)
        if local.is_brief and not all(part.gap.is_settled for part in parts):
            local.offer()
        if settings.heuristics:
            follow_each("search", parts, context, time_share)
            for k, part in enumerate(parts):
                parts[k] = part if context.clock.expired else part.rescaled()
        # A better point narrows the gap of the other parts, and under a wrapper perhaps its own.
        for _ in range(min(len(parts) + len(self._wrapper.layers), 2)):
            self._gap_shares.divide(parts, self._components.constant)
            follow_each("prove", parts, context)
        if settings.heuristics:
            follow_each("survey", parts, context)
        if any(local.may_matter(part) for part in parts):
            local.offer()
