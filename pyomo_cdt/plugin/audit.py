"""The verdict: what a search has concluded, held against the model as it was written."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_cdt.certify.stationarity import is_stationary
from pyomo_cdt.certify.tolerance import VANISHING, default_gap, rounded
from pyomo_cdt.graph.point import VIOLATION, Point
from pyomo_cdt.methods.polish import descended, zeroed
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.clock import OutOfTime, check_deadline
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings
from pyomo_cdt.solve.outcome import Outcome, Verdict, allowed_gap, stopped

AGREEMENT = 1e-5  # relative; two evaluations of one objective differ by less
MOST_NOISE = 1e4  # how much a rewriting may magnify rounding
STRETCHED = 100.0  # how much a rewriting may magnify a violation that is within the tolerance
SHIFTS = 10.0 ** np.arange(-15, -8).repeat(3)  # relative moves into a domain, each tried at random
EXACTLY = 1e-12  # a start must be this feasible to refute anything, or it gains by the tolerance
LEVEL = 1e-11  # relative; values that differ by less are those of one point
NOISY = "rounding in the objective is wider than the gap"  # a fault of the model alone
BEYOND = "a feasible point lies beyond the bound"
ENDED = (Verdict.OPTIMAL, Verdict.LOCAL, Verdict.UNSETTLED)  # with a point, and at no limit


@dataclass(frozen=True)
class Audit:
    """An outcome with only what the model confirms. ``fault`` says what it did not."""

    outcome: Outcome
    points: list[Point]  # the best first
    fault: str = ""


def feasible_start(model: Model) -> Point | None:
    """The model's own values, if they are complete and feasible. Pyomo has yet to confirm that."""
    if np.isnan(x := model.start()).any():
        return None
    start = Point(model.graph, x)
    return start if start.is_feasible(EXACTLY) else None


def audit(extraction: Extraction, outcome: Outcome, rivals: list[Point], context: Context) -> Audit:
    """``rivals`` are feasible points known from before, none of which may be better."""
    model, outcome = extraction.model, _with_checked_bound(extraction, outcome)
    found = [_checked(model, extraction.backward(x)) for x in outcome.points]
    points, fault = [point for point, flaw in found if not flaw], ""
    if found and found[0][1]:
        fault = f"{found[0][1]} at the point"
    elif outcome.verdict is Verdict.UNBOUNDED:
        if not (fault := _false_ray(extraction)):
            return Audit(replace(outcome, values=[point.value for point in points]), points)
    elif found:
        fault, outcome = _compared(points[0], outcome)
    rivals = [r for r in rivals if (points and r.value >= points[0].value) or not model.confirm(r)]
    for rival in rivals:
        if not points or _is_below(rival, points[0].value, outcome):
            points.insert(0, rival)
            outcome = replace(outcome, found_by="start")
            if outcome.verdict in (Verdict.LOCAL, Verdict.UNSETTLED, Verdict.NOT_FOUND):
                fault = fault or "the start is better than the point"
        elif rival.value < points[0].value:
            points[0] = rival
    if fault in ("", NOISY) and any(_is_lost(extraction, p, outcome) for p in points + rivals):
        fault = "the reductions lose a feasible point"
    if points and _is_below(points[0], outcome.bound, outcome):
        fault = fault if fault not in ("", NOISY) else BEYOND
    if fault in ("", NOISY):
        if not points:
            return Audit(outcome, [])
        judged = _judged(model, Audit(outcome, points, fault), context)
        if is_overstated(extraction, judged.points[0], judged.outcome, context.settings):
            strict = replace(context, settings=replace(context.settings, abs_gap=VANISHING))
            return _judged(model, judged, strict)
        return judged
    return _withdrawn(Audit(outcome, points, fault))


def _with_checked_bound(extraction: Extraction, outcome: Outcome) -> Outcome:
    """The search's word counts for nothing: the bound is what its proof gives for this model."""
    bound = min(outcome.bound, extraction.bound(outcome.proof))
    is_false = outcome.verdict is Verdict.INFEASIBLE and bound < math.inf
    return replace(outcome, bound=bound, verdict=Verdict.NOT_FOUND if is_false else outcome.verdict)


