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
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve.outcome import Outcome, Verdict, stopped

IPOPT_STEPS = 3000  # Ipopt's own default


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
    inner, best = scaled.problem, Incumbent(scaled.problem, scaled.origin)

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
