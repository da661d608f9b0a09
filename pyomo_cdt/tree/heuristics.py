"""The search for points at the nodes of the tree."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

import numpy as np

from pyomo_cdt.methods.alternating import Alternation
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
USUAL_STEPS = 30  # of one that converges
TRIES_A_NODE = 3  # of the alternation, one at each of its prices
FAR = 0.05  # a relative gap that a tree seldom closes, so that a better point is worth more
DRAWN = 0.05, 0.4  # the least and the largest share of the incumbent's variables to draw anew
Descent = Callable[[Array, Context, int], Array]


class PointFinder(Protocol):
    local: Local

    def from_samples(self, samples: Array, context: Context) -> Array | None:
        """A local minimum from many rough points at once, if there is a cheap way to one."""


class _Share:
    """The work that one kind of search has had, and how often it has been in vain."""

    def __init__(self, halving: int, work: float) -> None:
        """So many searches in vain halve its share."""
        self._halving, self._work, self._idle = halving, work, 0

    def is_due(self, share: float, node_work: float) -> bool:
        return self._work <= share * node_work / (1 + self._idle / self._halving)

    def count(self, work: float, has_gained: bool) -> None:
        self._work, self._idle = self._work + work, 0 if has_gained else self._idle + 1


class NodeHeuristics:
    """Searches get a share of the tree's work, which shrinks while they find nothing."""

    def __init__(self, finder: PointFinder) -> None:
        self.finder, self._searches, self._node_work = finder, 0, 0.0
        self._alternation = Alternation.find(problem := finder.local.problem)
        self._alternations = _Share(budgets.ALTERNATION_HALVING, -budgets.FIRST_ALTERNATIONS)
        # Where linear programs find points, Ipopt waits until the nodes have paid for one run.
        one_run = USUAL_STEPS * costs.nlp_step(problem.n, problem.m)
        self._descents = _Share(budgets.SEARCH_HALVING, one_run * bool(self._alternation))
        self._refined: Array | None = None  # the last incumbent that a descent has started from

    def look(
        self, x: Array, samples: Array | None, node: Node, work: float, gap: Gap, context: Context
    ) -> None:
        """From a relaxation's point and samples, on a node whose bound has taken this work."""
        incumbent, n, clock = gap.incumbent, gap.problem.n, context.clock
        self._node_work += work
        gap.offer(x[:n], NAME, is_rough=True)
        if not context.settings.heuristics:
            return
        if samples is not None and (y := self.finder.from_samples(samples, context)) is not None:
            gap.offer(y, NAME, is_minimum=not clock.expired)
            return
        is_far = gap.width > FAR * abs(incumbent.value) and self._node_work > budgets.FIRST_NODES
        is_eager = incumbent.x is None or is_far
        share = budgets.EAGER_SEARCH_SHARE if is_eager else budgets.SEARCH_SHARE
        with suppress(OutOfTime):  # the node keeps the bound that it has reached
            self._alternate(x[:n], node, gap, context)
            while node.leaf.value < gap.target:
                is_due = self._descents.is_due(share, self._node_work)
                is_new = incumbent.is_rough and incumbent.x is not self._refined
                if incumbent.x is not None and is_new and (is_due or not self._alternation):
                    self._refined = incumbent.x
                    self._descend(self.finder.local, incumbent.x, gap, context)
                elif is_due:
                    self._descend_in_turn(x, samples, node, gap, context)
                else:
                    break

    def _alternate(self, x: Array, node: Node, gap: Gap, context: Context) -> None:
        incumbent, clock = gap.incumbent, context.clock
        for _ in range(TRIES_A_NODE):
            is_due = self._alternations.is_due(budgets.ALTERNATION_SHARE, self._node_work)
            if not (self._alternation and is_due and node.leaf.value < gap.target):
                return
            started, enough = clock.work, incumbent.value - incumbent.tie
            if (y := self._alternation(x, clock)) is not None:
                gap.offer(y, NAME, is_rough=True)
            self._alternations.count(clock.work - started, incumbent.value < enough)

    def _descend_in_turn(
        self, x: Array, samples: Array | None, node: Node, gap: Gap, context: Context
    ) -> None:
        """The point, a sample and a random start take turns.

        Without samples, the first stays in the node's box, so that it finds that box's own minimum,
        and the second is the incumbent with some variables drawn anew.
        """
        problem, local, best = gap.problem, self.finder.local, gap.incumbent.x
        box = node.leaf.lower[: problem.n], node.leaf.upper[: problem.n]
        turn, self._searches = self._searches % 3, self._searches + 1
        if turn == 1 and samples is None and best is not None:
            is_drawn = context.rng.random(problem.n) < context.rng.uniform(*DRAWN)
            start = np.where(is_drawn, random_start(problem, context), best)
            self._descend(local, start, gap, context)
        elif turn == 2 or (turn == 1 and samples is None):
            self._descend(local.from_afar, random_start(problem, context), gap, context)
        elif samples is None and local.is_by_ipopt and not problem.integer.any():
            self._descend(
                partial(local.refine, box=box), x[: problem.n], gap, context, is_rough=True
            )
        else:
            start = x if samples is None or not turn else samples[self._searches % len(samples)]
            self._descend(local, start[: problem.n].clip(*box), gap, context)

    def _descend(
        self, solve: Descent, start: Array, gap: Gap, context: Context, is_rough: bool = False
    ) -> None:
        incumbent, clock = gap.incumbent, context.clock
        started, enough = clock.work, incumbent.value - incumbent.tie
        value = gap.offer(
            solve(start, context, STEPS), NAME, not (is_rough or clock.expired), is_rough
        )
        self._descents.count(clock.work - started + costs.LOCAL_SEARCH, value < enough)