def _checked(model: Model, x: Array) -> tuple[Point, str]:
    """The point and its flaw; one close by if rounding has put it outside a function's domain."""
    point, rng = Point(model.graph, x), np.random.default_rng(0)
    flaw = model.flaw(point) or model.confirm(point)
    for shift in SHIFTS if flaw.endswith("undefined") else ():
        step = shift * rng.uniform(-1, 1, len(x)) * np.maximum(1.0, abs(x))
        other = Point(model.graph, model.graph.project(x + step))
        if other.is_feasible() and not model.confirm(other):
            return other, ""
    return point, flaw


def _false_ray(extraction: Extraction) -> str:
    if not extraction.is_exact:
        return "the ray is one of a relaxation"
    if extraction.wrapper(-math.inf) > -math.inf:
        return "the function around the objective levels off along the ray"
    return ""


def _compared(point: Point, outcome: Outcome) -> tuple[str, Outcome]:
    """What is wrong with the value that the outcome reports. Lost digits weaken its bound."""
    value, reported = point.value, outcome.values[0]
    error = abs(value - reported) - AGREEMENT * abs(value) - outcome.resolution
    if error <= 0 or error <= point.rounding[0]:
        return "", outcome
    weakened = replace(outcome, bound=outcome.bound - abs(value - reported))
    if rounded(point.graph, reported) == value:
        return "", weakened
    if error > MOST_NOISE * max(point.rounding[0], outcome.resolution):
        return (
            f"the objective is {value:.10g} in size at the point, and not {reported:.10g}",
            outcome,
        )
    return NOISY, weakened


def _is_below(point: Point, level: float, outcome: Outcome) -> bool:
    """Whether the point's value is below a level by more than rounding explains."""
    margin = level - point.value - AGREEMENT * abs(point.value) - outcome.resolution
    return margin > 0 and margin > point.rounding[0]


def _is_lost(extraction: Extraction, point: Point, outcome: Outcome) -> bool:
    """Whether a feasible point breaks the contract of the reductions, on which a bound rests."""
    if outcome.bound == -math.inf or extraction.chain is None:
        return False
    problem, limits = extraction.problem, extraction.problem.constraints
    y = finite(extraction.forward(point.x))
    inside = problem.complete(problem.project(y))
    is_inside = abs(inside - y) <= STRETCHED * VIOLATION * np.maximum(1, abs(y))
    if not (is_inside | problem.is_derived).all():
        return True
    # Most points pass without the allowances for rounding, which take longer to work out.
    excess = limits.violation((q := problem.quadratics(inside))[limits.rows]) / STRETCHED
    value = extraction.wrapper(float(problem.row_values(q).sum()))
    if (excess <= limits.weight).all() and value <= point.value + AGREEMENT * abs(point.value):
        return False
    least = problem.objective(inside) - MOST_NOISE * problem.error_bound(inside)
    holds = excess <= limits.weight + problem.rounding(inside)[limits.rows]
    return _is_below(point, extraction.wrapper(least), outcome) or not holds.all()


def _withdrawn(checked: Audit) -> Audit:
    outcome, points = checked.outcome, checked.points
    verdict = outcome.verdict
    if verdict in (*ENDED, Verdict.UNBOUNDED, Verdict.INFEASIBLE, Verdict.NOT_FOUND):
        verdict = Verdict.UNSETTLED if points else Verdict.NOT_FOUND
    values = [point.value for point in points]
    outcome = replace(outcome, verdict=verdict, values=values, bound=-math.inf, proved_by="")
    return replace(checked, outcome=outcome)


def salvaged(model: Model, checked: Audit, context: Context) -> Audit:
    """A withdrawn answer after a descent on the model as written, which no rewriting can spoil."""
    outcome, points = checked.outcome, checked.points
    is_withdrawn = checked.fault not in ("", NOISY) and outcome.verdict is Verdict.UNSETTLED
    if not is_withdrawn or outcome.bound > -math.inf or context.clock.expired:
        return checked
    found = descended(points[0], context) if context.settings.heuristics else ()
    ends = [end for end in found if not model.confirm(end)]
    points = [min([points[0], *ends], key=lambda end: end.value), *points[1:]]
    # Why the proofs stopped is a fact about a problem that the model did not confirm.
    outcome = replace(outcome, values=[point.value for point in points], stops=[], weak=[])
    return Audit(outcome, points, checked.fault)


