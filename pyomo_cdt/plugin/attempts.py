"""Solve a model through one chain of reductions, and through others where that falls short."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cdt.errors import ModelError
from pyomo_cdt.families.listed import has_structure
from pyomo_cdt.graph.point import Point
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.plugin import report
from pyomo_cdt.plugin.audit import Audit, audit, feasible_start, salvaged, with_bound
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reductions.listed import DISPENSABLE, REDUCTIONS, RELAXING, SAFEST
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve.driver import Driver
from pyomo_cdt.solve.outcome import Outcome, Verdict, stopped
from pyomo_cdt.tree.boxes import MOST_UNKNOWNS

RELAXED_SHARE = 0.9  # of the time, for a problem whose point may be refused and need replacing
GUIDE_SHARE = 0.7  # of the time, for a relaxation whose answer the model then only refines
OPEN = (Verdict.LOCAL, Verdict.UNSETTLED, Verdict.NOT_FOUND)  # with a gap, and time to narrow it


class Relaxed(NamedTuple):
    extraction: Extraction
    outcome: Outcome


def first_extraction(model: Model, context: Context) -> Extraction | None:
    """None if time runs out. Raises ``ModelError`` if the options rule the problem out."""
    if (extraction := _extracted(model, REDUCTIONS, context)) is None:
        return None
    if extraction.obstacles and not context.settings.fallback:
        raise ModelError(
            f"Cannot solve {report.obstacles(extraction)}, which is outside the canonical form. "
            "Reformulate it, or pass fallback=True for a solve that may be only local."
        )
    problem = extraction.problem
    whole = np.flatnonzero(problem.integer & (problem.lower < problem.upper)).tolist()
    if whole and context.settings.method == "local":
        raise ModelError(
            "method='local' cannot solve for integer variables "
            f"({extraction.some_variables(whole)}). Fix or relax them, or use method='auto'."
        )
    return extraction


def audited(
    model: Model | None,
    extraction: Extraction | None,
    context: Context,
    optimum: ComponentMap | None,
) -> tuple[Extraction | None, Audit]:
    """Solve, and if the model as written does not confirm the answer, again with fewer rewrites."""
    rivals = [start] if model and (start := feasible_start(model)) else []
    if model is None or extraction is None:
        rivals = [start for start in rivals if model and not model.confirm(start)]
        values, found_by = [start.value for start in rivals], "start" * len(rivals)
        return None, Audit(Outcome(stopped(context), [], values, found_by=found_by), rivals)
    known = None if optimum is None else model.vector(optimum)
    used, checked = _confirmed(extraction, rivals, context, known)
    return used, salvaged(model, _with_floor(used, checked, context), context)


def _with_floor(extraction: Extraction, checked: Audit, context: Context) -> Audit:
    """An open gap with the bound from intervals on the model as written, if that is higher."""
    is_open = checked.outcome.verdict is not Verdict.OPTIMAL and bool(checked.points)
    if not (is_open and context.settings.prove and context.settings.method != "local"):
        return checked
    floor = Outcome(Verdict.LOCAL, bound=extraction.floor, proved_by="interval arithmetic")
    return with_bound(checked, extraction, floor, context.settings)


def _confirmed(
    extraction: Extraction, rivals: list[Point], context: Context, known: Array | None
) -> tuple[Extraction, Audit]:
    """After a fault it does without the dispensable reductions, and then with only the safest."""
    model, chain = extraction.model, extraction.chain
    guide = _guide(extraction, context)
    sooner = replace(context, clock=context.clock.branch(RELAXED_SHARE))
    own = context if extraction.is_exact else sooner
    reduced = _solved(extraction, model.start(), own, known, guide)
    used, last = extraction, (first := audit(extraction, reduced, rivals, context))
    if guide is not None and not first.fault:
        return extraction, with_bound(first, *guide, context.settings)
    if not first.fault:
        return extraction, _with_relaxation(extraction, first, context)
    has_spare = chain is not None and any(type(step) in DISPENSABLE for step in chain.steps)
    kinds = [kind for kind in REDUCTIONS if kind not in DISPENSABLE] if has_spare else SAFEST
    how = "with fewer" if has_spare else "without"
    context.log.line("audit", f"{first.fault}; solving again {how} reductions")
    plain = None if context.clock.expired else _extracted(model, kinds, context)
    if plain is not None and (context.settings.fallback or not plain.obstacles):
        if has_spare:
            used, last = _confirmed(plain, first.points[:1], context, known)
        else:
            outcome = _solved(plain, model.start(), context, known)
            used, last = plain, audit(plain, outcome, first.points[:1], context)
        last.outcome.contradictions.update(first.outcome.contradictions)
    if not extraction.is_exact:  # a point of a relaxation may fail, while its bound holds
        last = with_bound(last, extraction, reduced, context.settings)
    return used, last


def _loosened(extraction: Extraction, context: Context) -> Extraction | None:
    """The relaxation in which sines and cosines go free of their angles, if it has any."""
    has_angles = any(link.function in ("sin", "cos") for link in extraction.problem.links)
    is_wanted = has_angles and context.settings.method == "auto"
    return _extracted(extraction.model, RELAXING, context) if is_wanted else None


def _guide(extraction: Extraction, context: Context) -> Relaxed | None:
    """The relaxation of the angles, solved before the model, if a family brings it a start."""
    is_large = (~extraction.problem.is_derived).sum() > MOST_UNKNOWNS
    loose = _loosened(extraction, context) if is_large and context.settings.heuristics else None
    if loose is None or not has_structure(loose.problem):
        return None
    context.log.line("relaxation", "sines and cosines go free of their angles, for a start")
    own = context.branch(GUIDE_SHARE, quiet=True)
    own.settings = replace(own.settings, node_limit=0, solutions=1, is_guide=True)
    return Relaxed(loose, _solved(loose, extraction.model.start(), own))


def _with_relaxation(extraction: Extraction, local: Audit, context: Context) -> Audit:
    """A local answer with the bound from the relaxation of the angles."""
    settings = context.settings
    wants_bound = local.outcome.verdict in OPEN and settings.prove
    if not wants_bound or (loose := _loosened(extraction, context)) is None or loose.obstacles:
        return local
    context.log.line("relaxation", "sines and cosines go free of their angles, for a bound")
    # Its points are of no use, and it is too loose to repay a tree.
    root = replace(settings, heuristics=False, node_limit=1 if settings.node_limit != 0 else 0)
    start = local.points[0].x if local.points else extraction.model.start()
    proof = _solved(loose, start, replace(context.branch(quiet=True), settings=root))
    return with_bound(local, loose, proof, settings)


def _solved(
    extraction: Extraction,
    start: Array,
    context: Context,
    optimum: Array | None = None,
    guide: Relaxed | None = None,
) -> Outcome:
    problem, sense = extraction.problem, extraction.model.sense
    known = None if optimum is None else problem.complete(extraction.forward(optimum))
    start, guess = extraction.forward(start), None
    if guide is not None and guide.outcome.points:
        guess = extraction.forward(guide.extraction.backward(guide.outcome.points[0]))
    return Driver(problem, start, sense, context, known, extraction.wrapper, guess).solve()


def _extracted(
    model: Model, reductions: Sequence[type[Reduction]], context: Context
) -> Extraction | None:
    def checkpoint() -> None:
        context.log.progress("extraction", "reading the model")
        if context.clock.is_overdue:
            raise OutOfTime

    try:
        return Extraction(model, reductions, checkpoint)
    except OutOfTime:
        return None
