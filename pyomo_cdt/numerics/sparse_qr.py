"""A rank-revealing QR factorisation of sparse rows A, subject to equations ``E x = 0``.

It describes the x that fits ``A x = noise`` best. In each front, the pivots become

    x[pivots] = gain x[rest] + spread u + free v

where u is white noise, and v is anything at all. Orthogonal steps keep the digits that the normal
equations would lose, and a pivot that vanishes is set free, as Heath does (1982).

An equation eliminates a pivot outright. Where that would magnify rounding, because the equation is
mostly about later columns, the pivots' share of it becomes a new column of the next front.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, qr, solve_triangular

from pyomo_cdt.numerics.arrays import EPS, SMALLEST, Array, Sparse
from pyomo_cdt.numerics.fronts import front_of_columns
from pyomo_cdt.runtime.clock import check_deadline

THRESHOLD = 0.1  # of an equation's largest coefficient: the least pivot, as in sparse LU
BLOCK = 64  # columns that LAPACK reflects at a time; its plain QR is half as fast
CLEAR = 1e4  # times the tolerance; pivots above this need no reordering to show the rank


class Front(NamedTuple):
    pivots: Array
    rest: Array
    gain: Array
    spread: Array
    free: Array
    parent: int  # the front that holds all of ``rest``; -1 if that is empty
    rows: Array  # of A, which come in here


class _Block(NamedTuple):
    """What a front leaves to its parent."""

    columns: Array
    rows: Array
    equations: Array


class SparseQR:
    """The columns must be scaled to about length 1, and the equations must be independent.

    A column counts as dependent on earlier ones if it comes within ``tolerance`` of their span.
    """

    def __init__(self, rows: Sparse, equations: Sparse, tolerance: float) -> None:
        self.rows, self.n, self._tolerance = rows, rows.shape[1], tolerance
        self._front_of = front_of_columns(sp.vstack([rows, equations], "csr"))
        self._sizes = np.ones(self.n)  # the greatest length that each column has had
        self.width = self.n  # with the new columns
        self.fronts: list[Front] = []
        self.dependent: list[int] = []  # the pivots that were set free
        count = self._front_of.max(initial=-1) + 1
        pivots = _members(self._front_of, count)
        own = [_members(self._first_fronts(each, count), count) for each in (rows, equations)]
        waiting: dict[int, list[_Block]] = defaultdict(list)
        for k, (first, measured, exact) in enumerate(zip(pivots, *own)):
            check_deadline()
            blocks = [*waiting.pop(k, []), _block(rows[measured], equations[exact])]
            front, left = self._eliminate(k, first, blocks)
            self.fronts.append(front._replace(rows=measured))
            waiting[front.parent].append(left)

    @property
    def rank(self) -> int:
        """The number of directions that the equations leave and the rows determine."""
        return sum(front.spread.shape[1] for front in self.fronts)

    def _first_fronts(self, matrix: Sparse, count: int) -> Array:
        """The front at which each row comes in; ``count`` for an empty one."""
        first, used = np.full(matrix.shape[0], count), np.flatnonzero(np.diff(matrix.indptr))
        first[used] = np.minimum.reduceat(self._front_of[matrix.indices], matrix.indptr[used])
        return first

    def _eliminate(self, k: int, own: Array, blocks: list[_Block]) -> tuple[Front, _Block]:
        columns = np.unique(np.concatenate([own, *(block.columns for block in blocks)]))
        is_pivot = self._front_of[columns] == k
        pivots, rest = columns[is_pivot], columns[~is_pivot]
        parent = int(self._front_of[rest].min()) if len(rest) else -1
        columns = np.append(pivots, rest)
        rows, equations = (_stacked(columns, blocks, part) for part in ("rows", "equations"))
        if not len(equations):
            gain, spread, free, rows = self._by_rows(pivots, rows)
            front = Front(pivots, rest, gain, spread, free, parent, own)
            return front, _Block(rest, rows, equations[:, len(pivots) :])
        self._sizes[columns] = np.maximum(self._sizes[columns], np.linalg.norm(rows, axis=0))
        order, solved, equations = _by_equations(equations, self._sizes[columns], len(pivots))
        count, pivots = len(solved), pivots[order]
        new = self._new_columns(equations.shape[1] - len(rest), parent)
        rows = np.hstack([rows[:, order], rows[:, len(order) :], np.zeros((len(rows), len(new)))])
        kept, rest = pivots[count:], np.append(rest, new)
        moved = np.linalg.norm(rows[:, :count], axis=0) @ abs(solved)
        np.maximum.at(self._sizes, np.append(kept, rest), moved)
        *parts, rows = self._by_rows(kept, rows[:, count:] + rows[:, :count] @ solved)
        gain, spread, free = (np.vstack([solved[:, : len(kept)] @ part, part]) for part in parts)
        gain[:count] += solved[:, len(kept) :]
        return Front(pivots, rest, gain, spread, free, parent, own), _Block(rest, rows, equations)

    def _new_columns(self, count: int, front: int) -> Array:
        if (end := self.width + count) > len(self._sizes):
            self._sizes, self._front_of = (
                np.resize(a, 2 * end) for a in (self._sizes, self._front_of)
            )
        new, self.width = np.arange(self.width, end), end
        self._sizes[new], self._front_of[new] = 1, front
        return new

    def _by_rows(self, pivots: Array, rows: Array) -> tuple[Array, Array, Array, Array]:
        """A front's gain, spread and free directions, and the rows that are left."""
        p, sizes = len(pivots), self._sizes[pivots]
        if len(rows) < p:
            rows = np.vstack([rows, np.zeros((p - len(rows), rows.shape[1]))])
        if rows.size:
            rows = lapack.dgeqrt(min(BLOCK, *rows.shape), rows, overwrite_a=True)[0]
        rows, order = np.triu(rows[: rows.shape[1]]), np.arange(p)
        head, tail, rank = rows[:p, :p] / sizes, rows[:p, p:], p
        if (abs(head.diagonal()) <= CLEAR * self._tolerance).any():
            turn, head, order = qr(head, pivoting=True, check_finite=False)
            tail, rank = turn.T @ tail, int((abs(head.diagonal()) > self._tolerance).sum())
            self.dependent += pivots[order[rank:]].tolist()
        parts = np.zeros((p, p + tail.shape[1]))
        if rank:
            sides = np.hstack([np.eye(rank), -head[:rank, rank:], -tail[:rank]])
            parts[order[:rank]] = solve_triangular(head[:rank, :rank], sides, check_finite=False)
        parts[order[rank:], np.arange(rank, p)] = 1
        spread, free, gain = np.split(parts / sizes[:, None], [rank, p], axis=1)
        return gain, spread, free, np.vstack([tail[rank:], rows[p:, p:]])


