"""What fixing integers implies for the other variables, and rounding that heeds it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.outer import FEASIBILITY
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.graph.intervals import node_ranges
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.intervals import Span
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

NO_ROOM = 1e-9  # in scaled units; propagation leaves less than this of a range that is one point
FURTHEST = 10.0  # scaled units from its bound, for a released variable; a big M says no more


class Rounding:
    """It propagates only outside the canonical form. Within it, that is left to the tree."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        has_rows = bool(problem.integer.any() and len(problem.constraints.rows))
        self._propagates = has_rows and not problem.is_canonical

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(replace(self._problem, terms=()), Lattice.of_integers(self._problem))

    def holding(self, x: Array) -> Span:
        """The problem's bounds, with the integers fixed as they are in x."""
        problem = self._problem
        lower, upper = (np.where(problem.integer, x, end) for end in (problem.lower, problem.upper))
        return lower, upper

    def implied(self, box: Span, context: Context) -> Span | None:
        """The bounds that the constraints leave of a box; None if they leave nothing."""
        if not self._propagates:
            return box
        context.clock.work += costs.node(self._propagator.entries)
        found = self._propagator(*box)
        left = found.lower, found.upper
        return None if found.is_empty or self._misses_a_row(left) else left

    def _misses_a_row(self, box: Span) -> bool:
        """By intervals on the model as written, which know the ranges of its functions."""
        if (graph := self._problem.graph) is None:
            return False
        lower, upper = (end[~self._problem.is_derived] for end in box)
        low, high = (
            end[graph.rows] for end in node_ranges(replace(graph, lower=lower, upper=upper))
        )
        return bool(((low > graph.high + FEASIBILITY) | (high < graph.low - FEASIBILITY)).any())

    def switched_off(self, box: Span, context: Context) -> Span:
        """The box, with each variable fixed that it forces to a bound, as ``v <= 20 * on`` may.

        An interior-point method has no room there, and a cost like ``v**0.6`` has no slope.
        """
        if not self._propagates or (left := self.implied(box, context)) is None:
            return box
        (lower, upper), is_own = box, ~self._problem.is_derived
        upper = np.where(is_own & (left[1] - lower <= NO_ROOM), lower, upper)
        return np.where(is_own & (upper - left[0] <= NO_ROOM), upper, lower), upper

    def switched_on(self, x: Array, before: Span, after: Span) -> Array:
        """x, with the variables that had no room ``before`` in the middle of what they have now.

        At zero size and zero flow, a unit that has just been switched on is at a local minimum.
        """
        (lower, upper), problem = after, self._problem
        is_released = (before[1] - before[0] <= NO_ROOM) & ~problem.integer
        middle = (np.maximum(lower, x - 2 * FURTHEST) + np.minimum(upper, x + 2 * FURTHEST)) / 2
        return np.where(is_released, middle.clip(lower, upper), x)

    def rounded(self, x: Array, order: Array, box: Span, context: Context) -> Array:
        """x with these integers whole, each in turn at the nearest value that the others allow.

        From a dead end on, or once time is up, they are rounded without regard to the constraints.
        """
        x, pending, left = x.copy(), [order], self.implied(box, context)
        while pending and left is not None and not context.clock.expired:
            group, (lower, upper) = pending.pop(), left
            x[group] = x[group].clip(lower[group], upper[group])
            whole = np.round(x[group])
            if (left := self._fixed(group, whole, (lower, upper), context)) is not None:
                x[group] = whole
            elif len(group) > 1:  # halving finds the few that matter without trying each
                left, pending = (lower, upper), pending + np.array_split(group, 2)[::-1]
            else:
                is_up = ((x[group] > whole) | (whole == lower[group])) & (whole < upper[group])
                x[group] = (whole + np.where(is_up, 1, -1)).clip(lower[group], upper[group])
                left = self._fixed(group, x[group], (lower, upper), context)
        x[order] = np.round(x[order])
        return x

    def _fixed(self, group: Array, values: Array, box: Span, context: Context) -> Span | None:
        lower, upper = box[0].copy(), box[1].copy()
        lower[group] = upper[group] = values
        return self.implied((lower, upper), context)
