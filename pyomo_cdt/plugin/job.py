"""One solve from start to end: extract, solve, log."""

from __future__ import annotations

import io
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.timing import HierarchicalTimer

from pyomo_cdt.errors import ModelError, OptionError
from pyomo_cdt.extraction.model import Extraction
from pyomo_cdt.methods.dual_sdp import installed_solver
from pyomo_cdt.methods.nlp_solvers import solver_name
from pyomo_cdt.plugin import report
from pyomo_cdt.plugin.audit import NOISY, Audit, audit, feasible_start, with_bound
from pyomo_cdt.plugin.options import Config, settings_of
from pyomo_cdt.plugin.outliers import outliers
from pyomo_cdt.plugin.words import some_variables
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits
from pyomo_cdt.solve.driver import Driver
from pyomo_cdt.solve.outcome import Outcome, Verdict, stopped
from pyomo_cdt.version import __version__

LOGGER = logging.getLogger("pyomo_cdt")
RELAXED_SHARE = 0.9  # of the time, for a problem whose point may be refused and need replacing


@dataclass(frozen=True)
class Job:
    model: Model | None  # None if time ran out before it was read
    extraction: Extraction | None  # the same
    outcome: Outcome
    solutions: list[ComponentMap]  # the audited values, the best first
    warnings: list[str]  # about checks that failed
    message: str
    log: str
    started: datetime
    extraction_time: float
    wall_time: float
    timer: HierarchicalTimer


@contextmanager
def _catching_interrupts(context: Context) -> Iterator[None]:
    """Make Ctrl-C end the run like a time limit, even inside Ipopt. A second one raises."""

    def handle(*_: Any) -> None:
        if context.clock.interrupt.is_set():
            raise KeyboardInterrupt
        context.clock.interrupt.set()

    in_main = threading.current_thread() is threading.main_thread()
    ours = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _timed(timer: HierarchicalTimer, phase: str) -> Iterator[None]:
    timer.start(phase)
    try:
        yield
    finally:
        timer.stop(phase)


def run_job(
    block: Any,
    config: Config,
    before_solving: Callable[[Model], None] = lambda _: None,
    heuristics: bool = True,
    optimum: ComponentMap | None = None,
) -> Job:
    """To expose a faulty proof, turn the heuristics off and give an optimum to check against."""
    settings = settings_of(config)
    settings = replace(
        settings, heuristics=heuristics, sdp_solver=installed_solver(settings.sdp_solver)
    )
    started, log = datetime.now(timezone.utc), io.StringIO()
    streams, timer = [log, *config.tee], config.timer or HierarchicalTimer()

    def write(line: str) -> None:
        for stream in streams:
            stream.write(line + "\n")
            stream.flush()

    with ExitStack() as stack:
        if config.logfile is not None:
            try:
                streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))
            except OSError as error:
                raise OptionError(f"Option logfile cannot be written: {error}.") from None
        write(f"cdt {__version__}, method {settings.method}, refinement by {solver_name()}")
        context = Context.start(settings, write, config.executor)
        stack.enter_context(numerical_limits(settings.threads))
        stack.enter_context(_catching_interrupts(context))
        with _timed(timer, "extraction"):
            if (model := _read(block, context)) is not None:
                before_solving(model)
            extraction = None if model is None else _extracted(block, context)
        extraction_time = context.log.elapsed
        for line in [] if extraction is None else report.recognised(extraction):
            write(line)
        with _timed(timer, "solve"):
            extraction, checked = _audited(block, model, extraction, context, optimum)
        outcome = checked.outcome
        solutions = [model.labelled(point.x) for point in checked.points] if model else []
        warnings = [f"{step} is void: {why}" for step, why in outcome.contradictions.items()]
        warnings += [f"the verdict is withdrawn: {checked.fault}"] * (
            checked.fault not in ("", NOISY)
        )
        for warning in warnings:
            LOGGER.warning("A check of solver 'cdt' failed, and %s.", warning)
            write(f"Warning: a check failed, and {warning}.")
        message = report.conclusion(model, extraction, outcome, settings)
        if ambiguity := report.ambiguity(extraction, outcome):
            write(f"Warning: the best minimum is not unique: {ambiguity}.")
        write("\n".join([*outliers(extraction, solutions), message]))
    times = started, extraction_time, context.log.elapsed, timer
    return Job(model, extraction, outcome, solutions, warnings, message, log.getvalue(), *times)


