"""The search for points at the nodes of the tree."""

from contextlib import suppress
from typing import Protocol

from pyomo_cdt.methods.local import Local
from pyomo_cdt.methods.starts import random_start
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets, costs
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.branching import Node
from pyomo_cdt.tree.gap import Gap

NAME = "branch and bound"
STEPS = 100  # of a local solve; one that needs more is not worth its time here


class PointFinder(Protocol):
    local: Local

    def from_samples(self, samples: Array, context: Context) -> Array | None:
        """A local minimum from many rough points at once, if there is a cheap way to one."""


class NodeHeuristics:
    """Local solves get a share of the tree's work, which shrinks while they find nothing."""

    def __init__(self, finder: PointFinder) -> None:
        self._finder = finder
        self._searches = self._idle = 0
        self._search_work = self._node_work = 0.0

    def look(
        self, x: Array, samples: Array | None, node: Node, work: float, gap: Gap, context: Context
    ) -> None:
        """From a relaxation's point and samples, on a node whose bound has taken this work."""
        incumbent, n, clock = gap.incumbent, gap.problem.n, context.clock
        before = incumbent.value
        self._node_work += work
        improved = gap.offer(x[:n], NAME, is_rough=True) < before - incumbent.tie
        if not context.settings.heuristics:
            return
        if (
            samples is not None
            and (found := self._finder.from_samples(samples, context)) is not None
        ):
            gap.offer(found, NAME, is_minimum=not clock.expired)
            return
        share = budgets.EAGER_SEARCH_SHARE if incumbent.x is None else budgets.SEARCH_SHARE
        share /= 1 + self._idle / budgets.SEARCH_HALVING
        with suppress(OutOfTime):  # the node keeps the bound that it has reached
            while improved or self._search_work <= share * self._node_work:
                started, before, improved = clock.work, incumbent.value, False
                turn, self._searches = self._searches % 3, self._searches + 1
                if turn == 2:  # the point, a sample and a random start take turns
                    start = random_start(gap.problem, context)
                else:
                    start = (
                        x if samples is None or not turn else samples[self._searches % len(samples)]
                    )
                    start = start[:n].clip(node.leaf.lower[:n], node.leaf.upper[:n])
                local = self._finder.local
                end = (local.from_afar if turn == 2 else local)(start, context, STEPS)
                value = gap.offer(end, NAME, is_minimum=not clock.expired)
                self._idle = 0 if value < before - incumbent.tie else self._idle + 1
                self._search_work += clock.work - started + costs.LOCAL_SEARCH
