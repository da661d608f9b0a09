"""Compute derived variables one at a time, each after those on which it depends.

A sweep over all rows settles one level of definitions, so sweeps take quadratic time on a long
recurrence. This is slower for each coefficient, but visits it once.
"""

from graphlib import TopologicalSorter
from itertools import pairwise

import numpy as np

from pyomo_cdt.canonical.links import Link
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.runtime.clock import check_deadline

Entries = list[tuple[int, float]]  # variable and coefficient
LONG = 200  # entries in a row; with many such rows, setting up takes seconds


def _entries(matrix: Sparse) -> list[Entries]:
    rows = []
    for a, b in pairwise(matrix.indptr.tolist()):
        if b - a > LONG:
            check_deadline()
        pairs = zip(matrix.indices[a:b].tolist(), matrix.data[a:b].tolist())
        rows.append([pair for pair in pairs if pair[1]])
    return rows


class Substitution:
    """``x[j]`` is row ``defined_by[j]`` of the definitions, or a link's function of a row."""

    def __init__(self, definitions: Quadratics, defined_by: Array, links: tuple[Link, ...]) -> None:
        q = definitions
        self._forms, self._offsets = _entries(q.forms), q.offsets.tolist()
        self._linear, self._constant = _entries(q.linear), q.constant.tolist()
        self._products: list[list[tuple[float, int, int]]] = [[] for _ in range(q.m)]
        products = zip(q.weight.tolist(), q.left.tolist(), q.right.tolist())
        for row, product in zip(q.row.tolist(), products):
            self._products[row].append(product)
        steps: dict[int, tuple[int, Link | None]] = {
            j: (row, None) for j, row in enumerate(defined_by.tolist()) if row >= 0
        }
        for link in links:
            steps |= {j: (row, link) for j, row in zip(link.variables.tolist(), link.rows.tolist())}
        needs = {j: steps.keys() & self._variables(row) for j, (row, _) in steps.items()}
        self._steps = [(j, *steps[j]) for j in TopologicalSorter(needs).static_order()]

    def _variables(self, row: int) -> set[int]:
        forms = [self._forms[form] for _, *pair in self._products[row] for form in pair]
        if sum(map(len, forms)) > LONG:
            check_deadline()
        return {j for entries in [self._linear[row], *forms] for j, _ in entries}

    def __call__(self, point: Array) -> Array:
        x = point.tolist()
        known: dict[int, float] = {}

        def form(k: int) -> float:
            if k not in known:
                known[k] = sum(c * x[j] for j, c in self._forms[k]) + self._offsets[k]
            return known[k]

        for variable, row, link in self._steps:
            u = sum(w * (form(a) * form(b)) for w, a, b in self._products[row])
            u += sum(c * x[j] for j, c in self._linear[row]) + self._constant[row]
            x[variable] = u if link is None else float(link.value(np.array(u)))
        return np.array(x)
