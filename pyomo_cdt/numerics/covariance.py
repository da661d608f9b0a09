"""The covariance of a linear least-squares fit with equations, without a dense inverse.

A factorisation gives ``x = M u + N v`` for white noise u, where v is free. The covariance is
``M M'``. Its entries within each front follow from those of the parent (Takahashi's recursion).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import EPS, SMALLEST, Array, Sparse, finite, largest, scale_rows
from pyomo_cdt.numerics.fronts import stretched
from pyomo_cdt.numerics.sparse_qr import SparseQR, places, within

DEPENDENT = 1e-10  # rounding leaves less of a unit column, and a path of 100,000 poses leaves more
LOOSEST = 1e-4  # that tolerance, however far the point is from meeting its equations
EQUILIBRATIONS = 8  # each halves the orders of magnitude between rows, or between columns
WIDEST = 100  # orders of magnitude: a unit beyond them comes of values that are as good as 0
PROBES = 3  # random free directions; it is then unlikely that a free variable rests in them all
MARGIN = 10.0  # on the most that rounding can move a determined variable in such a direction


class Marginals(NamedTuple):
    variances: Array
    leverages: Array  # of the rows: the variance of each fitted value


class Covariance:
    """Of the x that minimises ``|rows x - noise|`` subject to ``equations x = 0``.

    The equations may be dependent, up to errors of relative size ``inexactness``. Some
    typical ``values`` of the variables help to find their units.
    """

    def __init__(
        self, rows: Sparse, equations: Sparse, inexactness: float = 0.0, values: Array | None = None
    ) -> None:
        self.n, tolerance = rows.shape[1], DEPENDENT
        rows, equations = stretched(rows, equations)
        loose = min(max(inexactness, DEPENDENT), LOOSEST)
        lengths = np.sqrt(rows.power(2).T @ np.ones(rows.shape[0]))
        equations, units = _scaled(equations, lengths, values)
        independent = _independent(equations, loose)
        self.is_rough = len(independent) < equations.shape[0] and loose > DEPENDENT
        if self.is_rough:  # those that are left miss as much of the others
            tolerance = loose
        # A variable that no row measures gets its unit from the equations.
        lengths *= units
        typical = lengths[(lengths > 0) & (equations.getnnz(0) > 0)]
        lengths[lengths == 0] = np.median(typical) if len(typical) else 1.0
        units /= lengths
        self.units = units[: self.n]  # of each variable: a change that moves the rows by about 1
        rows = sp.csr_matrix(rows @ sp.diags(units))
        equations = sp.csr_matrix(equations[independent] @ sp.diags(1 / lengths))
        self._qr = SparseQR(rows, equations, tolerance)
        self.rank = self._qr.rank

    def spread(self, noise: Array) -> Array:
        """``M noise``, for a matrix with ``rank`` rows."""
        return self._outward(self._substituted("spread", noise))

    def free_direction(self) -> Array:
        """One in which every free variable moves."""
        amounts = np.random.default_rng(0).normal(size=(len(self._qr.dependent), 1))
        return self._outward(self._substituted("free", amounts))[:, 0]

    def _outward(self, x: Array) -> Array:
        return x[: self.n] * self.units[:, None]

    def _substituted(self, part: str, given: Array) -> Array:
        x, end = np.zeros((self._qr.width, given.shape[1])), len(given)
        for front in reversed(self._qr.fronts):
            start = end - (own := getattr(front, part)).shape[1]
            x[front.pivots], end = front.gain @ x[front.rest] + own @ given[start:end], start
        return x

    def gathered(self, forms: Array) -> Array:
        """``M' forms``, for a matrix with a row for each variable."""
        result, end = np.zeros((self.rank, forms.shape[1])), 0
        for used, block in self._gathered_blocks(forms):
            start, end = end, end + len(block)
            result[start:end, used] = block
        return result

    def of(self, forms: Sparse) -> Array:
        """The covariance of ``forms x``, where those are determined."""
        total = np.zeros((forms.shape[0],) * 2)
        for used, block in self._gathered_blocks(forms.T.toarray()):
            total[np.ix_(used, used)] += block.T @ block
        return total

    def _gathered_blocks(self, forms: Array) -> Iterator[tuple[Array, Array]]:
        """Each front's rows of ``M' forms``, after the numbers of the columns that are not zero."""
        weights = np.zeros((self._qr.width, forms.shape[1]))
        weights[: self.n] = self._outward(forms)
        for front in self._qr.fronts:
            used = np.flatnonzero((own := weights[front.pivots]).any(0))
            weights[np.ix_(front.rest, used)] += front.gain.T @ own[:, used]
            yield used, front.spread.T @ own[:, used]

    @cached_property
    def is_free(self) -> Array:
        """Which variables move in some direction that changes no row and no equation.

        A determined one is a combination of the rows, so it moves by no more than its standard
        deviation times the rounding that is left in those.
        """
        if not (count := len(self._qr.dependent)):
            return np.zeros(self.n, bool)
        rows, rng = self._qr.rows, np.random.default_rng(0)
        moves = self._substituted("free", rng.normal(size=(count, PROBES)))[: self._qr.n]
        left = np.linalg.norm(abs(rows @ moves) + EPS * (abs(rows) @ abs(moves)))
        noise = left * np.sqrt(self._scaled_marginals[0][: self.n]) + DEPENDENT * largest(moves)
        return abs(moves[: self.n]).max(1) > MARGIN * noise

    @cached_property
    def marginals(self) -> Marginals:
        """Those of free variables mean nothing."""
        variances, leverages = self._scaled_marginals
        return Marginals(variances[: self.n] * self.units**2, leverages)

    @cached_property
    def _scaled_marginals(self) -> Marginals:
        fronts, rows = self._qr.fronts, self._qr.rows
        result = Marginals(np.zeros(self._qr.width), np.zeros(rows.shape[0]))
        children: list[list[int]] = [[] for _ in range(len(fronts) + 1)]
        for k, front in enumerate(fronts):
            children[front.parent].append(k)
        pending = [(k, np.zeros((0, 0))) for k in children[-1]]
        while pending:  # depth first, so that few of the dense blocks are held at a time
            k, outer = pending.pop()
            front, mixed = fronts[k], fronts[k].gain @ outer
            inner = mixed @ front.gain.T + front.spread @ front.spread.T
            joint = np.block([[inner, mixed], [mixed.T, outer]])
            columns = np.append(front.pivots, front.rest)
            result.variances[front.pivots] = inner.diagonal().clip(0)
            own = within(rows[front.rows], columns)
            result.leverages[front.rows] = own.multiply(own @ joint).sum(1).A1
            for child in children[k]:
                wanted = places(fronts[child].rest, columns)
                pending.append((child, joint[np.ix_(wanted, wanted)]))
        return result


