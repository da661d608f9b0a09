"""From a bound on a released network to a bound on the problem with its coordinates fixed.

With the released coordinates put back at their pins, both problems are functions of the same
variables, and each row is ``sum gain (x_i - x_j + offset)^2 + constant``, where x_j may be absent.
The two are compared square by square, and what they differ by is taken off the bound.
docs/bounds.md derives how much that is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.numerics.arrays import Array, add_up, finite
from pyomo_cdt.numerics.rounding import DATA_ROUNDING, ROUNDING, allowance
from pyomo_cdt.structures.pins import Release

ALIKE = 1e-12  # rows that differ by more than this share of their size differ by more than rounding
MOST_RELATIVE = 1e-5  # a range whose error would cost a larger share of the bound pays it apart


class Section(NamedTuple):
    """Some rows of a fit with some variables held. The squares are in a standard order."""

    terms: Array  # whether each row is a range, its weight and its distance
    places: Array  # the row of each square, and its first and last variable
    gain: Array
    offset: Array
    offset_error: Array
    constant: Array
    constant_error: Array


class Releasing:
    """Raises ValueError unless the released problem, at its pins, is the original."""

    def __init__(self, release: Release) -> None:
        self._original, self.problem = original, problem = release.original, release.problem
        if np.isfinite([problem.lower, problem.upper]).any() or problem.integer.any():
            raise ValueError("The released problem has limits of its own.")
        if np.delete(original.lower != original.upper, release.free).any():
            raise ValueError("A variable that is not fixed was left out.")
        x, rows = finite(original.lower), release.rows[1:]
        old = _section(original, rows, release.free, x)
        new = _section(problem, np.arange(1, problem.m), release.places, release.pins)
        if not (np.array_equal(old.terms, new.terms) and np.array_equal(old.places, new.places)):
            raise ValueError("The released problem has other terms.")
        row, count = old.places[0], len(rows)
        self._terms, self._constant = old.terms, old.constant - old.constant_error
        self._gain_error = np.zeros(count)
        np.maximum.at(self._gain_error, row, abs(new.gain / old.gain - 1) + DATA_ROUNDING)
        moves = abs(new.offset - old.offset) + new.offset_error + old.offset_error
        self._offset_error = np.sqrt(add_up(row, new.gain * moves**2, count))
        self._constant_error = abs(new.constant - old.constant) + new.constant_error
        self._constant_error += old.constant_error + original.quadratics.data_errors[rows]
        sizes = old.terms[2] ** 2 + abs(old.constant) + add_up(row, old.gain * old.offset**2, count)
        sizes += (old.constant_error + new.constant_error) / ROUNDING
        if not (self._row_errors(np.zeros(count)) <= ALIKE * sizes).all():
            raise ValueError("The released problem has other coefficients.")
        rest = original.keep_rows(np.delete(np.arange(original.m), rows))
        if rest.quadratics.in_products[release.free].any():
            raise ValueError("A row that is not constant was left out.")
        self._rest = rest.objective(x) - rest.error_bound(x)

    def _row_errors(self, residuals: Array) -> Array:
        """How far the rows can differ where the original's residuals are at most these."""
        is_range, _, distance = self._terms
        highest = np.where(is_range, (distance + residuals) ** 2, residuals)
        length = np.sqrt((highest - self._constant).clip(0))
        move = self._gain_error * length + self._offset_error
        return move * (2 * length + move) + self._constant_error

    def back(self, bound: CheckedBound) -> CheckedBound:
        if not np.isfinite(value := bound.on(self.problem)):
            return NO_BOUND
        (is_range, weight, distance), rounding = self._terms, allowance(self.problem.m)
        misfit = max(value - self.problem.quadratics.constant[0] - ROUNDING * abs(value), 0.0)
        residuals = np.sqrt(misfit / weight)
        errors = self._row_errors(residuals)
        # A root moves by at most error / root. Near 0, it moves by the root of the error instead.
        may_vanish = (is_range > 0) & (2 * residuals >= distance)
        shares = 2 * errors**0.5 / distance
        is_short = may_vanish & ~(shares <= MOST_RELATIVE)
        moves = np.where(is_short, errors**0.5, np.where(is_range, 2 * errors / distance, errors))
        share = shares[may_vanish & ~is_short].max(initial=0.0) + rounding
        root = np.maximum(np.sqrt(misfit) - np.sqrt(weight @ moves**2), 0.0) / (1 + share)
        return certified(self._rest + root**2, self._original)


def _section(problem: Problem, rows: Array, columns: Array, x: Array) -> Section:
    """The rows as functions of the variables ``columns``, with the others held at x."""
    q, terms = problem.quadratics, np.zeros((3, problem.m))
    for term in problem.terms:
        if type(term) is Range:
            terms[0, term.rows], terms[2, term.rows] = 1, term.distance
        terms[1, term.rows] = term.weight * (type(term) in (Range, Square))
    is_fit = problem.has_only_bounds and (terms[1, 1:] > 0).all() and q.is_linear[0]
    if not (is_fit and q.is_convex.all()) or q.linear.count_nonzero():
        raise ValueError("A problem is no fit of sums of squares.")
    if np.bincount(columns).max() > 1 or np.bincount(np.append(0, rows)).max() > 1:
        raise ValueError("A variable or a row is counted twice.")
    q, held = q.take(rows), x.copy()
    held[columns] = 0
    forms, offsets = q.forms[q.left], q.offsets[q.left]
    errors = DATA_ROUNDING * (abs(forms) @ abs(held) + abs(offsets))
    forms, offsets = forms[:, columns].sorted_indices(), forms @ held + offsets
    lengths = np.diff(forms.indptr)
    varies, fixed = lengths > 0, lengths == 0
    first, last = forms.indptr[:-1][varies], forms.indptr[1:][varies] - 1
    lead = forms.data[first]
    if (lengths > 2).any() or (forms.data[last] != -lead)[first < last].any():
        raise ValueError("A square is not that of a difference.")
    places = np.array([q.row[varies], forms.indices[first], forms.indices[last]])
    order = np.lexsort(places)
    squares = q.weight[varies] * lead**2, offsets[varies] / lead, errors[varies] / abs(lead)
    gain, offset, offset_error = (array[order] for array in squares)
    folded = q.by_row(fixed * offsets**2)
    error = q.by_row(fixed * errors * (2 * abs(offsets) + errors))
    error += DATA_ROUNDING * (folded + abs(q.constant))
    constant = q.constant + folded
    return Section(terms[:, rows], places[:, order], gain, offset, offset_error, constant, error)
