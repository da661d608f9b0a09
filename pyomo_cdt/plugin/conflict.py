"""Why a model is infeasible: a few of its constraints and bounds that cannot all hold.

The search starts from the whole model, and moves to a subset only when that has been solved as a
model of its own and proved infeasible. So it can stop at any time. It first drops constraints, and
then the bounds and the integrality of the variables that are left.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_cdt.errors import ModelError
from pyomo_cdt.graph.stages import PRODUCT
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.plugin.attempts import audited
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.plugin.suspects import rows_by_suspicion
from pyomo_cdt.reading.components import limits_of
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reading.submodel import Mention, Submodel
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import Clock, OutOfTime, WorkClock
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve.outcome import Outcome, Verdict

LEAST_WORK, REPEATS = 3.0, 3  # the search gets this work, and so many times that of the first proof
ROWS_SHARE = 0.7  # of that work, for the constraints; the rest is kept for the bounds
TIME_SHARE = 0.8  # of the time left, so that the last trial does not overrun the limit
POINT_WORK = 0.05  # for the few local solves that find a point of most feasible subsets
PROOF_WORK = 0.2  # for a proof on a subset, however cheap the first proof was
HARDER = 2  # a subset may take this many times the work of the first proof
GROWTH = 4  # each set of suspects that is tried is this many times the one before
MOST_NAMED = 1000  # constraints or variables; a larger set explains nothing, and is slow to name


class Conflict(NamedTuple):
    names: tuple[str, ...] = ()
    is_reduced: bool = False  # whether the search has tried to do without each of them


def find_conflict(extraction: Extraction, outcome: Outcome, context: Context) -> Conflict:
    """For a model that has been proved infeasible."""
    search = _Search(extraction.model, outcome, context)
    symbols = extraction.symbols[outcome.empty_variables]
    with search.clock.running(), np.errstate(all="ignore"), suppress(OutOfTime):
        search.drop_rows(symbols[symbols < extraction.model.graph.n].tolist())
        search.drop_domains()
    return Conflict(_names(search.model, search.is_kept), search.is_reduced)


def _deletions(groups: list[Array], can_drop: Callable[[Array], bool]) -> None:
    """Try to drop each group, and the halves of one that must stay, the largest groups first.

    Finding k members among n takes about ``2 k log(n / k)`` trials, as in QuickXplain.
    """
    needed = deque(group for group in groups if len(group) and not can_drop(group))
    while needed:
        if len(group := needed.popleft()) > 1:
            first, second = np.array_split(group, 2)
            if can_drop(second):
                needed.append(first)
            else:
                needed += [second] if can_drop(first) else [first, second]


class _Search:
    """``model`` is infeasible with only those of its variables' domains that ``is_kept`` marks.

    That has a row each for lower bounds, upper bounds and integrality.
    """

    def __init__(self, model: Model, outcome: Outcome, context: Context) -> None:
        self._move_to(model)
        self.is_reduced, self._is_cut_short = False, False
        self.clock, self._context = context.clock.branch(TIME_SHARE), context
        work = max(outcome.work, context.clock.work)
        self._budget = LEAST_WORK + REPEATS * (work + _set_up(model))
        self._allowed = ROWS_SHARE * self._budget
        is_cheap = outcome.proved_by == "interval arithmetic"  # any work went into seeking points
        self._proof_work = PROOF_WORK + (0.0 if is_cheap else HARDER * work)

    def _move_to(self, model: Model) -> None:
        graph, self.model = model.graph, model
        self.is_kept = np.array([graph.lower > -np.inf, graph.upper < np.inf, graph.integer])

    def drop_rows(self, variables: list[int]) -> None:
        """Find a set around the suspects that is infeasible, and then thin it out."""
        self.clock.check()
        whole, seconds = self.model, min(self.clock.remaining / 2, self._budget)
        brief = Clock(time.monotonic() + seconds, self.clock.interrupt)
        rows, order, size = _candidates(whole, variables, brief)
        kept = np.arange(len(rows))  # places in that order

        def suffices(chosen: Array) -> bool:
            if not (len(chosen) and self._has_work_left()):
                return False
            with suppress(ModelError):
                if self._is_infeasible(model := read(chosen)):
                    self._move_to(model)
                    return True
            return False

        def read(chosen: Array) -> Model:
            return Submodel([rows[k] for k in np.sort(order[chosen])], self.clock.check)

        def can_drop(group: Array) -> bool:
            nonlocal kept
            if is_spare := suffices(rest := np.setdiff1d(kept, group)):
                kept = rest
            return is_spare

        while size < len(rows) and not suffices(np.arange(size)):
            size *= GROWTH
        kept = kept[:size]
        _deletions([kept], can_drop)
        if self.model is whole:
            self._move_to(read(kept))

    def drop_domains(self) -> None:
        self._allowed, model, graph = self._budget, copy(self.model), self.model.graph
        written = np.array([graph.lower, graph.upper])
        for j in np.flatnonzero(graph.integer).tolist():  # the graph has their bounds rounded
            written[:, j] = limits_of(model.variables[j])

        def can_drop(group: Array) -> bool:
            if not self._has_work_left():
                return False
            is_kept = self.is_kept.copy()
            is_kept.flat[group] = False
            ends = np.where(is_kept[2], [graph.lower, graph.upper], written)
            lower, upper = np.where(is_kept[:2], ends, [[-np.inf], [np.inf]])
            model.graph = replace(graph, lower=lower, upper=upper, integer=is_kept[2])
            with suppress(ModelError):
                if self._is_infeasible(model):
                    self.is_kept = is_kept
            return self.is_kept is is_kept

        if self.is_kept.any() and not can_drop(np.flatnonzero(self.is_kept)):
            groups = [k * graph.n + np.flatnonzero(self.is_kept[k]) for k in (2, 1, 0)]
            _deletions(groups, can_drop)
        self.is_reduced = not self._is_cut_short

    def _has_work_left(self) -> bool:
        self.clock.check()
        self._is_cut_short |= self.clock.work >= self._allowed
        return self.clock.work < self._allowed

    def _is_infeasible(self, model: Model) -> bool:
        """Whether that is proved, by the same solve and audit as any model gets."""
        self._context.log.progress("conflict", f"trying {len(model.constraints)} constraints")
        self.clock.work += _set_up(model)
        extraction = Extraction(model, checkpoint=self.clock.check)
        for context in self._attempts(_set_up(model)):
            checked = audited(model, extraction, context, None)[1]
            self.clock.work += max(context.clock.work, checked.outcome.work)
            if checked.points or checked.outcome.verdict is Verdict.INFEASIBLE:
                return not checked.points
            self.clock.check()
        return False

    def _attempts(self, set_up: float) -> Iterator[Context]:
        """A proof at the root, then a search for a point, then a proof as long as the first."""
        given = self._context.settings
        own = replace(given, method="auto", prove=True, fallback=True, solutions=1)
        for heuristics, node_limit, work in [
            (False, 1, self._proof_work),
            (True, given.node_limit, POINT_WORK),
            (False, given.node_limit, self._proof_work),
        ]:
            context = Context.start(replace(own, heuristics=heuristics, node_limit=node_limit))
            clock = self.clock
            context.clock = WorkClock(clock.deadline, clock.interrupt, most_work=set_up + work)
            yield context


def _set_up(model: Model) -> float:
    return costs.setting_up(len(model.graph.nodes.operands))


def _candidates(model: Model, variables: list[int], clock: Clock) -> tuple[list[Any], Array, int]:
    """Rows as infeasible as the model; their places, the likeliest first; how many to try first."""
    graph, count = model.graph, len(model.constraints)
    crossed = [model.variables[j] for j in np.flatnonzero(graph.lower > graph.upper)]
    rows = model.constraints + list(map(Mention, model.owners[count:] + crossed))
    order, size = rows_by_suspicion(graph, variables, clock)
    order = np.append(np.arange(count, len(rows)), order[order < count])
    size = 1 if len(rows) > count else max(size, 2)
    if _has_functions(model):
        order = np.insert(order, min(size, len(rows)), len(rows))
        rows.append(Mention(model.goal))
    return rows, order, size


def _has_functions(model: Model) -> bool:
    """Whether its objective is no polynomial, and so may be undefined at some points."""
    graph = model.graph
    return model.goal is not None and bool(
        (graph.nodes.kind[graph.first_users == 0] > PRODUCT).any()
    )


def _names(model: Model, is_kept: Array) -> tuple[str, ...]:
    """The constraints, then the domains, then the values of the fixed variables in them."""
    columns = np.flatnonzero(is_kept.any(0)).tolist()
    if max(len(model.constraints), len(columns), len(model.fixed)) > MOST_NAMED:
        return ()
    mentioned = [row.component for row in model.constraints if isinstance(row, Mention)]
    goals = [each for each in mentioned if not each.is_variable_type()]
    goals += [model.goal] * _has_functions(model)
    names = [row.name for row in model.constraints if not isinstance(row, Mention)]
    names += [f"the domain of {goal.name}" for goal in goals]
    for j in columns:
        names += _domain(model.variables[j], is_kept[:, j].tolist())
    for stray in model.owners[len(model.constraints) :]:
        (low, high), value = limits_of(stray), stray.value
        names += _domain(stray, [value < low, value > high, low <= value <= high])
    return (*names, *(f"{v.name} fixed at {v.value:.15g}" for v in model.fixed))


def _domain(variable: Any, is_named: list[bool]) -> list[str]:
    low, high = limits_of(variable)
    texts = f">= {low:.15g}", f"<= {high:.15g}", "integer"
    return [f"{variable.name} {text}" for text, is_own in zip(texts, is_named) if is_own]