def _scaled(equations: Sparse, lengths: Array, values: Array | None) -> tuple[Sparse, Array]:
    """With rows and columns of about length 1, and the factors on the columns.

    Many scalings achieve that, and some leave most entries as small as rounding. So the best is
    taken of those that start from 1, from the ``lengths`` of the measured columns, and from the
    sizes of the terms. No change of units alters the last two.
    """
    starts = [np.ones(equations.shape[1]), 1 / lengths]
    if not equations.nnz:
        return equations, starts[0]
    if values is not None:
        sizes = abs(equations[:, : len(values)]) @ abs(values)
        starts.append(1 / _largest(scale_rows(finite(1 / sizes), equations), 0))
    starts = [np.where(abs(np.log10(units)) < WIDEST, units, 1.0) for units in starts]
    found = [_equilibrated(equations, units) for units in starts]
    return max(found, key=lambda each: np.log(abs(each[0].data)).sum())


def _equilibrated(equations: Sparse, units: Array) -> tuple[Sparse, Array]:
    """By Ruiz's method, from these factors on the columns."""
    equations = equations @ sp.diags(units)
    equations = scale_rows(1 / _largest(equations, 1).clip(SMALLEST), equations)
    for _ in range(EQUILIBRATIONS):
        by_row, by_column = _largest(equations, 1), _largest(equations, 0)
        factors = np.where(by_column > 0, by_column.clip(SMALLEST) ** -0.5, 1.0)
        equations = scale_rows(by_row.clip(SMALLEST) ** -0.5, equations) @ sp.diags(factors)
        units = units * factors
    return sp.csr_matrix(equations), units


def _largest(matrix: Sparse, axis: int) -> Array:
    return abs(matrix).max(axis).toarray().ravel()


def _independent(equations: Sparse, tolerance: float) -> Array:
    """The numbers of some equations from which all others follow."""
    if not (count := equations.shape[0]):
        return np.zeros(0, int)
    lengths = np.sqrt(equations.power(2) @ np.ones(equations.shape[1]))
    columns = sp.csr_matrix(scale_rows(finite(1 / lengths), equations).T)
    found = SparseQR(*stretched(columns, sp.csr_matrix((0, count))), tolerance)
    return np.setdiff1d(np.arange(count), found.dependent)
