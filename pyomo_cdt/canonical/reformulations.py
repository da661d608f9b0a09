"""Equivalent problems for methods that need a particular shape.

Each keeps the problem's variables and rows in place and adds its own after them.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.derivatives import LONG
from pyomo_cdt.canonical.outer import Absolute, Exponential, Interval, LogSumExp, Outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, csr, scale_rows, selection


class Smoothed:
    """The problem with terms that are smooth and take one row each.

    ``w |q|`` becomes ``w t`` with ``-t <= q <= t``, and ``w log sum exp(q)`` becomes
    ``w (t - 1) + w sum exp(q - t)``, whose minimum over t it is.
    """

    def __init__(self, original: Problem) -> None:
        self.original = self.problem = original
        self._replaced = [t for t in original.terms if isinstance(t, Absolute | LogSumExp)]
        for term in self._replaced:
            self.problem = _smoothed(self.problem, term)

    def extend(self, x: Array) -> Array:
        """The point with the best value for each new variable."""
        parts = [x]
        for term in self._replaced:
            q = self.original.quadratics(x)[term.rows]
            if isinstance(term, LogSumExp):
                parts.append(term.logarithm(q)[np.unique(term.group, return_index=True)[1]])
            else:
                parts.append(np.abs(q))
        return np.concatenate(parts)

    def multipliers(self, s: Array) -> Array:
        """Multipliers of the original problem from those of the smooth one."""
        folded = s[: self.original.m].copy()
        for term in self._replaced:
            if isinstance(term, Absolute):
                folded[term.rows] += s[self.original.m : self.original.m + len(term.rows)]
        return folded


def _smoothed(problem: Problem, term: Outer) -> Problem:
    members = term.members() if isinstance(term, LogSumExp) else np.arange(len(term.rows))
    first = np.unique(members, return_index=True)[1]
    wide = problem.with_variables(len(first))
    shape, count, columns = (wide.m, wide.n), len(members), problem.n + members
    cost = csr(term.weight[first], np.zeros(len(first), int), columns[first], shape)
    q = wide.quadratics.plus_linear(cost - csr(np.ones(count), term.rows, columns, shape))
    others = tuple(t for t in problem.terms if t is not term)
    if isinstance(term, LogSumExp):
        constant = q.constant - term.weight[first].sum() * (np.arange(q.m) == 0)
        terms = others + (Exponential(term.rows, term.weight),)
        return replace(wide, quadratics=replace(q, constant=constant), terms=terms)
    zero, infinite = np.zeros(count), np.full(count, np.inf)
    below = _constrained(wide.constraints, term.rows, -infinite, zero)
    above = wide.quadratics.take(term.rows).plus_linear(selection(columns, wide.n))
    wide = replace(wide, quadratics=q, terms=others, constraints=below)
    return wide.with_rows(above, zero, infinite)


def _constrained(constraints: Interval, rows: Array, low: Array, high: Array) -> Interval:
    joined = constraints.joined(0, low, high)
    return replace(joined, rows=np.append(constraints.rows, rows))


def with_bound_rows(problem: Problem) -> Problem:
    """The problem with its bounds said again as rows, where a dual can price them.

    Two bounds make ``(x - lower)(x - upper) <= 0``, an equality for a binary; one stays linear.
    """
    lower, upper = problem.lower, problem.upper
    both = np.flatnonzero(problem.is_bounded & (lower < upper))
    rest = np.setdiff1d(np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)), both)
    if len(both):
        width = (upper - lower)[both]
        rows = Quadratics.products(selection(both, problem.n), -lower[both], -upper[both])
        low = np.where(problem.integer[both] & (width == 1), 0, -np.inf)
        problem = problem.with_rows(rows.times(1 / width), low, np.zeros(len(both)))
    if len(rest):
        rows = Quadratics.affine(selection(rest, problem.n), np.zeros(len(rest)))
        problem = problem.with_rows(rows, lower[rest], upper[rest])
    return problem


class Shortened:
    """The problem with a variable for each long form and each long row under an outer function.

    Its Hessian is sparse without a border, as Ipopt needs.
    """

    def __init__(self, original: Problem) -> None:
        self._original = self.problem = original
        self._forms = np.diff(original.quadratics.forms.indptr) > LONG
        if self._forms.any():
            self.problem = _forms_as_variables(original, self._forms)
        lengths = np.diff(self.problem.quadratics.incidence().indptr)
        self._rows = np.flatnonzero(self.problem.is_curved & (lengths > LONG))
        if len(self._rows):
            self.problem = _rows_as_variables(self.problem, self._rows)

    def extend(self, x: Array) -> Array:
        q = self._original.quadratics
        return np.concatenate([x, (q.forms @ x + q.offsets)[self._forms], q(x)[self._rows]])


def _forms_as_variables(problem: Problem, long: Array) -> Problem:
    count = int(long.sum())
    wide = problem.with_variables(count)
    q, new = wide.quadratics, selection(problem.n + np.arange(count), wide.n)
    rows = Quadratics.affine(q.forms[long] - new, q.offsets[long])
    forms = scale_rows(1.0 * ~long, q.forms) + selection(np.flatnonzero(long), len(long)).T @ new
    q = replace(q, forms=sp.csr_matrix(forms), offsets=q.offsets * ~long)
    return replace(wide, quadratics=q).with_rows(rows, np.zeros(count), np.zeros(count))


def _rows_as_variables(problem: Problem, rows: Array) -> Problem:
    """Each row becomes the equality ``q - y = 0``, and what applied to it applies to y."""
    count, zero = len(rows), np.zeros(len(rows))
    wide = problem.with_variables(count)
    new = selection(problem.n + np.arange(count), wide.n)
    q = wide.quadratics.plus_linear(-(selection(rows, wide.m).T @ new))
    place = np.arange(wide.m)
    place[rows] = wide.m + np.arange(count)
    return replace(
        wide,
        quadratics=q.stack(Quadratics.affine(new, zero)),
        terms=tuple(term.renumbered(place) for term in wide.terms),
        constraints=_constrained(wide.constraints, rows, zero, zero),
        links=tuple(replace(link, rows=place[link.rows]) for link in wide.links),
    )
