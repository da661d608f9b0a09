"""Calls in a child process, for library code that cannot be interrupted where it runs.

The child is a fresh interpreter and no product of ``multiprocessing``, which would import the
user's script again and is barred in daemonic workers. Pickles pass over its standard streams.

A library that holds Python's lock keeps the child from noticing that its parent has died. So a
second, idle process waits for a pipe from the parent to close, and then kills the child.
"""

from __future__ import annotations

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from subprocess import DEVNULL, PIPE
from typing import Any

POLL = 0.05  # seconds between two questions whether to stop
GREETING = b"isolated child\n"  # whatever start-up scripts print comes before it
LONGEST_START = 20.0  # seconds until the greeting; an interpreter needs well under one

# The package is entered without running its __init__, which imports Pyomo.
_CHILD = f"""
import sys
sys.path[:] = sys.argv[1:]
from importlib import import_module, util
package = {__name__.partition(".")[0]!r}
sys.modules[package] = util.module_from_spec(util.find_spec(package))
import_module({__name__!r})._serve()
"""
_GUARD = "import os, sys; os.read(0, 1); os.kill(int(sys.argv[1]), 9)"
_silent: set[str] = set()  # executables that never greeted, so that only one call waits for them


class Stopped(Exception):
    """The caller asked to stop, and the child has been ended."""


class ChildFailed(Exception):
    """The call raised an error, or the child died."""


class NoChild(ChildFailed):
    """No child can be started here, as in an application with an embedded Python."""


@dataclass(frozen=True)
class Kept:
    """A result that stayed in the child. As an argument of a later call, it stands for that."""

    number: int


class Child:
    """Starts at its first call and serves further ones. Use it in ``with``, from one thread.

    ``should_stop`` is asked many times a second during a call. Functions must be importable by
    name. What was kept is lost when the child ends.
    """

    def __init__(self, should_stop: Callable[[], bool]) -> None:
        self._should_stop = should_stop
        self._processes: list[subprocess.Popen[bytes]] = []  # the child, then its guard
        self._courier: threading.Thread | None = None
        self._count = 0

    def __enter__(self) -> Child:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def call(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        listen: Callable[[Any], None] | None = None,
    ) -> Any:
        """``function(*arguments)``. With ``listen``, one more argument passes values to it."""
        return self._ask((function, arguments, listen is not None, None), listen)

    def keep(self, function: Callable[..., Any], *arguments: Any) -> Kept:
        """The same, with the result left in the child."""
        self._count += 1
        self._ask((function, arguments, False, Kept(self._count)), None)
        return Kept(self._count)

    def close(self) -> None:
        for process in reversed(self._processes):
            if sys.platform != "win32" and process.returncode is None:
                with suppress(OSError):  # what a wrapper script has started would hold the pipe
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
        if self._courier is not None:
            self._courier.join()
        for process in self._processes:
            for pipe in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):  # unsent bytes
                    pipe.close()
        self._processes, self._courier = [], None

    def _start(self) -> None:
        # Ctrl-C is for the parent alone, which decides what becomes of the child.
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NO_WINDOW}

        def start(output: int, *arguments: str) -> int:
            command = [sys.executable, *arguments]
            process = subprocess.Popen(command, stdin=PIPE, stdout=output, stderr=DEVNULL, **apart)
            self._processes.append(process)
            return process.pid

        try:
            if not sys.executable or getattr(sys, "frozen", False):
                raise OSError("this application has no separate interpreter")
            if sys.executable in _silent:
                raise OSError(f"{sys.executable} does not answer")
            child = start(PIPE, "-c", _CHILD, *map(str, sys.path))
            start(DEVNULL, "-I", "-S", "-c", _GUARD, str(child))
        except OSError as error:
            raise NoChild(f"no child process can be started: {error}") from None

    def _ask(self, request: tuple[Any, ...], listen: Callable[[Any], None] | None) -> Any:
        data, is_new = pickle.dumps(request), not self._processes
        replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        try:
            if is_new:
                self._start()
            courier = threading.Thread(
                target=_exchange, args=(self._processes[0], data, is_new, replies), daemon=True
            )
            courier.start()
            self._courier, kind = courier, "start" if is_new else "greeting"
            latest = time.monotonic() + LONGEST_START
            while kind in ("start", "greeting", "news"):
                if self._should_stop():
                    raise Stopped
                try:
                    kind, value = replies.get(timeout=POLL)
                except queue.Empty:
                    if kind == "start" and time.monotonic() > latest:
                        _silent.add(sys.executable)
                        raise NoChild(f"{sys.executable} does not answer") from None
                    continue
                if kind == "news" and listen is not None:
                    listen(value)
            if kind == "lost":
                raise value
            courier.join()
        except BaseException:
            self.close()
            raise
        if kind == "error":
            raise ChildFailed(value)
        return value


def _exchange(child: Any, data: bytes, is_new: bool, replies: queue.SimpleQueue[Any]) -> None:
    """One request and its replies. It runs in a thread, since Windows cannot poll a pipe."""
    try:
        if is_new and not any(line.endswith(GREETING) for line in child.stdout):
            replies.put(("lost", NoChild(f"{sys.executable} does not start as a child process")))
            return
        replies.put(("greeting", None))
        pickle.dump(data, child.stdin)
        child.stdin.flush()
        kind = "news"
        while kind == "news":
            kind, value = pickle.load(child.stdout)
            replies.put((kind, value))
    except Exception as error:
        message = f"the child process died, perhaps for want of memory ({error!r})"
        replies.put(("lost", ChildFailed(message)))


def _serve() -> None:
    """The child's life. What libraries print goes nowhere."""
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    output.write(GREETING)
    output.flush()
    kept: dict[Kept, Any] = {}

    def send(kind: str, value: Any) -> None:
        output.write(pickle.dumps((kind, value)))
        output.flush()

    while True:
        data = pickle.load(sys.stdin.buffer)
        try:
            function, given, tells, name = pickle.loads(data)
            arguments = [kept[each] if isinstance(each, Kept) else each for each in given]
            if tells:
                arguments.append(lambda value: send("news", value))
            result = function(*arguments)
            if name is not None:
                kept[name], result = result, None
            send("result", result)
        except BaseException as error:  # a panic in Rust is no Exception
            send("error", f"{type(error).__name__}: {error}")
