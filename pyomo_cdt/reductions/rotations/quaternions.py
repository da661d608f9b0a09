"""Quaternions of fixed length.

For a unit quaternion q with rotation R, the matrix ``4 q q'`` is affine in R. So every quadratic
form in q is, whichever component is the scalar and whichever way the quaternion turns: another
order or convention only multiplies R by constant rotations, or transposes it.
"""

import math
from collections.abc import Iterator, Sequence

from pyomo_cdt.extraction.algebra import ONE
from pyomo_cdt.extraction.formulation import Row, Variable
from pyomo_cdt.numerics.rounding import DATA_ROUNDING
from pyomo_cdt.reductions.rotations.group import (
    CONSTANT,
    SHORTFALL,
    Combination,
    Entries,
    Group,
    Pattern,
)

# Four times each product of w, x, y and z, which are numbered in that order.
PRODUCTS: dict[Pattern, Entries] = {
    (0, 0): ((CONSTANT, 1), (0, 1), (4, 1), (8, 1)),
    (1, 1): ((CONSTANT, 1), (0, 1), (4, -1), (8, -1)),
    (2, 2): ((CONSTANT, 1), (0, -1), (4, 1), (8, -1)),
    (3, 3): ((CONSTANT, 1), (0, -1), (4, -1), (8, 1)),
    (0, 1): ((7, 1), (5, -1)),
    (0, 2): ((2, 1), (6, -1)),
    (0, 3): ((3, 1), (1, -1)),
    (1, 2): ((1, 1), (3, 1)),
    (1, 3): ((2, 1), (6, 1)),
    (2, 3): ((5, 1), (7, 1)),
}


def unit_quaternion(matrix: Sequence[float]) -> list[float]:
    """By Shepperd's method: the row of ``q q'`` with the largest diagonal entry, normalised."""
    entries = [*matrix, 1.0]
    products = {pair: sum(c * entries[k] for k, c in terms) for pair, terms in PRODUCTS.items()}
    i = max(range(4), key=lambda i: products[i, i])
    row = [products[min(i, j), max(i, j)] for j in range(4)]
    length = math.hypot(*row)
    return [c / length for c in row]


class Quaternion(Group):
    conventions = 1

    def __init__(
        self, symbols: Sequence[int], variables: Sequence[Variable], row: Row, square: float
    ) -> None:
        super().__init__(symbols, variables, row.component)
        self.row, self._square, self._radius = row, square, math.sqrt(square)

    @property
    def is_exact(self) -> bool:
        """One component may have a sign, since q and -q are the same rotation."""
        reach = self._radius * (1 - SHORTFALL)
        cut = [v.bounds for v in self.variables if v.lower > -reach or v.upper < reach]
        return len(cut) <= 1 and all(
            low <= 0 <= high and max(-low, high) >= reach for low, high in cut
        )

    def fitting(self, combination: Combination) -> int:
        return all(pattern in PRODUCTS for pattern in combination)

    def entries(self, pattern: Pattern) -> Entries:
        return [(k, c * self._square / 4) for k, c in PRODUCTS[pattern]]

    def matrix(self, values: Sequence[float]) -> list[float] | None:
        if not 0 < (length := math.hypot(*values)) < math.inf:
            return None
        q, entries = [value / length for value in values], [0.0] * (CONSTANT + 1)
        for (i, j), terms in PRODUCTS.items():
            for k, c in terms:
                entries[k] += c * q[i] * q[j] * (1 if i == j else 2)
        return entries[:CONSTANT]

    def values(self, matrix: Sequence[float]) -> Sequence[float]:
        q = unit_quaternion(matrix)
        both = ([sign * self._radius * c for c in q] for sign in (1, -1))
        return self.best_of(both, [1 / self._radius] * 4)


def find_quaternions(rows: list[Row], variables: dict[int, Variable]) -> Iterator[Quaternion]:
    """One for each equation that holds four of these variables on a sphere about the origin."""
    taken: set[int] = set()
    for row in rows:
        if row.low != row.high or len(row.poly) != 4 + (ONE in row.poly):
            continue
        symbols = sorted(key[0] for key in row.poly if type(key) is tuple and key[0] == key[1])
        if len(symbols) < 4 or not all(s in variables and s not in taken for s in symbols):
            continue
        weight, *others = (row.poly[s, s] for s in symbols)
        square = (row.low - row.poly.get(ONE, 0.0)) / weight
        is_round = all(math.isclose(c, weight, rel_tol=DATA_ROUNDING) for c in others)
        if is_round and 0 < square < math.inf:
            taken.update(symbols)
            yield Quaternion(symbols, [variables[s] for s in symbols], row, square)
