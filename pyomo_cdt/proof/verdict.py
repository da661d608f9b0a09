"""Add up the records of a problem's parts, and say what is known."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import Scaled
from pyomo_cdt.methods.toolbox import Toolbox
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.proof.record import Record
from pyomo_cdt.proof.tolerance import applicable
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings


class Verdict(enum.Enum):
    OPTIMAL = "a feasible point, and a checked bound that meets it"
    LOCAL = "a local minimum that is not proved global"
    UNSETTLED = "a feasible point at which the local solver did not converge"
    INFEASIBLE = "a checked certificate that no point is feasible"
    UNBOUNDED = "a feasible ray along which the objective falls without end"
    NOT_FOUND = "no feasible point, and no certificate that there is none"
    TIME_LIMIT = "the time limit"
    NODE_LIMIT = "the node limit"
    INTERRUPTED = "an interruption"


class Part(NamedTuple):
    columns: Array
    scaled: Scaled
    record: Record
    tools: Toolbox


@dataclass
class Outcome:
    """In the units of the problem that was solved, which is minimised."""

    verdict: Verdict
    points: list[Array] = field(default_factory=list)  # the best first
    values: list[float] = field(default_factory=list)
    bound: float = -np.inf
    found_by: str = ""
    proved_by: str = ""
    nodes: int = 0
    absolute_gap: float = 0.0  # the one that applied
    ambiguity: str = ""  # why the best minimum is not unique, if that was noticed
    contradictions: dict[str, str] = field(default_factory=dict)  # a step that was voided: why

    def allowed_gap(self, value: float, settings: Settings) -> float:
        """The widest gap that counts as closed at this value."""
        absolute = applicable(self.absolute_gap, value)
        given = settings.abs_gap
        return max(settings.rel_gap * abs(value), absolute if given is None else given)


def stopped(context: Context) -> Verdict:
    return Verdict.INTERRUPTED if context.clock.interrupt.is_set() else Verdict.TIME_LIMIT


def judge(
    problem: Problem, parts: list[Part], complete: bool, whole: Part | None, context: Context
) -> Outcome:
    """``parts`` lack the objective's constant; ``whole`` is a first try at all of them together."""
    everything = parts + ([whole] if whole else [])
    nodes = sum(part.record.nodes for part in parts)
    for part in everything:
        if part.record.bound == np.inf and part.record.x is None:
            return Outcome(Verdict.INFEASIBLE, [], [], np.inf, "", part.record.proved_by, nodes)
    if not problem.n and not problem.is_feasible(np.zeros(0)):
        return Outcome(Verdict.INFEASIBLE, bound=np.inf, proved_by="evaluation")
    x = np.full(problem.n, np.nan)
    for part in everything[::-1]:
        if part.record.x is not None:
            x[part.columns] = part.scaled.outward(part.record.x)
    sources = parts if complete else everything[len(parts) :]
    bound = float(problem.quadratics.constant[0]) if complete else 0.0 if whole else -np.inf
    bound += sum(min(part.record.bound, part.record.value) * part.scaled.unit for part in sources)
    if whole and whole.record.bound * whole.scaled.unit > bound:
        bound = whole.record.bound * whole.scaled.unit
    limit = _limit(parts, context)
    outcome = Outcome(limit or Verdict.NOT_FOUND, bound=bound, nodes=nodes)
    if np.isnan(x).any():
        return outcome
    if any(part.record.is_unbounded for part in everything):
        return Outcome(Verdict.UNBOUNDED, [x], [problem.objective(x)], nodes=nodes)
    outcome.found_by = _names([part.record.found_by for part in sources]) or "evaluation"
    outcome.proved_by = (
        _names([part.record.proved_by for part in sources]) if bound > -np.inf else ""
    )
    # The parts' values were computed around their centres, where the fewest digits cancel.
    value = problem.objective(x)
    if complete and all(part.record.x is not None for part in parts):
        value = float(problem.quadratics.constant[0])
        value += sum(part.record.value * part.scaled.unit for part in parts)
    _list_minima(outcome, problem, x, value, sources, context.settings.solutions)
    outcome.bound = min(bound, value)  # the records have voided any that is further beyond
    settings = context.settings
    absolute = sum(part.record.absolute_gap * part.scaled.unit for part in sources)
    outcome.absolute_gap = absolute if settings.abs_gap is None else settings.abs_gap
    if value - bound <= outcome.allowed_gap(value, settings) and problem.is_provable:
        outcome.verdict = Verdict.OPTIMAL
    elif limit is None:
        settled = all(_is_local_minimum(part, context) for part in sources)
        outcome.verdict = Verdict.LOCAL if settled else Verdict.UNSETTLED
    return outcome


def _names(names: list[str]) -> str:
    return ", ".join(sorted(set(filter(None, names))))


def _limit(parts: list[Part], context: Context) -> Verdict | None:
    unfinished = [part.record for part in parts if not part.record.is_closed]
    if context.clock.expired or any(record.ran_out for record in unfinished):
        return stopped(context)
    if any(record.hit_node_limit for record in unfinished):
        return Verdict.NODE_LIMIT
    return None


def _is_local_minimum(part: Part, context: Context) -> bool:
    record = part.record
    if record.x is None or record.diverges:
        return False
    return record.is_closed or part.tools.local.is_stationary(record.x, context)


def _list_minima(
    outcome: Outcome, problem: Problem, x: Array, value: float, parts: list[Part], wanted: int
) -> None:
    """The best combinations of the parts' minima, and whether the very best has a twin."""
    best = [(value, x)]
    for part in parts:
        record, geometry = part.record, part.tools.geometry
        others = record.alternatives()
        if geometry is not None and geometry.is_floating:
            outcome.ambiguity = "moving, turning or mirroring all the points changes nothing"
            values = [record.value] + [other for other, _ in others]
            others = [pair for pair, v in zip(others, values) if pair[0] > v + record.tie]
        elif others and others[0][0] <= record.value + record.tie:
            outcome.ambiguity = "a different point has the same value"
        changed = []
        for total, point in best if wanted > 1 else ():
            for other, y in others:
                new = point.copy()
                new[part.columns] = part.scaled.outward(y)
                changed.append((total + max(other - record.value, 0) * part.scaled.unit, new))
        best = sorted(best + changed, key=lambda pair: pair[0])[:wanted]
    outcome.values = [total for total, _ in best]
    outcome.points = [problem.project(point) for _, point in best]
