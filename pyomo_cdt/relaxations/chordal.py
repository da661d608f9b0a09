"""The semidefinite relaxation in small blocks: for a whole large problem, and for the tree."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import product

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, Narrowing
from pyomo_cdt.certify.nodes.chordal import BlockChecker, Entries
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.numerics.arrays import Array, add_up, largest
from pyomo_cdt.numerics.conic import ConicProgram, ConicSolution
from pyomo_cdt.numerics.interruptible import Interruptible
from pyomo_cdt.numerics.isolated import ChildFailed
from pyomo_cdt.relaxations.completion import completed_point
from pyomo_cdt.relaxations.relaxation import Relaxation, Relaxed, Request
from pyomo_cdt.relaxations.semidefinite import IDLE_WEIGHT, Semidefinite
from pyomo_cdt.relaxations.sparsity import Sparsity, can_multiply_out
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

WIDTHS = (4, 8, 12, 16, 24, 32, 48, 64)  # of blocks; 4 holds two complex numbers
BRIEF = 1.0  # work; Clarabel cannot be interrupted, so more than this goes to a child process
FIRST_SHARE = 0.3  # of the work for wide blocks, below which narrow ones are worth solving first
SAFE = 5.0  # work up to which wide blocks are sure enough to finish without that
LAST_RESORT = 2.0  # times the work given, for the narrowest blocks, since nothing cheaper follows
MOST_COUPLED = 60  # variables that a tree can hope to branch on
COUPLED_SHARE = 1 / 3  # of the variables; with more, one dense matrix wastes little
DEEPEST_TIGHTENING = 2  # further down, splitting gains more for the same work
TIGHTENINGS, WORTHWHILE = 8, 0.1  # rounds, and the mean share of the widths that earns another


class Chordal(Relaxation):
    replaces = (Semidefinite,)

    @cached_property
    def _sparsity(self) -> Sparsity:
        return Sparsity(self.problem)

    @cached_property
    def _entries(self) -> Entries:
        return Entries(self.problem, self._sparsity.blocks(WIDTHS[-1], with_constant=True))

    @cached_property
    def is_wanted(self) -> bool:
        """Few variables multiply others, and no linear equation would eliminate one of them."""
        problem, q = self.problem, self.problem.quadratics
        if problem.terms or problem.has_only_bounds or problem.integer.any():
            return False
        if not can_multiply_out(problem):
            return False
        coupled, limits = self._sparsity.is_coupled, problem.constraints
        rows = limits.rows[limits.low == limits.high]
        return bool(
            0 < coupled.sum() <= min(MOST_COUPLED, COUPLED_SHARE * problem.n)
            and not coupled[q.linear[rows[q.is_linear[rows]]].indices].any()
            and self.work <= BRIEF
            and self.applies(self.propagate(problem.lower, problem.upper))
        )

    @property
    def work(self) -> float:
        return _work([places[:, 0] for places in self._entries.places])

    @property
    def is_strong(self) -> bool:
        return self.is_wanted

    def applies(self, box: Box) -> bool:
        return bool(box.is_bounded.all()) and not box.is_empty and can_multiply_out(self.problem)

    def bounds(
        self, box: Box, hint: Array, work: float, context: Context
    ) -> Iterator[tuple[CheckedBound, Callable[[], Array] | None]]:
        """The dual in the widest blocks that this work pays for, perhaps after narrow ones.

        The box must come from the whole domain, and the bounds are for the region's original. Each
        comes with a function that gives the relaxation's point, if it has one.
        """
        plans: list[list[Array]] = []
        for width in WIDTHS:
            blocks = self._sparsity.blocks(width)
            if _work(blocks) > work * (1 if plans else LAST_RESORT) or context.clock.expired:
                break
            plans.append(blocks)
        if not plans:
            return
        narrow, wide = _work(plans[0]), _work(plans[-1])
        is_risky = wide > SAFE and narrow < FIRST_SHARE * wide
        for blocks in [plans[0]] * is_risky + plans[-1:]:
            checker = BlockChecker(Entries(self.problem, blocks), box.lower, box.upper, hint, False)
            context.clock.work += _work(blocks)
            found = _solve(_program(checker), checker.cost, context, _work(blocks) > BRIEF)
            if found is not None:
                bound = self.region.smoothing.back(box.narrowing.back(_checked(checker, found)))
                yield bound, None if found.y is None else partial(_point, checker, found.y)

    def relax(self, request: Request, context: Context) -> Relaxed:
        box, entries = request.box, self._entries
        checker = BlockChecker(entries, box.lower, box.upper, request.hint, True)
        if (found := self._minimise(_program(checker), checker.cost, context)) is None:
            return Relaxed(NO_BOUND)
        if found.y is None:
            return Relaxed(_checked(checker, found))
        z = np.where(entries.own >= 0, found.y[entries.own], 0.0)
        rows, i, j = self.problem.constraints.rows, entries.first, entries.second
        s = np.abs(found.s[: len(rows)])
        weights = np.abs(checker.cost) + abs(checker.matrix[: len(s)]).T @ (
            s + IDLE_WEIGHT * largest(s)
        )
        errors = weights * np.abs(found.y - z[i] * z[j])
        errors = add_up(np.append(i, j), np.tile(errors, 2), len(z))[1:]
        errors *= self._sparsity.is_coupled | self._is_concave
        return Relaxed(_checked(checker, found), checker.middle + checker.radius * z[1:], errors)

    @cached_property
    def _is_concave(self) -> Array:
        """Variables in some product that is not part of a convex objective or constraint."""
        q, limits = self.problem.quadratics, self.problem.constraints
        is_convex = q.is_convex.copy()
        is_convex[limits.rows] &= np.isinf(limits.low)
        return (q.row_forms() @ q.absolute.forms).T @ (1.0 * ~is_convex) > 0

    def tighten(self, request: Request, context: Context) -> Box:
        """Minimise and maximise each coupled variable, over the points that beat the cutoff."""
        box, cutoff = request.box, request.cutoff
        is_worthwhile = 0 < request.depth <= DEEPEST_TIGHTENING and cutoff < np.inf
        for _ in range(TIGHTENINGS if is_worthwhile and self.applies(box) else 0):
            chosen = np.flatnonzero(self._sparsity.is_coupled & (box.lower < box.upper))
            before = (box.upper - box.lower)[chosen]
            box = self.propagate.after(box, self._ends(request._replace(box=box), chosen, context))
            shares = (box.upper - box.lower)[chosen] / before
            if box.is_empty or not shares.mean() < 1 - WORTHWHILE:
                break
        return box

    def _ends(self, request: Request, chosen: Array, context: Context) -> Narrowing:
        box, cutoff, entries = request.box, request.cutoff, self._entries
        checker = BlockChecker(entries, box.lower, box.upper, request.hint, True)
        program = ConicProgram(
            sp.vstack([checker.matrix, checker.cost[None]], format="csr"),
            np.append(checker.low, -np.inf),
            np.append(checker.high, cutoff),
            entries.places,
        )
        ends = []
        for j, sign in product(chosen, (1.0, -1.0)):
            cost = sign * (np.arange(len(checker.cost)) == entries.own[j + 1])
            if (found := self._minimise(program, cost, context)) is None:
                continue
            if found.y is None:  # nothing beats the cutoff, as the bound will show
                break
            ends.append((j, sign, found.s, found.blocks))
        return checker.narrowing(cutoff, ends)

    def _minimise(
        self, program: ConicProgram, cost: Array, context: Context
    ) -> ConicSolution | None:
        context.clock.work += _work([places[:, 0] for places in program.places])
        return _solve(program, cost, context)


def _work(blocks: list[Array]) -> float:
    return costs.block_sdp([stack.shape for stack in blocks])


def _program(checker: BlockChecker) -> ConicProgram:
    return ConicProgram(checker.matrix, checker.low, checker.high, checker.entries.places)


def _point(checker: BlockChecker, moments: Array) -> Array:
    return checker.middle + checker.radius * completed_point(checker.entries, moments)[1:]


def _checked(checker: BlockChecker, found: ConicSolution) -> CheckedBound:
    bound = checker.bound(found.s, found.blocks)
    return max(bound, checker.emptiness(found.s, found.blocks)) if found.y is None else bound


def _solve(
    program: ConicProgram, cost: Array, context: Context, is_long: bool = False
) -> ConicSolution | None:
    with (
        suppress(np.linalg.LinAlgError, ChildFailed),
        Interruptible("chordal dual", is_long) as work,
    ):
        return work.call(context, _in_time, program, cost, context)
    return None


def _in_time(program: ConicProgram, cost: Array, context: Context) -> ConicSolution:
    """The time that is left is read here, since a child process takes some of it to start."""
    return program.minimise(cost, context.clock.remaining, context.settings.threads or 1)
