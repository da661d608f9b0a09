"""The method ``local``, whose one descent ``auto`` makes too, so that it is never behind."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.methods.incumbent import Incumbent
from pyomo_cdt.methods.local import Local
from pyomo_cdt.methods.nlp_solvers import Barrier
from pyomo_cdt.methods.starts import filled, is_defined, nudged
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve import points
from pyomo_cdt.solve.outcome import Outcome, Verdict, stopped
from pyomo_cdt.solve.part import Part

IPOPT_STEPS = 3000  # Ipopt's own default
LAST_SHARE = 0.9  # of the time left, for a run that comes last; its point must still be taken in


def local_end(problem: Problem, start: Array, context: Context) -> Array:
    """The run is in the model's own units, so that it takes the path that Ipopt alone would."""
    x, context = filled(problem, start), replace(context, rng=np.random.default_rng(0))
    with suppress(OutOfTime):
        x = x if is_defined(problem, x) else nudged(problem, x, context)
        x = Local(problem).refine(x, context, IPOPT_STEPS, Barrier.COLD) if problem.n else x
    return x


def one_descent(problem: Problem, start: Array, context: Context, wrapper: Wrapper) -> Outcome:
    """One run on the whole problem. It makes no bound, so proves nothing."""
    scaled = scale(problem, start=start)
    inner, best = scaled.problem, Incumbent(scaled.problem, scaled.origin, scaled.inward(start))

    def offer(y: Array, method: str, is_rough: bool = False) -> None:
        y = inner.complete(inner.project(y))
        if (value := best.worth(y)) < np.inf:
            best.consider(y, value, method, is_rough, 0.0, 0.0 if best.x is None else best.leeway)

    offer(scaled.inward(filled(problem, start)), "start", is_rough=True)
    offer(scaled.inward(local_end(problem, start, context)), "local solve")
    limit = stopped(context) if context.clock.expired else None
    if best.x is None:
        return Outcome(limit or Verdict.NOT_FOUND)
    value = best.value * scaled.unit
    return Outcome(
        limit or (Verdict.UNSETTLED if best.diverges else Verdict.LOCAL),
        [problem.project(scaled.outward(best.x))],
        [wrapper(value)],
        found_by=best.found_by,
        starts=1,
        starts_at_best=1,
        resolution=wrapper.outer_gap(value, best.resolution.gap * scaled.unit),
    )


class LocalRun:
    """The run of ``local`` within ``auto``, for parts with these variables. It is made only once.

    On a large problem it may take longer than all the rest, so it is not ``brief`` and comes last.
    """

    def __init__(
        self,
        problem: Problem,
        start: Array,
        context: Context,
        columns: list[Array],
        parts: list[Part],
    ) -> None:
        self._problem, self._start, self._context = problem, start, context
        self._columns, self._parts = columns, parts
        self.is_brief = (~problem.is_derived).sum() <= budgets.MANY_DESCENTS
        # The method ``local`` refuses integers, and only ``auto`` is to find points by any means.
        self._is_due = context.settings.method == "auto" and context.settings.heuristics
        self._is_due &= not (problem.integer & (problem.lower < problem.upper)).any()

    def may_matter(self, part: Part) -> bool:
        """Whether, when all else is done, the run could still change this part's answer.

        On a large network or pose graph Ipopt takes minutes, to end far above the family's start.
        So it is left out if the family has descended from the user's start, or there is none.
        """
        if self.is_brief:
            return part.has_start and part.has_twin
        is_owed = part.has_start and not self._context.settings.is_guide
        is_needless = part.family.knows_starts or (part.is_guided and not is_owed)
        return not (part.gap.is_closed or is_needless)

    def offer(self) -> None:
        """Give every part the run's point, which it takes if that is no worse than its own."""
        context, parts = self._context, self._parts
        if not self._is_due or context.clock.expired:
            return
        self._is_due, x = False, self._start
        with context.within(budgets.RESTART_SHARE if self.is_brief else LAST_SHARE) as own:
            x = local_end(self._problem, self._start, own)
        for columns, part in zip(self._columns, parts):
            if len(parts) > 1:  # its share of the time has ended
                part.context = context.branch(quiet=True)
            with context.clock.running(), suppress(OutOfTime):
                points.from_local_run(part, part.scaled.inward(x[columns]))
        if len(parts) == 1:
            context.log.line("local solve", parts[0].status())