def _by_equations(equations: Array, sizes: Array, p: int) -> tuple[Array, Array, Array]:
    """Solve for as many of the first p columns as the equations determine.

    Returns an order of those p, with the solved ones first. Then the solved ones in terms of all
    others and of some new columns; and the equations that are left on the later and new columns.
    """
    equations = equations / sizes
    equations /= abs(equations).max(1, keepdims=True).clip(SMALLEST)
    turn, head, order = qr(equations[:, :p], pivoting=True, check_finite=False)
    tail, diagonal = turn.T @ equations[:, p:], head.diagonal()
    count = int((abs(diagonal) > p * EPS * abs(diagonal[0])).sum())
    weak = np.flatnonzero(abs(diagonal[:count]) < THRESHOLD * abs(tail[:count]).max(1, initial=0))
    shares = np.zeros((len(tail), len(weak)))
    shares[weak, np.arange(len(weak))] = diagonal[weak]
    is_left = np.arange(len(tail)) >= count
    is_left[weak] = True
    left = np.hstack([tail * sizes[p:], shares])[is_left]
    tail[weak] = 0
    solved = np.hstack([-head[:, count:] * sizes[order[count:]], -tail * sizes[p:], shares])[:count]
    if count:
        solved = solve_triangular(head[:count, :count], solved, check_finite=False)
    return order, solved / sizes[order[:count], None], left


def _members(labels: Array, count: int) -> list[Array]:
    """The places of each label below ``count``."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count) + 1))[:count]


def _block(rows: Sparse, equations: Sparse) -> _Block:
    columns = np.union1d(rows.indices, equations.indices)
    return _Block(columns, within(rows, columns).toarray(), within(equations, columns).toarray())


def within(rows: Sparse, columns: Array) -> Sparse:
    """The rows with only these columns, which hold all their entries."""
    entries = rows.data, places(rows.indices, columns), rows.indptr
    return sp.csr_matrix(entries, (rows.shape[0], len(columns)))


def places(some: Array, columns: Array) -> Array:
    order = np.argsort(columns)
    return order[np.searchsorted(columns, some, sorter=order)]


def _stacked(columns: Array, blocks: list[_Block], part: str) -> Array:
    parts = [getattr(block, part) for block in blocks]
    stack, end = np.zeros((sum(map(len, parts)), len(columns)), order="F"), 0
    for block, rows in zip(blocks, parts):
        start, end = end, end + len(rows)
        stack[start:end, places(block.columns, columns)] = rows
    return stack
