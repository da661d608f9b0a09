"""Words for what was recognised and what was concluded."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.plugin.advice import advice
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings
from pyomo_cdt.runtime.words import count, some
from pyomo_cdt.solve.outcome import Outcome, Verdict
from pyomo_cdt.solve.part import Part
from pyomo_cdt.solve.strategy import FIRST_LOOK
from pyomo_cdt.tree.boxes import MOST_UNKNOWNS

CONFLICT_SHOWN = 10  # names of a conflict, which then take about one line


def obstacles(extraction: Extraction) -> str:
    found = extraction.obstacles
    return some(found, len(found))


def recognised(extraction: Extraction) -> list[str]:
    """A few lines on the model, in its own names."""
    problem, model, goal = extraction.problem, extraction.model, extraction.model.goal
    q = problem.quadratics
    owners = {id(v.parent_component()): v.parent_component() for v in model.variables}
    families = [owner.name for owner in owners.values()]
    sizes = [count(len(model.variables), "variable")]
    sizes[0] += f" ({some(families, len(families))})" if families else ""
    sizes += [f"{problem.integer.sum()} of them integer"] * bool(problem.integer.any())
    lines = [f"Model: {', '.join(sizes)}, {count(len(model.constraints), 'constraint')}"]
    kinds = [
        count(len(np.unique(getattr(term, "group", term.rows))), f"{term.name} term")
        for term in problem.terms
    ]
    derived = problem.is_derived
    if derived.any() and derived[q.take(np.zeros(1, int)).incidence().indices].any():
        kinds.append("other nonlinear terms" if kinds else "general nonlinear terms")
    elif not q.is_linear[0] or q.linear.indptr[1]:
        kinds.append("a linear part" if q.is_linear[0] else "a quadratic part")
    if goal is None:
        lines.append("Objective: none, so any feasible point will do")
    else:
        sense = "minimise" if model.sense == 1 else "maximise"
        lines.append(f"Objective: {sense} '{goal.name}': {', '.join(kinds) or 'a constant'}")
    reductions = [] if extraction.chain is None else extraction.chain.notes
    for number, noun, verb in [
        (len(model.fixed), "fixed variable", "put in"),
        (int((problem.defined_by >= 0).sum()), "auxiliary variable", "added for higher degrees"),
    ]:
        reductions += [f"{count(number, noun)} {verb}"] * bool(number)
    lines += [f"Reductions: {'; '.join(reductions)}"] * bool(reductions)
    if extraction.obstacles:
        lines.append(
            f"Not recognised: {obstacles(extraction)}. A proof then needs independent parts of "
            f"at most {MOST_UNKNOWNS} unknowns, all continuous."
        )
    return lines


def outlook(extraction: Extraction) -> list[str]:
    """The structure of the largest independent part, and where ``auto`` would start on it."""
    parts = Components(extraction.problem)
    if not parts.count:
        return ["Method: nothing is free, so the model is evaluated"]
    columns, problem = parts.part(int(np.bincount(parts.of_variable).argmax()))
    part = Part(
        problem, extraction.forward(extraction.model.start())[columns], Context.start(Settings())
    )
    structure = count(parts.count, "independent part")
    if part.family.description:
        structure += f"{', the largest' if parts.count > 1 else ''} with {part.family.description}"
    steps = list(dict.fromkeys(step.name for step in FIRST_LOOK if step.applies(part)))
    if part.is_written_fit:
        steps = ["local solve"] * part.has_start + ["many starts"]
    return [f"Structure: {structure}", f"Method: auto starts with {', then '.join(steps)}"]


def infeasibility(outcome: Outcome, names: tuple[str, ...], is_reduced: bool) -> str:
    """The log's last sentence for an infeasible model, given the names in its conflict."""
    proved = f"The model is proved infeasible (by {outcome.proved_by})"
    if not names:
        return f"{proved}, but no small conflict was found among its constraints and bounds."
    if len(names) == 1:
        return f"{proved}; {names[0]} cannot hold."
    shown, note = list(names), ""
    if len(names) > CONFLICT_SHOWN + 1:
        shown[CONFLICT_SHOWN:] = [f"{len(names) - CONFLICT_SHOWN} more"]
        note = " (see conflict in the results)"
    caveat = "" if is_reduced else " The search for fewer was cut short."
    return f"{proved}; {', '.join(shown[:-1])} and {shown[-1]} cannot hold together{note}.{caveat}"


def conclusion(
    model: Model | None, extraction: Extraction | None, outcome: Outcome, settings: Settings
) -> str:
    """The log's last sentence: whether the answer is proved and, if not, what to try."""
    verdict = outcome.verdict
    if verdict is Verdict.UNBOUNDED:
        return "The model is unbounded along a feasible ray; add bounds or constraints."
    remedy = "" if verdict is Verdict.OPTIMAL else advice(extraction, outcome, settings)
    if model is None or not outcome.values:
        if verdict is Verdict.NOT_FOUND:
            return f"No feasible point was found, but infeasibility is not proved; {remedy}."
        return f"Stopped by {verdict.value} with no feasible point, so nothing is proved; {remedy}."
    value, bound = (
        model.sense * outcome.values[0] + 0.0,
        model.sense * outcome.bound + 0.0,
    )
    if verdict is Verdict.OPTIMAL:
        source = outcome.proved_by or "evaluation"
        evidence = f"bound {bound:.10g} by {source}"
        return f"The objective {value:.10g} is proved globally optimal ({evidence})."
    known = "no bound"
    if np.isfinite(bound):
        known = f"bound {bound:.10g}" + (f", gap {abs(1 - bound / value):.2%}" if value else "")
    if outcome.starts > 1 and outcome.starts_at_best:
        known += f"; {outcome.starts_at_best} of {outcome.starts} starts ended at this value"
    state = {
        Verdict.LOCAL: "is locally optimal",
        Verdict.UNSETTLED: "is feasible, did not converge,",
    }
    how = state.get(verdict, f"is the best found before {verdict.value}")
    return f"The objective {value:.10g} {how} and is not proved global ({known}); {remedy}."
