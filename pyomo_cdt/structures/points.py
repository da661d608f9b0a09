"""The one recogniser of distances: which variables make up points, and what rows say of them.

A squared distance is a sum of squares with one square on each axis. The variables may come in any
order: those that share a square lie on one axis, and those that share all their rows belong to one
point. ``find_points`` arranges them so, and ``DistanceRows`` then reads each row axis by axis.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, ranges, row_of_entries

LABELS = 2**40  # rows get random labels below this, so that different sets of rows seldom sum alike


def find_points(forms: Sparse, row: Array, may_be_fixed: bool = False) -> Array | None:
    """The variable of each coordinate, by point and axis, if ``row[k]`` squares ``forms[k]``.

    A fixed coordinate has no variable, and gets -1. Unless that is allowed, the rows must also
    connect all points. Variables that occur in no form are left out.
    """
    if not (len(row) and np.diff(forms.indptr).all()):
        return None
    is_used = np.bincount(forms.indices, minlength=forms.shape[1]) > 0
    variables, column = np.flatnonzero(is_used), (is_used.cumsum() - 1)[forms.indices]
    form, first, count = row_of_entries(forms), column[forms.indptr[:-1]], len(variables)
    # Each variable of a form is joined to the form's first, which a long form does not make dense.
    joins = csr(np.ones(len(form)), first[form], column, (count, count))
    axis = connected_components(joins, directed=False)[1]
    if may_be_fixed:
        axis = _joined_axes(axis, axis[first], row)
    labels, signature = np.random.default_rng(0).integers(1, LABELS, row.max() + 1), 0 * variables
    np.add.at(signature, column, labels[row[form]])
    point = _points(signature, axis)
    shape = int(point.max()) + 1, int(axis.max()) + 1
    if axis.min() < 0 or not (may_be_fixed or shape[0] * shape[1] == count):
        return None
    index = np.full(shape, -1)
    index[point, axis] = variables
    return index


def _joined_axes(piece: Array, piece_of_form: Array, row: Array) -> Array:
    """The axis of each variable, or -1, where fixed coordinates cut the axes into pieces.

    Two pieces that meet in a row lie on different axes. Larger pieces choose first.
    """
    rank = 1 + np.argsort(np.argsort(np.bincount(piece), kind="stable"))
    meets = csr(np.ones(len(row)), piece_of_form, row, (len(rank), row.max() + 1))
    clashes, axis = (meets @ meets.T).sign(), np.full(len(rank), -1)
    for a in range(np.bincount(row).max()):
        while (is_open := (axis < 0) & (clashes @ (1.0 * (axis == a)) == 0)).any():
            rival = clashes.multiply(rank * is_open).tocsr().max(1).toarray().ravel()
            axis[is_open & (rank >= rival)] = a
    return axis[piece]


def _points(signature: Array, axis: Array) -> Array:
    """The point of each variable. Where points share all rows, each axis gives its k-th to one."""
    group = np.unique(signature, return_inverse=True)[1].astype(np.int64)
    key = group * len(axis) + axis
    order, repeat = np.argsort(key, kind="stable"), np.empty(len(key), int)
    repeat[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    return np.unique(group * len(axis) + repeat, return_inverse=True)[1]


class DistanceRows:
    """Rows in the points of ``index``, as tables with a line for each row and a column an axis.

    A square is ``gains * (form + offsets)^2``, where the form has been divided by ``leads``, the
    coefficient of its first point. The tables hold NaN where a row has no square on an axis.
    Reading makes no sparse matrix, which would take longer than the rest does for a position fix.
    Every form of these rows must hold a variable, and all of its variables lie on one axis.
    """

    def __init__(self, q: Quadratics, rows: Array, index: Array) -> None:
        self._q, self._rows, self._index, dimension = q, rows, index, index.shape[1]
        line, place = np.full(q.m, -1, np.int64), np.zeros(q.n + 1, np.int64)
        line[rows], place[index.ravel()] = np.arange(len(rows)), np.arange(index.size)
        products = np.flatnonzero(line[q.row] >= 0)
        self._forms = q.left[products]
        first = q.forms.indptr[self._forms]
        sizes = q.forms.indptr[self._forms + 1] - first
        if (sizes > 1).any():  # the entry of a form's first point need not be stored first
            entries = ranges(first, sizes)
            places = place[q.forms.indices[entries]]
            least = np.minimum.reduceat(places, sizes.cumsum() - sizes)
            first = entries[places == least.repeat(sizes)]
        self._point, lead = place // dimension, q.forms.data[first]
        self._cell = line[q.row[products]] * dimension + place[q.forms.indices[first]] % dimension
        tables = np.full((3, len(rows) * dimension), np.nan)
        tables[:, self._cell] = lead, q.offsets[self._forms] / lead, q.weight[products] * lead**2
        self.leads, self.offsets, self.gains = tables.reshape(3, -1, dimension)

    def forms(self) -> Sparse:
        """The coefficient of each point in each square, in the order of the flattened tables."""
        forms = self._q.forms[self._forms]
        cell, shape = self._cell[row_of_entries(forms)], (self.leads.size, len(self._index))
        return csr(forms.data / self.leads.flat[cell], cell, self._point[forms.indices], shape)

    def is_round(self, tolerance: float) -> Array:
        """Which rows have as their products one square an axis, with gains this nearly equal."""
        q, gains = self._q, self.gains
        is_sum = q.is_convex & (np.bincount(q.row, minlength=q.m) == gains.shape[1])
        return is_sum[self._rows] & (abs(gains / gains[:, :1] - 1) <= tolerance).all(1)
