"""The best feasible point of a problem so far, and the pool of its local minima."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.canonical.magnitudes import magnitude_matters
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.inference.active import NoSlope
from pyomo_cdt.inference.copies import Copies
from pyomo_cdt.inference.linear_fit import LinearFit
from pyomo_cdt.inference.quadratic_forms import NoFit
from pyomo_cdt.methods.resolution import Resolution, resolution
from pyomo_cdt.numerics.arrays import Array, finite, largest
from pyomo_cdt.runtime.clock import OutOfTime

DISTINCT = 1e-3  # scaled distance from which two minima are different
DISTANT = 10.0  # scaled; further out, that distance grows in proportion
ESCAPED = 1e9  # times its size and its start; a variable this far out hints at unboundedness
LEEWAY = 1e-6  # relative; what the tolerance on constraints can be worth in the objective
SAME_VALUE = 1e-9  # relative; how closely local solves agree on the value of one minimum
SPARE = 8  # minima that are kept beyond those asked for


def distances(problem: Problem, x: Array, y: Array) -> Array:
    """In each variable that is not derived, and in units of ``DISTINCT``."""
    return np.where(problem.is_derived, 0.0, abs(x - y) / (1 + abs(x) / DISTANT) / DISTINCT)


def is_near(problem: Problem, x: Array, y: Array) -> bool:
    return largest(distances(problem, x, y)) <= 1


class Pool:
    """Distinct local minima with their values, the best first. Copies of one count once."""

    def __init__(self, problem: Problem, wanted: int, are_copies: Copies | None = None) -> None:
        self._problem, self._room, self._are_copies = problem, wanted + SPARE, are_copies
        self.minima: list[tuple[float, Array]] = []
        self.has_copies = False  # whether any was seen

    def add(self, value: float, x: Array) -> None:
        others = self.apart_from(value, x)
        same = [pair for pair in self.minima if not any(pair is other for other in others)]
        best = min([*same, (value, x)], key=lambda pair: pair[0])
        self.minima = sorted([*others, best], key=lambda pair: pair[0])[: self._room]

    def apart_from(self, value: float, x: Array) -> list[tuple[float, Array]]:
        return [pair for pair in self.minima if not self._is_same(value, x, *pair)]

    def _is_same(self, value: float, x: Array, other: float, y: Array) -> bool:
        if not (differs := ~(distances(self._problem, y, x) <= 1)).any():
            return True
        is_tied = abs(value - other) <= LEEWAY * (abs(value) + LEEWAY)
        is_copy = is_tied and self._are_copies is not None and self._are_copies(x, y, differs)
        self.has_copies |= is_copy
        return is_copy


class Incumbent:
    """Only a feasible point gets in. A rough one is one that no local solve has finished with."""

    def __init__(
        self, problem: Problem, origin: Array | float = 0.0, start: Array | float = 0.0
    ) -> None:
        self.problem, self._origin = problem, origin
        self._far = ESCAPED * np.maximum(abs(finite(np.add(start, origin))), 1.0)
        self.x: Array | None = None
        self.value, self.found_by, self.is_rough = np.inf, "", False
        self._resolution: Resolution | None = None  # of x, once it has been asked for
        self.escape: Array | None = None  # a point far out, where some descent was heading

    @property
    def resolution(self) -> Resolution:
        if self._resolution is None and self.x is not None:
            self._resolution = resolution(self.problem, self.x, self._origin)
        return self._resolution or Resolution()

    @property
    def tie(self) -> float:
        """The difference in value below which two minima are equally good."""
        return 0.0 if self.x is None else self.resolution.tie + SAME_VALUE * abs(self.value)

    @property
    def leeway(self) -> float:
        """How much better than its minimum a point can look by using up the tolerances."""
        return LEEWAY * abs(self.value) + self.tie

    @property
    def diverges(self) -> bool:
        """Whether some descent was still gaining when it ran off towards infinity."""
        x, enough = self.escape, self.value - self.tie
        return x is not None and self.problem.is_feasible(x) and self.problem.objective(x) < enough

    def worth(self, x: Array) -> float:
        """The value of a completed point; infinite if it is not feasible, or has escaped."""
        problem = self.problem
        if self._has_escaped(x):
            self.escape = x
            return np.inf
        value = problem.objective(x) if problem.is_feasible(x) else np.inf
        return value if np.isfinite(value) else np.inf

    def _has_escaped(self, x: Array) -> bool:
        """Whether x is far out, unless the data of a fit determine parameters of that magnitude.

        In a valley that runs to infinity, other parameters make up for a change in those.
        """
        problem, own = self.problem, ~self.problem.is_derived
        if not (is_far := (abs(x) > self._far) & own & ~problem.is_bounded).any():
            return False
        if not magnitude_matters(problem, x, self._origin, is_far) or problem.graph is None:
            return True
        try:
            return bool(LinearFit(problem.graph, x[own]).is_undetermined[is_far[own]].any())
        except (NoFit, NoSlope, TooDense, OutOfTime):
            return True

    def consider(
        self, x: Array, value: float, method: str, is_rough: bool, tie: float, leeway: float
    ) -> bool:
        """Take a feasible point if it gains more than ``tie``, or refines a rough one."""
        margin = tie
        if self.x is not None and is_near(self.problem, x, self.x):
            margin = leeway * (is_rough - self.is_rough)
        if not value + margin < self.value:
            return False
        # A value counts with its rounding error, so that noise far out is never taken for a gain.
        if self.x is not None:
            new, old = map(self.problem.error_bound, (x, self.x))
            if not value + margin + max(0.0, new - 2 * old) < self.value:
                return False
        if self.x is None or value < self.value - self.leeway:
            self.found_by = method
        self.x, self.value, self.is_rough, self._resolution = x, value, is_rough, None
        return True
