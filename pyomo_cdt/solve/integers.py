"""The search among assignments of the integers, where no tree will follow."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from pyomo_cdt.methods.assignments import assignments
from pyomo_cdt.methods.neighbours import neighbours
from pyomo_cdt.methods.starts import random_start
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.intervals import Span
from pyomo_cdt.runtime import budgets, costs
from pyomo_cdt.solve.part import Part

STEPS = 100  # of a local solve; most that need more have no feasible point
DRAWS_AN_INTEGER = 12  # without a gain; for up to five binaries, that reaches most assignments
VISITS = 2  # of one assignment by draws, since it may have several local minima
STARTS_WITHIN = 10  # with the best assignment; as many as a continuous problem gets
RUNNERS_UP = 3  # assignments whose neighbours are tried without a gain, beside those of the best


class AssignmentSearch:
    """Each way of searching yields the value that each start leads to; infinity if skipped."""

    def __init__(self, part: Part) -> None:
        self._part, self._rounding = part, part.family.local.rounding
        self._visits = Counter[bytes]()
        self._minima: dict[bytes, tuple[float, Array]] = {}  # the best with each assignment
        self._explored = set[bytes]()  # those whose neighbours have been tried
        self._draws = assignments(part.scaled, part.start, self._rounding, part.context)

    def run(self) -> None:
        """After each gain it returns to the first way."""
        gap, ways = self._part.gap, [(self._near_best, budgets.NEIGHBOURS)]
        if not self._part.problem.is_canonical:  # whoever declines a tree wants a quick answer
            further = self._within_best, self._drawn, self._near_runners_up
            ways += [(way, budgets.FURTHER) for way in further]
        while not gap.is_settled and any(self._gains(way(), budget) for way, budget in ways):
            pass

    def _gains(self, values: Iterator[float], budget: float) -> bool:
        gap, clock = self._part.gap, self._part.context.clock
        enough = np.inf if gap.incumbent.x is None else gap.incumbent.value - gap.incumbent.leeway
        end = clock.work + budgets.patience(None, gap.tolerance.share, budget)
        for value in values:
            if value < enough or clock.work > end:
                return value < enough and gap.incumbent.value < enough
        return False

    def _near_best(self) -> Iterator[float]:
        if (x := self._part.gap.incumbent.x) is not None:
            yield from self._near(x)

    def _within_best(self) -> Iterator[float]:
        """Concave costs leave many local minima with one assignment."""
        problem, context, x = self._part.problem, self._part.context, self._part.gap.incumbent.x
        if x is None or (problem.integer | problem.is_derived).all():
            return
        if box := self._rounding.implied(self._rounding.holding(x), context):
            held = replace(problem, lower=box[0], upper=box[1])
            for _ in range(STARTS_WITHIN):
                yield self._solved(random_start(held, context), "restart")

    def _near_runners_up(self) -> Iterator[float]:
        for _ in range(RUNNERS_UP):
            if others := [pair for key, pair in self._minima.items() if key not in self._explored]:
                yield from self._near(min(others, key=lambda pair: pair[0])[1])

    def _near(self, x: Array) -> Iterator[float]:
        rounding, context = self._rounding, self._part.context
        self._explored.add(self._key(x))
        self._visits[self._key(x)] += 1
        before = rounding.implied(rounding.holding(x), context)
        for y in neighbours(self._part.problem, x, context):
            if (box := self._visit(y, 1)) is None:
                yield np.inf
            else:
                yield self._solved(rounding.switched_on(y, before or box, box), "neighbours")

    def _drawn(self) -> Iterator[float]:
        part = self._part
        for y in islice(self._draws, DRAWS_AN_INTEGER * int(part.problem.integer.sum())):
            if self._visit(y, VISITS) is None:
                yield np.inf
            else:
                part.ends.append(value := self._solved(y, "restart"))
                yield value

    def _key(self, x: Array) -> bytes:
        return x[self._part.problem.integer].astype(int).tobytes()

    def _visit(self, y: Array, most: int) -> Span | None:
        """The bounds that y's integers imply; None if they are infeasible, or were tried enough."""
        if self._visits[key := self._key(y)] >= most:
            return None
        self._visits[key] += 1
        return self._rounding.implied(self._rounding.holding(y), self._part.context)

    def _solved(self, start: Array, method: str) -> float:
        part = self._part
        part.context.clock.work += costs.LOCAL_SEARCH
        value = part.offer(x := part.family.local(start, part.context, STEPS), method)
        if value < self._minima.get(key := self._key(x), (np.inf,))[0]:
            self._minima[key] = value, x
        return value
