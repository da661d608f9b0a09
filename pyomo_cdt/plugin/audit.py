"""The last check before a result leaves: the outcome against the model as it was written."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cdt.certify.tolerance import INVISIBLE
from pyomo_cdt.extraction.model import Extraction
from pyomo_cdt.extraction.reading import VIOLATION, limits_of, name_of, nearest_valid
from pyomo_cdt.plugin.evaluation import Evaluator
from pyomo_cdt.runtime.settings import Settings
from pyomo_cdt.solve.outcome import Outcome, Verdict

AGREEMENT = 1e-5  # relative; two evaluations of one objective differ by less
MOST_NOISE = 1e4  # how much a rewriting may magnify rounding, and rounding widen the default gap
HAIRS = [10.0**k for k in range(-15, -8) for _ in range(3)]  # relative moves, each tried at random
EXACTLY = 1e-12  # a start must be this feasible to refute anything, or it gains by the tolerance
NOISY = "rounding in the objective is wider than the gap"  # a fault of the model alone
CLAIMS = (Verdict.OPTIMAL, Verdict.LOCAL, Verdict.UNBOUNDED)  # verdicts that rest on a point


class Point:
    """Values for the model's variables, and what Pyomo makes of them."""

    def __init__(self, extraction: Extraction, values: ComponentMap) -> None:
        self._extraction, self.values = extraction, values
        self._evaluate = Evaluator(values)
        self._flaws: dict[float, str] = {}

    @cached_property
    def value(self) -> float:
        """The objective to be minimised; NaN where it is undefined."""
        goal = self._extraction.goal
        return 0.0 if goal is None else self._extraction.sense * self._evaluate(goal.expr)

    @cached_property
    def noise(self) -> float:
        goal = self._extraction.goal
        return 0.0 if goal is None else self._evaluate.rounding(goal.expr)

    def flaw(self, tolerance: float = VIOLATION) -> str:
        """Why the point is not feasible; empty if it is."""
        if tolerance not in self._flaws:
            self._flaws[tolerance] = self._first_flaw(tolerance)
        return self._flaws[tolerance]

    def _first_flaw(self, tolerance: float) -> str:
        for variable, value in self.values.items():
            is_inside = _excess(variable, value, tolerance) <= 0
            if not is_inside or (variable.is_integer() and abs(value - round(value)) > tolerance):
                return f"{name_of(variable)} is outside its domain"
        for constraint in self._extraction.constraints:
            body = constraint.body
            excess = _excess(constraint, self._evaluate(body), tolerance)
            if not (excess <= 0 or excess <= self._evaluate.rounding(body)):
                state = "violated" if excess > 0 else "undefined"
                return f"{name_of(constraint)} is {state}"
        return "" if math.isfinite(self.value) else "the objective is undefined"


def _excess(component: Any, value: float, tolerance: float) -> float:
    """How far a value is beyond the component's limits and their tolerance."""
    if not math.isfinite(value):
        return math.nan
    low, high = limits_of(component)
    limit = min(max(value, low), high)
    return abs(value - limit) - tolerance * max(1.0, abs(limit)) if low <= high else math.inf


def _defined(extraction: Extraction, values: ComponentMap) -> Point:
    """The point, or one a hair away if rounding has put it just outside a function's domain."""
    point, rng = Point(extraction, values), random.Random(0)
    for hair in HAIRS if point.flaw().endswith("undefined") else ():
        moved = ComponentMap(
            (v, nearest_valid(v, x + hair * rng.uniform(-1, 1) * max(1.0, abs(x))))
            for v, x in values.items()
        )
        if not (other := Point(extraction, moved)).flaw():
            return other
    return point


def feasible_start(extraction: Extraction) -> Point | None:
    """The model's own values, if they are complete and feasible."""
    variables = extraction.variables
    if not all(v.value is not None and math.isfinite(v.value) for v in variables):
        return None
    start = Point(extraction, ComponentMap((variable, variable.value) for variable in variables))
    return None if start.flaw(EXACTLY) else start


@dataclass(frozen=True)
class Audit:
    """An outcome with only what the model confirms. ``fault`` says what it did not."""

    outcome: Outcome
    points: list[Point]  # the best first
    fault: str = ""


