"""What a method needs of the solve around it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_cdt.runtime.clock import Clock, OutOfTime
from pyomo_cdt.runtime.log import Log
from pyomo_cdt.runtime.settings import Settings


@dataclass
class Context:
    settings: Settings
    clock: Clock
    rng: np.random.Generator
    log: Log
    executor: Executor | None = None

    @classmethod
    def start(
        cls,
        settings: Settings,
        write: Callable[[str], None] | None = None,
        executor: Executor | None = None,
    ) -> Context:
        limit = math.inf if settings.time_limit is None else settings.time_limit
        clock, rng = Clock(time.monotonic() + limit), np.random.default_rng(settings.seed)
        return cls(settings, clock, rng, Log(write), executor)

    def __reduce__(self) -> tuple[object, ...]:
        return Context, (self.settings, self.clock, self.rng, self.log)

    def __deepcopy__(self, _: object) -> Context:
        """A task on a thread keeps its context, so that an interruption reaches it."""
        return self

    def branch(self, share: float = 1.0, quiet: bool = False) -> Context:
        """A context with its own random numbers and work, and a share of the time that is left."""
        other = replace(self, clock=self.clock.branch(share), rng=self.rng.spawn(1)[0])
        return replace(other, log=Log(), executor=None) if quiet else other

    def floored(self, share: float) -> float:
        """A share of the time left, raised so that late steps are not all too short to finish."""
        limit, left = self.settings.time_limit, self.clock.remaining
        return max(share, share * limit / 2 / left) if limit and left else share

    @contextmanager
    def within(self, share: float) -> Iterator[Context]:
        """For a step that may take only this share of the time left. Its work counts here."""
        clock = self.clock.branch(self.floored(share))
        try:
            with clock.running(), suppress(OutOfTime):
                yield replace(self, clock=clock)
        finally:
            self.clock.work += clock.work