def is_closed(point: Point, outcome: Outcome, settings: Settings) -> bool:
    """Whether the outcome's bound proves the point."""
    width = point.value - outcome.bound
    if width <= allowed_gap(point.value, 0.0, settings):
        return True
    if settings.abs_gap is not None or width == math.inf:
        return False
    return width <= allowed_gap(point.value, default_gap(point, outcome.resolution), settings)


def is_overstated(
    extraction: Extraction, point: Point, outcome: Outcome, settings: Settings
) -> bool:
    """Whether the point is proved only by the last digits of huge terms that cancel each other."""
    narrow = max(VANISHING, allowed_gap(point.value, 0.0, settings))
    is_wide = point.value - outcome.bound > narrow and is_closed(point, outcome, settings)
    return is_wide and len(extraction.problem.nearly_dependent) > 0


def _judged(model: Model, checked: Audit, context: Context) -> Audit:
    """The verdict on the best point, which is first polished if it falls short of the search's."""
    outcome, (point, *others), fault = checked.outcome, checked.points, checked.fault
    claim = outcome.verdict
    outcome = replace(outcome, bound=max(outcome.bound, rounded(model.graph, outcome.bound)))

    def verdict_at(point: Point) -> Verdict:
        if is_closed(point, outcome, context.settings):
            return Verdict.OPTIMAL
        if claim not in (Verdict.OPTIMAL, Verdict.LOCAL):
            return claim
        with context.clock.extended().running(), suppress(OutOfTime):
            check_deadline()
            return Verdict.LOCAL if is_stationary(point) else Verdict.UNSETTLED
        return stopped(context)

    verdict = verdict_at(point)
    polishes = zeroed, partial(descended, context=context), zeroed
    for polish in polishes if context.settings.heuristics else ():
        if verdict in (claim, Verdict.OPTIMAL) or verdict not in ENDED:
            break
        ends = [end for end in polish(point) if not model.confirm(end)]
        proved = [end for end in ends if is_closed(end, outcome, context.settings)]
        # A point that has converged may be higher by rounding, or by what it no longer violates.
        is_level = any(end.value <= point.value + LEVEL * abs(point.value) for end in ends)
        rivals = ends if verdict is Verdict.UNSETTLED and is_level else [point, *ends]
        if (best := min(proved or rivals, key=lambda end: end.value)) is not point:
            if _is_below(point := best, outcome.bound, outcome):
                return _withdrawn(Audit(outcome, [point, *others], BEYOND))
            verdict = verdict_at(point)
    if verdict is Verdict.UNSETTLED and context.clock.expired:
        verdict = stopped(context)
    fault = "" if verdict is Verdict.OPTIMAL else NOISY if claim is Verdict.OPTIMAL else fault
    values = [each.value for each in (point, *others)]
    outcome = replace(outcome, verdict=verdict, values=values, bound=min(outcome.bound, *values))
    return Audit(outcome, [point, *others], fault)


def with_bound(checked: Audit, relaxed: Extraction, proof: Outcome, settings: Settings) -> Audit:
    """The audit with the bound of a relaxation, unless the best point casts doubt on that."""
    outcome, proof = checked.outcome, _with_checked_bound(relaxed, proof)
    is_refuted = proof.bound == math.inf and checked.points
    if not outcome.bound < proof.bound or is_refuted or outcome.verdict is Verdict.UNBOUNDED:
        return checked
    outcome = replace(outcome, bound=proof.bound, proved_by=proof.proved_by)
    outcome.nodes += proof.nodes
    if proof.verdict is Verdict.INFEASIBLE:
        outcome.verdict = proof.verdict
    for point in checked.points[:1]:
        if _is_lost(relaxed, point, outcome) or _is_below(point, proof.bound, outcome):
            return checked
        outcome.bound = min(proof.bound, point.value)
        if checked.fault in ("", NOISY) and is_closed(point, outcome, settings):
            outcome.verdict = Verdict.OPTIMAL
    return replace(checked, outcome=outcome)
