"""Points in space, found from the algebra.

When every term's quadratic is ``gain * |E_k P + o_k|^2 + constant``, for a matrix P of points by
rows, then ``A_k = L_k (x) I_d`` with ``L_k = 2 gain E_k'E_k``. The variables may come in any order:
those that share forms lie on one axis, and those that share all their rows belong to one point.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, largest, row_of_entries, scale_rows
from pyomo_cdt.numerics.rounding import ROUNDING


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


def _geometry(problem: Problem) -> Geometry | None:
    q, count = problem.quadratics, problem.m - 1
    if not (
        count
        and problem.has_only_bounds
        and not problem.integer.any()
        and all(isinstance(term, Square | Range) for term in problem.terms)
        and q.is_linear[0]
        and q.is_convex.all()
        and not q.linear.count_nonzero()
    ):
        return None
    dimension = len(q.row) // count
    if not dimension or (np.bincount(q.row, minlength=q.m)[1:] != dimension).any():
        return None
    forms = q.forms[q.left]
    forms.sort_indices()
    if not np.diff(forms.indptr).all():
        return None
    # Each variable of a form is joined to the form's first, which a long form does not make dense.
    first = forms.indices[forms.indptr[:-1]]
    joins = csr(np.ones(forms.nnz), first[row_of_entries(forms)], forms.indices, (q.n, q.n))
    axes, axis = connected_components(joins, directed=False)
    if axes != dimension or (np.bincount(axis) * dimension != q.n).any():
        return None
    on_axis = axis[first]
    order = np.lexsort((on_axis, q.row)).reshape(count, dimension)
    if (on_axis[order] != np.arange(dimension)).any():
        return None
    # Whole numbers, so that a variable's sum of labels does not depend on the order of adding.
    labels = np.random.default_rng(0).integers(1, 2**31, q.m).astype(float)
    signature = (forms != 0).T @ labels[q.row]
    index = np.lexsort((signature, axis)).reshape(dimension, -1).T
    index = index[np.argsort(index[:, 0])]
    return _matched(problem, forms, order, index)


def _matched(problem: Problem, forms: Sparse, order: Array, index: Array) -> Geometry | None:
    """The geometry, if the products ``order[:, a]`` are the same on every axis a."""
    q = problem.quadratics
    incidences, offsets, gains = [], [], []
    for products, variables in zip(order.T, index.T):
        block = sp.csr_matrix(forms[products][:, variables])
        block.sort_indices()
        lead = block.data[block.indptr[:-1]]
        incidences.append(scale_rows(1 / lead, block))
        offsets.append(q.offsets[q.left[products]] / lead)
        gains.append(q.weight[products] * lead**2)
    for incidence, gain in zip(incidences[1:], gains[1:]):
        if max(largest((incidence - incidences[0]).data), largest(gain / gains[0] - 1)) > ROUNDING:
            return None
    target = -q.constant
    for term in problem.terms:
        target[term.rows] += term.minimiser()
    lengths = np.sqrt(target[1:].clip(0) / gains[0])
    return Geometry(index, incidences[0], np.column_stack(offsets), gains[0], lengths)
