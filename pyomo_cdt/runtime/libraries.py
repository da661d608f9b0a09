"""Settings that libraries keep for the whole process, while solves in threads end in any order."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_changes: list[tuple[int, str, int]] = []  # in force: by which thread, of which library, to what
_is_quiet = ContextVar("is_quiet", default=False)
_quiet_blocks: list[None] = []  # one for each that is open, in any thread

if sys.platform != "win32":  # a forked worker must not inherit the lock from a thread that holds it
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the libraries takes as long as a small solve, and new ones come with new modules."""
    return ThreadpoolController()


@contextmanager
def numerical_limits(threads: int | None) -> Iterator[None]:
    """Quiet floating point, and BLAS on one thread unless more were asked for.

    Most of our matrices are so small that a second thread slows them down.
    """
    with ExitStack() as stack, np.errstate(all="ignore"):
        for library in _thread_pools(len(sys.modules)).lib_controllers:
            stack.enter_context(_limited(library, threads or 1))
        yield


@contextmanager
def _limited(library: Any, threads: int) -> Iterator[None]:
    """A limit that another solve has set is left alone, since only that one knows what to restore.

    The last solve to end could not do it for all: some libraries have a limit for each thread, and
    threadpoolctl lets only one thread set that of the others.
    """
    own, change = threading.get_ident(), None
    with _lock:
        before = library.num_threads
        setters = {who for who, *what in _changes if what == [library.filepath, before]}
        if before != threads and setters <= {own}:
            library.set_num_threads(threads)
            if (after := library.num_threads) != before:
                _changes.append(change := (own, library.filepath, after))
    try:
        yield
    finally:
        if change is not None:
            with _lock:
                library.set_num_threads(before)
                _changes.remove(change)


class _MatchesIfQuiet(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return _is_quiet.get()


class _Silenced(Warning, metaclass=_MatchesIfQuiet):
    """The category of every warning in a thread that is within ``warnings_ignored``."""


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """In this thread alone. ``catch_warnings`` would swap the filters of all threads."""
    token = _is_quiet.set(True)
    with _lock:
        _quiet_blocks.append(None)
        warnings.simplefilter("ignore", _Silenced)
    try:
        yield
    finally:
        _is_quiet.reset(token)
        with _lock, suppress(ValueError):  # another thread may have reset the filters
            _quiet_blocks.pop()
            if not _quiet_blocks:
                warnings.filters.remove(("ignore", None, _Silenced, None, 0))  # type: ignore[attr-defined]
