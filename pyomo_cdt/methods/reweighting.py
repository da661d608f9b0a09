"""Any loss of a sum of squares, replaced by that sum times the loss's slope.

Minimising that again and again is iteratively reweighted least squares. A loss is widened by taking
its slope at a smaller sum, so this needs to know nothing else about it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.chain_rule import ChainRule, gradients
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, add_up, finite

LEAST_TRUST = 1e-9  # of a square's weight; with none at all, a variable might be left undetermined


class Reweighting:
    """``forms`` are the affine forms whose squares lie inside a loss."""

    def __init__(self, problem: Problem, is_sum: Array) -> None:
        self._problem, self._is_inside = problem, is_sum[problem.quadratics.row]
        self._full = self._slopes(np.zeros(problem.n), np.inf)
        self.forms = np.flatnonzero(self._full > 0)

    @classmethod
    def find(cls, problem: Problem) -> Reweighting | None:
        """If a derived variable is a function of some squares, and they raise the objective."""
        if not problem.links:
            return None
        q, is_sum = problem.definitions, np.zeros(problem.m, bool)
        is_sum[problem.defining_rows[problem.is_derived]] = True
        is_sum &= (q.is_convex | replace(q, weight=-q.weight).is_convex) & ~q.is_linear
        if not is_sum.any():
            return None
        is_sum &= q.absolute.linear @ np.ones(q.n) == 0
        is_sum &= q.incidence() @ (1.0 * problem.is_derived) == 0
        return found if is_sum.any() and len((found := cls(problem, is_sum)).forms) else None

    def _slopes(self, x: Array, width: float) -> Array:
        """Of the objective by the square of each form, where the sums are divided by ``width``."""
        problem, q, inside = self._problem, self._problem.quadratics, self._is_inside
        q = replace(q, weight=np.where(inside, q.weight / width, q.weight))
        x = (widened := replace(problem, quadratics=q)).complete(x)
        chain = ChainRule(widened, x)
        partial = sp.csr_matrix(widened.slopes(q(x))[None]) @ gradients(q, x)
        by_row = (chain.total(partial) @ chain.slopes).toarray()[0]
        by_product = by_row[q.row] * problem.definitions.weight
        return finite(add_up(q.left[inside], by_product[inside], len(q.offsets)))

    def trust(self, x: Array, width: float) -> Array:
        """The share of its weight at zero that each square has at x."""
        return (self._slopes(x, width)[self.forms] / self._full[self.forms]).clip(LEAST_TRUST, 1)

    def weighted(self, trust: Array | float) -> Problem:
        """The problem with the squares added to its objective, as the last of its products."""
        q, forms = self._problem.quadratics, self.forms
        q = q.plus_squares(q.forms[forms], q.offsets[forms], self._full[forms] * trust)
        return replace(self._problem, quadratics=q)
