"""Solve a canonical problem: split it, follow the strategy on each part, and add up."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile

import numpy as np

from pyomo_cdt import strategy
from pyomo_cdt.canonical.components import Components
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.methods.dual_sdp import check_size
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.proof.record import Record
from pyomo_cdt.proof.tolerance import Tolerance
from pyomo_cdt.proof.verdict import Outcome, Part, judge
from pyomo_cdt.runtime import workers
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.search import Search

MANY = 12  # parts; more than this get no lines of their own in the log
SMALL = 30  # variables; many parts this small are first tried all at once

Planner = Callable[[Search], strategy.Plan]


def _follow(planner: Planner, search: Search) -> Record:
    """Take the plan's steps until it has done its job or its time is up."""
    record, context = search.record, search.context
    with suppress(OutOfTime):
        for name, step in planner(search):
            if planner is not strategy.survey and _is_done(planner, record):
                break
            context.clock.check()
            before = record.value, record.bound, context.clock.work
            step()
            if before != (record.value, record.bound, context.clock.work):
                context.log.line(name, search.status())
        context.clock.check()
        if planner is strategy.prove:
            record.has_stalled = not record.is_closed
    if planner is not strategy.survey:
        record.ran_out = context.clock.expired
    return record


def _is_done(planner: Planner, record: Record) -> bool:
    # A start that is within the gap is still taken to the minimum beside it.
    if not record.is_polished and record.bound < np.inf and planner is not strategy.prove:
        return False
    return record.is_closed if planner is strategy.prove else record.is_settled


def _part(columns: Array, search: Search) -> Part:
    return Part(columns, search.scaled, search.record, search.tools)


class _Solve:
    def __init__(
        self,
        problem: Problem,
        start: Array,
        sense: int,
        context: Context,
        heuristics: bool,
        optimum: Array | None,
    ) -> None:
        self.heuristics, self.optimum = heuristics, optimum
        self.problem, self.start, self.sense, self.context = problem, start, sense, context
        self.components = Components(problem)
        self.constant = float(problem.quadratics.constant[0])
        self.parts: list[tuple[Array, Search]] = []
        self.whole: Search | None = None

    def _search(self, problem: Problem, columns: Array, offset: float, share: float) -> Search:
        scaled, settings = scale(problem), self.context.settings
        absolute = None if settings.abs_gap is None else settings.abs_gap / scaled.unit
        tolerance = Tolerance(settings.rel_gap, absolute, offset / scaled.unit, share)
        search = Search(scaled, self.start[columns], tolerance, self.context)
        search.record.uses_heuristics = self.heuristics
        if self.optimum is not None:
            known = scaled.problem.complete(scaled.inward(self.optimum[columns]))
            search.record.known = search.record.witness(known)
        search.sense = self.sense
        return search

    def work(self) -> None:
        count, context = self.components.count, self.context
        all_small = np.bincount(self.components.of_variable).max(initial=0) <= SMALL
        if count > MANY and all_small and context.settings.method in ("auto", "lowrank"):
            self.whole = self._search(self.problem, np.arange(self.problem.n), 0.0, 1.0)
            _follow(strategy.first_look, self.whole)
            if self.whole.record.is_settled and context.settings.solutions == 1:
                return
        for label in range(count):
            if count > MANY:
                context.clock.check()
            columns, part = self.components.part(label)
            if context.settings.method in ("sdp", "saddle"):
                check_size(part, context.settings.method)
            offset = self.constant if count == 1 else 0.0
            search = self._search(part, columns, offset, 1 / count)
            if self.whole is not None and self.whole.record.x is not None:
                x = self.whole.scaled.outward(self.whole.record.x)[columns]
                search.record.offer(
                    search.scaled.inward(x), self.whole.record.found_by, is_rough=True
                )
            self.parts.append((columns, search))
        self._each(strategy.find, 0.5 if context.settings.prove else 1.0)
        for _ in range(min(count, 2)):  # a better point in one part narrows the gap of the others
            self._share_gap()
            self._each(strategy.prove, 1.0)
        self._each(strategy.survey, 1.0)

    def _share_gap(self) -> None:
        """Divide the gap that the whole may leave among the parts."""
        if len(self.parts) > 1 and all(search.record.x is not None for _, search in self.parts):
            values = np.array(
                [search.record.value * search.scaled.unit for _, search in self.parts]
            )
            weights = np.abs(values) + np.abs(values).mean() + 1e-300
            for (_, search), value, weight in zip(self.parts, values, weights):
                tolerance = search.record.tolerance
                tolerance.offset = (values.sum() + self.constant - value) / search.scaled.unit
                tolerance.share = 0.5 * weight / weights.sum()

    def _each(self, planner: Planner, time_share: float) -> None:
        """Follow a plan on every part that needs it, each with its share of the time."""
        context, searches = self.context, [search for _, search in self.parts]
        if len(searches) == 1:
            _follow(planner, searches[0])
            return
        if any(search.record.bound == np.inf for search in searches):
            return
        if planner is not strategy.survey:
            searches = [
                s for s in searches if not _is_done(planner, s.record) and not s.record.has_stalled
            ]
        searches.sort(key=lambda search: search.problem.n)
        left = np.cumsum([search.problem.n for search in searches][::-1])[::-1]

        def task(number: int) -> tuple[Planner, Search]:
            search, share = (
                searches[number],
                workers.count(context.executor) * time_share / left[number],
            )
            quiet = len(self.parts) > MANY or context.executor is not None
            search.context = context.branch(max(share * search.problem.n, 0.02), quiet)
            return planner, search

        numbers = takewhile(lambda _: not context.clock.expired, range(len(searches)))
        results = workers.each(_follow, map(task, numbers), context)
        for done, (search, record) in enumerate(zip(searches, results), 1):
            search.record = record
            context.log.progress("parts", f"{planner.__name__}: {done} of {len(searches)} done")

    def outcome(self) -> Outcome:
        pieces = [_part(columns, search) for columns, search in self.parts]
        whole = None if self.whole is None else _part(np.arange(self.problem.n), self.whole)
        complete = len(pieces) == self.components.count
        outcome = judge(self.problem, pieces, complete, whole, self.context)
        for part in pieces + [whole] if whole else pieces:
            outcome.contradictions.update(part.record.contradictions)
        return outcome


def solve(
    problem: Problem,
    start: Array,
    sense: int,
    context: Context,
    heuristics: bool,
    optimum: Array | None,
) -> Outcome:
    """``start`` is NaN where the user gave no value; ``sense`` only affects the log.

    For debugging, the heuristics can be left out, and every proof checked against a known optimum.
    """
    solver = _Solve(problem, start, sense, context, heuristics, optimum)
    try:
        solver.work()
    except OutOfTime:
        pass
    except KeyboardInterrupt:
        context.clock.interrupt.set()
    return solver.outcome()
