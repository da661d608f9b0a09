"""Branch and bound, best bound first."""

from __future__ import annotations

import heapq
from contextlib import suppress

import numpy as np

from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.nodes.leaves import Leaves
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets, workers
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.branching import Node
from pyomo_cdt.tree.gap import Gap
from pyomo_cdt.tree.heuristics import NAME
from pyomo_cdt.tree.nodes import NodeSolver

MOST_BYTES = 3e8  # once open nodes hold this much, the search goes depth first, which needs no more


class Tree:
    """The order in which the open nodes are taken. ``leaves`` sees to it that none is lost."""

    def __init__(self, solver: NodeSolver, leaves: Leaves, gap: Gap, root: Node) -> None:
        self.solver, self.gap, self.nodes = solver, gap, 0
        self._best_first, self._bytes = [root], root.bytes
        self._depth_first: list[Node] = []
        self._leaves = leaves
        self._unsplit = leaves.copy(), root  # the root as it was last narrowed

    @classmethod
    def of(cls, solver: NodeSolver, gap: Gap) -> Tree:
        leaves = Leaves(solver.region)
        return cls(solver, leaves, gap, Node(leaves.root))

    def restarted(self, solver: NodeSolver) -> Tree:
        """A tree for another solver, which has what this one did before its first split."""
        leaves, root = self._unsplit
        return Tree(solver, leaves.copy(), self.gap, root)

    def __len__(self) -> int:
        return len(self._best_first) + len(self._depth_first)

    @property
    def bound(self) -> CheckedBound:
        return self._leaves.bound(self.gap.incumbent.x)

    def is_unbounded_in(self, variables: Array) -> bool:
        """Whether some open node lacks a bound on one of these."""
        leaves = (node.leaf for node in self._best_first + self._depth_first)
        return any(np.isinf((leaf.upper - leaf.lower)[variables]).any() for leaf in leaves)

    def advance(self, work: float, room: float, context: Context) -> None:
        """Process nodes for so much work, but no more than ``room`` of them."""
        gap, clock = self.gap, context.clock
        enough, most = clock.work + work, self.nodes + room
        while self and clock.work < enough and self.nodes < most and NAME not in gap.contradictions:
            if context.executor is not None and len(self) > 1:
                self._spread(most - self.nodes, context)
            else:
                self._step(context)
            if self and not self._depth_first and self._is_closed(self._best_first[0]):
                return

    def _is_closed(self, node: Node) -> bool:
        gap = self.gap
        return self.solver.region.rounded(node.leaf.value, gap.incumbent.value) >= gap.target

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
        if not self._is_closed(node):
            children = self.solver.process(node, gap, context)
            self.nodes += 1
        self._leaves.replace([child.leaf for child in children])
        self._pop()
        for child in children:
            if child.depth > node.depth:
                self._push(child)
            else:
                self._leaves.close(child.leaf)
        if node is self._unsplit[1] and len(children) == 1 and self:
            self._unsplit = self._leaves.copy(), children[0]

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
