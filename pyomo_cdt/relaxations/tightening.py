"""Optimisation-based bound tightening: minimise and maximise variables over a box's polytope.

At the root it goes through all variables, in rounds while they pay. Below, it takes the few with
the largest errors, and only at as many nodes as its past gains warrant.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.nodes.linear import LinearChecker
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.linear import LinearProgram
from pyomo_cdt.relaxations.relaxation import Request
from pyomo_cdt.runtime.clock import Clock

AT_BOUND = 1e-7  # HiGHS's tolerance; a bound that some solution has reached cannot be tightened
MOST_ROUNDS, ROUND_WORK = 10, 0.5  # at the root, and the work of each
WORTHWHILE = 0.05  # the share of the gap, or of the mean width, that earns another round
HOPELESS = 10.0  # times the gap that is left by other means; tightening does not close so much
FEW = 3  # variables at a node below the root
HALVINGS = 1.0  # of widths in the work of one node, from which tightening beats splitting
MOST_HALVINGS = 4.0  # that count for one variable, so that fixing one is no endless gain
MEMORY = 0.9  # the weight of the past in the mean gain
PROBING = 16  # while it does not pay, it is still tried at one node in so many


class Progress(NamedTuple):
    """Of the rounds at the root. The first visit makes none, since a point may be found first."""

    goes_on: bool = True
    rounds: int = -1
    bound: float = -np.inf  # before the last round


class Vertex(NamedTuple):
    """The solution of a node's linear program."""

    program: LinearProgram
    checker: LinearChecker
    columns: Array
    errors: Array  # of each variable
    bound: float
    work: float  # that the node has taken


class Tightening:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._gain, self._nodes = problem, 2 * HALVINGS, 0

    def __call__(
        self, vertex: Vertex, request: Request, progress: Progress, clock: Clock
    ) -> Progress:
        """Narrow the polytope of the vertex."""
        _, checker, _, errors, bound, node_work = vertex
        problem, target = self._problem, request.target
        is_hopeless = target - bound > HOPELESS * (target - request.known) and request.depth == 0
        if problem.has_only_bounds or not problem.is_nonlinear.any() or is_hopeless:
            return Progress(False)
        if progress.goes_on and progress.rounds < 0:
            return Progress(True, 0, bound)
        before = (checker.polytope.upper - checker.polytope.lower)[: problem.n]
        order = np.lexsort((-errors, np.isfinite(before)))  # the free variables first
        order, started = order[(problem.is_nonlinear & (before > 0))[order]], clock.work
        self._nodes += 1
        if not progress.goes_on:
            order = order[: FEW if self._gain > HALVINGS or not self._nodes % PROBING else 0]
        if not len(order):
            return Progress(False)
        _move_ends(vertex, order, clock)
        after = (checker.polytope.upper - checker.polytope.lower)[order]
        kept = np.nan_to_num(after / before[order], nan=1.0).clip(2**-MOST_HALVINGS, 1)
        if not progress.goes_on:
            gain = -np.log2(kept).sum() * node_work / (clock.work - started)
            self._gain = (
                MEMORY * self._gain + (1 - MEMORY) * gain if np.isfinite(gain) else self._gain
            )
            return progress
        has_gained = not progress.rounds or bound - progress.bound > WORTHWHILE * (target - bound)
        pays = (kept.min() if has_gained else kept.mean()) < 1 - WORTHWHILE
        return Progress(pays and progress.rounds < MOST_ROUNDS, progress.rounds + 1, bound)


def _move_ends(vertex: Vertex, order: Array, clock: Clock) -> None:
    program, checker, columns, *_ = vertex
    polytope, enough = checker.polytope, clock.work + ROUND_WORK
    checker.cut_off()
    program.change(polytope)
    ends = polytope.lower, polytope.upper
    reached = np.abs(np.array(ends) - columns) < AT_BOUND
    for j in order.tolist():
        for side, sign in enumerate((1.0, -1.0)):
            if reached[side, j] or clock.work > enough or clock.expired:
                continue
            cost = np.zeros(len(columns))
            cost[j] = sign
            point, s = program.minimise(cost, clock, is_primal=True)
            if checker.move_end(j, sign, s, is_ray=point is None) == np.inf:
                return
            if point is not None:
                reached |= np.abs(np.array(ends) - point) < AT_BOUND
