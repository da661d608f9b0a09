"""Find the square matrices of variables that a model's equations make orthogonal."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, is_affine
from pyomo_cdt.extraction.formulation import Formulation, Row
from pyomo_cdt.structures import equation_blocks
from pyomo_cdt.structures.implied_vectors import implied_vectors

SIZES = (2, 4, 9)  # variables: a cosine and a sine, or all the entries of a matrix


class Matrix(NamedTuple):
    """An R with ``R'R = level * I`` at every feasible point."""

    columns: tuple[tuple[tuple[int, float], ...], ...]  # each entry is a symbol and its sign
    level: float


def products(algebra: Algebra, poly: Poly) -> Iterator[tuple[int, int, float]]:
    """A poly multiplied out: two symbols, of which either may be ``ONE``, and a coefficient."""
    for key, c in poly.items():
        if type(key) is not tuple:
            yield key, ONE, c
            continue
        for (s, a), (t, b) in product(*map(algebra.entries, key)):
            yield s, t, c * a * b


class Block:
    """Variables that quadratic equations connect, and those equations."""

    def __init__(self, algebra: Algebra, symbols: list[int], rows: list[Row]) -> None:
        self.symbols, self._algebra, self._rows = symbols, algebra, rows

    @cached_property
    def matrices(self) -> list[Matrix]:
        """Its matrix and the transpose, if it has one. That of a unit vector needs no transpose."""
        symbols = self.symbols
        place = {ONE: equation_blocks.ONE} | {s: k for k, s in enumerate(symbols)}
        terms = tuple(
            (number, place[s], place[t], c)
            for number, row in enumerate(self._rows)
            for s, t, c in [*products(self._algebra, row.poly), (ONE, ONE, -row.low)]
        )
        if not all(math.isfinite(term[-1]) for term in terms):
            return []
        found = implied_vectors(terms, (), len(symbols))
        if found is None or any(found.centre):
            return []
        if len(symbols) == 2:
            c, s = symbols
            return [Matrix((((c, 1.0), (s, 1.0)), ((s, -1.0), (c, 1.0))), found.level)]
        if len(found.vectors) == 1:
            return []
        columns = tuple(tuple((symbols[k], 1.0) for k in vector) for vector in found.vectors)
        return [Matrix(columns, found.level), Matrix(tuple(zip(*columns)), found.level)]


def find_blocks(formulation: Formulation) -> dict[int, Block]:
    """By each of their variables: those that are of a size to be a matrix."""
    algebra, connected, equations = formulation.algebra, DisjointSet(), []
    for row in formulation.rows:
        if row.low != row.high or is_affine(row.poly):
            continue
        symbols = list(algebra.mentioned(row.poly))
        if len(symbols) <= max(SIZES) and algebra.atoms.keys().isdisjoint(symbols):
            equations.append((symbols[0], row))
            for symbol in symbols:
                connected.add(symbol)
                connected.merge(symbols[0], symbol)
    rows = defaultdict(list)
    for symbol, row in equations:
        rows[connected[symbol]].append(row)
    blocks = (Block(algebra, sorted(connected.subset(s)), own) for s, own in rows.items())
    return {s: block for block in blocks if len(block.symbols) in SIZES for s in block.symbols}
