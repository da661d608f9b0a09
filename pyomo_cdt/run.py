"""One solve's clock, random numbers, log and workers."""

from __future__ import annotations

import copy
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from concurrent.futures import TimeoutError as StillRunning
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from pyomo_cdt.settings import Settings

T = TypeVar("T")

HEARTBEAT = 5.0  # seconds of silence after which long work says that it is still going
GRACE = 1.0  # seconds that a worker gets, after the deadline, to hand in what it has


class OutOfTime(Exception):
    """The deadline has passed, or the user has asked to stop."""


class Run:
    """``work`` is an estimate in seconds that methods add up from sizes and step counts.

    Effort is budgeted in it and not by the clock, so that a seed repeats a run exactly.
    """

    def __init__(
        self,
        settings: Settings,
        write: Callable[[str], None] | None = None,
        executor: Executor | None = None,
    ) -> None:
        self.settings, self.executor, self._write = settings, executor, write
        self.started = time.monotonic()
        limit = settings.time_limit
        self.deadline = math.inf if limit is None else self.started + limit
        self.interrupt = threading.Event()
        self.rng = np.random.default_rng(settings.seed)
        self.work = 0.0
        self._workers = 1 if executor is None else _count_workers(executor)
        self._last_line = [time.monotonic()]  # shared with the runs that branch off

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the deadline by the calendar, and neither log nor executor."""
        end = time.time() + self.remaining
        return {"settings": self.settings, "rng": self.rng, "end": end}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Run.__init__(self, state["settings"])
        self.rng, self.deadline = state["rng"], time.monotonic() + state["end"] - time.time()

    def __deepcopy__(self, _: Any) -> Run:
        """A task on a thread keeps its run, so that an interruption reaches it."""
        return self

    def branch(self, share: float = 1.0, quiet: bool = False) -> Run:
        """A run with its own random numbers and work, and a share of the time that is left."""
        other = Run.__new__(Run)
        other.__dict__.update(self.__dict__)
        other.rng, other.work = self.rng.spawn(1)[0], 0.0
        if share < 1:
            other.deadline = time.monotonic() + share * self.remaining
        if quiet:
            other._write = other.executor = None
        return other

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupt.is_set() else max(0.0, self.deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return not self.remaining

    @property
    def is_overdue(self) -> bool:
        """Whether even work that is about to finish must be given up."""
        return self.interrupt.is_set() or time.monotonic() > self.deadline + GRACE

    def check(self) -> None:
        if self.expired:
            raise OutOfTime

    def log(self, phase: str, text: str) -> None:
        if self._write is not None:
            self._last_line[0] = time.monotonic()
            self._write(f"{self.elapsed:8.2f} s  {phase:<13}{text}")

    def progress(self, phase: str, text: str, pause: float = HEARTBEAT) -> None:
        """Log only if nothing has been logged for a while."""
        if time.monotonic() - self._last_line[0] >= pause:
            self.log(phase, text)

    @property
    def workers(self) -> int:
        """How many tasks to keep in flight."""
        return 1 if self.executor is None else self._workers

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """``task(*each)`` in order, on the executor if there is one. Lost work is redone here."""
        if self.executor is None:
            yield from (task(*each) for each in arguments)
            return
        waiting, flying = iter(arguments), deque[Any]()
        try:
            while True:
                for each in islice(waiting, 2 * self.workers - len(flying)):
                    flying.append((self._submit(task, each), each))
                if not flying:
                    return
                future, each = flying.popleft()
                try:
                    result = self._wait(future)
                except OutOfTime:
                    raise
                except (Exception, CancelledError) as error:
                    self.log("workers", f"a task was lost ({type(error).__name__}); redoing it")
                    result = task(*each)
                yield result
        finally:
            for future, _ in flying:
                future.cancel()

    def _submit(self, task: Callable[..., T], each: tuple[Any, ...]) -> Future[T]:
        assert self.executor is not None
        try:
            return self.executor.submit(_on_worker, self.settings.threads, os.getpid(), task, each)
        except Exception as error:  # a broken pool takes no more work
            failed: Future[T] = Future()
            failed.set_exception(error)
            return failed

    def _wait(self, future: Future[T]) -> T:
        while True:
            late = self.expired
            try:
                return future.result(timeout=GRACE if late else 0.2)
            except StillRunning:
                if future.done():
                    return future.result()
                if late:
                    raise OutOfTime from None
                self.progress("workers", "waiting for a task")


def _count_workers(executor: Any) -> int:
    """Executors have no public size. Where the private ones fail, guess one worker a core."""
    with suppress(Exception):  # the standard library's pools
        return max(1, int(executor._max_workers))
    with suppress(Exception):  # Dask's, whose cluster may not have grown yet
        if threads := sum(executor._client.nthreads().values()):
            return int(threads)
    return max(2, os.cpu_count() or 1)


@contextmanager
def numerical_context(threads: int | None) -> Iterator[None]:
    """Quiet floating point, and BLAS on one thread unless more were asked for.

    Most of our matrices are so small that a second thread slows them down.
    """
    with ThreadpoolController().limit(limits=threads or 1), np.errstate(all="ignore"):
        yield


def _on_worker(threads: int | None, home: int, task: Callable[..., T], each: tuple[Any, ...]) -> T:
    if os.getpid() == home:  # a thread: it must not share caches, and BLAS is limited already
        with np.errstate(all="ignore"):
            return task(*copy.deepcopy(each))
    with numerical_context(threads):
        return task(*each)
