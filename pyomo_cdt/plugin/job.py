"""One solve from start to end: extract, solve, log."""

from __future__ import annotations

import io
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Any

from pyomo.common.timing import HierarchicalTimer

from pyomo_cdt import driver
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.errors import ModelError, OptionError
from pyomo_cdt.extraction.model import Extraction
from pyomo_cdt.methods.dual_sdp import installed_solver
from pyomo_cdt.methods.nlp_solvers import solver_name
from pyomo_cdt.plugin import report
from pyomo_cdt.plugin.options import Config, settings_of
from pyomo_cdt.proof.tolerance import default_gap
from pyomo_cdt.proof.verdict import Outcome, Verdict, stopped
from pyomo_cdt.run import GRACE, OutOfTime, Run, numerical_context
from pyomo_cdt.version import __version__


@dataclass(frozen=True)
class Job:
    extraction: Extraction | None  # None if time ran out before it was done
    outcome: Outcome
    message: str
    log: str
    started: datetime
    extraction_time: float
    wall_time: float
    timer: HierarchicalTimer


@contextmanager
def _catching_interrupts(run: Run) -> Iterator[None]:
    """Make Ctrl-C end the run like a time limit, even inside Ipopt. A second one raises."""

    def handle(*_: Any) -> None:
        if run.interrupt.is_set():
            raise KeyboardInterrupt
        run.interrupt.set()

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
    model: Any, config: Config, before_solving: Callable[[Extraction], None] = lambda _: None
) -> Job:
    settings = settings_of(config)
    settings = replace(settings, sdp_solver=installed_solver(settings.sdp_solver))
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
        run = Run(settings, write, config.executor)
        stack.enter_context(numerical_context(settings.threads))
        stack.enter_context(_catching_interrupts(run))
        with _timed(timer, "extraction"):
            extraction = _extracted(model, run)
        extraction_time = run.elapsed
        if extraction is not None:
            before_solving(extraction)
            for line in report.recognised(extraction):
                write(line)
        with _timed(timer, "solve"):
            outcome = _solved(extraction, run)
        if extraction is not None and not _holds_as_written(extraction, outcome, run):
            run.log("extraction", "multiplying out cost too many digits; keeping the factors")
            extraction = _extracted(model, run, multiply_out=False)
            outcome = _solved(extraction, run)
        message = report.conclusion(extraction, outcome, settings)
        if outcome.ambiguity:
            write(f"Warning: the best minimum is not unique: {outcome.ambiguity}.")
        write(message)
    return Job(
        extraction, outcome, message, log.getvalue(), started, extraction_time, run.elapsed, timer
    )


def _solved(extraction: Extraction | None, run: Run) -> Outcome:
    if extraction is None:
        return Outcome(stopped(run))
    return driver.solve(extraction.problem, extraction.start(), extraction.sense, run)


def _holds_as_written(extraction: Extraction, outcome: Outcome, run: Run) -> bool:
    """Whether an answer to a multiplied-out model is also one to the model itself."""
    if not (extraction.assembly.multiplied_out and outcome.points):
        return True
    if outcome.verdict is Verdict.UNBOUNDED:
        return True
    values = extraction.values(outcome.points[0])
    value, feasible = extraction.as_written(values)
    scaled = scale(extraction.unreduced.problem)
    own_gap = scaled.unit * default_gap(
        scaled.problem, scaled.inward(extraction.unreduced_point(values))
    )
    allowed = max(run.settings.rel_gap * abs(value), run.settings.abs_gap or 0.0, own_gap)
    closed = outcome.verdict is not Verdict.OPTIMAL or value - outcome.bound <= 1.01 * allowed
    return feasible and closed and abs(value - outcome.values[0]) <= max(own_gap, allowed / 100)


def _extracted(model: Any, run: Run, multiply_out: bool = True) -> Extraction | None:
    def checkpoint() -> None:
        run.progress("extraction", "reading the model")
        if run.interrupt.is_set() or time.monotonic() > run.deadline + GRACE:
            raise OutOfTime

    try:
        extraction = Extraction(model, checkpoint, multiply_out)
    except OutOfTime:
        return None
    if extraction.assembly.obstacles and not run.settings.fallback:
        raise ModelError(
            f"Cannot prove anything about {report.obstacles(extraction)}, which is outside the "
            "canonical form. Reformulate it, or pass fallback=True for a local solve."
        )
    return extraction
