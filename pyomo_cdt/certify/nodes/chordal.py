"""The bound of a large sparse problem on a bounded box, from multipliers and small matrices.

With the box mapped into ``|w| <= 1`` and ``z = (1, w)``, every row is linear in a few *entries*
``z_i z_j``. Subtracting semidefinite forms on blocks of z can only lower the Lagrangian. What is
then left of it is bounded entry by entry.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import Interval
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound, Narrowing, certified, narrowed, priced
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, selection
from pyomo_cdt.numerics.rounding import OUTWARDS, ROUNDING


class Entries:
    """The entries ``i <= j`` of ``(1, x)(1, x)'`` that rows or blocks use, the constant first."""

    def __init__(self, problem: Problem, blocks: list[Array]) -> None:
        """Each element of ``blocks`` is a stack of equally long rows of indices into (1, x)."""
        self.problem, self._size = problem, problem.n + 1
        flat = problem.quadratics.expanded()
        flat.eliminate_zeros()
        rows = flat.tocoo()
        used = self._keys(*np.divmod(rows.col, self._size))
        squares = [self._keys(block[:, :, None], block[:, None, :]) for block in blocks]
        keys = np.unique(np.concatenate([[0], used, *(square.ravel() for square in squares)]))
        self.first, self.second = np.divmod(keys, self._size)
        self.places = [np.searchsorted(keys, square) for square in squares]
        self.rows = csr(rows.data, rows.row, np.searchsorted(keys, used), (problem.m, len(keys)))
        self.own = np.full(self._size, -1)  # the entry of each element of (1, x) itself, if any
        self.own[self.second[self.first == 0]] = np.flatnonzero(self.first == 0)

    def _keys(self, i: Array, j: Array) -> Array:
        return np.minimum(i, j).astype(np.int64) * self._size + np.maximum(i, j)

    @cached_property
    def limiting_cuts(self) -> Sparse:
        """Functions of the entries that are not negative: ``1 - w^2``, or else ``1 +- w``."""
        count, squares = len(self.first), np.flatnonzero(self.first == self.second)[1:]
        lines = np.flatnonzero((self.first == 0) & ~np.isin(self.second, self.first[squares]))[1:]
        ones = selection(np.zeros(len(squares) + 2 * len(lines), int), count)
        parts = [selection(squares, count), selection(lines, count), -selection(lines, count)]
        return sp.csr_matrix(ones - sp.vstack(parts))

    @cached_property
    def product_cuts(self) -> Sparse:
        """Those, and ``(1 +- w_i)(1 +- w_j)`` for each product in a row."""
        count, i, j = len(self.first), self.own[self.first], self.own[self.second]
        which = np.flatnonzero((self.rows.getnnz(0) > 0) & (i > 0) & (j > i))
        one, left, right, both = (
            selection(k[which], count) for k in (0 * i, i, j, np.arange(count))
        )
        cuts = [one + a * left + b * right + a * b * both for a in (1, -1) for b in (1, -1)]
        return sp.vstack([self.limiting_cuts, *cuts], format="csr")


