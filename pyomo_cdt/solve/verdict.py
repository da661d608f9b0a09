"""Add up what is known about a problem's parts, and say what the search has concluded."""

from dataclasses import replace

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve.minima import Placed, list_minima
from pyomo_cdt.solve.outcome import Cause, Outcome, Stop, Verdict, allowed_gap, stopped
from pyomo_cdt.solve.part import Part


def judge(
    problem: Problem,
    tried: Placed,
    sources: Placed,
    constant: float | None,
    proof: CheckedBound,
    context: Context,
    wrapper: Wrapper,
) -> Outcome:
    """Of the parts that were ``tried``, a later one has the last word on its variables.

    The ``sources`` are those that do not overlap. If their values add up to the objective,
    ``constant`` is what they lack of it.
    """
    parts = [part for _, part in tried]
    outcome = Outcome(Verdict.NOT_FOUND, nodes=sum(part.nodes for part in parts), proof=proof)
    outcome.bound, x = wrapper(proof.on(problem)), np.full(problem.n, np.nan)
    for columns, part in tried:
        outcome.contradictions.update(part.gap.contradictions)
        if part.gap.incumbent.x is not None:
            x[columns] = part.scaled.outward(part.gap.incumbent.x)
    outcome.work = max((part.context.clock.work for part in parts), default=0.0)
    if proof.value == np.inf:
        outcome.verdict, outcome.proved_by = Verdict.INFEASIBLE, "evaluation"
        for columns, part in [pair for pair in tried if pair[1].gap.bound.value == np.inf][:1]:
            outcome.proved_by, outcome.empty_variables = part.gap.proved_by, columns.tolist()
        return outcome
    gaps = [(part.gap, part.scaled.unit) for _, part in sources]
    limit = _limit([part for _, part in sources], context)
    outcome.verdict = limit or Verdict.NOT_FOUND
    _note_open_parts(outcome, sources)
    if least := min((part for _, part in sources), key=_sureness, default=None):
        outcome.starts, outcome.starts_at_best = len(least.ends), least.hits
    if np.isnan(x).any():
        return outcome
    if any(part.gap.is_unbounded for part in parts):
        return Outcome(Verdict.UNBOUNDED, [x], [problem.objective(x)], nodes=outcome.nodes)
    outcome.found_by = _names([gap.incumbent.found_by for gap, _ in gaps]) or "evaluation"
    if outcome.bound > -np.inf:
        outcome.proved_by = _names([gap.proved_by for gap, _ in gaps])
    # The parts' values were computed around their centres, where the fewest digits cancel.
    value = sum(gap.incumbent.value * unit for gap, unit in gaps)
    value = problem.objective(x) if constant is None or np.isinf(value) else constant + value
    settings, absolute = context.settings, sum(gap.absolute * unit for gap, unit in gaps)
    outcome.proof = proof.at_most(value)
    list_minima(outcome, problem, x, value, sources, settings.solutions)
    outcome.values = list(map(wrapper, outcome.values))
    absolute, value = wrapper.outer_gap(value, absolute), wrapper(value)
    outcome.bound = min(outcome.bound, value)
    outcome.resolution = absolute
    is_open = any(not gap.is_closed and gap.width > gap.absolute for gap, _ in gaps)
    if value - outcome.bound <= allowed_gap(value, 0.0 if is_open else absolute, settings) < np.inf:
        outcome.verdict = Verdict.OPTIMAL
    elif limit is None:
        diverges = any(gap.incumbent.diverges for gap, _ in gaps)
        outcome.verdict = Verdict.UNSETTLED if diverges else Verdict.LOCAL
    return outcome


def _sureness(part: Part) -> tuple[bool, int]:
    return part.gap.is_closed, part.hits


def _note_open_parts(outcome: Outcome, placed: Placed) -> None:
    """Record why the proofs stopped."""
    for columns, part in placed:
        if not part.gap.is_closed:
            stop, links = part.stop or Stop(Cause.UNTRIED), part.problem.links
            functions = tuple(link.function for link in links if not link.is_implied)
            unconfined = columns[stop.unconfined].tolist()
            outcome.stops.append(replace(stop, unconfined=unconfined, functions=functions))
            outcome.weak += list(columns[part.family.weak_variables])


def _names(names: list[str]) -> str:
    return ", ".join(sorted(set(filter(None, names))))


def _limit(parts: list[Part], context: Context) -> Verdict | None:
    endings = {part.ending for part in parts if not part.gap.is_closed}
    if context.clock.expired or Verdict.TIME_LIMIT in endings:
        return stopped(context)
    return Verdict.NODE_LIMIT if Verdict.NODE_LIMIT in endings else None