def audit(
    extraction: Extraction, outcome: Outcome, rivals: list[Point], settings: Settings
) -> Audit:
    """``rivals`` are feasible points known from before, none of which may be better."""
    found = [_defined(extraction, extraction.values(x)) for x in outcome.points]
    flaws = [point.flaw() for point in found]
    points = [point for point, flaw in zip(found, flaws) if not flaw]
    fault = ""
    if found and flaws[0]:
        fault = f"{flaws[0]} at the point"
    elif outcome.verdict is Verdict.UNBOUNDED and extraction.is_relaxed:
        fault = "the ray is one of a relaxation"
    elif outcome.verdict is Verdict.UNBOUNDED and extraction.wrapper(-math.inf) > -math.inf:
        fault = "the function around the objective levels off along the ray"
    elif found and outcome.verdict is not Verdict.UNBOUNDED:
        fault = _disagreement(found[0], outcome, settings)
        fault = fault or NOISY * _is_gap_visible(extraction, found[0], outcome, settings)
    for rival in rivals if outcome.verdict is not Verdict.UNBOUNDED or fault else ():
        if not points or _is_below(rival, points[0].value, outcome):
            points.insert(0, rival)
            if _is_below(rival, outcome.bound, outcome):
                fault = fault or "a feasible point lies beyond the bound"
            elif outcome.verdict in (Verdict.LOCAL, Verdict.UNSETTLED, Verdict.NOT_FOUND):
                fault = fault or "the start is better than the point"
            outcome = replace(outcome, found_by="start")
        elif rival.value < points[0].value:
            points[0] = rival
    values, reported = [point.value for point in points], outcome.values
    outcome = replace(outcome, values=values, bound=min([outcome.bound, *values]))
    if fault == NOISY:
        verdict: Verdict = Verdict.LOCAL if outcome.verdict is Verdict.OPTIMAL else outcome.verdict
        bound = outcome.bound - max(points[0].noise, abs(values[0] - reported[0]))
        outcome = replace(outcome, verdict=verdict, bound=bound)
    elif fault:
        verdict = outcome.verdict
        if verdict in (*CLAIMS, Verdict.UNSETTLED, Verdict.INFEASIBLE, Verdict.NOT_FOUND):
            verdict = Verdict.UNSETTLED if points else Verdict.NOT_FOUND
        outcome = replace(outcome, verdict=verdict, bound=-math.inf, proved_by="")
    return Audit(outcome, points, fault)


def with_bound(checked: Audit, relaxed: Extraction, proof: Outcome, settings: Settings) -> Audit:
    """The audit with the bound of a relaxation, unless the best point casts doubt on that."""
    outcome = checked.outcome
    is_refuted = proof.bound == math.inf and checked.points
    if not outcome.bound < proof.bound or is_refuted or outcome.verdict is Verdict.UNBOUNDED:
        return checked
    outcome = replace(outcome, bound=proof.bound, proved_by=proof.proved_by)
    outcome.nodes += proof.nodes
    if proof.verdict is Verdict.INFEASIBLE:
        outcome.verdict = proof.verdict
    for point in checked.points[:1]:
        gap = outcome.allowed_gap(point.value, settings)
        image = relaxed.wrapper(relaxed.problem.objective(relaxed.vector(point.values)))
        if not max(image, proof.bound) <= point.value + gap:
            return checked
        outcome.bound = min(proof.bound, point.value)
        if point.value - proof.bound <= gap and not checked.fault:
            outcome.verdict = Verdict.OPTIMAL
    return replace(checked, outcome=outcome)


def _is_below(point: Point, level: float, outcome: Outcome) -> bool:
    """Whether the point's value is below a level by more than rounding explains."""
    margin = level - point.value - AGREEMENT * abs(point.value) - outcome.absolute_gap
    return margin > 0 and margin > point.noise


def _is_gap_visible(
    extraction: Extraction, point: Point, outcome: Outcome, settings: Settings
) -> bool:
    """Whether a default gap, which rewriting may inflate, rivals the objective within its box."""
    problem, gap = extraction.problem, abs(point.value - outcome.bound)
    is_default = settings.abs_gap is None and gap > settings.rel_gap * abs(point.value)
    is_boxed = (problem.is_bounded | problem.is_derived).all() and not problem.integer.any()
    if not (outcome.verdict is Verdict.OPTIMAL and is_default and is_boxed):
        return False
    shares = (1 + np.cos(1.0 + np.arange(problem.n))) / 2  # any point that favours no variable
    inside = problem.complete(problem.lower + shares * (problem.upper - problem.lower))
    other = Point(extraction, extraction.values(inside))
    return (
        gap > INVISIBLE * abs(other.value) and gap > point.noise and abs(other.value) > other.noise
    )


def _disagreement(point: Point, outcome: Outcome, settings: Settings) -> str:
    """What is wrong with the value and the gap that the outcome reports for its point."""
    value, reported = point.value, outcome.values[0]
    error = abs(value - reported) - AGREEMENT * abs(value) - outcome.absolute_gap
    if error > 0 and error > point.noise:
        if error <= MOST_NOISE * max(point.noise, outcome.absolute_gap):
            return NOISY
        return f"the objective is {value:.10g} in size at the point, and not {reported:.10g}"
    excess = abs(value - outcome.bound) - outcome.allowed_gap(value, settings)
    if outcome.verdict is Verdict.OPTIMAL and excess > 0:
        noise = min(point.noise, MOST_NOISE * outcome.absolute_gap)
        if excess > noise or abs(value) > outcome.absolute_gap + noise:
            return NOISY
    return ""