class BlockChecker:
    """``low <= matrix (entries of z) <= high`` holds the constraints, then the cuts.

    ``cost`` is at most the objective: outer terms are replaced by their tangents at the hint.
    """

    def __init__(
        self, entries: Entries, lower: Array, upper: Array, hint: Array, with_products: bool
    ) -> None:
        problem, self.entries = entries.problem, entries
        q, limits, self._box = problem.quadratics, problem.constraints, (lower, upper)
        # Moving a variable that has no entry of its own would call for new entries.
        movable = entries.own >= 0
        movable[entries.first[entries.own[entries.second] < 0]] = False
        movable[entries.second[entries.own[entries.first] < 0]] = False
        self.middle = np.where(movable[1:], (lower + upper) / 2, 0.0)
        self.radius = np.maximum(upper - self.middle, self.middle - lower) * (1 + ROUNDING)
        rows = sp.csr_matrix(entries.rows @ self._transform())
        sizes = q.absolute(np.abs(self.middle) + self.radius)
        s, constant = priced(problem.terms, problem.slopes(q(hint)), q.data_error, OUTWARDS)
        self.cost = rows.T @ s
        self.cost[0] += constant - OUTWARDS * (np.abs(s) @ sizes + abs(constant))
        cuts = entries.product_cuts if with_products else entries.limiting_cuts
        self.matrix, count = sp.vstack([rows[limits.rows], cuts], format="csr"), cuts.shape[0]
        self.low = np.append(limits.low, np.zeros(count))
        self.high = np.append(limits.high, np.full(count, np.inf))
        self._data_errors = np.pad((q.data_errors + OUTWARDS * sizes)[limits.rows], (0, count))
        self._tolerances = np.pad(limits.weight, (0, count))

    def _transform(self) -> Sparse:
        """The entries of ``(1, x)`` in terms of those of z."""
        entries, middle, radius = self.entries, np.append(1, self.middle), np.append(0, self.radius)
        i, j, each = entries.first, entries.second, np.arange(len(entries.first))
        values = np.concatenate([a[i] * b[j] for a in (middle, radius) for b in (middle, radius)])
        columns = np.concatenate([0 * each, entries.own[j], entries.own[i], each])
        kept = values != 0
        return csr(values[kept], np.tile(each, 4)[kept], columns[kept], (len(each), len(each)))

    def bound(self, s: Array, blocks: list[Array]) -> CheckedBound:
        return certified(self._least(self.cost, s, blocks), self.entries.problem, *self._box)

    def emptiness(self, s: Array, blocks: list[Array]) -> CheckedBound:
        """An infinite bound if the constraints cannot hold, even within their tolerance."""
        is_empty = self._least(0 * self.cost, s, blocks) > np.abs(s) @ self._tolerances
        return certified(np.inf if is_empty else -np.inf, self.entries.problem, *self._box)

    def narrowing(
        self, cutoff: float, ends: list[tuple[int, float, Array, list[Array]]]
    ) -> Narrowing:
        """The box with some ends moved in. Each is given as for ``end``, without the cutoff."""
        lower, upper = self._box[0].copy(), self._box[1].copy()
        for j, sign, s, blocks in ends:
            side = lower if sign > 0 else upper
            side[j] = sign * np.fmax(sign * side[j], self.end(j, sign, cutoff, s, blocks))
        return narrowed(self.entries.problem, self._box, (lower, upper), cutoff)

    def end(self, j: int, sign: float, cutoff: float, s: Array, blocks: list[Array]) -> float:
        """A number below ``sign * x_j`` at all feasible points that beat the cutoff.

        The last multiplier is the cutoff's.
        """
        price = max(s[-1], 0.0) if cutoff < np.inf else 0.0
        cost, place = price * self.cost, self.entries.own[j + 1]
        if place < 0:
            return -np.inf
        cost[place] += sign
        paid = price * cutoff if price else 0.0
        w = self._least(cost, s[:-1], blocks) - paid - OUTWARDS * (1 + abs(paid))
        middle, step = sign * self.middle[j], self.radius[j] * w
        return float(middle + step - ROUNDING * (abs(middle) + abs(step)))

    def _least(self, cost: Array, s: Array, blocks: list[Array]) -> float:
        """A number below ``cost`` times the entries, at every feasible point."""
        rows = Interval(1 + np.arange(len(s)), 0 * s, self.low, self.high)
        s, constant = priced([rows], np.append(1.0, s), np.append(0, self._data_errors), OUTWARDS)
        rest = cost + self.matrix.T @ s[1:]
        size = np.abs(cost).sum() + (abs(self.matrix).T @ np.abs(s[1:])).sum()
        for places, matrices in zip(self.entries.places, blocks):
            values, vectors = np.linalg.eigh(matrices)
            roots = vectors * np.sqrt(values.clip(0))[:, None, :]  # any roots would be valid
            squares = roots @ roots.transpose(0, 2, 1)
            rest -= add_up(places.ravel(), squares.ravel(), len(rest))
            size += (np.abs(roots).sum(1) ** 2).sum()
        is_square = self.entries.first == self.entries.second
        drops = np.where(is_square, (-rest).clip(0), np.abs(rest))[1:].sum()
        return float(rest[0] + constant - drops - OUTWARDS * (size + abs(constant)))
