"""The deadline of a solve, and the work that it has done."""

from __future__ import annotations

import math
import threading
import time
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


def _ending_at(end: float) -> Clock:
    return Clock(time.monotonic() + end - time.time())
