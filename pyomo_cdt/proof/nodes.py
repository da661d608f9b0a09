"""The work on one node of the tree: tighten, bound, look for points, and split."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_cdt.families.boxes import coordinates
from pyomo_cdt.methods.starts import random_start
from pyomo_cdt.methods.toolbox import Toolbox
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.proof import structure
from pyomo_cdt.proof.branching import Node, Splitter
from pyomo_cdt.proof.cuts import NO_CUTS
from pyomo_cdt.proof.envelopes import Envelopes
from pyomo_cdt.proof.intervals import Box, Propagator
from pyomo_cdt.proof.record import Record
from pyomo_cdt.proof.relaxation import Lifted, Relaxation, Solution
from pyomo_cdt.proof.rounds import first_order_rounds, interior_rounds
from pyomo_cdt.runtime.context import Context

INTERIOR = 36  # coordinates up to which the interior-point method is the faster one
LARGEST_INTERIOR = 64  # variables for it, when the first-order method does not apply
LARGEST_FIRST_ORDER = 250
MOST_ENTRIES = 1e7  # of all rows as dense matrices
LARGEST_TIGHTENING = 60  # variables that are each minimised and maximised by an LP
SEARCH_SHARE = 0.3  # of the work on bounds, for local searches
NAME = "branch and bound"


class Brancher:
    """Processes nodes of the smooth form of a problem."""

    def __init__(self, tools: Toolbox) -> None:
        self.tools, self._smoothed = tools, tools.local.smoothed
        self.problem = problem = self._smoothed.problem
        self.extend = self._smoothed.extend
        self.lattice, self._grain = structure.lattice(problem), structure.grain(problem)
        self.propagate = Propagator(problem, self.lattice)
        self._curved = problem.quadratics.in_products.copy()
        for term in problem.terms:
            self._curved[problem.quadratics.linear[term.rows].indices] = True
        self._split = Splitter(problem, self.lattice, self._curved)
        dense_enough = 2 * self._curved.sum() >= problem.n and not problem.terms
        self._first_order = dense_enough and problem.n <= LARGEST_FIRST_ORDER
        fits = problem.m * problem.n**2 <= MOST_ENTRIES and self._curved.any()
        self.uses_sdp = bool(fits and (problem.n <= LARGEST_INTERIOR or self._first_order))
        self._searches = self._idle = 0
        self._search_work = self._node_work = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Brancher, (self.tools,)

    @cached_property
    def _lifted(self) -> Lifted:
        return Lifted(self.problem, self.lattice)

    @cached_property
    def _envelopes(self) -> Envelopes:
        return Envelopes(self.problem)

    def root(self, bound: float) -> Node:
        return Node(bound, self.problem.lower, structure.halved(self.problem))

    def rounded(self, bound: float, record: Record) -> float:
        """A bound raised to the next value that the objective can take."""
        if not (self._grain and np.isfinite(record.value - bound)):
            return bound
        steps = np.floor((record.value - bound) / self._grain + 1e-6)
        return max(bound, record.value - steps * self._grain)

    def _target(self, record: Record) -> float:
        """The bound at which a node can be closed."""
        return min(record.target, record.value - (1 - 2e-6) * self._grain)

    def holds(self, node: Node, x: Array, margin: float = 0.0) -> bool:
        """Whether x is among the points that a node stands for."""
        room, on_lattice = margin * (1 + np.abs(x)), self.lattice.snap(x, x)
        inside = (node.lower - room <= x) & (x <= node.upper + room)
        return bool((inside & (on_lattice[0] <= on_lattice[1])).all())

    def process(self, node: Node, record: Record, context: Context) -> list[Node]:
        """The nodes that replace this one.

        They hold every point of it that beats the incumbent. A single one with the same depth
        is closed, or cannot be split.
        """
        started = context.clock.work
        context.clock.work += 3e-3
        hint = np.zeros(self.problem.n) if record.x is None else self.extend(record.x)
        box = self.propagate(node.lower, node.upper, record.cutoff)
        if box is not None:
            box = self._tightened(box, node.depth, hint, record, context)
        if box is None:
            return []
        node = replace(node, bound=max(node.bound, box.least), lower=box.lower, upper=box.upper)
        x, errors = hint.clip(box.lower, box.upper), np.zeros(len(hint))
        endless = ~np.isfinite(box.upper - box.lower)
        small = (box.lower < box.upper).sum() <= LARGEST_INTERIOR
        use_sdp = self.uses_sdp and (small or not endless.any())
        if not use_sdp or endless.any():
            bound, point, errors = self._envelopes.bound(box, hint, context)
            node.bound, x = max(node.bound, bound), x if point is None else point
            if point is not None:
                record.offer(point[: self.tools.problem.n], NAME, is_rough=True)
        samples = None
        if use_sdp and node.bound < self._target(record):
            x, errors, samples = self._semidefinite(node, box, x, errors, hint, record, context)
        self._node_work += context.clock.work - started
        if node.bound < self._target(record):
            self._look_for_points(x, samples, node, record, context)
        if node.bound >= self._target(record):
            return [node]
        node.lower, node.upper = self.lattice.snap(node.lower, node.upper)
        if (node.lower > node.upper).any():
            return []
        children = self._split(node, x.clip(node.lower, node.upper), errors)
        shrunk = (node.upper - node.lower < (box.upper - box.lower) / 2).any()
        return children or [replace(node, depth=node.depth + bool(shrunk))]

    def _tightened(
        self, box: Box, depth: int, hint: Array, record: Record, context: Context
    ) -> Box | None:
        """Bound free variables by LPs and by the dual ellipsoid, and all of them near the root."""
        cutoff, constrained = record.cutoff, len(self.problem.constraints.rows) > 0
        result: Box | None = box
        endless = ~np.isfinite(box.upper - box.lower)
        chosen = self._curved & (box.lower < box.upper) & (endless | (depth == 1))
        if constrained and 0 < chosen.sum() <= LARGEST_TIGHTENING and depth <= 4:
            bounds = self._envelopes.tighten(box, hint, cutoff, np.flatnonzero(chosen), context)
            result = self.propagate(*bounds, cutoff)
        if result is not None and depth <= 1 and cutoff < np.inf and self.uses_sdp:
            return self._within_ellipsoid(result, hint, cutoff, context)
        return result

    def _within_ellipsoid(
        self, box: Box, hint: Array, cutoff: float, context: Context
    ) -> Box | None:
        """A dual point that is pushed inside its cone confines the variables that are free."""
        problem, (lifted, left_out) = self.problem, self._coercive
        for tilt in (0.1, 1e-3) if problem.n <= LARGEST_INTERIOR else ():
            if np.isfinite(box.upper - box.lower)[self._curved & ~left_out].all():
                break
            lower, upper = (np.where(left_out, 0.0, end) for end in (box.lower, box.upper))
            with suppress(np.linalg.LinAlgError):
                relaxation = Relaxation(lifted, box._replace(lower=lower, upper=upper), hint)
                lower, upper = relaxation.confine(
                    relaxation.solve(NO_CUTS, np.inf, context, tilt), cutoff
                )
                lower, upper = np.where(left_out, box[:2], [lower, upper])
                if (narrowed := self.propagate(lower, upper, cutoff)) is None:
                    return None
                box = narrowed
        return box

    @cached_property
    def _coercive(self) -> tuple[Lifted, Array]:
        """The problem without the constraints on derived variables, and those variables.

        They appear in products but not in squares, so that with them no G is definite.
        """
        problem = self.problem
        touched = problem.quadratics.incidence() @ (1.0 * problem.is_derived) > 0
        rows = problem.constraints.rows
        if not touched.any() or np.delete(touched, rows).any():
            return self._lifted, np.zeros(problem.n, bool)
        limits = problem.constraints.renumbered(np.where(touched, -1, np.arange(problem.m)))
        return Lifted(replace(problem, constraints=limits), self.lattice), problem.is_derived

    def _semidefinite(
        self,
        node: Node,
        box: Box,
        x: Array,
        errors: Array,
        hint: Array,
        record: Record,
        context: Context,
    ) -> tuple[Array, Array, Array | None]:
        """Raise the node's bound and shrink its box. If the SDP fails, both stay as they were."""
        try:
            relaxation = Relaxation(self._lifted, box, hint)
            frame, target = relaxation.frame, self._target(record)
            if frame.size > INTERIOR and self._first_order and frame.is_bounded.all():
                result = first_order_rounds(
                    relaxation, node.cuts, node.warm, node.depth, target, context
                )
            else:
                result = interior_rounds(relaxation, node.cuts, node.depth, target, context)
            bound, solution, node.cuts, node.warm = result
            for witness in record.witnesses:
                point = self.extend(witness.x)
                if self.holds(node, point) and not relaxation.admits(node.cuts, point):
                    record.contradict(NAME, "a cut removes a feasible point")
            if bound == -np.inf:
                return x, errors, None
            node.bound = max(node.bound, bound)
            if node.bound >= target:
                return x, errors, None
            node.lower, node.upper = relaxation.confine(solution, record.cutoff)
            return self._advice(relaxation, solution, context)
        except np.linalg.LinAlgError:
            return x, errors, None

    def _advice(
        self, relaxation: Relaxation, solution: Solution, context: Context
    ) -> tuple[Array, Array, Array]:
        """The relaxation's mean, the weight of its spread in each variable, and samples of it."""
        transform, moments = relaxation.frame.transform[1:], solution.moments
        spread = transform @ (moments - np.outer(moments[0], moments[0])) @ transform.T
        s = np.abs(solution.multipliers)
        weights = np.tensordot(s + 1e-3 * largest(s), np.abs(self._lifted.matrices[:, 1:, 1:]), 1)
        values, vectors = np.linalg.eigh(spread)
        draws = (
            context.rng.standard_normal((100, len(values))) @ (vectors * np.sqrt(values.clip(0))).T
        )
        mean = transform @ moments[0]
        return mean, (weights * np.abs(spread)).sum(1), mean + draws

    def _look_for_points(
        self, x: Array, samples: Array | None, node: Node, record: Record, context: Context
    ) -> None:
        tools, n = self.tools, self.tools.problem.n
        before = record.value
        improved = record.offer(x[:n], NAME, is_rough=True) < before - record.tie
        if not record.uses_heuristics:
            return
        if samples is not None and coordinates.suits(tools.problem):
            record.offer(tools.descend(samples, context), NAME, is_minimum=True)
            return
        # Searches get a share of the work that shrinks while they find nothing.
        share = SEARCH_SHARE * (3 if record.x is None else 1) / (1 + self._idle / 50)
        while improved or self._search_work <= share * self._node_work:
            started, before, improved = context.clock.work, record.value, False
            turn, self._searches = self._searches % 3, self._searches + 1
            if turn == 2:
                start = random_start(tools.problem, context)
            else:
                start = x if samples is None or not turn else samples[self._searches % len(samples)]
                start = start[:n].clip(node.lower[:n], node.upper[:n])
            value = record.offer(tools.local(start, context, 100), NAME, is_minimum=True)
            self._idle = 0 if value < before - record.tie else self._idle + 1
            self._search_work += context.clock.work - started + 2e-3
