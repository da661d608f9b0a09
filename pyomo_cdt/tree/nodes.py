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

    def __init__(self, finder: PointFinder) -> None:
        self._finder, self._heuristics = finder, NodeHeuristics(finder)
        self.problem, self._extend = finder.local.smoothed.problem, finder.local.smoothed.extend
        self.region = Region(self.problem)
        self._propagate = Propagator(self.problem, self.region.lattice)
        listed = (kind(self.region, self._propagate) for kind in RELAXATIONS)
        wanted = [relaxation for relaxation in listed if relaxation.is_wanted]
        replaced = {kind for relaxation in wanted for kind in relaxation.replaces}
        self.relaxations = [relaxation for relaxation in wanted if type(relaxation) not in replaced]
        self._split = Splitter(self.problem, self.region.lattice)

    def __reduce__(self) -> tuple[Any, ...]:
        return NodeSolver, (self._finder,)

    def process(self, node: Node, gap: Gap, context: Context) -> list[Node]:
        """The nodes that replace this one, which hold every point of it that beats the incumbent.

        A single one with the same depth is closed, or cannot be split.
        """
        children = self._children(replace(node, warm=dict(node.warm)), gap, context)
        for witness in gap.witnesses.values():
            x = self._extend(witness.x)
            if self._holds(node, x) and self.problem.objective(x) <= gap.cutoff:
                bounds = [child.bound.value for child in children if self._holds(child, x, NEARBY)]
                if min(bounds, default=np.inf) > witness.ceiling:
                    gap.contradict(NAME, "it discards a box that holds a feasible point")
        return children

    def _holds(self, node: Node, x: Array, margin: float = 0.0) -> bool:
        """Whether x is among the points that a node stands for."""
        room, (low, high) = margin * (1 + np.abs(x)), self.region.lattice.snap(x, x)
        return bool(((node.lower - room <= x) & (x <= node.upper + room) & (low <= high)).all())

    def _target(self, gap: Gap) -> float:
        """The bound at which a node can be closed."""
        return min(
            gap.target, gap.incumbent.value - (1 - 2 * STEP_LEEWAY) * self.region.objective_step
        )

    def _children(self, node: Node, gap: Gap, context: Context) -> list[Node]:
        started, best = context.clock.work, gap.incumbent.x
        context.clock.work += costs.NODE
        hint = np.zeros(self.problem.n) if best is None else self._extend(best)
        box = self._propagate(node.lower, node.upper, gap.cutoff)
        request = Request(box, hint, self._target(gap), gap.cutoff, node.depth)
        for relaxation in self.relaxations:
            if not box.is_empty:
                box = relaxation.tighten(request._replace(box=box), context)
        node.bound, node.lower, node.upper = max(node.bound, box.least), box.lower, box.upper
        if box.is_empty:
            return [node]
        x, errors, samples = self._relax(node, request._replace(box=box), gap, context)
        if node.bound.value < self._target(gap):
            self._heuristics.look(x, samples, node, context.clock.work - started, gap, context)
        if node.bound.value >= self._target(gap):
            return [node]
        node.lower, node.upper = self.region.lattice.snap(node.lower, node.upper)
        if (node.lower > node.upper).any():
            return [replace(node, bound=self._propagate(node.lower, node.upper).least)]
        children = self._split(node, x.clip(node.lower, node.upper), errors)
        shrunk = (node.upper - node.lower < (box.upper - box.lower) / 2).any()
        return children or [replace(node, depth=node.depth + bool(shrunk))]

    def _relax(
        self, node: Node, request: Request, gap: Gap, context: Context
    ) -> tuple[Array, Array, Array | None]:
        """Raise the node's bound and shrink its box. Return the last point, errors and samples."""
        box = request.box
        x, errors, samples = request.hint.clip(box.lower, box.upper), 0 * request.hint, None
        usable = [relaxation for relaxation in self.relaxations if relaxation.applies(box)]
        preferred = [relaxation for relaxation in usable if not relaxation.is_fallback]
        for relaxation in preferred if preferred and box.is_bounded.all() else usable:
            if node.bound.value >= self._target(gap):
                break
            name = type(relaxation).__name__
            request = request._replace(target=self._target(gap), warm=node.warm.get(name))
            relaxed = relaxation.relax(request, context)
            self._check_cuts(node, relaxed, gap)
            node.bound, node.warm[name] = max(node.bound, relaxed.bound), relaxed.warm
            if relaxed.narrowed is not None:
                low, high = relaxed.narrowed
                node.lower, node.upper = np.fmax(node.lower, low), np.fmin(node.upper, high)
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
