"""What to try when there is no proof, going by why the proof stopped."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np

from pyomo_cdt.certify.tolerance import solvers_gap
from pyomo_cdt.graph.point import Point
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.runtime.settings import Settings
from pyomo_cdt.runtime.words import SHOWN, some
from pyomo_cdt.solve.outcome import Cause, Outcome, Stop, Verdict
from pyomo_cdt.tree.boxes import MOST_UNKNOWNS

MARGIN = 2.0  # on a forecast of time, which is rough and leaves out the search for points
ROUNDED = 1e-10  # a relative gap this narrow is the allowance that bounds make for rounding
WIDEST_GAP = 0.1  # relative; a wider one is not worth calling a proof
LISTED = 8  # variables that need bounds; a list is of use only if it is whole
FEW_WEAK = 0.1  # of the variables; where a proof fails at more, the fault is not at any one place
IN_SCIP = {"abs", "power", "exp", "log", "log10", "sin", "cos", "huber"}  # MAiNGO takes the others

REMEDIES = {
    Cause.CLOSING: "the gap is closing, so try {more}",
    Cause.UNCONFINED: "a proof needs bounds on {variables}",
    Cause.UNTRIED: "it stopped too early to tell whether a proof is in reach, so try {unlimited}",
}
DEAD_ENDS = {
    Cause.SLOW: "the bound rises too slowly to expect a proof",
    Cause.STALLED: "the search is not moving the bound",
    Cause.TOO_OPEN: "even with bounds, a search in {unknowns} nonlinear unknowns seldom ends",
    Cause.TOO_LARGE: "no relaxation is strong enough to branch on {unknowns} variables{added}",
    Cause.TOO_MANY: "a search with {function} takes up to {most} unknowns, and this has {unknowns}",
    Cause.INTEGERS: "there is no proof for {function} beside integer variables",
    Cause.SIGNED_BASE: "there is no proof for a variable power of a base that may be negative",
    Cause.TOO_LONG: "the expression around {function} is too long for a proof",
}


def advice(extraction: Extraction | None, outcome: Outcome, settings: Settings) -> str:
    if extraction is None or outcome.verdict is Verdict.INTERRUPTED:
        return REMEDIES[Cause.UNTRIED].format(unlimited=_unlimited(outcome))
    return _before_any_search(extraction, outcome, settings) or _by_cause(
        extraction, outcome, settings
    )


def _before_any_search(extraction: Extraction, outcome: Outcome, settings: Settings) -> str:
    """Where an option, rounding or the data stand in the way of any search; or else empty."""
    verdict, is_open = outcome.verdict, bool(outcome.stops)
    is_limit = verdict in (Verdict.TIME_LIMIT, Verdict.NODE_LIMIT)
    if settings.method == "local" and not is_limit:
        other = "" if verdict is Verdict.LOCAL else "another start or "
        return f"method='local' is one descent from the start, so try {other}method='auto'"
    few = max(1, FEW_WEAK * extraction.problem.n / len(outcome.weak[0])) if outcome.weak else 0
    if 0 < len(outcome.weak) <= max(few, SHOWN):
        points = [f"({', '.join(extraction.names(group))})" for group in outcome.weak[:SHOWN]]
        return f"poorly tied in: {some(points, len(outcome.weak))}; try more measurements there"
    if outcome.points and outcome.values and 0 < _width(outcome) < np.inf:
        point = Point(extraction.model.graph, extraction.backward(outcome.points[0]))
        if max(_width(outcome), abs(point.value)) <= solvers_gap(point):
            return f"the fit is exact to eight digits, so try abs_gap={_above(_width(outcome))}"
    if settings.prove and len(dependent := extraction.problem.nearly_dependent):
        names = extraction.some_variables(dependent.tolist())
        return f"the terms in {names} nearly cancel, so try subtracting the offset from their data"
    if is_limit:
        return ""
    is_bounded = verdict is Verdict.LOCAL and np.isfinite(outcome.bound)
    if is_bounded and (not is_open or _width(outcome) < ROUNDED * abs(outcome.values[0])):
        wider = f"abs_gap={_above(_width(outcome))}" if _width(outcome) else "a wider abs_gap"
        return f"rounding hides the rest, so try {wider}"
    if not is_open and extraction.wrapper.layers and verdict is Verdict.LOCAL:
        return "the function around the fit is infinite at its minimum; leave that function out"
    if not is_open:  # the audit withdrew a proof
        return "the model loses its digits to rounding, so try it without large terms that cancel"
    causes = {stop.cause for stop in outcome.stops}
    if verdict is Verdict.UNSETTLED and Cause.UNTRIED in causes:
        how = "be least at infinity" if np.isfinite(outcome.bound) else "be unbounded"
        return f"the objective may {how}, so try bounds on the variables or another start"
    if not settings.prove and outcome.values:
        return "no proof was asked for, so try prove=True"
    return "" if settings.method == "auto" else "try method='auto', which has further proofs"


def _by_cause(extraction: Extraction, outcome: Outcome, settings: Settings) -> str:
    """Every part needs its proof, so the least hopeful one decides."""
    stop = max(outcome.stops, key=Stop.hopelessness, default=Stop(Cause.UNTRIED))
    loose = extraction.boundable(outcome.unconfined)
    if outcome.unconfined and stop.cause in REMEDIES:  # since no time makes up for missing bounds
        stop = Stop(Cause.UNCONFINED if loose else Cause.STALLED)
    if stop.cause in REMEDIES:
        remedy = REMEDIES[stop.cause].format(
            more=_more(outcome, settings) if stop.cause is Cause.CLOSING else "",
            variables=_listed(loose),
            unlimited=_unlimited(outcome),
        )
        return remedy + _accepting(outcome) * (stop.cause is Cause.CLOSING)
    solver = "SCIP" if IN_SCIP.issuperset(stop.functions) else "MAiNGO"
    if not outcome.values:
        return f"try a start that is nearer to feasible, or {solver}, which may settle it"
    function = next(iter(stop.functions), "")
    reason = DEAD_ENDS[stop.cause].format(
        unknowns=stop.unknowns,
        most=MOST_UNKNOWNS,
        function={"power": "a root or quotient", "huber": "Huber's loss"}.get(function, function),
        added=" with the auxiliary ones" * bool(extraction.problem.is_derived.any()),
    )
    return f"{reason}, so cdt has no remedy, but {solver} may prove it{_accepting(outcome)}"


def _unlimited(outcome: Outcome) -> str:
    limits = {Verdict.TIME_LIMIT: "without time_limit", Verdict.NODE_LIMIT: "without node_limit"}
    return limits.get(outcome.verdict, "letting it run")


def _more(outcome: Outcome, settings: Settings) -> str:
    """A limit with which no search gives up, or runs out of time, before its forecast."""
    if outcome.verdict is Verdict.NODE_LIMIT:
        return "a higher node_limit"
    given, stops = settings.time_limit or 0.0, outcome.stops
    growth = max(stop.growth for stop in stops) if outcome.verdict is Verdict.TIME_LIMIT else 1.0
    seconds = max(1.0, given * growth, *(stop.time_limit for stop in stops))
    return f"time_limit={float(_above(MARGIN * seconds)):.0f}"


def _listed(variables: list[Any]) -> str:
    """Their names, with that of an indexed variable in place of all its many entries."""
    counts, names = Counter(id(v.parent_component()) for v in variables), []
    for variable in variables:
        owner = variable.parent_component()
        names.append(
            f"all of {owner.name}" if counts[id(owner)] == len(owner) > SHOWN else variable.name
        )
    names = list(dict.fromkeys(names))
    return ", ".join(names[:LISTED]) + f" and {len(names) - LISTED} more" * (len(names) > LISTED)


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
