"""Hand tasks to the user's executor, and survive its failures."""

import copy
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from concurrent.futures import TimeoutError as StillRunning
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from pyomo_cdt.runtime.budgets import GRACE
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits

T = TypeVar("T")

POLL = 0.2  # seconds between looks at the clock while waiting
QUEUED = 2  # tasks in flight for each worker, so that none waits for its next


def count(executor: Any) -> int:
    """Executors have no public size. Where the private ones fail, guess one worker a core."""
    if executor is None:
        return 1
    with suppress(Exception):  # the standard library's pools
        return max(1, int(executor._max_workers))
    with suppress(Exception):  # Dask's, whose cluster may not have grown yet
        if threads := sum(executor._client.nthreads().values()):
            return int(threads)
    return max(2, os.cpu_count() or 1)


def each(task: Callable[..., T], arguments: Iterable[Any], context: Context) -> Iterator[T]:
    """``task(*one)`` in order, on the executor if there is one. Lost work is redone here."""
    if context.executor is None:
        yield from (task(*one) for one in arguments)
        return
    waiting, flying, room = iter(arguments), deque[Any](), QUEUED * count(context.executor)
    try:
        while True:
            for one in islice(waiting, room - len(flying)):
                flying.append((_submit(context.executor, context.settings.threads, task, one), one))
            if not flying:
                return
            future, one = flying.popleft()
            try:
                result = _wait(future, context)
            except OutOfTime:
                raise
            except (Exception, CancelledError) as error:
                context.log.line("workers", f"a task was lost ({type(error).__name__}); redoing it")
                result = task(*one)
            yield result
    finally:
        for future, _ in flying:
            future.cancel()


def _submit(executor: Any, *task: Any) -> Future[Any]:
    try:
        return executor.submit(_on_worker, os.getpid(), *task)
    except Exception as error:  # a broken pool takes no more work
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _wait(future: Future[T], context: Context) -> T:
    while True:
        late = context.clock.expired
        try:
            return future.result(timeout=GRACE if late else POLL)
        except StillRunning:
            if future.done():
                return future.result()
            if late:
                raise OutOfTime from None
            context.log.progress("workers", "waiting for a task")


def _on_worker(home: int, threads: int | None, task: Callable[..., T], one: tuple[Any, ...]) -> T:
    if os.getpid() == home:  # a thread: it must not share caches, and BLAS is limited already
        with np.errstate(all="ignore"):
            return task(*copy.deepcopy(one))
    with numerical_limits(threads):
        return task(*one)
