"""Tighten bounds by interval arithmetic on the constraints and on the incumbent's value.

Intervals go up from variables to forms, products and rows, and what is known of the rows comes
back down. Every result is rounded outwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound, Narrowing, certified, narrowed
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.numerics.arrays import Array, row_of_entries
from pyomo_cdt.numerics.intervals import (
    IntervalSums,
    Span,
    narrow,
    product_spans,
    scaled,
    times,
    widened,
)
from pyomo_cdt.numerics.rounding import OUTWARDS

ROUNDS = 8  # further rounds seldom gain what a split would not
WORTHWHILE = 0.03  # the fraction of a width that a round must remove for another to follow
HUGE = 1e12  # a derived bound beyond this is of no use to a relaxation


class Box(NamedTuple):
    """Bounds on the variables, with those that follow for forms, rows and the objective."""

    lower: Array
    upper: Array
    forms: Span
    rows: Span
    least: CheckedBound
    narrowing: Narrowing  # from the box that the tightening began with

    @property
    def is_empty(self) -> bool:
        return self.least.value == np.inf

    @property
    def is_bounded(self) -> Array:
        return np.isfinite(self.upper - self.lower)


class Propagator:
    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self.problem, self.lattice = problem, lattice
        q = problem.quadratics
        self._in_form = row_of_entries(q.forms)
        self._in_row = np.append(q.row, row_of_entries(q.linear))
        self.entries = len(self._in_form) + len(self._in_row)  # which each round goes through
        self._strict, self._tolerant = self._limits(False), self._limits(True)

    def _limits(self, tolerant: bool) -> Span:
        problem = self.problem
        limits = np.full(problem.m, -np.inf), np.full(problem.m, np.inf)
        narrow(limits, problem.constraints.rows, problem.limits(tolerant))
        for term in problem.terms:
            if term.needs_positive:
                limits[0][term.rows] = 0
        return limits

    def __call__(
        self, lower: Array, upper: Array, cutoff: float = np.inf, tolerant: bool = False
    ) -> Box:
        """A box with every feasible point of value at most the cutoff.

        It is empty only if there is no such point, even within the tolerance on constraints.
        A ``tolerant`` one keeps such points too, as it must if it is to be narrowed further.
        """
        box = None if tolerant else self._rounds(lower, upper, cutoff, self._strict)
        if box is None and (tolerant or len(self.problem.constraints.rows)):
            box = self._rounds(lower, upper, cutoff, self._tolerant)
        left = np.full(len(lower), np.inf), np.full(len(lower), -np.inf)
        narrowing = narrowed(self.problem, (lower, upper), left if box is None else box[:2], cutoff)
        if box is not None:
            return box._replace(narrowing=narrowing)
        least = certified(np.inf, self.problem, *left)
        return Box(lower, upper, (lower[:0], upper[:0]), self._strict, least, narrowing)

    def after(self, box: Box, narrowing: Narrowing) -> Box:
        """Go on from a box that a relaxation has narrowed."""
        new = self(*narrowing.inner, narrowing.cutoff, tolerant=True)
        return new._replace(narrowing=box.narrowing.then(narrowing).then(new.narrowing))

    def _rounds(self, lower: Array, upper: Array, cutoff: float, limits: Span) -> Box | None:
        box = None
        for _ in range(ROUNDS):
            box = self._round(*self.lattice.snap(lower, upper), cutoff, limits)
            if box is None:
                return None
            width, new = upper - lower, box.upper - box.lower
            gained = np.isinf(lower).sum() + np.isinf(upper).sum() > np.isinf(box[:2]).sum()
            lower, upper = box.lower, box.upper
            if not (gained or (new < (1 - WORTHWHILE) * width).any()):
                break
        return box

    def upwards(self, span: Span, rounding: float = OUTWARDS) -> tuple[IntervalSums, IntervalSums]:
        """The intervals of the forms and of the rows, given those of the variables."""
        q, (lower, upper) = self.problem.quadratics, span
        entries = scaled(q.forms.data, (lower[q.forms.indices], upper[q.forms.indices]))
        forms = IntervalSums(self._in_form, entries, q.offsets, rounding)
        products = scaled(q.weight, product_spans(forms.span, q.left, q.right))
        linear = scaled(q.linear.data, (lower[q.linear.indices], upper[q.linear.indices]))
        parts = np.append(products[0], linear[0]), np.append(products[1], linear[1])
        return forms, IntervalSums(self._in_row, parts, q.constant, rounding)

    def _round(self, lower: Array, upper: Array, cutoff: float, limits: Span) -> Box | None:
        q = self.problem.quadratics
        if (lower > upper).any():
            return None
        form_sums, row_sums = self.upwards((lower, upper))
        forms = form_sums.span
        rows = np.fmax(row_sums.span[0], limits[0]), np.fmin(row_sums.span[1], limits[1])
        least = self._apply_cutoff(rows, cutoff)
        if (rows[0] > rows[1]).any() or least > cutoff:
            return None
        low, high = widened(row_sums.parts_within(rows))
        count, new = len(q.row), (lower.copy(), upper.copy())
        narrow(new, q.linear.indices, scaled(1 / q.linear.data, (low[count:], high[count:])))
        self._narrow_forms(forms, scaled(1 / q.weight, (low[:count], high[:count])))
        if (forms[0] > forms[1]).any():
            return None
        entries = widened(form_sums.parts_within(forms))
        narrow(new, q.forms.indices, scaled(1 / q.forms.data, entries))
        new = self.lattice.snap(*new)
        if (new[0] > new[1]).any():
            return None
        lower, upper = (
            np.where(new[0] > -HUGE, new[0], lower),
            np.where(new[1] < HUGE, new[1], upper),
        )
        same = narrowed(self.problem, (lower, upper), (lower, upper), cutoff)
        return Box(lower, upper, forms, rows, certified(least, self.problem, lower, upper), same)

    def _apply_cutoff(self, rows: Span, cutoff: float) -> float:
        """Narrow the rows so that no term exceeds what the others leave; return the least sum."""
        lowest = rows[0].copy()
        for term in self.problem.terms:
            lowest[term.rows] = term.minimiser().clip(rows[0][term.rows], rows[1][term.rows])
        values = self.problem.row_values(lowest)
        if np.isposinf(values).any():
            return np.inf
        parts = values, values + np.inf
        total = IntervalSums(np.zeros(len(values), int), parts, np.zeros(1), OUTWARDS)
        caps = widened(total.parts_within((np.array([-np.inf]), np.array([cutoff]))))[1]
        rows[1][0] = np.fmin(rows[1][0], caps[0])
        for term in self.problem.terms:
            narrow(rows, term.rows, widened(term.level(caps[term.rows])))
        return float(np.nan_to_num(total.span[0][0], nan=-np.inf, neginf=-np.inf))

    def _narrow_forms(self, forms: Span, products: Span) -> None:
        q = self.problem.quadratics
        square = q.left == q.right
        own = q.left[square]
        outer, inner = (np.sqrt(products[end][square].clip(0)) for end in (1, 0))
        inner *= 1 - OUTWARDS
        low = np.where(forms[0][own] > -inner, inner, -outer)
        high = np.where(forms[1][own] < inner, -inner, outer)
        narrow(forms, own, widened((low, high)))
        for this, other in ((q.left, q.right), (q.right, q.left)):
            low, high = forms[0][other], forms[1][other]
            # A factor may touch 0 if the product cannot be 0.
            apart = (products[0] > 0) | (products[1] < 0)
            usable = ~square & ((low > 0) | (high < 0) | (apart & ((low >= 0) | (high <= 0))))
            sign = np.where(high > 0, 1.0, -1.0)[usable]
            inverse = sign / np.abs(high[usable]), sign / np.abs(low[usable])
            quotient = times((products[0][usable], products[1][usable]), inverse)
            narrow(forms, this[usable], widened(quotient))
