"""The covariance of a linear least-squares fit with equations, without a dense inverse.

A factorisation gives ``x = M u + N v`` for white noise u, where v is free. The covariance is
``M M'``. Its entries within each front follow from those of the parent (Takahashi's recursion).
"""

from __future__ import annotations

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
PROBES = 3  # random free directions; it is then unlikely that a free variable rests in them all
MARGIN = 10.0  # on the most that rounding can move a determined variable in such a direction
PAIRS = 10  # of the most correlated, which are kept


class Marginals(NamedTuple):
    variances: Array
    leverages: Array  # of the rows: the variance of each fitted value
    pairs: list[tuple[float, int, int]]  # correlations, the strongest first, and their variables


class Covariance:
    """Of the x that minimises ``|rows x - noise|`` subject to ``equations x = 0``.

    The equations may be dependent, up to errors of relative size ``inexactness``.
    """

    def __init__(self, rows: Sparse, equations: Sparse, inexactness: float = 0.0) -> None:
        self.n, tolerance = rows.shape[1], DEPENDENT
        rows, equations = stretched(rows, equations)
        loose = min(max(inexactness, DEPENDENT), LOOSEST)
        equations, units = _equilibrated(equations)
        independent = _independent(equations, loose)
        if len(independent) < equations.shape[0]:  # those that are left miss as much of the others
            tolerance = loose
        # A variable that no row measures gets its unit from the equations.
        lengths = np.sqrt(rows.power(2).T @ np.ones(rows.shape[0])) * units
        typical = lengths[(lengths > 0) & (equations.getnnz(0) > 0)]
        lengths[lengths == 0] = np.median(typical) if len(typical) else 1.0
        self._units = units / lengths
        rows = sp.csr_matrix(rows @ sp.diags(self._units))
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
        return x[: self.n] * self._units[: self.n, None]

    def _substituted(self, part: str, given: Array) -> Array:
        x, end = np.zeros((self._qr.width, given.shape[1])), len(given)
        for front in reversed(self._qr.fronts):
            start = end - (own := getattr(front, part)).shape[1]
            x[front.pivots], end = front.gain @ x[front.rest] + own @ given[start:end], start
        return x

    def of(self, forms: Sparse) -> Array:
        """The covariance of ``forms x``, where those are determined."""
        weights = np.zeros((self._qr.width, forms.shape[0]))
        weights[: self.n] = self._outward(forms.T.toarray())
        total = np.zeros((forms.shape[0],) * 2)
        for front in self._qr.fronts:
            if len(used := np.flatnonzero(weights[front.pivots].any(0))):
                own = weights[np.ix_(front.pivots, used)]
                weights[np.ix_(front.rest, used)] += front.gain.T @ own
                total[np.ix_(used, used)] += (root := front.spread.T @ own).T @ root
        return total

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
        variances, leverages, pairs = self._scaled_marginals
        pairs = [pair for pair in pairs if not self.is_free[list(pair[1:])].any()]
        pairs.sort(key=lambda pair: -abs(pair[0]))
        variances = variances[: self.n] * self._units[: self.n] ** 2
        return Marginals(variances, leverages, pairs[:PAIRS])

    @cached_property
    def _scaled_marginals(self) -> Marginals:
        fronts, rows = self._qr.fronts, self._qr.rows
        result = Marginals(np.zeros(self._qr.width), np.zeros(rows.shape[0]), [])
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
            result.pairs.extend(self._strongest(joint, columns, len(front.pivots)))
            for child in children[k]:
                wanted = places(fronts[child].rest, columns)
                pending.append((child, joint[np.ix_(wanted, wanted)]))
        return result

    def _strongest(self, joint: Array, columns: Array, p: int) -> list[tuple[float, int, int]]:
        """Among the correlations of a front's p pivots. An equation can leave one no variance."""
        variances = joint.diagonal()
        is_varying = (columns < self.n) & (variances > EPS * min(largest(variances), 1.0))
        inverse = is_varying / np.sqrt(variances.clip(SMALLEST))
        correlations = np.triu(joint[:p] * inverse[:p, None] * inverse, 1).ravel()
        chosen = np.argpartition(-abs(correlations), min(PAIRS, len(correlations) - 1))[:PAIRS]
        ends = np.sort(columns[np.array(np.divmod(chosen, len(columns)))], axis=0)
        return [pair for pair in zip(correlations[chosen].tolist(), *ends.tolist()) if pair[0]]


def _equilibrated(equations: Sparse) -> tuple[Sparse, Array]:
    """With rows and columns of about length 1 (Ruiz's method), and the factors on the columns."""
    units = np.ones(equations.shape[1])
    for _ in range(EQUILIBRATIONS if equations.nnz else 0):
        by_row, by_column = (abs(equations).max(axis).toarray().ravel() for axis in (1, 0))
        factors = np.where(by_column > 0, by_column.clip(SMALLEST) ** -0.5, 1.0)
        equations = scale_rows(by_row.clip(SMALLEST) ** -0.5, equations) @ sp.diags(factors)
        units *= factors
    return sp.csr_matrix(equations), units


def _independent(equations: Sparse, tolerance: float) -> Array:
    """The numbers of some equations from which all others follow."""
    if not (count := equations.shape[0]):
        return np.zeros(0, int)
    lengths = np.sqrt(equations.power(2) @ np.ones(equations.shape[1]))
    columns = sp.csr_matrix(scale_rows(finite(1 / lengths), equations).T)
    found = SparseQR(*stretched(columns, sp.csr_matrix((0, count))), tolerance)
    return np.setdiff1d(np.arange(count), found.dependent)
