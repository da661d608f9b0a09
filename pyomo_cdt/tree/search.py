"""Branch and bound, best bound first."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_cdt.certify.nodes.leaves import Leaves
from pyomo_cdt.runtime import budgets, workers
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.branching import Node
from pyomo_cdt.tree.gap import Gap
from pyomo_cdt.tree.heuristics import NAME
from pyomo_cdt.tree.nodes import NodeSolver

MOST_BYTES = 3e8  # once open nodes hold this much, the search goes depth first, which needs no more
PAUSE = 1.0  # seconds between lines of the log


class Tree:
    """The order in which the open nodes are taken. ``leaves`` sees to it that none is lost."""

    def __init__(self, solver: NodeSolver, leaves: Leaves, gap: Gap, root: Node) -> None:
        self.solver, self.gap, self.nodes, self.hit_node_limit = solver, gap, 0, False
        self._best_first, self._bytes = [root], root.bytes
        self._depth_first: list[Node] = []
        self._leaves = leaves

    def __len__(self) -> int:
        return len(self._best_first) + len(self._depth_first)

    def search(
        self, patience: float, context: Context, status: Callable[[], str], most_work: float
    ) -> None:
        """Raise the bound until the gap closes, stops closing, or a limit is reached."""
        gap, clock, limit = self.gap, context.clock, context.settings.node_limit
        started, review, width = clock.work, patience / 2, np.inf
        while self and not gap.is_closed and NAME not in gap.contradictions:
            room = np.inf if limit is None else limit - self.nodes
            if room <= 0:
                self.hit_node_limit = True
                break
            if context.executor is not None and len(self) > 1:
                self._spread(room, context)
            else:
                self._step(context)
            value = gap.incumbent.value
            gap.raise_bound(self._leaves.bound(gap.incumbent.x).at_most(value), NAME)
            text = f"{self.nodes} nodes, {len(self)} open, {status()}"
            context.log.progress("branching", text, PAUSE * (self.nodes > 1))
            work, has_no_bound = clock.work - started, value < np.inf == -gap.bound.value
            if work > most_work:
                break
            if has_no_bound and work > budgets.BRIEFLY * patience:
                break  # splitting has not made the free variables bounded
            if work > review:
                is_closing = review < patience or gap.width < budgets.CLOSING * width
                if not is_closing or (
                    review >= budgets.LONGEST * patience and clock.deadline == np.inf
                ):
                    break
                review, width = 2 * review, gap.width

    def _pop(self) -> Node:
        if self._depth_first:
            return self._depth_first.pop()
        self._bytes -= self._best_first[0].bytes
        return heapq.heappop(self._best_first)

    def _push(self, node: Node) -> None:
        if self._depth_first or self._bytes > MOST_BYTES:
            self._depth_first.append(node)
        else:
            self._bytes += node.bytes
            heapq.heappush(self._best_first, node)

    def _step(self, context: Context) -> None:
        """Replace one node. It stays open until then, so an interruption cannot lose it."""
        context.clock.check()
        node, gap = (self._depth_first[-1:] or self._best_first)[0], self.gap
        children = [node]
        if self.solver.region.rounded(node.leaf.value, gap.incumbent.value) < gap.target:
            children = self.solver.process(node, gap, context)
            self.nodes += 1
        self._leaves.replace([child.leaf for child in children])
        self._pop()
        for child in children:
            if child.depth > node.depth:
                self._push(child)
            else:
                self._leaves.close(child.leaf)

    def _explore(self, room: float, context: Context) -> tuple[Tree, float]:
        """A worker's task: some work on a subtree."""
        clock = context.clock
        with clock.running(), suppress(OutOfTime):
            while self and clock.work < budgets.SUBTREE and self.nodes < room:
                self._step(context)
        return self, clock.work

    def _spread(self, room: float, context: Context) -> None:
        """Hand the best nodes to the workers and merge what comes back."""
        count, gap = workers.count(context.executor), self.gap
        nodes = [self._pop() for _ in range(int(min(len(self), workers.QUEUED * count, room)))]
        each = room // len(nodes) if room < np.inf else room
        subtrees = [Tree(self.solver, self._leaves.below(node.leaf), gap, node) for node in nodes]
        tasks = [(subtree, each, context.branch(quiet=True)) for subtree in subtrees]
        try:
            for subtree, work in workers.each(Tree._explore, tasks, context):
                nodes.pop(0)
                self._leaves.graft(subtree._leaves)
                for node in subtree._best_first + subtree._depth_first:
                    self._push(node)
                if (found := subtree.gap.incumbent).x is not None:
                    gap.offer(found.x, NAME, not found.is_rough, found.is_rough)
                for step, reason in list(subtree.gap.contradictions.items()):
                    gap.contradict(step, reason)
                self.nodes += subtree.nodes
                context.clock.work += work / count
        finally:
            for node in nodes:
                self._push(node)
