"""Pairs of variables that act as complex numbers, found from the algebra.

The rows of a grid are Hermitian forms, ``sum Re(h v_i conj(v_j))`` plus a constant. The two parts
of one v have the same squares in every row. A variable without a partner, as at a bus whose angle
is fixed, is a v that happens to be real.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, add_up, add_up_complex, csr
from pyomo_cdt.numerics.rounding import ROUNDING

DENSEST = 400  # entries of a row, on average, once it is multiplied out
DIGITS = 2.0**30  # to which coefficients must agree for their variables to be tried as a pair


class Phasors(NamedTuple):
    """One element of the last five for each coefficient h, with ``first <= second``."""

    bus: Array  # of each variable
    unit: Array  # 1, i or -i: v is the sum of its variables times these
    row: Array  # counted from the problem's second
    first: Array
    second: Array
    coefficient: Array
    size: Array  # of the numbers that were added up to make it

    def voltages(self, x: Array) -> Array:
        return add_up_complex(self.bus, self.unit * x)


def find_phasors(problem: Problem) -> Phasors | None:
    """Those of a problem that has nothing but squares and ranges of such forms, and bounds."""
    q = problem.quadratics
    is_fit = problem.terms and all(isinstance(term, Square | Range) for term in problem.terms)
    is_homogeneous = not (q.linear.count_nonzero() or q.offsets.any()) and q.is_linear[0]
    if not (is_fit and is_homogeneous and problem.has_only_bounds) or problem.integer.any():
        return None
    lengths = np.diff(q.forms.indptr) * 1.0
    if lengths[q.left] @ lengths[q.right] > DENSEST * q.m:
        return None
    sizes = q.absolute.expanded().tocoo()
    values = np.asarray(q.expanded()[sizes.row, sizes.col]).ravel()
    a, b = np.divmod(sizes.col.astype(np.int64), q.n + 1)
    kept = (sizes.data > 0) & (a > 0)  # the constants are left out
    row, a, b, values, sizes = (
        each[kept] for each in (sizes.row - 1, a - 1, b - 1, values, sizes.data)
    )
    bus, unit = _pairs(q.n, row, a, b, values)
    is_paired = np.bincount(bus) == 2
    if 2 * is_paired.sum() < len(is_paired):
        return None
    a, b = np.where(bus[a] <= bus[b], [a, b], [b, a])
    keys, entry = np.unique(
        (row.astype(np.int64) * q.n + bus[a]) * q.n + bus[b], return_inverse=True
    )
    row, first, second = keys // q.n**2, keys // q.n % q.n, keys % q.n
    both = is_paired[first] & is_paired[second]

    def parts() -> tuple[Array, Array]:
        """What turning all phasors together leaves as it is, and what it does not."""
        turns = (unit[a].conj() * unit[b], (unit[a] * unit[b]).conj())
        return add_up_complex(entry, values * turns[0]), add_up_complex(entry, values * turns[1])

    # Where two buses have opposite senses of rotation, the two parts change places.
    kept, changed = parts()
    joins = both & (first != second) & (kept != changed)
    ends, is_opposite = (2 * first[joins], 2 * second[joins]), (abs(changed) > abs(kept))[joins]
    heads, tails = (
        np.append(ends[0], ends[0] + 1),
        np.append(ends[1] + is_opposite, ends[1] + ~is_opposite),
    )
    senses = connected_components(
        csr(np.ones(len(heads)), heads, tails, (2 * len(is_paired),) * 2), False
    )[1]
    unit = np.where((senses[0::2] > senses[1::2])[bus], unit.conj(), unit)
    (kept, changed), sizes = parts(), add_up(entry, sizes, 0)
    if (abs(changed) > ROUNDING * sizes)[both].any():
        return None
    kept = np.where(first == second, kept.real, kept) / (1 + both)
    return Phasors(bus, unit, row, first, second, kept, sizes)


def _pairs(n: int, row: Array, a: Array, b: Array, values: Array) -> tuple[Array, Array]:
    """A guess at the bus and the unit of each variable: by its squares, or else by its rows."""
    labels = np.random.default_rng(0).integers(1, 2**20, row.max(initial=0) + 1) * 1.0
    marks = labels[row] * np.round(DIGITS * np.frexp(values)[0])
    by_squares = add_up(a, (a == b) * (marks % 2**31 + labels[row]) * (values != 0), n)
    by_rows = (csr(np.ones(len(a)), a, row, (n, len(labels))) > 0) @ labels
    signature = np.where(by_squares != 0, by_squares, -by_rows)
    order = np.argsort(signature, kind="stable")
    _, starts, group, counts = np.unique(signature[order], True, True, True)
    is_second = (counts[group] == 2) & (np.arange(n) > starts[group])
    bus, unit = np.empty(n, int), np.ones(n, complex)
    bus[order], unit[order[is_second]] = np.cumsum(~is_second) - 1, 1j
    return bus, unit
