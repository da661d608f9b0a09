"""The best points and the best checked bound of one problem, and whether they meet."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.proof.tolerance import Tolerance, applicable, default_gap

DISTINCT = 1e-3  # scaled distance from which two minima are different
ESCAPED = 1e9  # a scaled point this far out is a hint of unboundedness, not a solution
LEEWAY = 1e-6  # relative; what the tolerance on constraints can be worth in the objective
POOL = 8  # minima that are kept beyond those asked for
DEGENERATE = 10.0  # times the root of a violation is what it can gain where a constraint is flat


class Witness(NamedTuple):
    """A feasible point. A bound above its ceiling, on a set that holds it, is a contradiction."""

    x: Array
    ceiling: float


class Record:
    """Only feasible points get in. Callers pass only checked bounds."""

    def __init__(self, problem: Problem, tolerance: Tolerance, wanted: int = 1) -> None:
        self.problem, self.tolerance, self._room = problem, tolerance, wanted + POOL
        self.x: Array | None = None
        self.value, self.found_by = np.inf, ""
        self.bound, self.proved_by = -np.inf, ""
        self.known: Witness | None = None  # an optimum, given for debugging
        self.contradictions: dict[str, str] = {}  # a step whose bounds are void: why
        self._bounds: dict[str, float] = {}  # the best of each step
        self._incumbent: Witness | None = None
        self._doubt = 0.0  # the rounding error of the value
        self.minima: list[tuple[float, Array]] = []
        self.escape: Array | None = None  # a point far out, where some descent was heading
        self.is_unbounded = False
        self.is_polished = False  # whether any local solve has been offered
        self.has_stalled = False  # whether the proofs ended of their own accord, with a gap
        self.is_rough = False  # whether x is
        self.ran_out = self.hit_node_limit = self.sdp_failed = False
        self.uses_heuristics = True
        self.nodes = 0
        self._default_gap = 0.0

    def copy(self) -> Record:
        other = copy.copy(self)
        other.contradictions, other._bounds = dict(self.contradictions), dict(self._bounds)
        return other

    def offer(
        self, x: Array, method: str, is_minimum: bool = False, is_rough: bool = False
    ) -> float:
        """Consider a point; return its value, which is infinite if it is not feasible.

        A rough point is one that no local solve has finished with.
        """
        problem = self.problem
        x = problem.complete(problem.project(x))
        self.is_polished |= not is_rough
        if largest(x[~problem.is_derived & ~problem.is_bounded]) > ESCAPED:
            self.escape = x
            return np.inf
        value = problem.objective(x) if problem.is_feasible(x) else np.inf
        if not np.isfinite(value):
            return np.inf
        # A value counts with its rounding error, so that noise far out is never taken for a gain.
        doubt = problem.doubt(x)
        if self._is_preferred(x, value + max(0.0, doubt - 2 * self._doubt), is_rough):
            if value < self.value - self.tie - LEEWAY * abs(value):
                self.found_by = method
            self.x, self.value, self.is_rough = x, value, is_rough
            self._default_gap, self._doubt = default_gap(problem, x), doubt
            self._incumbent = self.witness(x)
            self._review()
        if is_minimum:
            near = [pair for pair in self.minima if self._is_near(pair[1], x)]
            others = [pair for pair in self.minima if not any(pair is same for same in near)]
            best = min([*near, (value, x)], key=lambda pair: pair[0])
            self.minima = sorted([*others, best], key=lambda pair: pair[0])[: self._room]
        return value

    def _is_preferred(self, x: Array, value: float, is_rough: bool) -> bool:
        if self.x is None or not self._is_near(x, self.x):
            # A tie goes to the earlier point, unless it may decide a proof.
            return value < self.value - (self.tie if self.is_closed else 0.0)
        if is_rough == self.is_rough:
            return value < self.value
        # A rough point can look a little better than the minimum by using up the tolerance.
        leeway = min(LEEWAY * abs(value) + self.tie, (self.value - self.target) / 100)
        return value < self.value + (-leeway if is_rough else leeway)

    def _is_near(self, x: Array, y: Array) -> bool:
        own = ~self.problem.is_derived
        return largest(((x - y) / (1 + np.abs(x) / 10))[own]) <= DISTINCT

    def raise_bound(self, bound: float, method: str) -> None:
        if bound > self._bounds.get(method, -np.inf) and method not in self.contradictions:
            self._bounds[method] = bound
            self._review()

    def witness(self, x: Array) -> Witness:
        """A feasible point, with what rounding and the tolerance on constraints can be worth."""
        problem, limits = self.problem, self.problem.constraints
        value, rows = problem.objective(x), limits.violation(problem.quadratics(x)[limits.rows])
        violation = largest((rows + problem.rounding(x)[limits.rows]) * (rows > 0))
        gained = DEGENERATE * np.sqrt(violation) * (1 + abs(value))
        return Witness(x, value + LEEWAY * abs(value) + gained + problem.doubt(x) + self.tie)

    @property
    def witnesses(self) -> list[Witness]:
        return [witness for witness in (self._incumbent, self.known) if witness is not None]

    def contradict(self, method: str, reason: str) -> None:
        """Void every bound of a step, those that it has given and those still to come."""
        self.contradictions.setdefault(method, reason)
        self._bounds.pop(method, None)
        self._review()

    def _review(self) -> None:
        ceiling = min((witness.ceiling for witness in self.witnesses), default=np.inf)
        self.bound, self.proved_by = -np.inf, ""
        for method, bound in self._bounds.items():
            if bound > ceiling:
                return self.contradict(method, "its bound lies beyond a feasible value")
            if bound > self.bound:
                self.bound, self.proved_by = bound, method
        return None

    @property
    def diverges(self) -> bool:
        """Whether some descent was still gaining when it ran off towards infinity."""
        escape, problem = self.escape, self.problem
        return (
            escape is not None
            and problem.is_feasible(escape)
            and problem.objective(escape) < self.value
        )

    @property
    def tie(self) -> float:
        """The difference in value below which two minima are equally good."""
        return 0.0 if self.x is None else self._default_gap + 1e-9 * abs(self.value)

    @property
    def absolute_gap(self) -> float:
        given = self.tolerance.absolute
        return self._default_gap if given is None else given * self.tolerance.share

    @property
    def target(self) -> float:
        """The bound that would close the gap; infinite while there is no point."""
        if self.x is None:
            return np.inf
        tolerance = self.tolerance
        relative = tolerance.relative * tolerance.share * abs(self.value + tolerance.offset)
        absolute = self.absolute_gap
        if tolerance.absolute is None:
            absolute = applicable(absolute, self.value + tolerance.offset)
        return self.value - 0.98 * max(relative, absolute)

    @property
    def cutoff(self) -> float:
        """Points worse than this may be discarded; those around the incumbent are not."""
        return self.value + LEEWAY * abs(self.value) + self.tie

    @property
    def is_closed(self) -> bool:
        return self.bound >= self.target or self.is_unbounded

    @property
    def is_settled(self) -> bool:
        """Closed, and not merely because a large constant widens the relative gap."""
        strict = max(self.tolerance.relative * abs(self.value), self.absolute_gap)
        return self.is_unbounded or (self.is_closed and not self.value - self.bound > strict)

    def alternatives(self) -> list[tuple[float, Array]]:
        """The other minima, best first."""
        return [p for p in self.minima if self.x is not None and not self._is_near(p[1], self.x)]
