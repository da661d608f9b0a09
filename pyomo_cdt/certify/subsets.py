"""Some summands and constraints of a problem, whose minimum plus the others' floor is a bound."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import LogSumExp
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified, floor_of_terms
from pyomo_cdt.certify.floors import floor_of_losses
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.certify.transfers import Smoothing
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.rounding import ROUNDING


class Selection(NamedTuple):
    """Masks of what is chosen."""

    rows: Array  # of terms and constraints; the first stands for the objective's linear part
    products: Array  # of all the quadratics; only those in the objective's own row are read

    def is_all_of(self, problem: Problem) -> bool:
        q = problem.quadratics
        has_linear = self.rows[0] or not q.linear.data[: q.linear.indptr[1]].any()
        return bool(has_linear and self.rows[1:].all() and self.products[q.row == 0].all())


class Subset:
    """``problem`` has the chosen summands and constraints, in the variables ``columns``.

    It has no links, and no constant in its objective.
    """

    def __init__(self, original: Problem, chosen: Selection) -> None:
        q, self._original, rows = original.quadratics, original, np.array(chosen.rows, bool)
        for link in original.links:
            rows[link.rows] = False
        for term in original.terms:  # the rows of such a group are no summands on their own
            rows[term.rows] &= not isinstance(term, LogSumExp)
        has_linear, rows[0] = rows[0], True
        self._rows, self.has_product = rows, chosen.products & (q.row == 0)
        self._slopes = np.zeros(q.n, bool)
        self.columns = np.unique(self._side(True).quadratics.incidence().indices)
        self._slopes[self.columns] = has_linear
        inner = replace(self._side(True), links=())
        self.problem = inner.keep_variables(self.columns, np.zeros(q.n))

    def _side(self, is_inner: bool) -> Problem:
        """The chosen summands and constraints; or the other summands, under all constraints."""
        original, q = self._original, self._original.quadratics
        kept = (q.row > 0) | (self.has_product == is_inner)
        products = {name: getattr(q, name)[kept] for name in ("row", "left", "right", "weight")}
        linear, constant = sp.csr_matrix(q.linear, copy=True), q.constant.copy()
        own = slice(linear.indptr[1])
        linear.data[own] *= self._slopes[linear.indices[own]] == is_inner
        linear.eliminate_zeros()
        constant[0] *= not is_inner
        rows = self._rows.copy() if is_inner else np.ones(q.m, bool)
        for term in () if is_inner else original.terms:
            rows[term.rows] = ~self._rows[term.rows]
        q = replace(q, linear=linear, constant=constant, **products)
        return replace(original, quadratics=q).keep_rows(np.flatnonzero(rows))

    @cached_property
    def floor(self) -> float:
        """A number below the sum of all the other summands, at every feasible point."""
        rest = self._side(False)
        if (bound := max(floor_of_terms(rest), floor_of_losses(rest))) == NO_BOUND:
            smooth = (smoothing := Smoothing(rest)).problem
            box = Propagator(smooth, Lattice.of_integers(smooth))(smooth.lower, smooth.upper)
            bound = smoothing.back(box.narrowing.back(box.least))
        return bound.on(rest)

    def back(self, bound: CheckedBound) -> CheckedBound:
        own = bound.on(self.problem)
        total = own + self.floor
        error = ROUNDING * (abs(own) + abs(self.floor)) if np.isfinite(total) else 0.0
        return certified(total - error, self._original)
