"""What a method needs of the solve around it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from pyomo_cdt.runtime.clock import Clock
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
