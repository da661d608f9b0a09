"""Local solves: Newton's method where there are only bounds, Ipopt for everything else.

When time is up they return the point that they have reached, which may be their start.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.reformulations import Shortened, Smoothed
from pyomo_cdt.methods import reduced
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.nlp_solvers import solve_nlp
from pyomo_cdt.methods.stationarity import sharpen
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.runtime.budgets import LOCAL_STEPS, NLP_STEPS
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context

Bounds = tuple[Array, Array]  # lower and upper

NO_WORSE = 1e-9  # relative; an interior point gains about this much by its slight violations


class Local:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.smoothed = Smoothed(problem)

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.smoothed.problem)

    @cached_property
    def _nlp(self) -> tuple[Nlp, Shortened]:
        short = Shortened(self.smoothed.problem)
        return Nlp(short.problem), short

    @cached_property
    def _reduced(self) -> reduced.ReducedNlp | None:
        smooth = self.smoothed.problem
        return reduced.ReducedNlp(smooth) if reduced.suits(smooth) else None

    def __call__(self, x: Array, context: Context, steps: int = LOCAL_STEPS) -> Array:
        """A nearby local minimum, with integers held at their rounded values."""
        smooth = self.smoothed.problem
        if context.clock.expired:
            return x
        if not smooth.has_only_bounds:
            return self.refine(x, context, steps)
        x, lower, upper = self._prepared(x, smooth)
        if not (lower == upper).all():
            held = replace(smooth, lower=lower, upper=upper)
            x = self.newton.minimise(held, x, context, steps=steps)
        return x[: self.problem.n]

    def refine(
        self,
        x: Array,
        context: Context,
        steps: int = NLP_STEPS,
        warm: bool = True,
        box: Bounds | None = None,
    ) -> Array:
        """The same by Ipopt or SciPy. Within a ``box``, integers may be fractional."""
        if context.clock.expired:
            return x
        nlp, short = self._nlp
        start, lower, upper = self._prepared(x, short.problem, box)
        if (lower == upper)[: self.problem.n][~self.problem.is_derived].all():
            return start[: self.problem.n]
        if self._reduced is None:
            end = solve_nlp(nlp, start, lower, upper, context, steps, warm)
        else:
            own = self._reduced.variables
            end = solve_nlp(self._reduced, start[own], lower[own], upper[own], context, steps, warm)
            end = short.extend(self._reduced.point(end))
        if not np.isfinite(end).all():
            end = start
        if context.clock.expired:
            return end[: self.problem.n]
        if short.problem.has_only_bounds:
            held = replace(short.problem, lower=lower, upper=upper)
            return self.newton.minimise(held, end, context)[: self.problem.n]
        sharp = rough = self.problem.complete(end[: self.problem.n])
        with context.clock.running(), suppress(OutOfTime):
            sharp = self.problem.complete(sharpen(nlp, end, lower, upper)[: self.problem.n])
        relaxed = replace(self.problem, integer=self.problem.integer & (box is None))
        value = relaxed.objective(rough)
        no_worse = relaxed.objective(sharp) <= value + NO_WORSE * (1 + abs(value))
        if relaxed.is_feasible(sharp) and (no_worse or not relaxed.is_feasible(rough)):
            return sharp
        return rough

    def _prepared(
        self, x: Array, target: Problem, box: Bounds | None = None
    ) -> tuple[Array, Array, Array]:
        """The point and bounds in the variables of a reformulation."""
        problem, lower, upper = self.problem, target.lower.copy(), target.upper.copy()
        if box is None:
            x = problem.project(x)
            whole = problem.integer
            box = np.where(whole, x, problem.lower), np.where(whole, x, problem.upper)
        lower[: problem.n], upper[: problem.n] = box
        x = self.smoothed.extend(finite(problem.complete(x.clip(*box))))
        return self._nlp[1].extend(x) if target.n > len(x) else x, lower, upper
