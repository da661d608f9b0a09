"""Local solves: Newton's method where there are only bounds, Ipopt for everything else.

Ipopt runs on the model as written, wherever the canonical form needs derived variables.

When time is up they return the point that they have reached, which may be their start.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.reformulations import Shortened, Smoothed
from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.graph.editing import with_epigraphs
from pyomo_cdt.graph.program import GraphProgram
from pyomo_cdt.graph.stages import ABS
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.nlp_solvers import NEARLY_FEASIBLE, Barrier, solve_nlp
from pyomo_cdt.methods.overdetermined import least_violation, violations
from pyomo_cdt.methods.rounding import Rounding
from pyomo_cdt.methods.stationarity import sharpen
from pyomo_cdt.numerics.arrays import Array, finite, largest
from pyomo_cdt.numerics.program import SmoothProgram
from pyomo_cdt.runtime.budgets import LOCAL_STEPS, NEWTON_STEPS, NLP_STEPS
from pyomo_cdt.runtime.clock import OutOfTime, check_deadline, is_out_of_time
from pyomo_cdt.runtime.context import Context

Bounds = tuple[Array, Array]  # lower and upper

FEW_ENTRIES, MOST_FILL = 20_000, 3  # of derivatives: a dense matrix is cheap; and for each node
NO_WORSE = 1e-9  # relative; an interior point gains about this much by its slight violations


class _Refinement(NamedTuple):
    """Its first variables are those of the problem in ``own``."""

    nlp: SmoothProgram
    own: Array
    start: Callable[[Array], Array]  # from a completed point of the problem
    lower: Array
    upper: Array


class Local:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.smoothed, self.rounding = Smoothed(problem), Rounding(problem)
        self.is_by_ipopt = not self.smoothed.problem.has_only_bounds  # whether its descents are
        self.unfinished: Array | None = None  # its last end, if that is known to be no minimum yet

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.smoothed.problem)

    @cached_property
    def _as_written(self) -> _Refinement | None:
        """The graph, in place of derived variables. Those stay for inner kinks, or sparsity."""
        problem = self.problem
        if not problem.is_derived.any() or (written := problem.graph) is None:
            return None
        (graph, kinks), own = with_epigraphs(written), np.flatnonzero(~problem.is_derived)
        try:
            program = GraphProgram(graph)
        except TooDense:
            return None
        entries = len(program.hessian_pattern[0]) + len(program.jacobian_pattern[0])
        if (graph.nodes.kind == ABS).any() or entries > FEW_ENTRIES + MOST_FILL * graph.size:
            return None

        def start(x: Array) -> Array:
            return np.append(x[own], finite(written.values(x[own])[kinks]))

        return _Refinement(program, own, start, graph.lower, graph.upper)

    @cached_property
    def _canonical(self) -> _Refinement:
        short, own = Shortened(self.smoothed.problem), np.arange(self.problem.n)

        def start(x: Array) -> Array:
            return short.extend(self.smoothed.extend(x))

        return _Refinement(Nlp(short.problem), own, start, short.problem.lower, short.problem.upper)

    def __call__(self, x: Array, context: Context, steps: int = LOCAL_STEPS) -> Array:
        """A nearby local minimum, with integers held at their rounded values."""
        smooth = self.smoothed.problem
        if context.clock.expired:
            return x
        if not smooth.has_only_bounds:
            return self.refine(x, context, steps)
        x, box = self._placed(x, None, context)
        return self._by_newton(x, box, context, steps)

    def from_afar(self, x: Array, context: Context, steps: int = LOCAL_STEPS) -> Array:
        """The same from a random point, which Ipopt is free to leave behind."""
        if not self.is_by_ipopt:
            return self(x, context, steps)
        return self.refine(x, context, steps, Barrier.RANDOM)

    def holding(self, x: Array, is_held: Array, context: Context) -> Array:
        """A brief local solve in which some variables keep their values."""
        box = np.where(is_held, x, self.problem.lower), np.where(is_held, x, self.problem.upper)
        return self.refine(x, context, LOCAL_STEPS, box=box)

    def _by_newton(self, x: Array, box: Bounds, context: Context, steps: int) -> Array:
        smooth, n = self.smoothed.problem, self.problem.n
        if (box[0] == box[1]).all():
            return x
        lower, upper = np.append(box[0], smooth.lower[n:]), np.append(box[1], smooth.upper[n:])
        held = replace(smooth, lower=lower, upper=upper)
        return self.newton.minimise(held, self.smoothed.extend(x), context, steps=steps)[:n]

    def refine(
        self,
        x: Array,
        context: Context,
        steps: int = NLP_STEPS,
        barrier: Barrier = Barrier.WARM,
        box: Bounds | None = None,
    ) -> Array:
        """The same by Ipopt or SciPy. Within a ``box``, integers may be fractional."""
        if context.clock.expired:
            return x
        program, own, starting, *bounds = self._as_written or self._canonical
        problem, (x, ends) = self.problem, self._placed(x, box, context)
        if (ends[0] == ends[1])[~problem.is_derived].all():
            return x

        def point(y: Array) -> Array:
            moved = x.copy()
            moved[own] = y[: len(own)]
            return problem.complete(moved)

        lower, upper = (np.append(end[own], each[len(own) :]) for end, each in zip(ends, bounds))
        end = solve_nlp(program, start := starting(x), lower, upper, context, steps, barrier)
        end = end if np.isfinite(end).all() else start
        if self.smoothed.problem.has_only_bounds:
            return self._by_newton(point(end), ends, context, NEWTON_STEPS)
        sharp = rough = point(end)
        with context.clock.running(), suppress(OutOfTime):
            check_deadline()
            sharp = point(sharpen(program, end, lower, upper))
        relaxed = replace(self.problem, integer=self.problem.integer & (box is None))
        value = relaxed.objective(rough)
        no_worse = relaxed.objective(sharp) <= value + NO_WORSE * (1 + abs(value))
        if relaxed.is_feasible(sharp) and (no_worse or not relaxed.is_feasible(rough)):
            return sharp
        is_near = box is None and largest(violations(program, end)) < NEARLY_FEASIBLE
        if is_near and not problem.is_feasible(rough):
            # In large units, Ipopt's last move into the bounds is enough to break a constraint.
            return point(
                least_violation(program, end, lower, upper, lambda _: not is_out_of_time())
            )
        return rough

    def _placed(self, x: Array, box: Bounds | None, context: Context) -> tuple[Array, Bounds]:
        """The completed point within the box, which by default holds the integers."""
        problem = self.problem
        if box is None:
            box = self.rounding.holding(x := problem.project(x))
        box = self.rounding.switched_off(box, context)
        return finite(problem.complete(x.clip(*box))), box
