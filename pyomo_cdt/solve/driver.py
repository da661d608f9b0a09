"""Solve a canonical problem: split it, and share time and gap among its parts."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.certify.floors import floor_of_losses
from pyomo_cdt.certify.transfers import Decomposition
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.listed import AT_ONCE
from pyomo_cdt.methods.dual_sdp import check_size
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets, workers
from pyomo_cdt.runtime.clock import Clock, OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve import fits, points, strategy
from pyomo_cdt.solve.local_run import local_end, one_descent
from pyomo_cdt.solve.outcome import Outcome
from pyomo_cdt.solve.part import Part
from pyomo_cdt.solve.proofs import sdp_is_chordal
from pyomo_cdt.solve.twins import seek_twins
from pyomo_cdt.solve.verdict import Placed, judge

MANY = 12  # parts; more than this get no lines of their own in the log
SMALL = 30  # variables; many parts this small are first tried all at once
SHARED = 0.5  # only this share of the gap goes to the parts, since better points may yet narrow it


class Driver:
    """``start`` is NaN where the user gave no value. For debugging, an optimum may be given."""

    def __init__(
        self,
        problem: Problem,
        start: Array,
        sense: int,
        context: Context,
        optimum: Array | None,
        wrapper: Wrapper,
    ) -> None:
        self._wrapper, self._settings = wrapper, context.settings
        if wrapper.layers:  # the parts know nothing of the model's own objective
            context, sense = replace(context, settings=replace(context.settings, abs_gap=None)), 1
        self._problem, self._start, self._sense = problem, start, sense
        self._context, self._optimum = context, optimum
        # The problem falls into the settled positions and the rest, and the rest into its parts.
        self._outer = self._components = Decomposition(problem)
        self._positions: Placed = []
        self._open = np.arange(problem.n)  # the variables of the rest
        self._best = np.full(problem.n, np.nan)  # the best point seen for each position
        self._columns: list[Array] = []
        self._parts: list[Part] = []
        self._whole: Part | None = None
        self._round: fits.Round | None = None  # of many starts on that whole
        # The method ``local`` refuses integers, and only ``auto`` is to find points by any means.
        self._owes_local = self._settings.method == "auto" and self._settings.heuristics
        self._owes_local &= not (problem.integer & (problem.lower < problem.upper)).any()
        self._owes_local &= int((~problem.is_derived).sum()) <= budgets.MANY_DESCENTS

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
        return is_left

    def _part(self, problem: Problem, columns: Array, family: Family | None = None) -> Part:
        # Setting up is worth the grace period, since it turns the points so far into an answer.
        with Clock(self._context.clock.deadline + budgets.GRACE).running():
            part = Part(problem, self._start[columns], self._context, self._sense, family)
        part.gap.raise_bound(floor_of_losses(part.problem), "zero multipliers")
        if np.isfinite(best := self._best[columns]).all():
            method = "local solve" if self._settings.heuristics else "start"
            part.gap.offer(part.scaled.inward(best), method, is_rough=True)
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
            self._share_gap()
        self._search()

    def _settles_together(self) -> bool:
        """Try many small parts as one problem, and say whether that has left nothing to do."""
        self._whole = whole = self._part(self._components.problem, self._open)
        if whole.is_written_fit and (search := whole.fit_search):
            self._round = fits.round_of_parts(whole, search)
        else:
            strategy.follow("first look", whole)
        self._unwrap_gap([whole], whole.gap.incumbent.value * whole.scaled.unit)
        if not (whole.gap.is_settled and self._settings.solutions == 1):
            return False
        if (x := whole.gap.incumbent.x) is not None:
            images = AT_ONCE(self._components).twins(whole.scaled.outward(x), whole.context)
            seek_twins(whole, map(whole.scaled.inward, images))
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
        settings, parts = self._context.settings, self._parts
        time_share = budgets.FINDING_SHARE if settings.prove else 1.0
        if len(parts) == 1 and parts[0].has_start and parts[0].family.local.is_by_ipopt:
            self._offer_local()  # in place of a run that would differ only in its units
        self._follow("find" if settings.heuristics else "check", time_share)
        if not all(part.gap.is_settled for part in parts):
            self._offer_local()
        if settings.heuristics:
            self._follow("search", time_share)
        # A better point narrows the gap of the other parts, and under a wrapper perhaps its own.
        for _ in range(min(len(parts) + len(self._wrapper.layers), 2)):
            self._share_gap()
            self._follow("prove")
        if settings.heuristics:
            self._follow("survey")
        if self._owes_local and any(part.has_start and part.has_twin for part in parts):
            self._offer_local()

    def _offer_local(self) -> None:
        """Give every part the point of ``method="local"``, which it takes if that is no worse."""
        if not self._owes_local or self._context.clock.expired:
            return
        self._owes_local, x = False, self._start
        with self._context.within(budgets.RESTART_SHARE) as context:
            x = local_end(self._problem, self._start, context)
        for columns, part in zip(self._columns, self._parts):
            if len(self._parts) > 1:  # its share of the time has ended
                part.context = self._context.branch(quiet=True)
            with self._context.clock.running(), suppress(OutOfTime):
                points.from_local_run(part, part.scaled.inward(x[columns]))
        if len(self._parts) == 1:
            self._context.log.line("local solve", self._parts[0].status())

    def _share_gap(self) -> None:
        """Divide the gap that the whole may leave among the parts."""
        parts, constant = self._parts, self._components.constant
        values = np.array([part.gap.incumbent.value * part.scaled.unit for part in parts])
        self._unwrap_gap(parts, values.sum() + constant)
        if len(parts) == 1:
            parts[0].gap.tolerance.offset = constant / parts[0].scaled.unit
        elif np.isfinite(values).all():
            weights = np.abs(values) + (np.abs(values).mean() or 1.0)
            for part, value, weight in zip(parts, values, weights):
                part.gap.tolerance.offset = (values.sum() + constant - value) / part.scaled.unit
                part.gap.tolerance.share = SHARED * weight / weights.sum()

    def _unwrap_gap(self, parts: list[Part], value: float) -> None:
        """Give the parts the relative gap that, at this value, meets the model's own gaps."""
        wrapper, settings = self._wrapper, self._settings
        if wrapper.layers and any(part.has_descended for part in parts):
            allowed = max(settings.rel_gap * abs(wrapper(value)), settings.abs_gap or 0.0)
            if 0 < allowed < np.inf:
                share = wrapper.inner_share(value, allowed)
                for part in parts:
                    part.gap.tolerance.relative = share

    def _follow(self, phase: str, time_share: float = 1.0) -> None:
        """Follow a phase on every part that needs it, each with its share of the time."""
        context, parts = self._context, self._parts
        if len(parts) == 1:
            strategy.follow(phase, parts[0])
        if len(parts) == 1 or any(part.gap.bound.value == np.inf for part in parts):
            return
        waiting = [k for k, part in enumerate(parts) if not strategy.is_done(phase, part)]
        waiting.sort(key=lambda k: parts[k].problem.n)
        sizes = np.array([parts[k].problem.n for k in waiting])
        shares = workers.count(context.executor) * time_share * sizes / np.cumsum(sizes[::-1])[::-1]
        is_quiet = len(parts) > MANY or context.executor is not None

        def task(k: int, share: float) -> tuple[str, Part]:
            parts[k].context = context.branch(max(share, budgets.LEAST_TIME_SHARE), is_quiet)
            return phase, parts[k]

        tasks = takewhile(lambda _: not context.clock.expired, map(task, waiting, shares))
        for done, part in enumerate(workers.each(strategy.follow, tasks, context)):
            parts[waiting[done]] = part
            context.log.progress("parts", f"{phase}: {done + 1} of {len(waiting)} done")