def _audited(
    block: Any,
    model: Model | None,
    extraction: Extraction | None,
    context: Context,
    optimum: ComponentMap | None,
) -> tuple[Extraction | None, Audit]:
    """Solve, and if the model as written does not confirm the answer, again without reductions."""
    rivals = [start] if model and (start := feasible_start(model)) else []
    if model is None or extraction is None:
        values, found_by = [start.value for start in rivals], "start" * len(rivals)
        return None, Audit(Outcome(stopped(context), [], values, found_by=found_by), rivals)
    sooner = replace(context, clock=context.clock.branch(RELAXED_SHARE))
    reduced = _solved(extraction, sooner if extraction.is_relaxed else context, optimum)
    first = audit(model, extraction, reduced, rivals, context)
    if not first.fault:
        return extraction, _bounded(
            block, model, first, context
        ) if extraction.can_loosen else first
    context.log.line("audit", f"{first.fault}; solving again without reductions")
    is_barred = extraction.angles is not None and not context.settings.fallback
    plain = None if context.clock.expired or is_barred else _extracted(block, context, reduce=False)
    last = first
    if plain is not None:
        outcome = _solved(plain, context, optimum)
        outcome.contradictions.update(first.outcome.contradictions)
        last = audit(model, plain, outcome, first.points[:1], context)
    if extraction.angles is not None:
        last = with_bound(model, last, extraction, reduced, context.settings)
    return plain or extraction, last


def _bounded(block: Any, model: Model, local: Audit, context: Context) -> Audit:
    """A local answer with the bound from letting sines and cosines go free of their angles."""
    settings = context.settings
    is_open = local.outcome.verdict in (Verdict.LOCAL, Verdict.UNSETTLED, Verdict.NOT_FOUND)
    if not (is_open and settings.prove and settings.method == "auto"):
        return local
    context.log.line("relaxation", "sines and cosines go free of their angles, for a bound")
    loose = _extracted(block, context, loose=True)
    if loose is None:
        return local
    # Its points are of no use, and it is too loose to repay a tree.
    root = replace(settings, heuristics=False, node_limit=1 if settings.node_limit != 0 else 0)
    start = loose.vector(model.labelled(local.points[0].x)) if local.points else loose.start()
    brief = replace(context.branch(quiet=True), settings=root)
    proof = Driver(loose.problem, start, loose.sense, brief, None, loose.wrapper).solve()
    return with_bound(model, local, loose, proof, settings)


def _solved(extraction: Extraction, context: Context, optimum: ComponentMap | None) -> Outcome:
    known = None if optimum is None else extraction.vector(optimum)
    problem, start = extraction.problem, extraction.start()
    return Driver(problem, start, extraction.sense, context, known, extraction.wrapper).solve()


def _read(block: Any, context: Context) -> Model | None:
    """Reading gets a second grace period, since without it not even the start can be returned."""

    def checkpoint() -> None:
        context.log.progress("extraction", "reading the model")
        if context.clock.extended().is_overdue:
            raise OutOfTime

    try:
        return Model(block, checkpoint)
    except OutOfTime:
        return None


def _extracted(model: Any, context: Context, reduce: bool = True, **how: bool) -> Extraction | None:
    def checkpoint() -> None:
        context.log.progress("extraction", "reading the model")
        if context.clock.is_overdue:
            raise OutOfTime

    try:
        extraction = Extraction(model, checkpoint, reduce, unwrap=True, **how)
    except OutOfTime:
        return None
    if extraction.assembly.obstacles and not context.settings.fallback:
        raise ModelError(
            f"Cannot solve {report.obstacles(extraction)}, which is outside the canonical form. "
            "Reformulate it, or pass fallback=True for a solve that may be only local."
        )
    problem = extraction.problem
    whole = (problem.integer & (problem.lower < problem.upper)).nonzero()[0].tolist()
    if whole and context.settings.method == "local":
        raise ModelError(
            "method='local' cannot solve for integer variables "
            f"({some_variables(extraction, whole)}). Fix or relax them, or use method='auto'."
        )
    return extraction
