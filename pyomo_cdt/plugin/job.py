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

from pyomo_cdt.errors import OptionError
from pyomo_cdt.methods.dual_sdp import installed_solver
from pyomo_cdt.methods.nlp_solvers import solver_name
from pyomo_cdt.plugin import report
from pyomo_cdt.plugin.ambiguity import NOT_UNIQUE, ambiguities
from pyomo_cdt.plugin.attempts import audited, first_extraction
from pyomo_cdt.plugin.audit import NOISY
from pyomo_cdt.plugin.conflict import Conflict, find_conflict
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.plugin.options import Config, settings_of
from pyomo_cdt.plugin.outliers import outliers
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits
from pyomo_cdt.solve.outcome import Outcome, Verdict
from pyomo_cdt.version import __version__

LOGGER = logging.getLogger("pyomo_cdt")


@dataclass(frozen=True)
class Job:
    model: Model | None  # None if time ran out before it was read
    extraction: Extraction | None  # the same
    outcome: Outcome
    solutions: list[ComponentMap]  # the audited values, the best first
    warnings: list[str]  # about checks that failed
    conflict: tuple[str, ...]  # what cannot all hold, in an infeasible model
    ambiguity: str  # what else fits as well as the answer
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
            extraction = None if model is None else first_extraction(model, context)
        extraction_time = context.log.elapsed
        for line in [] if extraction is None else report.recognised(extraction):
            write(line)
        with _timed(timer, "solve"):
            extraction, checked = audited(model, extraction, context, optimum)
            outcome, conflict = checked.outcome, Conflict()
            if extraction is not None and outcome.verdict is Verdict.INFEASIBLE:
                conflict = find_conflict(extraction, outcome, context)
        solutions = [model.labelled(point.x) for point in checked.points] if model else []
        warnings = [f"{step} is void: {why}" for step, why in outcome.contradictions.items()]
        warnings += [f"the verdict is withdrawn: {checked.fault}"] * (
            checked.fault not in ("", NOISY)
        )
        for warning in warnings:
            LOGGER.warning("A check of solver 'cdt' failed, and %s.", warning)
            write(f"Warning: a check failed, and {warning}.")
        if outcome.verdict is Verdict.INFEASIBLE:
            message = report.infeasibility(outcome, *conflict)
        else:
            message = report.conclusion(model, extraction, outcome, settings)
        alternatives = ambiguities(extraction, outcome, checked.points, context)
        for alternative in alternatives:
            write(f"Warning: {alternative}.")
        write("\n".join([*outliers(extraction, checked.points), message]))
    times = started, extraction_time, context.log.elapsed, timer
    ambiguity = "; ".join(alternatives).removeprefix(NOT_UNIQUE)
    texts = warnings, conflict.names, ambiguity, message, log.getvalue()
    return Job(model, extraction, outcome, solutions, *texts, *times)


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
