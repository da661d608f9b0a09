"""What a method needs of the solve around it."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from threadpoolctl import ThreadpoolController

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


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the libraries takes as long as a small solve, and new ones come with new modules."""
    return ThreadpoolController()


@contextmanager
def numerical_limits(threads: int | None) -> Iterator[None]:
    """Quiet floating point, and BLAS on one thread unless more were asked for.

    Most of our matrices are so small that a second thread slows them down.
    """
    with _thread_pools(len(sys.modules)).limit(limits=threads or 1), np.errstate(all="ignore"):
        yield
