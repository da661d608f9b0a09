"""Unboundedness, shown by a ray that ends up feasible while the objective falls without end.

Along ``x + t d`` every variable and row is a polynomial in t, plus a remainder that comes from
other functions and of which only the limit is followed. No tolerance enters: a constraint must
move away from its limits, tend to a value strictly between them, or hold and not move.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import Absolute, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, signed_parts
from pyomo_cdt.numerics.rounding import ROUNDING

HIGHEST_DEGREE = 32  # in t; a ray that needs more is not followed
CONVERGED = 1e3  # times its rounding is as near as a local solver comes to an active constraint


class _Tails(NamedTuple):
    """Functions of t, for large t. NaN marks one that is unknown, or may be undefined."""

    polynomial: Array  # a row of coefficients for each, the constant first
    low: Array  # the remainder's limit points lie between these two
    high: Array
    has_remainder: Array

    @classmethod
    def of(cls, polynomial: Array) -> _Tails:
        none = np.zeros(len(polynomial))
        return cls(polynomial, none, none, none != 0)

    def take(self, which: Array) -> _Tails:
        return _Tails(*(part[which] for part in self))

    def padded(self, width: int) -> _Tails:
        extra = (0, 0), (0, max(0, width - self.polynomial.shape[1]))
        return self._replace(polynomial=np.pad(self.polynomial, extra))

    @property
    def is_constant(self) -> Array:
        return ~(self.polynomial[:, 1:].any(1) | self.has_remainder)

    def polynomial_limit(self) -> Array:
        limit = self.polynomial[:, 0]
        for coefficient in self.polynomial.T[1:]:
            limit = np.where(coefficient != 0, coefficient * np.inf, limit)
        return limit

    def limit(self) -> Array:
        """The least and the greatest limit point of each."""
        return self.polynomial_limit() + np.array([self.low, self.high])

    def combined(self, matrix: Sparse) -> _Tails:
        """The functions ``matrix @ self``. A coefficient that is only rounding counts as 0."""
        (up, down), size = signed_parts(matrix), abs(matrix)
        total = matrix @ self.polynomial
        total[:, 1:] *= np.abs(total[:, 1:]) > ROUNDING * (size @ np.abs(self.polynomial[:, 1:]))
        low, high = up @ self.low + down @ self.high, up @ self.high + down @ self.low
        return _Tails(total, low, high, size @ (1.0 * self.has_remainder) > 0)

    def times(self, other: _Tails) -> _Tails:
        width = self.polynomial.shape[1]
        product = np.zeros((len(self.low), width + other.polynomial.shape[1] - 1))
        for degree, coefficient in enumerate(other.polynomial.T):
            product[:, degree : degree + width] += coefficient[:, None] * self.polynomial
        low = high = np.zeros(len(product))
        for first, second in ((self, other.limit()), (other, self.polynomial_limit()[None])):
            corners = np.vstack([first.low * second, first.high * second])
            corners = np.where(first.has_remainder, corners, 0.0)
            low, high = low + corners.min(0), high + corners.max(0)
        return _Tails(product, low, high, self.has_remainder | other.has_remainder)

    def absolute(self) -> _Tails:
        low, high = self.limit()
        sign = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, np.nan))
        sign[self.has_remainder & (low * high == 0)] = np.nan
        return self.times(_Tails.of(sign[:, None]))

    def through(self, function: Callable[[Array], Array], is_wave: bool = False) -> _Tails:
        """A function of each, which is continuous where it is finite. A wave stays in [-1, 1]."""
        (low, high), moves = self.limit(), ~self.is_constant
        value = function(low)
        around = function(np.nextafter(low, -np.inf)) + function(np.nextafter(low, np.inf))
        known = (low == high) & (np.isinf(low) | ~moves | np.isfinite(around + value))
        value = np.where(known & (moves | np.isfinite(value)), value, np.nan)
        swings = is_wave & np.isnan(value) & ~np.isnan(low) & ~np.isnan(high)
        ends = (np.where(swings, end, np.where(moves, value, 0.0)) for end in (-1.0, 1.0))
        return _Tails(np.where(moves, 0.0, value)[:, None], next(ends), next(ends), moves)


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
    return _joined(products.combined(weights), affine).combined(whole)


def _along(problem: Problem, x: Array, d: Array) -> _Tails | None:
    """The rows on the ray, with each derived variable following its definition."""
    own, auxiliary = np.flatnonzero(~problem.is_derived), np.flatnonzero(problem.defined_by >= 0)
    line = _Tails.of(np.column_stack([x, d]))
    places = np.concatenate([own, auxiliary, *(link.variables for link in problem.links)])
    variables = line
    for _ in range(problem.n - len(own) + 1):  # each sweep settles a level of definitions
        rows = _rows(problem.definitions, variables)
        groups = [line.take(own), rows.take(problem.defined_by[auxiliary])]
        for link in problem.links:
            argument, is_wave = rows.take(link.rows), link.function in ("sin", "cos")
            groups.append(
                argument.absolute()
                if link.function == "abs"
                else argument.through(link.value, is_wave)
            )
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
    inside = ((low > limits.low) | (limits.low == -np.inf)) & ~np.isnan(low)
    inside &= ((high < limits.high) | (limits.high == np.inf)) & ~np.isnan(high)
    holds = limits.violation(low) <= CONVERGED * problem.rounding(problem.complete(x))[limits.rows]
    defines = np.isin(limits.rows, problem.defined_by)
    if not (defines | np.where(constraints.is_constant, holds, inside)).all():
        return False
    parts = [rows.take(np.zeros(1, int))]
    for term in problem.terms:
        argument = rows.take(term.rows)
        if isinstance(term, Square | Absolute):
            plain = argument.times(argument) if isinstance(term, Square) else argument.absolute()
            parts.append(plain.combined(sp.csr_matrix(term.weight)))
        else:
            parts.append(argument.through(term.value))
    total = _joined(*parts)
    return bool(total.combined(sp.csr_matrix(np.ones(len(total.low)))).limit()[1, 0] == -np.inf)
