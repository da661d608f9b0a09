"""The work on one node of the tree: tighten, bound, look for points, and split."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import STEP_LEEWAY, Region
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.chordal import Chordal
from pyomo_cdt.relaxations.mccormick import McCormick
from pyomo_cdt.relaxations.relaxation import Relaxation, Relaxed, Request
from pyomo_cdt.relaxations.semidefinite import Semidefinite
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.branching import Node, Splitter
from pyomo_cdt.tree.gap import Gap
from pyomo_cdt.tree.heuristics import NAME, NodeHeuristics, PointFinder

RELAXATIONS: list[type[Relaxation]] = [McCormick, Chordal, Semidefinite]  # the cheapest first
NEARBY = 1e-3  # how far a point within the feasibility tolerance may be from a feasible one


class NodeSolver:
    """Processes nodes of the smooth form of a problem."""

    def __init__(self, finder: PointFinder, region: Region) -> None:
        self._finder, self._heuristics = finder, NodeHeuristics(finder)
        self.region, self.problem, self._extend = region, region.problem, region.smoothing.extend
        self._propagate = Propagator(self.problem, self.region.lattice)
        listed = (kind(self.region, self._propagate) for kind in RELAXATIONS)
        wanted = [relaxation for relaxation in listed if relaxation.is_wanted]
        replaced = {kind for relaxation in wanted for kind in relaxation.replaces}
        self.relaxations = [relaxation for relaxation in wanted if type(relaxation) not in replaced]
        self._split = Splitter(region)

    def __reduce__(self) -> tuple[Any, ...]:
        return NodeSolver, (self._finder, self.region)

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
        context.clock.work += costs.NODE
        hint = np.zeros(self.problem.n) if best is None else self._extend(best)
        box = self._propagate(node.leaf.lower, node.leaf.upper, gap.cutoff)
        request = Request(box, hint, self._target(gap), gap.cutoff, node.depth)
        for relaxation in self.relaxations:
            if not box.is_empty:
                box = relaxation.tighten(request._replace(box=box), context)
        node.leaf = node.leaf.narrowed(box.narrowing).raised(box.least)
        if box.is_empty:
            return [node]
        x, errors, samples = self._relax(node, request._replace(box=box), gap, context)
        if node.leaf.value < self._target(gap):
            self._heuristics.look(x, samples, node, context.clock.work - started, gap, context)
        if node.leaf.value >= self._target(gap):
            return [node]
        leaf = node.leaf.narrowed(self.region.snapping(node.leaf.lower, node.leaf.upper))
        if (leaf.lower > leaf.upper).any():
            empty = self._propagate(leaf.lower, leaf.upper)
            return [replace(node, leaf=leaf.narrowed(empty.narrowing).raised(empty.least))]
        halves = self._split(leaf, x.clip(leaf.lower, leaf.upper), errors)
        shrunk = (leaf.upper - leaf.lower < (box.upper - box.lower) / 2).any()
        depth = node.depth + bool(halves or shrunk)
        return [Node(child, depth, node.warm) for child in halves or [leaf]]

    def _relax(
        self, node: Node, request: Request, gap: Gap, context: Context
    ) -> tuple[Array, Array, Array | None]:
        """Raise the node's bound and shrink its box. Return the last point, errors and samples."""
        box = request.box
        x, errors, samples = request.hint.clip(box.lower, box.upper), 0 * request.hint, None
        usable = [relaxation for relaxation in self.relaxations if relaxation.applies(box)]
        preferred = [relaxation for relaxation in usable if not relaxation.is_fallback]
        for relaxation in preferred if preferred and box.is_bounded.all() else usable:
            if node.leaf.value >= self._target(gap):
                break
            name = type(relaxation).__name__
            request = request._replace(target=self._target(gap), warm=node.warm.get(name))
            relaxed = relaxation.relax(request, context)
            self._check_cuts(node, relaxed, gap)
            node.leaf, node.warm[name] = node.leaf.raised(relaxed.bound), relaxed.warm
            if relaxed.narrowed is not None:
                node.leaf = node.leaf.narrowed(relaxed.narrowed)
            if relaxed.x is not None:
                x, samples = relaxed.x, relaxed.samples
                errors = errors if relaxed.errors is None else relaxed.errors
                if relaxation.is_fallback:  # a vertex, which may be feasible as it stands
                    gap.offer(x[: gap.problem.n], NAME, is_rough=True)
        return x, errors, samples

    def _check_cuts(self, node: Node, relaxed: Relaxed, gap: Gap) -> None:
        for x in (self._extend(witness.x) for witness in gap.witnesses.values()):
            if self._holds(node, x) and not relaxed.admits(x):
                gap.contradict(NAME, "a cut removes a feasible point")
