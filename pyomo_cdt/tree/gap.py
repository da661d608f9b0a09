"""The incumbent and the best bound of one problem: whether they meet, and whether they clash."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.tolerance import applicable
from pyomo_cdt.methods.incumbent import LEEWAY, SAME_VALUE, Incumbent, Pool
from pyomo_cdt.methods.resolution import resolution
from pyomo_cdt.numerics.arrays import Array, largest

DEGENERATE = 10.0  # where a constraint is flat, a violation can gain this many times its root
AIM = 0.98  # a part aims at this share of its gap, so that adding up the parts cannot reopen it
REFINEMENT_SHARE = 0.01  # refining a rough point may lose at most this share of the allowed gap


@dataclass
class Tolerance:
    """The gap that one part may leave. ``offset`` is the rest of the objective, in its units."""

    relative: float
    absolute: float | None
    origin: Array | float = 0.0  # of the model's own coordinates, in which the data were rounded
    offset: float = 0.0
    share: float = 1.0


@dataclass
class Witness:
    """A feasible point. A bound above its ceiling, on a set that holds it, is a contradiction."""

    problem: Problem
    x: Array
    value: float
    origin: Array | float

    @cached_property
    def ceiling(self) -> float:
        """The value, with what the point can have gained by its tolerances and by rounding."""
        problem, limits, x, value = self.problem, self.problem.constraints, self.x, self.value
        rows = limits.violation(problem.quadratics(x)[limits.rows])
        violation = largest((rows + problem.rounding(x)[limits.rows]) * (rows > 0))
        gained = LEEWAY * abs(value) + DEGENERATE * np.sqrt(violation) * (1 + abs(value))
        gained += problem.error_bound(x) + resolution(problem, x, self.origin).tie
        return float(value + gained)

    def refutes(self, bound: float) -> bool:
        return bound > self.value and bound > self.ceiling  # the first test spares the second


class Gap:
    def __init__(
        self,
        problem: Problem,
        tolerance: Tolerance,
        pool: Pool | None = None,
        start: Array | float = 0.0,
    ) -> None:
        self.problem, self.tolerance, self.pool = problem, tolerance, pool or Pool(problem, 1)
        self.incumbent = Incumbent(problem, tolerance.origin, start)
        self.bound, self.proved_by, self.is_unbounded = NO_BOUND, "", False
        self.witnesses: dict[str, Witness] = {}  # the incumbent, and an optimum when debugging
        self.contradictions: dict[str, str] = {}  # a step whose bounds are void: why
        self._bounds: dict[str, CheckedBound] = {}  # the best of each step

    def offer(
        self,
        x: Array,
        method: str,
        is_minimum: bool = False,
        is_rough: bool = False,
        wins_ties: bool = False,
    ) -> float:
        """Consider a point; return its value, which is infinite if it is not feasible."""
        incumbent, x = self.incumbent, self.problem.complete(self.problem.project(x))
        if (value := incumbent.worth(x)) == np.inf:
            return value
        # Of two equally good points the earlier stays. An open gap may need the last digits.
        tie = incumbent.tie if self.is_closed else SAME_VALUE * abs(value)
        if wins_ties:
            tie = -min(incumbent.tie, self.bound.value - self.target) if self.is_closed else -tie
        leeway = min(incumbent.leeway, REFINEMENT_SHARE * (incumbent.value - self.target))
        if incumbent.consider(x, value, method, is_rough, tie, leeway):
            self.witness("incumbent", x)
        if is_minimum:
            self.pool.add(value, x)
        return value

    def raise_bound(self, bound: CheckedBound, step: str) -> None:
        """Take a bound that was checked for the whole of this problem, and refuse any other."""
        if not isinstance(bound, CheckedBound):
            raise TypeError(f"Step '{step}' offers a bound that was not checked.")
        is_higher = bound.on(self.problem) > self._bounds.get(step, NO_BOUND).value
        if is_higher and step not in self.contradictions:
            self._bounds[step] = bound
            self._review()

    def witness(self, name: str, x: Array) -> None:
        """Hold all bounds against a feasible point."""
        value = self.problem.objective(x)
        self.witnesses[name] = Witness(self.problem, x, value, self.tolerance.origin)
        self._review()

    def contradict(self, step: str, reason: str) -> None:
        """Void every bound of a step, those that it has given and those still to come."""
        self.contradictions.setdefault(step, reason)
        self._review()

    def _review(self) -> None:
        self.bound, self.proved_by = NO_BOUND, ""
        for step, bound in self._bounds.items():
            if any(witness.refutes(bound.value) for witness in self.witnesses.values()):
                self.contradictions.setdefault(step, "its bound lies beyond a feasible value")
            if bound > self.bound and step not in self.contradictions:
                self.bound, self.proved_by = bound, step

    @property
    def twins(self) -> list[Array]:
        """The other known minima that are as good as the incumbent."""
        best = self.incumbent
        others = [] if best.x is None else self.pool.apart_from(best.value, best.x)
        return [y for value, y in others if value <= best.value + best.tie]

    @property
    def width(self) -> float:
        return self.incumbent.value - self.bound.value

    @property
    def absolute(self) -> float:
        """The absolute gap that is allowed."""
        given = self.tolerance.absolute
        return self.incumbent.resolution.gap if given is None else given * self.tolerance.share

    @property
    def target(self) -> float:
        """The bound that would close the gap; infinite while there is no point."""
        value, tolerance = self.incumbent.value, self.tolerance
        if value == np.inf:
            return value
        total, absolute = value + tolerance.offset, self.absolute
        absolute = applicable(absolute, total) if tolerance.absolute is None else absolute
        return value - AIM * max(tolerance.relative * tolerance.share * abs(total), absolute)

    @property
    def cutoff(self) -> float:
        """Points worse than this may be discarded; those around the incumbent are not."""
        return self.incumbent.value + self.incumbent.leeway

    @property
    def is_closed(self) -> bool:
        return self.bound.value >= self.target or self.is_unbounded

    @property
    def strict_allowance(self) -> float:
        """The gap that closes, without what a large constant adds to the relative one."""
        value = self.incumbent.value
        return min(max(self.tolerance.relative * abs(value), self.absolute), value - self.target)

    @property
    def is_settled(self) -> bool:
        """Closed, and not merely because a large constant widens the relative gap."""
        return self.is_unbounded or (self.is_closed and not self.width > self.strict_allowance)
