"""The deadline of a solve, and the work that it has done.

A search runs within ``Clock.running``, and what is costly looks at that clock by itself:

- A factorisation, a linear or conic solve and a new start raise ``OutOfTime`` and do nothing.
- An iteration, such as a local solve, returns its last iterate, which may be its start. So a point
  passes through a chain of descents to whoever keeps it.

Outside ``running`` nothing raises, so the verdict can be worked out after the deadline.
"""

from __future__ import annotations

import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from pyomo_cdt.runtime.budgets import GRACE


class OutOfTime(Exception):
    """The deadline has passed, or the user has asked to stop."""


@dataclass
class Clock:
    """``work`` adds up the estimates of ``costs``. Budgets are in work, so a seed repeats a run."""

    deadline: float = math.inf  # by ``time.monotonic``
    interrupt: threading.Event = field(default_factory=threading.Event)
    work: float = 0.0

    def __reduce__(self) -> tuple[object, ...]:
        """Another process gets the deadline by the calendar."""
        return _ending_at, (time.time() + self.remaining,)

    def branch(self, share: float = 1.0) -> Clock:
        """A clock with no work done, and a share of the time that is left."""
        end = self.deadline if share >= 1 else time.monotonic() + share * self.remaining
        return Clock(end, self.interrupt)

    def extended(self) -> Clock:
        """A clock that runs a grace period longer, for work that turns a search into an answer."""
        return Clock(self.deadline + GRACE, self.interrupt)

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

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make this the clock of all costly calls in this thread."""
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)


@dataclass
class WorkClock(Clock):
    """A clock that also expires after so much work."""

    most_work: float = math.inf

    def branch(self, share: float = 1.0) -> Clock:
        deadline = super().branch(share).deadline
        return WorkClock(deadline, self.interrupt, most_work=self.most_work - self.work)

    @property
    def remaining(self) -> float:
        return super().remaining if self.work < self.most_work else 0.0


_running: ContextVar[Clock | None] = ContextVar("running", default=None)
if sys.platform != "win32":  # a pool forks its workers during one solve, and they outlive it
    os.register_at_fork(after_in_child=lambda: _running.set(None))


def is_out_of_time() -> bool:
    return (clock := _running.get()) is not None and clock.expired


def has_time_for(seconds: float) -> bool:
    """Whether a call of this length would end within the grace period."""
    return (
        seconds <= GRACE or (clock := _running.get()) is None or seconds <= clock.remaining + GRACE
    )


def check_deadline() -> None:
    if is_out_of_time():
        raise OutOfTime


def _ending_at(end: float) -> Clock:
    return Clock(time.monotonic() + end - time.time())
