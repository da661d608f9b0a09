"""Unboundedness, shown by a ray that ends up feasible while the objective falls without end.

Along ``x + t d`` every variable and row is a polynomial in t, plus a remainder that comes from
other functions and of which only the limit is followed. No tolerance enters: a constraint must
move away from its limits, tend to a value strictly between them, or hold and not move. The
argument of a function must keep clear of the edges of its domain, and of its poles.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.links import Link
from pyomo_cdt.canonical.outer import Absolute, NegativeLog, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.graph.function_ranges import DOMAINS
from pyomo_cdt.graph.functions import FUNCTIONS
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, finite
from pyomo_cdt.numerics.intervals import mapped, times
from pyomo_cdt.numerics.rounding import ROUNDING

HIGHEST_DEGREE = 32  # a ray whose polynomials have a higher degree in t is not followed
CONVERGED = 1e3  # a local solver meets an active constraint to this many times its rounding


class _Tails(NamedTuple):
    """Functions of t, for large t. NaN marks one that is unknown, or may be undefined."""

    polynomial: Array  # a row of coefficients for each, the constant first
    low: Array  # the remainder's limit points lie between these two
    high: Array
    has_remainder: Array
    error: Array  # how far rounding can have moved a finite limit

    @classmethod
    def of(cls, polynomial: Array) -> _Tails:
        none = np.zeros(len(polynomial))
        return cls(polynomial, none, none, none != 0, none)

    def take(self, which: Array) -> _Tails:
        return _Tails(*(part[which] for part in self))

    def padded(self, width: int) -> _Tails:
        extra = (0, 0), (0, max(0, width - self.polynomial.shape[1]))
        return self._replace(polynomial=np.pad(self.polynomial, extra))

    @property
    def is_constant(self) -> Array:
        return ~(self.polynomial[:, 1:].any(1) | self.has_remainder)

    @property
    def size(self) -> Array:
        """The size of the parts that add up to a finite limit."""
        return abs(self.polynomial[:, 0]) + abs(finite(np.array([self.low, self.high]))).max(0)

    def polynomial_limit(self) -> Array:
        limit = self.polynomial[:, 0]
        for coefficient in self.polynomial.T[1:]:
            limit = np.where(coefficient != 0, coefficient * np.inf, limit)
        return np.where(np.isnan(self.polynomial).any(1), np.nan, limit)

    def limit(self) -> Array:
        """The least and the greatest limit point of each."""
        return self.polynomial_limit() + np.array([self.low, self.high])

    def combined(self, matrix: Sparse) -> _Tails:
        """The functions ``matrix @ self``. A coefficient that is only rounding counts as 0."""
        total, size = matrix @ self.polynomial, abs(matrix)
        total[:, 1:] *= np.abs(total[:, 1:]) > ROUNDING * (size @ np.abs(self.polynomial[:, 1:]))
        low, high = mapped(matrix, (self.low, self.high))
        error = size @ (self.error + ROUNDING * self.size)
        return _Tails(total, low, high, size @ (1.0 * self.has_remainder) > 0, error)

    def times(self, other: _Tails) -> _Tails:
        width = self.polynomial.shape[1]
        product = np.zeros((len(self.low), width + other.polynomial.shape[1] - 1))
        for degree, coefficient in enumerate(other.polynomial.T):
            product[:, degree : degree + width] += coefficient[:, None] * self.polynomial
        low = high = np.zeros(len(product))
        for first, second in (self, other.limit()), (other, [self.polynomial_limit()] * 2):
            ends = times((first.low, first.high), (second[0], second[1]), indeterminate=np.nan)
            least, most = np.where(first.has_remainder, ends, 0.0)
            low, high = low + least, high + most
        error = self.error * (other.size + other.error) + self.size * other.error
        return _Tails(product, low, high, self.has_remainder | other.has_remainder, error)

    def absolute(self) -> _Tails:
        low, high = self.limit()
        sign = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, np.nan))
        sign[self.has_remainder & (low * high == 0)] = np.nan
        return self.times(_Tails.of(sign[:, None]))

    def within(self, clearance: Callable[[Array], Array], is_open: bool) -> _Tails:
        """Each function, or NaN if it may end up outside a domain.

        ``clearance`` is the distance to the domain's edge, and negative outside. Only a constant
        may lie on the edge, and only if the domain is not open.
        """
        low, high = self.limit()
        room = np.where(low == high, clearance(low), np.nan)
        is_inside = (room > self.error) | (self.is_constant & (room >= 0) & (not is_open))
        return self._replace(low=np.where(is_inside, self.low, np.nan))

    def through(self, function: Callable[[Array], Array], is_wave: bool = False) -> _Tails:
        """A function of each, which is continuous where they end. A wave stays in [-1, 1]."""
        (low, high), moves = self.limit(), ~self.is_constant
        value = function(low)
        value = np.where((low == high) & (np.isinf(low) | np.isfinite(value)), value, np.nan)
        error = np.maximum(
            *(finite(abs(function(low + e) - value)) for e in (self.error, -self.error))
        )
        swings = is_wave & np.isnan(value) & ~np.isnan(low) & ~np.isnan(high)
        ends = (np.where(swings, end, np.where(moves, value, 0.0)) for end in (-1.0, 1.0))
        return _Tails(np.where(moves, 0.0, value)[:, None], next(ends), next(ends), moves, error)


def _joined(*groups: _Tails) -> _Tails:
    width = max(group.polynomial.shape[1] for group in groups)
    tails = _Tails(*map(np.concatenate, zip(*(group.padded(width) for group in groups))))
    used = np.flatnonzero(tails.polynomial.any(0)).max(initial=0)
    return tails._replace(polynomial=tails.polynomial[:, : used + 1])


def _rows(q: Quadratics, variables: _Tails) -> _Tails:
    affine = _joined(variables, _Tails.of(np.ones((1, 1))))
    forms = affine.combined(sp.hstack([q.forms, q.offsets[:, None]], format="csr"))
    products = forms.take(q.left).times(forms.take(q.right))
    weights = csr(q.weight, q.row, np.arange(len(q.row)), (q.m, len(q.row)))
    # The products are added first, so that their rounding cannot hide a slight linear part.
    whole = sp.hstack([sp.identity(q.m), q.linear, q.constant[:, None]], format="csr")
    rows = _joined(products.combined(weights), affine).combined(whole)
    return rows._replace(error=rows.error + q.data_errors)


def _linked(link: Link, argument: _Tails) -> _Tails:
    """The function of a link, or NaN where it may become undefined."""
    name, exponent = link.function, link.exponent
    if name == "abs":
        return argument.absolute()
    if name == "tan":
        argument = argument.within(lambda u: abs(np.cos(u)), is_open=True)
    elif name in DOMAINS:
        start, end = DOMAINS[name]
        argument = argument.within(lambda u: np.fmin(u - start, end - u), name in ("log", "atanh"))
    elif name not in FUNCTIONS and (exponent % 1 or exponent < 0):
        argument = argument.within(np.positive if exponent % 1 else np.abs, is_open=exponent < 0)
    return argument.through(link.value, is_wave=name in ("sin", "cos"))


def _along(problem: Problem, x: Array, d: Array) -> _Tails | None:
    """The rows on the ray, with each derived variable following its definition."""
    own, auxiliary = np.flatnonzero(~problem.is_derived), np.flatnonzero(problem.defined_by >= 0)
    line = _Tails.of(np.column_stack([x, d]))
    places = np.concatenate([own, auxiliary, *(link.variables for link in problem.links)])
    variables = line
    for _ in range(problem.n - len(own) + 1):  # each sweep settles a level of definitions
        rows = _rows(problem.definitions, variables)
        groups = [line.take(own), rows.take(problem.defined_by[auxiliary])]
        groups += [_linked(link, rows.take(link.rows)) for link in problem.links]
        previous, variables = variables, _joined(*groups).take(np.argsort(places))
        if variables.polynomial.shape[1] > HIGHEST_DEGREE:
            return None
        if all(np.array_equal(*pair, equal_nan=True) for pair in zip(previous, variables)):
            break
    return None if np.isnan(variables.limit()).any() else _rows(problem.quadratics, variables)


def falls_along(problem: Problem, x: Array, d: Array) -> bool:
    """Whether the points ``x + t d`` prove that the objective has no lower bound."""
    whole = np.abs(d[problem.integer & (d != 0)])
    d = d / whole.min() if len(whole) else d  # the ray must pass through whole points
    opposed = np.isfinite(np.where(d > 0, problem.upper, problem.lower)) & (d != 0)
    if opposed.any() or (d != np.round(d))[problem.integer].any():
        return False
    back = np.round(x @ d / (d @ d))  # only the line matters, and near 0 it has least rounding
    x = x - back * d
    rows = _along(problem, x, d)
    if rows is None:
        return False
    limits = problem.constraints
    constraints = rows.take(limits.rows)
    low, high = constraints.limit()
    holds = limits.violation(low) <= CONVERGED * problem.rounding(problem.complete(x))[limits.rows]
    low, high = low - constraints.error, high + constraints.error
    inside = ((low > limits.low) | (limits.low == -np.inf)) & ~np.isnan(low)
    inside &= ((high < limits.high) | (limits.high == np.inf)) & ~np.isnan(high)
    defines = np.isin(limits.rows, problem.defined_by)
    if not (defines | np.where(constraints.is_constant, holds, inside)).all():
        return False
    parts = [rows.take(np.zeros(1, int))]
    for term in problem.terms:
        argument = rows.take(term.rows)
        if term.needs_positive:
            argument = argument.within(np.positive, is_open=isinstance(term, NegativeLog))
        if isinstance(term, Square | Absolute):
            plain = argument.times(argument) if isinstance(term, Square) else argument.absolute()
            parts.append(plain.combined(sp.csr_matrix(term.weight)))
        else:
            parts.append(argument.through(term.value))
    total = _joined(*parts)
    return bool(total.combined(sp.csr_matrix(np.ones(len(total.low)))).limit()[1, 0] == -np.inf)
