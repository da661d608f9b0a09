"""Ranges as quadratics: ``(|v| - d)^2`` is the least of ``|v - d u|^2`` over unit vectors u."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import Range
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.certify.bound import CheckedBound, certified
from pyomo_cdt.numerics.arrays import Array, add_up, csr, selection


def is_length(q: Quadratics) -> Array:
    """Which rows are the squared length of a vector with two entries or more, some constant."""
    has_slope = abs(q.linear) @ np.ones(q.n) > 0
    entries = np.bincount(q.row, minlength=q.m) + (q.constant > 0)
    has_nothing = add_up(q.row, 1.0 * (q.weight == 0), q.m) > 0
    return q.is_convex & ~has_slope & ~has_nothing & (q.constant >= 0) & (entries > 1)


class Directions:
    """``problem`` has the minimum of the original, with a unit vector for each range of a length.

    The new variables come last. Entry k of a vector v is ``sqrt(c_k) f_k`` for a form f.
    """

    def __init__(self, original: Problem) -> None:
        self.original = self.problem = original
        q, ranges = original.quadratics, [t for t in original.terms if isinstance(t, Range)]
        weight, distance = np.zeros((2, q.m))
        for term in ranges:
            weight[term.rows], distance[term.rows] = term.weight, term.distance
        is_taken = (distance > 0) & is_length(q) if ranges else np.zeros(q.m, bool)
        if not is_taken.any():
            return
        squares, raised = is_taken[q.row], np.flatnonzero(is_taken & (q.constant > 0))
        row, gain = (
            np.append(q.row[squares], raised),
            np.append(q.weight[squares], q.constant[raised]),
        )
        forms = sp.vstack([q.forms[q.left[squares]], sp.csr_matrix((len(raised), q.n))])
        offsets = np.append(q.offsets[q.left[squares]], np.ones(len(raised)))
        self._forms, self._offsets, self._gain = sp.csr_matrix(forms), offsets, gain
        self._vector = np.unique(row, return_inverse=True)[1]
        wide = original.keep_rows(np.flatnonzero(~is_taken)).with_variables(len(row))
        misses = sp.hstack([forms, sp.diags(-distance[row] / np.sqrt(gain))], format="csr")
        squared = wide.quadratics.plus_squares(misses, offsets, weight[row] * gain)
        count, each, n = int(is_taken.sum()), np.arange(len(row)), wide.n
        products = self._vector, each, each, np.ones(len(row))
        affine = csr([], [], [], (count, n)), np.zeros(count)
        lengths = Quadratics(selection(q.n + each, n), np.zeros(len(row)), *products, *affine)
        wide = replace(wide, quadratics=squared)
        self.problem = wide.with_rows(lengths, np.ones(count), np.ones(count))

    def forward(self, x: Array) -> Array:
        """The point with each unit vector along its v; anywhere, if v is 0."""
        if self.problem is self.original:
            return x
        v = np.sqrt(self._gain) * (self._forms @ x + self._offsets)
        v = np.where(add_up(self._vector, v * v, 0)[self._vector] > 0, v, 1.0)
        return np.append(x, v / np.sqrt(add_up(self._vector, v * v, 0))[self._vector])

    def back(self, bound: CheckedBound) -> CheckedBound:
        return certified(bound.on(self.problem), self.original)
