"""Local solves: Newton's method where there are only bounds, Ipopt for everything else.

Ipopt runs on the model as written, wherever the canonical form needs derived variables.

When time is up they return the point that they have reached, which may be their start.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.reformulations import Shortened, Smoothed
from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.graph.program import GraphProgram
from pyomo_cdt.graph.stages import ABS
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.nlp_solvers import solve_nlp
from pyomo_cdt.methods.stationarity import sharpen
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.runtime.budgets import LOCAL_STEPS, NLP_STEPS
from pyomo_cdt.runtime.clock import OutOfTime, check_deadline
from pyomo_cdt.runtime.context import Context

Bounds = tuple[Array, Array]  # lower and upper

FEW_ENTRIES, MOST_FILL = 20_000, 3  # of derivatives: a dense matrix is cheap; and for each node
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
    def _as_written(self) -> GraphProgram | None:
        """The graph, in place of derived variables. Those stay for kinks, and to keep it sparse."""
        graph = self.problem.graph if self.problem.is_derived.any() else None
        if graph is None or (graph.nodes.kind == ABS).any():
            return None
        try:
            program = GraphProgram(graph)
        except TooDense:
            return None
        entries = len(program.hessian_pattern[0]) + len(program.jacobian_pattern[0])
        return program if entries <= FEW_ENTRIES + MOST_FILL * graph.size else None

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
        problem, program = self.problem, self._as_written or self._nlp[0]
        target = self.smoothed.problem if self._as_written else self._nlp[1].problem
        own = np.flatnonzero(~problem.is_derived) if self._as_written else np.arange(target.n)
        whole, lower, upper = self._prepared(x, target, box)
        if (lower == upper)[: problem.n][~problem.is_derived].all():
            return whole[: problem.n]

        def point(y: Array) -> Array:
            whole[own] = y
            return problem.complete(whole[: problem.n].copy())

        start, lower, upper = whole[own], lower[own], upper[own]
        end = solve_nlp(program, start, lower, upper, context, steps, warm)
        end = end if np.isfinite(end).all() else start
        if target.has_only_bounds:
            held = replace(target, lower=lower, upper=upper)
            return self.newton.minimise(held, end, context)[: problem.n]
        sharp = rough = point(end)
        with context.clock.running(), suppress(OutOfTime):
            check_deadline()
            sharp = point(sharpen(program, end, lower, upper))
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
