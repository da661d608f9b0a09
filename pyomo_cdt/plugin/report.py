"""Words for what was recognised and what was concluded."""

from __future__ import annotations

import numpy as np

from pyomo_cdt import strategy
from pyomo_cdt.canonical.components import Components
from pyomo_cdt.canonical.geometry import find_geometry
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.extraction.algebra import HIGHEST_POWER
from pyomo_cdt.extraction.model import Extraction
from pyomo_cdt.proof.tolerance import Tolerance
from pyomo_cdt.proof.verdict import Outcome, Verdict
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings
from pyomo_cdt.search import Search

REDUCTIONS = {
    "fixed": "fixed by",
    "defined": "defined by",
    "root": "the root of",
    "epigraph": "the epigraph variable of",
}
SHOWN = 3  # names in a list


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _some(names: list[str], total: int) -> str:
    return ", ".join(names[:SHOWN]) + (f" and {total - SHOWN} more" if total > SHOWN else "")


def obstacles(extraction: Extraction) -> str:
    found = extraction.assembly.obstacles
    return _some(found, len(found))


def recognised(extraction: Extraction) -> list[str]:
    """A few lines on the model, in its own names."""
    problem, reading, goal = extraction.problem, extraction.reading, extraction.goal
    q = problem.quadratics
    owners = {id(v.parent_component()): v.parent_component() for v in extraction.variables}
    families = [owner.name for owner in owners.values()]
    sizes = [_count(len(extraction.variables), "variable")]
    sizes[0] += f" ({_some(families, len(families))})" if families else ""
    sizes += [f"{problem.integer.sum()} of them integer"] * bool(problem.integer.any())
    lines = [f"Model: {', '.join(sizes)}, {_count(len(extraction.constraints), 'constraint')}"]
    kinds = [
        _count(len(np.unique(getattr(term, "group", term.rows))), f"{term.name} term")
        for term in problem.terms
    ]
    if not q.is_linear[0] or q.linear[0].nnz:
        kinds.append("a linear part" if q.is_linear[0] else "a quadratic part")
    if goal is None:
        lines.append("Objective: none, so any feasible point will do")
    else:
        sense = "minimise" if extraction.sense == 1 else "maximise"
        lines.append(f"Objective: {sense} '{goal.name}': {', '.join(kinds) or 'a constant'}")
    reductions = [
        f"{e.variable.name} is {REDUCTIONS[e.kind]} '{e.constraint.name}'"
        for e, _ in reading.eliminated[:SHOWN]
    ]
    reductions = [_some(reductions, len(reading.eliminated))] * bool(reductions)
    for number, noun, verb in [
        (len(extraction.written.walker.fixed), "fixed variable", "put in"),
        (extraction.assembly.problem.m - problem.m, "constraint", "redundant or made into bounds"),
        (int((problem.defined_by >= 0).sum()), "auxiliary variable", "added for higher degrees"),
    ]:
        reductions += [f"{_count(number, noun)} {verb}"] * bool(number)
    lines += [f"Reductions: {'; '.join(reductions)}"] * bool(reductions)
    if extraction.assembly.obstacles:
        lines.append(
            f"Not recognised: {obstacles(extraction)}. That is no convex function of a quadratic "
            f"in the objective and no whole power up to {HIGHEST_POWER}, so the solve is local."
        )
    return lines


def outlook(extraction: Extraction) -> list[str]:
    """The structure of the largest independent part, and where ``auto`` would start on it."""
    parts = Components(extraction.problem)
    if not parts.count:
        return ["Method: nothing is free, so the model is evaluated"]
    columns, part = parts.part(int(np.bincount(parts.of_variable).argmax()))
    structure = _count(parts.count, "independent part")
    geometry = find_geometry(part)
    if geometry is not None:
        kind = "distances among" if geometry.is_distances else "norms of"
        structure += f"{', the largest' if parts.count > 1 else ''} with {kind} "
        structure += (
            f"{_count(geometry.points, 'point')} in {_count(geometry.dimension, 'dimension')}"
        )
        if geometry.is_floating:
            structure += ", free to move and turn"
        elif geometry.is_distances:
            structure += f" and {_count(len(geometry.network[1]), 'anchor')}"
    search = Search(
        scale(part), extraction.start()[columns], Tolerance(0, None), Context.start(Settings())
    )
    steps = dict.fromkeys(name for name, _ in strategy.first_look(search))
    return [f"Structure: {structure}", f"Method: auto starts with {', then '.join(steps)}"]


def conclusion(extraction: Extraction | None, outcome: Outcome, settings: Settings) -> str:
    """The log's last sentence: whether the answer is proved and, if not, what to try."""
    verdict = outcome.verdict
    if verdict is Verdict.INFEASIBLE:
        return f"The model is proved infeasible (by {outcome.proved_by}); check its constraints."
    if verdict is Verdict.UNBOUNDED:
        return "The model is unbounded along a feasible ray; add bounds or constraints."
    advice = _advice(extraction, outcome, settings)
    if extraction is None or not outcome.values:
        if verdict is Verdict.NOT_FOUND:
            return f"No feasible point was found, but infeasibility is not proved; {advice}."
        return f"Stopped by {verdict.value} with no feasible point, so nothing is proved; {advice}."
    value, bound = (
        extraction.sense * outcome.values[0] + 0.0,
        extraction.sense * outcome.bound + 0.0,
    )
    if verdict is Verdict.OPTIMAL:
        source = outcome.proved_by or "evaluation"
        evidence = f"bound {bound:.10g} by {source}"
        return f"The objective {value:.10g} is proved globally optimal ({evidence})."
    known = "no bound"
    if np.isfinite(bound):
        known = f"bound {bound:.10g}" + (f", gap {abs(1 - bound / value):.2%}" if value else "")
    state = {
        Verdict.LOCAL: "is locally optimal",
        Verdict.UNSETTLED: "is feasible, did not converge,",
    }
    how = state.get(verdict, f"is the best found before {verdict.value}")
    return f"The objective {value:.10g} {how} and is not proved global ({known}); {advice}."


def _advice(extraction: Extraction | None, outcome: Outcome, settings: Settings) -> str:
    if outcome.verdict is Verdict.NODE_LIMIT:
        return "try a higher node_limit"
    if extraction is None or outcome.verdict in (Verdict.TIME_LIMIT, Verdict.INTERRUPTED):
        return "try giving it more time"
    if outcome.verdict is Verdict.UNSETTLED:
        return "try bounds on the variables or another start, since the objective may be unbounded"
    if extraction.assembly.obstacles:
        return (
            f"{obstacles(extraction)} stands in the way, so try other starts, or SCIP for a proof"
        )
    if not settings.prove and outcome.values:
        return "try prove=True"
    if settings.method != "auto":
        return "try method='auto', which has further proofs"
    if not extraction.problem.is_bounded[~extraction.problem.is_derived].all() and not np.isfinite(
        outcome.bound
    ):
        return "try bounds on every variable"
    return "try a longer time_limit, tighter bounds, or a wider rel_gap"
