"""The one way to call library code that may run for long without a look at the clock."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo_cdt.numerics.isolated import Child, ChildFailed, NoChild, Stopped
from pyomo_cdt.runtime.clock import OutOfTime, check_deadline
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits


class Interruptible:
    """Long calls run in a child process; short ones here, and so do all if no child can start.

    Use it in ``with``. A call raises ``OutOfTime`` if its child had to be ended, and
    ``ChildFailed`` if it failed there. That call is not repeated here, where it might take the
    user's process with it.
    """

    def __init__(self, phase: str, is_long: bool) -> None:
        self._phase, self._is_long, self._child = phase, is_long, Child(self._should_stop)

    def __enter__(self) -> Interruptible:
        return self

    def __exit__(self, *_: object) -> None:
        self._child.close()

    def call(
        self,
        context: Context,
        function: Callable[..., Any],
        *arguments: Any,
        listen: Callable[[Any], None] | None = None,
        keep: bool = False,
    ) -> Any:
        """``function(*arguments)``. With ``listen``, one more argument passes iterates to it.

        With ``keep``, the result is only of use as an argument of later calls.
        """
        check_deadline()
        self._context, self._has_iterates = context, listen is not None
        if self._is_long:
            task: tuple[Any, ...] = _limited, context.settings.threads, function, *arguments
            try:
                return self._child.keep(*task) if keep else self._child.call(*task, listen=listen)
            except Stopped:
                raise OutOfTime from None
            except NoChild as reason:
                context.log.line(self._phase, f"{reason}; going on in this process")
                self._is_long = False
            except ChildFailed as failure:
                context.log.line(self._phase, f"given up: {failure}")
                raise
        return function(*arguments) if listen is None else function(*arguments, listen)

    def _should_stop(self) -> bool:
        """A call that has not been passing on its iterates gets a moment to hand in the last."""
        clock = self._context.clock
        if self._has_iterates:
            return clock.expired
        self._context.log.progress(self._phase, "a child process is working")
        return clock.is_overdue


def _limited(threads: int | None, function: Callable[..., Any], *arguments: Any) -> Any:
    with numerical_limits(threads):
        return function(*arguments)
