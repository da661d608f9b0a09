"""Distance models with some coordinates fixed, and the problem in which those are released.

Fixing a coordinate leaves ``(x - pin)^2`` in the rows that it shares with a free one, and a
constant in the others. Points, axes and pins are read from that. What the algebra does not tell is
guessed, and the constants make up for the guess. A bound on the released problem holds for the
original because the two agree at the pins, which ``certify/rank/released.py`` checks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, finite, selection
from pyomo_cdt.numerics.rounding import ROUNDING
from pyomo_cdt.structures.distances import fits_sums_of_squares
from pyomo_cdt.structures.points import DistanceRows, find_points


@dataclass(frozen=True, eq=False)
class Release:
    """The original's variables ``free`` are the ``places`` of ``problem``, which has no bounds."""

    original: Problem
    problem: Problem
    rows: Array  # of the original; the others are constant, and went into the objective's
    free: Array
    places: Array
    pins: Array  # one element a released variable, NaN at the places

    def extend(self, x: Array) -> Array:
        y = self.pins.copy()
        y[self.places] = x[self.free]
        return y

    def restrict(self, y: Array) -> Array:
        x = self.original.lower.copy()
        x[self.free] = y[self.places]
        return x


def release(problem: Problem) -> Release | None:
    """The network of distances of which this problem is a section, if there is one."""
    longest = np.diff(problem.quadratics.forms.indptr).max(initial=0)
    if not (problem.terms and longest == 2 and fits_sums_of_squares(problem)):
        return None
    free = np.flatnonzero(problem.lower != problem.upper)
    if not len(free):
        return None
    section, rows = _without_constants(problem.keep_variables(free, finite(problem.lower)))
    if (found := _completed(section.quadratics)) is None:
        return None
    q, places, pins = found
    nowhere, never = np.full(q.n, np.inf), np.zeros(q.n, bool)
    released = Problem(q, section.terms, section.constraints, -nowhere, nowhere, never, never - 1)
    return Release(problem, released, rows, free, places, pins)


def _without_constants(problem: Problem) -> tuple[Problem, Array]:
    """The problem with constant products and rows added up, and the rows that are left."""
    q = problem.quadratics
    varies = np.diff(q.forms.indptr)[q.left] > 0
    constant = q.constant + q.by_row(~varies * q.offsets[q.left] ** 2)
    rows = np.union1d(0, q.row[varies])
    constant[0] += np.delete(problem.row_values(constant), rows).sum()
    products = {name: getattr(q, name)[varies] for name in ("row", "left", "right", "weight")}
    q = replace(q, constant=constant, **products)
    return replace(problem, quadratics=q).keep_rows(rows), rows


def _completed(q: Quadratics) -> tuple[Quadratics, Array, Array] | None:
    """Rows that are whole distances, the place of each variable in them, and the pins."""
    forms = q.forms[q.left]
    is_pair = np.diff(forms.indptr) == 2
    if not is_pair.any() or forms.sum(1).A1[is_pair].any() or q.offsets[q.left[is_pair]].any():
        return None
    index = find_points(forms, q.row - 1, may_be_fixed=True)
    if index is None or (index >= 0).sum() < q.n:
        return None
    read, (points, dimension) = DistanceRows(q, np.arange(1, q.m), index), index.shape
    squares, near, far = read.forms().tocoo(), np.full(q.m - 1, points), np.full(q.m - 1, -1)
    np.minimum.at(near, squares.row // dimension, squares.col)
    np.maximum.at(far, squares.row // dimension, squares.col)
    # A variable that stands alone in its square is measured from a coordinate of the other end.
    is_free, to_anchor = index >= 0, near == far
    is_alone = to_anchor[:, None] | (is_free[near] != is_free[far])
    seen, pins = np.where(is_alone, -read.offsets, np.nan), np.full(index.shape, np.nan)
    k, a = np.nonzero(is_free[near] != is_free[far])
    pins[np.where(is_free[near[k], a], far[k], near[k]), a] = seen[k, a]
    typical = finite(seen).sum(0) / np.isfinite(seen).sum(0).clip(1)
    pins = np.where(is_free, np.nan, np.where(np.isnan(pins), typical, pins))
    anchors = np.zeros(seen.shape)
    anchors[to_anchor] = _anchors(seen[to_anchor], pins[near[to_anchor]])
    # Where both ends were fixed, the square had gone into the constant.
    gain, others = np.nanmax(read.gains, 1), np.where(to_anchor[:, None], anchors, pins[far])
    folded = np.append(0, gain * finite((pins[near] - others) ** 2).sum(1))
    incidence = selection(near, points) - sp.diags(1.0 * ~to_anchor) @ selection(far, points)
    forms = sp.csr_matrix(sp.kron(incidence, sp.identity(dimension), format="csr"))
    each = np.arange(anchors.size)
    products = 1 + each // dimension, each, each, np.repeat(gain, dimension)
    affine = sp.csr_matrix((q.m, pins.size)), q.constant - folded, q.data_errors + ROUNDING * folded
    places = np.argsort(index, axis=None)[-q.n :]
    return Quadratics(forms, -anchors.ravel(), *products, *affine), places, pins.ravel()


def _anchors(seen: Array, pins: Array) -> Array:
    """What a pinned point does not see of its anchor comes from a whole one that matches.

    Where none does, the anchor is put level with the pin.
    """
    is_seen, anchors = np.isfinite(seen), finite(np.where(np.isnan(seen), pins, seen))
    whole = np.unique(seen[is_seen.all(1)], axis=0)
    for axes in np.unique(is_seen[~is_seen.all(1)], axis=0) if len(whole) else ():
        alike = np.flatnonzero((is_seen == axes).all(1))
        distance, nearest = KDTree(whole[:, axes]).query(seen[alike][:, axes])
        anchors[alike[distance == 0]] = whole[nearest[distance == 0]]
    return anchors
