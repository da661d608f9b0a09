"""Points in space, found from the algebra.

When every term's quadratic is ``gain * |E_k P + o_k|^2 + constant``, for a matrix P of points by
rows, then ``A_k = L_k (x) I_d`` with ``L_k = 2 gain E_k'E_k``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, Sparse, largest
from pyomo_cdt.numerics.rounding import ROUNDING
from pyomo_cdt.structures.points import DistanceRows, find_points


@dataclass(frozen=True, eq=False)
class Geometry:
    """Element k of each array describes row k + 1 of the problem."""

    index: Array  # index[i, a] is the variable that holds coordinate a of point i
    incidence: Sparse  # E; ``find_geometry`` makes the first entry of each row 1
    offsets: Array
    gain: Array
    lengths: Array  # the value of |E_k P + o_k| that suits the term best

    @property
    def points(self) -> int:
        return self.index.shape[0]

    @property
    def dimension(self) -> int:
        return self.index.shape[1]

    @cached_property
    def to_anchor(self) -> Array:
        """Which rows tie one point to a fixed place, which is minus their offset."""
        return np.diff(self.incidence.indptr) == 1

    @cached_property
    def is_distances(self) -> bool:
        """Whether every row is the distance between two points, or from a point to an anchor."""
        pairs = ~self.to_anchor
        sums = self.incidence @ np.ones(self.points)
        lengths = np.diff(self.incidence.indptr)
        return bool(
            (lengths <= 2).all() and not sums[pairs].any() and not self.offsets[pairs].any()
        )

    @property
    def is_floating(self) -> bool:
        """Whether translations and rotations leave the objective as it is."""
        return self.is_distances and not self.to_anchor.any()

    @cached_property
    def network(self) -> tuple[Array, Array]:
        """The two ends of each distance, and the anchors, which are numbered after the points."""
        anchors, which = np.unique(-self.offsets[self.to_anchor], axis=0, return_inverse=True)
        starts, columns = self.incidence.indptr, self.incidence.indices
        ends = np.column_stack([columns[starts[:-1]], columns[starts[1:] - 1]]).astype(np.int64)
        ends[self.to_anchor, 1] = self.points + which.ravel()
        return ends, anchors

    def restricted(
        self, problem: Problem, x: Array, points: Array, rows: Array
    ) -> tuple[Problem, Geometry]:
        """The problem and geometry of some rows in some points, the other points held at x."""
        held = x[self.index]
        held[points] = 0
        incidence, index = self.incidence[rows], self.index[points]
        part = problem.keep_rows(np.append(0, rows + 1)).keep_variables(index.ravel(), x)
        return part, Geometry(
            np.arange(index.size).reshape(index.shape),
            incidence[:, points],
            self.offsets[rows] + incidence @ held,
            self.gain[rows],
            self.lengths[rows],
        )

    def variables(self, positions: Array) -> Array:
        """The vector x that puts the points at these positions."""
        x = np.empty(self.index.size)
        x[self.index] = positions
        return x


_FOUND: WeakKeyDictionary[Problem, Geometry | None] = WeakKeyDictionary()


def find_geometry(problem: Problem) -> Geometry | None:
    """The geometry of a connected problem that has nothing but such terms and bounds."""
    if problem not in _FOUND:  # the checker asks again, since it trusts nobody's answer
        _FOUND[problem] = _geometry(problem)
    return _FOUND[problem]


def fits_sums_of_squares(problem: Problem) -> bool:
    """Whether the problem has only bounds, and terms that fit sums of squares to numbers."""
    q = problem.quadratics
    return bool(
        problem.has_only_bounds
        and not problem.integer.any()
        and all(isinstance(term, Square | Range) for term in problem.terms)
        and q.is_linear[0]
        and q.is_convex.all()
        and not q.linear.count_nonzero()
    )


def _geometry(problem: Problem) -> Geometry | None:
    q, rows = problem.quadratics, np.arange(1, problem.m)
    index = find_points(q.forms[q.left], q.row) if fits_sums_of_squares(problem) else None
    if index is None or index.size != q.n or len(q.row) != len(rows) * index.shape[1]:
        return None
    index = index[np.argsort(index[:, 0])]
    read, dimension = DistanceRows(q, rows, index), index.shape[1]
    if not read.is_round(ROUNDING).all():
        return None
    forms = read.forms()
    incidence, *others = (forms[axis::dimension] for axis in range(dimension))
    if not all(largest((other - incidence).data) <= ROUNDING for other in others):
        return None
    target, offsets, gain = -q.constant, read.offsets.copy(), read.gains[:, 0].copy()
    for term in problem.terms:
        target[term.rows] += term.minimiser()
    return Geometry(index, incidence, offsets, gain, np.sqrt(target[1:].clip(0) / gain))
