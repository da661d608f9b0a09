"""The lines that a solve writes while it works."""

import time
from collections.abc import Callable

HEARTBEAT = 5.0  # seconds of silence after which long work says that it is still going


class Log:
    def __init__(self, write: Callable[[str], None] | None = None) -> None:
        self._write = write
        self._started = self._last_line = time.monotonic()

    def __reduce__(self) -> tuple[object, ...]:
        """Another process is silent."""
        return Log, ()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def line(self, phase: str, text: str) -> None:
        if self._write is not None:
            self._last_line = time.monotonic()
            self._write(f"{self.elapsed:8.2f} s  {phase:<13}{text}")

    def progress(self, phase: str, text: str, pause: float = HEARTBEAT) -> None:
        """Write only if nothing has been written for a while."""
        if time.monotonic() - self._last_line >= pause:
            self.line(phase, text)
