"""How the allowed gap and the time are divided among the parts of a problem."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.runtime import budgets, workers
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings
from pyomo_cdt.solve import strategy
from pyomo_cdt.solve.part import Part

MANY = 12  # parts; more than this get no lines of their own in the log
SHARED = 0.5  # only this share of the gap goes to the parts, since better points may yet narrow it


@dataclass(frozen=True)
class GapShares:
    """The settings' gaps are those of the model's objective, which is the wrapped sum of parts."""

    settings: Settings
    wrapper: Wrapper

    def divide(self, parts: list[Part], constant: float) -> None:
        """Divide the gap that the whole may leave among the parts."""
        values = np.array([part.gap.incumbent.value * part.scaled.unit for part in parts])
        self.unwrap(parts, values.sum() + constant)
        if len(parts) == 1:
            parts[0].gap.tolerance.offset = constant / parts[0].scaled.unit
        elif np.isfinite(values).all():
            weights = np.abs(values) + (np.abs(values).mean() or 1.0)
            for part, value, weight in zip(parts, values, weights):
                part.gap.tolerance.offset = (values.sum() + constant - value) / part.scaled.unit
                part.gap.tolerance.share = SHARED * weight / weights.sum()

    def unwrap(self, parts: list[Part], value: float) -> None:
        """Give the parts the relative gap that, at this value, meets the model's own gaps."""
        wrapper, settings = self.wrapper, self.settings
        if wrapper.layers and any(part.has_descended for part in parts):
            allowed = max(settings.rel_gap * abs(wrapper(value)), settings.abs_gap or 0.0)
            if 0 < allowed < np.inf:
                share = wrapper.inner_share(value, allowed)
                for part in parts:
                    part.gap.tolerance.relative = share


def follow_each(phase: str, parts: list[Part], context: Context, time_share: float = 1.0) -> None:
    """Follow a phase on every part that needs it, each with its share of the time.

    A part that has been to a worker is replaced in the list by what comes back.
    """
    if len(parts) == 1:
        strategy.follow(phase, parts[0])
    if len(parts) == 1 or any(part.gap.bound.value == np.inf for part in parts):
        return
    waiting = [k for k, part in enumerate(parts) if not strategy.is_done(phase, part)]
    waiting.sort(key=lambda k: parts[k].problem.n)
    sizes = np.array([parts[k].problem.n for k in waiting])
    shares = workers.count(context.executor) * time_share * sizes / np.cumsum(sizes[::-1])[::-1]
    is_quiet = len(parts) > MANY or context.executor is not None

    def task(k: int, share: float) -> tuple[str, Part]:
        parts[k].context = context.branch(max(share, budgets.LEAST_TIME_SHARE), is_quiet)
        return phase, parts[k]

    tasks = takewhile(lambda _: not context.clock.expired, map(task, waiting, shares))
    for done, part in enumerate(workers.each(strategy.follow, tasks, context)):
        parts[waiting[done]] = part
        context.log.progress("parts", f"{phase}: {done + 1} of {len(waiting)} done")
