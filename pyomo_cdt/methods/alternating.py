"""Points of a bilinear problem from linear programs: hold one factor of each product, in turns.

A constraint may be violated at a price, which rises until it no longer is. This is the penalty
alternating direction method of Geissler, Morsi, Schewe and Schmidt.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, Sparse, csr
from pyomo_cdt.numerics.linear import LinearProgram, Polytope
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import Clock

# In a scaled problem, and in turns: low prices find better points, and high ones more often any.
FIRST_PRICES = 10.0, 1.0, 0.1
RISE = 4.0  # the factor on a price while its constraint is violated
MOST_TURNS, LEAST_GAIN = 24, 1e-4  # the second is relative; Ipopt finishes what is left


class Alternation:
    """Each of two ``sides`` marks variables of which no two meet in a product, nor one itself."""

    def __init__(self, problem: Problem, sides: tuple[Array, Array]) -> None:
        self._problem, self._sides = problem, sides
        # Each constraint gets a variable for its excess, and one for its shortfall.
        q, rows = problem.quadratics, problem.constraints.rows
        self._slacks = np.zeros(2 * len(rows))
        count, width = len(self._slacks), q.n + len(self._slacks)
        signs = np.repeat([1.0, -1.0], len(rows))
        slacks = csr(signs, np.tile(rows, 2), q.n + np.arange(count), (q.m, width))
        self._derivatives = Derivatives(q.widen(width).plus_linear(slacks), is_dense=False)
        self._low, self._high = np.full(q.m, -np.inf), np.full(q.m, np.inf)
        self._low[rows], self._high[rows] = problem.constraints.low, problem.constraints.high
        self._programs: dict[int, LinearProgram] = {}
        self._calls = 0

    @classmethod
    def find(cls, problem: Problem) -> Alternation | None:
        """For a constrained problem with products and no squares. Integers are on neither side."""
        q = problem.quadratics
        if problem.terms or problem.has_only_bounds or (q.left == q.right).any() or not len(q.row):
            return None
        left, right = (abs(q.forms[each]).sign() for each in (q.left, q.right))
        meets, is_free = sp.csr_matrix(left.T @ right + right.T @ left), ~problem.integer
        is_free &= meets.diagonal() == 0
        first = _independent(meets, is_free, np.zeros(q.n, bool))
        return cls(problem, (first, _independent(meets, is_free, ~first)))

    def __call__(self, x: Array, clock: Clock) -> Array | None:
        """The best feasible point on the way from x. The sides take turns to begin."""
        problem, limits = self._problem, self._problem.constraints
        x, first = problem.project(x), FIRST_PRICES[self._calls % len(FIRST_PRICES)]
        prices = np.full(len(limits.rows), first)
        self._calls, best, value = self._calls + 1, None, np.inf
        for turn in range(MOST_TURNS):
            if (y := self._best_on((self._calls + turn) % 2, x, prices, clock)) is None:
                break
            x, is_violated = y, limits.violation(problem.quadratics(y)[limits.rows]) > limits.weight
            prices[is_violated] *= RISE
            if not is_violated.any():
                if not (new := problem.objective(x)) < value - LEAST_GAIN * abs(new):
                    break
                best, value = x, new
        return best

    def _best_on(self, side: int, x: Array, prices: Array, clock: Clock) -> Array | None:
        """With the other variables held, and the violation of each constraint at its price."""
        problem, y = self._problem, np.append(x, self._slacks)
        jacobian = self._derivatives.jacobian(y)
        clock.work += costs.polytope(jacobian.nnz)
        fixed = problem.quadratics(x) - jacobian @ y
        lower, upper = np.where(self._sides[side], [problem.lower, problem.upper], x)
        box = np.append(lower, self._slacks), np.append(upper, self._slacks + np.inf)
        polytope = Polytope(jacobian, self._low - fixed, self._high - fixed, *box)
        if side in self._programs:
            self._programs[side].change(polytope)
        else:
            self._programs[side] = LinearProgram(polytope)
        cost, own = np.concatenate([0 * x, prices, prices]), slice(jacobian.indptr[1])
        cost[jacobian.indices[own]] = jacobian.data[own]
        end = self._programs[side].minimise(cost, clock).x
        return None if end is None else end[: problem.n]


def _independent(meets: Sparse, allowed: Array, preferred: Array) -> Array:
    """A set to which no allowed variable can be added. It takes the preferred ones first."""
    chosen, is_open = np.zeros(len(allowed), bool), allowed.copy()
    for j in np.lexsort((meets.getnnz(1), ~preferred)).tolist():
        if is_open[j]:
            chosen[j], is_open[meets.indices[meets.indptr[j] : meets.indptr[j + 1]]] = True, False
    return chosen
