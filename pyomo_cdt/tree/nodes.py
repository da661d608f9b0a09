"""The work on one node of the tree: tighten, bound, look for points, and split."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cdt.certify.nodes.propagation import Box, Propagator
from pyomo_cdt.certify.nodes.region import STEP_LEEWAY, Region
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.chordal import Chordal
from pyomo_cdt.relaxations.linear import Linear
from pyomo_cdt.relaxations.relaxation import Relaxation, Relaxed, Request
from pyomo_cdt.relaxations.semidefinite import Semidefinite
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.branching import Node, Splitter
from pyomo_cdt.tree.gap import Gap
from pyomo_cdt.tree.heuristics import NAME, NodeHeuristics, PointFinder

RELAXATIONS: list[type[Relaxation]] = [Linear, Chordal, Semidefinite]  # the first takes any box
NEARBY = 1e-3  # how far a point within the feasibility tolerance may be from a feasible one
CHEAP = 0.1  # of a relaxation's work; the linear one then goes before it at every node


def node_solvers(finder: PointFinder, region: Region) -> list[NodeSolver]:
    """One for each relaxation that is strong on the problem, or else one for the linear."""
    propagate, heuristics = Propagator(region.problem, region.lattice), NodeHeuristics(finder)
    listed = (kind(region, propagate) for kind in RELAXATIONS)
    strong = [each for each in listed if each.is_wanted and each.is_strong]
    replaced = {kind for each in strong for kind in each.replaces}
    chosen = [each for each in strong if type(each) not in replaced]
    return [NodeSolver(heuristics, main) for main in chosen or [RELAXATIONS[0](region, propagate)]]


def _rebuilt(finder: PointFinder, region: Region, kind: type[Relaxation]) -> NodeSolver:
    main = kind(region, Propagator(region.problem, region.lattice))
    return NodeSolver(NodeHeuristics(finder), main)


class NodeSolver:
    """Processes nodes of the smooth form of a problem, by one ``main`` relaxation."""

    def __init__(self, heuristics: NodeHeuristics, main: Relaxation) -> None:
        self._heuristics, self.main, self.work = heuristics, main, main.work
        self.region, self.problem, self._propagate = main.region, main.problem, main.propagate
        self._extend, self._split = self.region.smoothing.extend, Splitter(self.region)
        first = RELAXATIONS[0]
        self._linear = main if type(main) is first else first(self.region, self._propagate)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._heuristics.finder, self.region, type(self.main))

    def process(self, node: Node, gap: Gap, context: Context) -> list[Node]:
        """The nodes that replace this one, which hold every point of it that beats the incumbent.

        A single one with the same depth is closed, or cannot be split.
        """
        children = self._children(replace(node, warm=dict(node.warm)), gap, context)
        for witness in gap.witnesses.values():
            x = self._extend(witness.x)
            if self._holds(node, x) and self.problem.objective(x) <= gap.cutoff:
                bounds = [child.leaf.value for child in children if self._holds(child, x, NEARBY)]
                if witness.refutes(min(bounds, default=np.inf)):
                    gap.contradict(NAME, "it discards a box that holds a feasible point")
        return children

    def _holds(self, node: Node, x: Array, margin: float = 0.0) -> bool:
        """Whether x is among the points that a node stands for."""
        room, (low, high) = margin * (1 + np.abs(x)), self.region.lattice.snap(x, x)
        lower, upper = node.leaf.lower, node.leaf.upper
        return bool(((lower - room <= x) & (x <= upper + room) & (low <= high)).all())

    def _target(self, gap: Gap) -> float:
        """The bound at which a node can be closed."""
        return min(
            gap.target, gap.incumbent.value - (1 - 2 * STEP_LEEWAY) * self.region.objective_step
        )

    def _children(self, node: Node, gap: Gap, context: Context) -> list[Node]:
        started, best = context.clock.work, gap.incumbent.x
        context.clock.work += costs.node(self._propagate.entries)
        hint = np.zeros(self.problem.n) if best is None else self._extend(best)
        box = self._propagated(node, gap)
        request = Request(
            box, hint, self._target(gap), gap.cutoff, node.depth, None, gap.bound.value
        )
        x, errors, samples, is_unfinished = self._relax(node, request, gap, context)
        if node.split is not None:
            self._split.learn(node.split, node.leaf.value, self._target(gap))
        if node.leaf.value < self._target(gap):
            self._heuristics.look(x, samples, node, context.clock.work - started, gap, context)
        if node.leaf.value >= self._target(gap):
            return [node]
        leaf = node.leaf.narrowed(self.region.snapping(node.leaf.lower, node.leaf.upper))
        if (leaf.lower > leaf.upper).any():
            empty = self._propagate(leaf.lower, leaf.upper)
            return [replace(node, leaf=leaf.narrowed(empty.narrowing).raised(empty.least))]
        halves = [] if is_unfinished else self._split(leaf, x.clip(leaf.lower, leaf.upper), errors)
        shrunk = (leaf.upper - leaf.lower < (box.upper - box.lower) / 2).any()
        depth = node.depth + bool(halves or shrunk or is_unfinished)
        return [Node(half, depth, node.warm, split) for half, split in halves or [(leaf, None)]]

    def _propagated(self, node: Node, gap: Gap) -> Box:
        return self._propagate(node.leaf.lower, node.leaf.upper, gap.cutoff, tolerant=True)

    def _relax(
        self, node: Node, request: Request, gap: Gap, context: Context
    ) -> tuple[Array, Array, Array | None, bool]:
        """Raise the node's bound and shrink its box.

        Return the last point, errors and samples, and whether a relaxation is unfinished.
        """
        main, linear, box = self.main, self._linear, request.box
        x, errors, samples = request.hint.clip(box.lower, box.upper), 0 * request.hint, None
        is_bare = not (linear.work < CHEAP * self.work or linear is main)
        is_enough = is_bare and not box.is_empty and box.is_bounded.all() and main.applies(box)
        for relaxation in dict.fromkeys([main] if is_enough else [linear, main]):
            if not box.is_empty:
                box = relaxation.tighten(request._replace(box=box), context)
            node.leaf = node.leaf.narrowed(box.narrowing).raised(box.least)
            if node.leaf.value >= self._target(gap) or not relaxation.applies(box):
                break
            name = type(relaxation).__name__
            request = request._replace(box=box, target=self._target(gap), warm=node.warm.get(name))
            relaxed = relaxation.relax(request, context)
            self._check_cuts(node, relaxed, gap)
            node.leaf, node.warm[name] = node.leaf.raised(relaxed.bound), relaxed.warm
            if relaxed.narrowed is not None:
                node.leaf = node.leaf.narrowed(relaxed.narrowed)
            if relaxed.x is not None:
                x, samples = relaxed.x, relaxed.samples
                errors = errors if relaxed.errors is None else relaxed.errors
            if relaxation is main or node.leaf.value >= self._target(gap):
                return x, errors, samples, relaxed.is_unfinished
            gap.offer(x[: gap.problem.n], NAME, is_rough=True)  # a vertex may be feasible as it is
            box = self._propagated(node, gap)
        return x, errors, samples, False

    def _check_cuts(self, node: Node, relaxed: Relaxed, gap: Gap) -> None:
        for x in (self._extend(witness.x) for witness in gap.witnesses.values()):
            if self._holds(node, x) and not relaxed.admits(x):
                gap.contradict(NAME, "a cut removes a feasible point")
