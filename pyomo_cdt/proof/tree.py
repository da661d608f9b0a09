"""Branch and bound, best bound first."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_cdt.proof.branching import Node
from pyomo_cdt.proof.nodes import NAME, Brancher
from pyomo_cdt.proof.record import Record
from pyomo_cdt.runtime import workers
from pyomo_cdt.runtime.context import Context

MOST_BYTES = 3e8  # of open nodes; past this the search goes depth first, which needs no more
SUBTREE_WORK = 1.0  # what a worker does before it hands its open nodes back
CLOSING = 0.6  # the gap must shrink to this fraction while the work doubles
NEARBY = 1e-3  # how far a point within the feasibility tolerance may be from a feasible one
LONGEST = 16  # times its patience is the most that a search without a time limit takes


@dataclass
class Frontier:
    """The open nodes, and the least bound of those that were closed or cannot be split."""

    best_first: list[Node]
    depth_first: list[Node] = field(default_factory=list)
    closed: float = np.inf
    bytes: int = 0

    def __len__(self) -> int:
        return len(self.best_first) + len(self.depth_first)

    @property
    def bound(self) -> float:
        return min([self.closed, *(node.bound for node in self.best_first[:1] + self.depth_first)])

    def peek(self) -> Node:
        return self.depth_first[-1] if self.depth_first else self.best_first[0]

    def pop(self) -> Node:
        if self.depth_first:
            return self.depth_first.pop()
        self.bytes -= self.best_first[0].bytes
        return heapq.heappop(self.best_first)

    def push(self, node: Node) -> None:
        if self.depth_first or self.bytes > MOST_BYTES:
            self.depth_first.append(node)
        else:
            self.bytes += node.bytes
            heapq.heappush(self.best_first, node)


def _check_step(brancher: Brancher, node: Node, children: list[Node], record: Record) -> None:
    """A feasible point of the node must be in a child, and no better than that child's bound."""
    for witness in record.witnesses:
        x = brancher.extend(witness.x)
        if not brancher.holds(node, x) or brancher.problem.objective(x) > record.cutoff:
            continue
        bounds = [child.bound for child in children if brancher.holds(child, x, NEARBY)]
        if not bounds:
            record.contradict(NAME, "it discards a box that holds a feasible point")
        elif min(bounds) > witness.ceiling:
            record.contradict(NAME, "the bound of a box lies beyond a feasible point in it")


def _step(brancher: Brancher, frontier: Frontier, record: Record, context: Context) -> None:
    """Replace one node. It stays open until then, so an interruption cannot lose it."""
    node = frontier.peek()
    children = [node]
    if brancher.rounded(node.bound, record) < record.target:
        # Tightening discards points that are no better than the incumbent.
        frontier.closed = min(frontier.closed, record.value)
        children = brancher.process(node, record, context)
        record.nodes += 1
        _check_step(brancher, node, children, record)
    frontier.pop()
    for child in children:
        if child.depth > node.depth:
            frontier.push(child)
        else:
            frontier.closed = min(frontier.closed, child.bound)


def _explore(
    brancher: Brancher, node: Node, record: Record, most_nodes: float, context: Context
) -> tuple[Frontier, Record, float]:
    """A worker's task: some work on the subtree of one node."""
    frontier, record = Frontier([node]), record.copy()
    record.nodes = 0
    while (
        frontier
        and context.clock.work < SUBTREE_WORK
        and record.nodes < most_nodes
        and not context.clock.expired
    ):
        _step(brancher, frontier, record, context)
    return frontier, record, context.clock.work


def _spread(
    brancher: Brancher, frontier: Frontier, record: Record, room: float, context: Context
) -> None:
    """Hand the best nodes to the workers and merge what comes back."""
    nodes = [
        frontier.pop()
        for _ in range(int(min(len(frontier), 2 * workers.count(context.executor), room)))
    ]
    each = room // len(nodes) if room < np.inf else room
    tasks = [(brancher, node, record, each, context.branch(quiet=True)) for node in nodes]
    try:
        for part, found, work in workers.each(_explore, tasks, context):
            nodes.pop(0)
            frontier.closed = min(frontier.closed, part.closed)
            for node in part.best_first + part.depth_first:
                frontier.push(node)
            for x in [found.x] if found.x is not None else []:
                record.offer(x, NAME, not found.is_rough, found.is_rough)
            for step, reason in found.contradictions.items():
                record.contradict(step, reason)
            record.nodes += found.nodes
            context.clock.work += work / workers.count(context.executor)
    finally:
        for node in nodes:
            frontier.push(node)


def branch_and_bound(
    brancher: Brancher, record: Record, patience: float, context: Context, status: Callable[[], str]
) -> None:
    """Raise the record's bound until the gap closes, stops closing, or a limit is reached."""
    frontier = Frontier([brancher.root(record.bound)])
    limit = np.inf if context.settings.node_limit is None else context.settings.node_limit
    started, review, gap = context.clock.work, patience / 2, np.inf
    while frontier and not record.is_closed and NAME not in record.contradictions:
        context.clock.check()
        if record.nodes >= limit:
            record.hit_node_limit = True
            break
        if context.executor is not None and len(frontier) >= 2:
            _spread(brancher, frontier, record, limit - record.nodes, context)
        else:
            _step(brancher, frontier, record, context)
        record.raise_bound(brancher.rounded(min(frontier.bound, record.value), record), NAME)
        pause = 0.0 if record.nodes <= 1 else 1.0
        context.log.progress(
            "branching", f"{record.nodes} nodes, {len(frontier)} open, {status()}", pause
        )
        if (
            record.x is not None
            and record.bound == -np.inf
            and context.clock.work - started > patience / 8
        ):
            break  # splitting has not made the free variables bounded
        if context.clock.work - started > review:
            closing = review < patience or record.value - record.bound < CLOSING * gap
            if not closing or (review >= LONGEST * patience and context.clock.deadline == np.inf):
                break
            review, gap = 2 * review, record.value - record.bound
