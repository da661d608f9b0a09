"""Distance models with some coordinates fixed, and the problem in which those are released.

Fixing a coordinate leaves ``(x - pin)^2`` in the rows that it shares with a free one, and a
constant in the others. Points, axes and pins are read from that. What the algebra does not tell is
guessed, and the constants make up for the guess. A bound on the released problem holds for the
original because the two agree at the pins, which ``Release.is_faithful`` checks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, csr, finite
from pyomo_cdt.numerics.rounding import ROUNDING

PROBES = (0.01, 1.0, 1.0, 100.0)  # the spreads of random points; proofs see the scaled problem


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

    def is_faithful(self) -> bool:
        """Whether the rows agree at the pins, up to rounding, with the rest placed at random."""
        old, new, rng = self.original, self.problem, np.random.default_rng(0)
        for spread in PROBES:
            x = self.restrict(spread * rng.standard_normal(new.n))
            y = self.extend(x)
            misfit = np.abs(old.quadratics(x)[self.rows] - new.quadratics(y))
            if not (misfit <= old.rounding(x)[self.rows] + new.rounding(y))[1:].all():
                return False
        return True


def release(problem: Problem) -> Release | None:
    """The network of distances of which this problem is a section, if there is one."""
    q = problem.quadratics
    if not (
        problem.terms
        and problem.has_only_bounds
        and all(isinstance(term, Square | Range) for term in problem.terms)
        and not problem.integer.any()
        and q.is_linear[0]
        and q.is_convex.all()
        and not q.linear.count_nonzero()
        and np.diff(q.forms.indptr).max(initial=0) == 2
    ):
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
    result = Release(problem, released, rows, free, places, pins)
    return result if result.is_faithful() else None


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
    forms, row, count = q.forms[q.left], q.row - 1, q.m - 1
    first, last = forms.indices[forms.indptr[:-1]], forms.indices[forms.indptr[1:] - 1]
    lead, alone = forms.data[forms.indptr[:-1]], first == last
    if alone.all() or (forms @ np.ones(q.n))[~alone].any() or q.offsets[q.left[~alone]].any():
        return None
    # The variables of one point share all their rows. Whole labels add up exactly.
    uses = csr(np.ones(2 * len(row)), np.append(first, last), np.tile(row, 2), (q.n, count)).sign()
    labels = np.random.default_rng(0).integers(1, 2**40, count).astype(float)
    point = np.unique(uses @ labels, return_inverse=True)[1]
    dimension, points = int(np.bincount(row).max()), int(point.max()) + 1
    if (axis := _axes(first, last, row, q.n, dimension)) is None:
        return None
    places = point * dimension + axis
    if len(np.unique(places)) < q.n:
        return None
    near, far = np.full(count, points), np.full(count, -1)
    np.minimum.at(near, row, np.minimum(point[first], point[last]))
    np.maximum.at(far, row, np.maximum(point[first], point[last]))
    # A variable that stands alone in its form is measured from a coordinate of the other end.
    gain, seen = np.zeros(count), np.full((count, dimension), np.nan)
    gain[row] = q.weight * lead**2
    k, a, value = row[alone], axis[first[alone]], -(q.offsets[q.left] / lead)[alone]
    seen[k, a] = value
    pins, to_anchor = np.full((points, dimension), np.nan), near == far
    pins[(near[k] + far[k] - point[first[alone]]), a] = value
    is_pinned = np.ones(pins.shape, bool)
    is_pinned.flat[places] = False
    typical = finite(seen).sum(0) / np.isfinite(seen).sum(0).clip(1)
    pins = np.where(is_pinned, np.where(np.isnan(pins), typical, pins), np.nan)
    anchors = np.zeros((count, dimension))
    anchors[to_anchor] = _anchors(seen[to_anchor], pins[near[to_anchor]])
    # Where both ends were fixed, the square had gone into the constant.
    ends = pins[near], np.where(to_anchor[:, None], anchors, pins[far])
    folded = gain * finite((ends[0] - ends[1]) ** 2).sum(1)
    data_error = q.data_errors + np.append(0, ROUNDING * folded)
    pairs = np.flatnonzero(~to_anchor)
    incidence = csr(np.ones(count), np.arange(count), near, (count, points))
    incidence -= csr(np.ones(len(pairs)), pairs, far[pairs], (count, points))
    whole = (
        sp.csr_matrix(sp.kron(incidence, sp.identity(dimension), format="csr")),
        -anchors.ravel(),
    )
    each = np.arange(count * dimension)
    products = 1 + each // dimension, each, each, np.repeat(gain, dimension)
    affine = sp.csr_matrix((q.m, pins.size)), q.constant - np.append(0, folded)
    return Quadratics(*whole, *products, *affine, data_error), places, pins.ravel()


def _axes(first: Array, last: Array, row: Array, n: int, dimension: int) -> Array | None:
    """The axis of each variable. Pins can cut an axis in pieces, no two of which share a row."""
    count, piece = connected_components(csr(np.ones(len(row)), first, last, (n, n)), directed=False)
    rank = 1 + np.argsort(np.argsort(np.bincount(piece), kind="stable"))
    meets = csr(np.ones(len(row)), piece[first], row, (count, row.max() + 1))
    clashes, axis = (meets @ meets.T).sign(), np.full(count, -1)
    for a in range(dimension):
        while (is_open := (axis < 0) & (clashes @ (1.0 * (axis == a)) == 0)).any():
            rival = sp.csr_matrix(clashes.multiply(rank * is_open)).max(1).toarray().ravel()
            axis[is_open & (rank >= rival)] = a
    return axis[piece] if (axis >= 0).all() else None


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
