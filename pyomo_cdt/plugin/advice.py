"""What to try when there is no proof, going by why the proof stopped."""

from __future__ import annotations

import math

import numpy as np

from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.settings import Settings
from pyomo_cdt.runtime.words import SHOWN, some
from pyomo_cdt.solve.outcome import Outcome, Verdict
from pyomo_cdt.tree.boxes import MOST_UNKNOWNS

LONGER = 10  # times the time that a search had; much less seldom changes its outcome
FAR = 0.99  # a relative gap that a search has left this wide is seldom closed by more of it
ROUNDED = 1e-10  # a relative gap this narrow is the allowance that bounds make for rounding
WIDEST_GAP = 0.1  # relative; a wider one is not worth calling a proof


def advice(extraction: Extraction | None, outcome: Outcome, settings: Settings) -> str:
    verdict = outcome.verdict
    if extraction is None or verdict is Verdict.INTERRUPTED:
        return "try giving it more time"
    if settings.method == "local" and verdict is not Verdict.TIME_LIMIT:
        other = "" if verdict is Verdict.LOCAL else "another start or "
        return f"method='local' is one descent from the start, so try {other}method='auto'"
    if outcome.weak:
        points = [f"({', '.join(extraction.names(group))})" for group in outcome.weak[:SHOWN]]
        return f"poorly tied in: {some(points, len(outcome.weak))}; try more measurements there"
    if verdict is Verdict.NODE_LIMIT:
        return "try a higher node_limit"
    is_bounded = verdict is Verdict.LOCAL and np.isfinite(outcome.bound)
    if is_bounded and (
        not outcome.open_variables or _width(outcome) < ROUNDED * abs(outcome.values[0])
    ):
        wider = f"abs_gap={_above(_width(outcome))}" if _width(outcome) else "a wider abs_gap"
        return f"rounding hides the rest, so try {wider}"
    if outcome.unconfined:
        return f"a proof needs bounds on {extraction.some_variables(outcome.unconfined)}"
    if verdict is Verdict.TIME_LIMIT:
        return "try giving it more time"
    if verdict is Verdict.UNSETTLED and not outcome.open_variables:  # the audit withdrew a proof
        return "the model loses its digits to rounding, so try it without large terms that cancel"
    if verdict is Verdict.UNSETTLED and not np.isfinite(outcome.bound):
        return "try bounds on the variables or another start, since the objective may be unbounded"
    if not settings.prove and outcome.values:
        return "try prove=True"
    if settings.method != "auto":
        return "try method='auto', which has further proofs"
    return _after_all_proofs(extraction, outcome, settings)


def _after_all_proofs(extraction: Extraction, outcome: Outcome, settings: Settings) -> str:
    problem, obstacles = extraction.problem, extraction.obstacles
    accept = _accepting(outcome)
    if extraction.wrapper.layers and outcome.values and not outcome.open_variables:
        return "the function around the fit is infinite at its minimum; leave that function out"
    if obstacles and not outcome.was_searched:
        if problem.integer.any():
            return f"{obstacles[0]} has no proof beside integer variables; try fixing those"
        if len(outcome.open_variables) > MOST_UNKNOWNS:
            return (
                f"{obstacles[0]} has a proof only in up to {MOST_UNKNOWNS} unknowns; try fixing "
                f"some of the {len(outcome.open_variables)}"
            )
        return f"{obstacles[0]} is in too large an expression for a proof; try fewer terms"
    free = [j for j in outcome.open_variables if not problem.is_bounded[j]]
    if free and not np.isfinite(outcome.bound):
        return f"try bounds on {extraction.some_variables(free)}"
    if (
        outcome.was_searched
        and outcome.values
        and not _width(outcome) < FAR * abs(outcome.values[0])
    ):
        names = extraction.some_variables(outcome.open_variables)
        return f"the search came nowhere near, so try much narrower bounds on {names}"
    if outcome.was_searched:
        had = budgets.patience(settings.time_limit, 1.0)
        return f"the search used up its effort, so try time_limit={LONGER * had:.0f}{accept}"
    return f"it is too large to branch on, so only another seed may find a better point{accept}"


def _width(outcome: Outcome) -> float:
    return outcome.values[0] - outcome.bound


def _accepting(outcome: Outcome) -> str:
    if not (outcome.values and 0 < _width(outcome) <= WIDEST_GAP * abs(outcome.values[0])):
        return ""
    return f"; rel_gap={_above(_width(outcome) / abs(outcome.values[0]))} accepts this one"


def _above(gap: float) -> str:
    """A round number that is safely wider."""
    unit = 10.0 ** math.floor(math.log10(gap))
    return f"{unit * math.ceil(gap / unit + 0.5):.1g}"
