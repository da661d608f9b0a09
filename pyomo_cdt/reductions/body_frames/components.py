"""Read a residual as ``u'R a + c``: the component of ``R'u`` along a constant a, plus a constant.

The entries of the vector u are affine in variables other than those of R.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple, TypeAlias

from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, add_into, pruned
from pyomo_cdt.numerics.rounding import ROUNDING
from pyomo_cdt.reductions.body_frames.matrices import Block, Matrix, products

Factors: TypeAlias = dict[
    int, Poly
]  # by each variable of R, the affine function that it multiplies


class Residual(NamedTuple):
    """It is squared under ``key``, with this weight."""

    key: tuple[int, int]
    weight: float
    factors: Factors
    constant: float


def linear_in(algebra: Algebra, poly: Poly, block: Block) -> tuple[Factors, float] | None:
    """The factors and the constant, if each other term has exactly one variable of the block."""
    factors: Factors = {symbol: {} for symbol in block.symbols}
    constant = 0.0
    for s, t, c in products(algebra, poly):
        entry, other = (s, t) if s in factors else (t, s)
        if other in factors or not math.isfinite(c):
            return None
        if entry in factors:
            factors[entry][other] = factors[entry].get(other, 0.0) + c
        elif s == t == ONE:
            constant += c
        else:
            return None
    return {entry: pruned(factor) for entry, factor in factors.items()}, constant


class Frame:
    """Gathers the components of one ``R'u``. The first residual gives u, up to its length."""

    def __init__(self, matrix: Matrix, first: Residual) -> None:
        self._matrix = matrix
        sizes = {s: max(map(abs, poly.values()), default=0.0) for s, poly in first.factors.items()}
        column = max(matrix.columns, key=lambda column: max(sizes[s] for s, _ in column))
        self._u = [add_into({}, first.factors[s], sign) for s, sign in column]
        self._sizes: Poly = defaultdict(float)  # of each symbol's coefficients in u
        for symbol, c in (pair for poly in self._u for pair in poly.items()):
            self._sizes[symbol] = max(self._sizes[symbol], abs(c))
        self._square = math.fsum(c * c for poly in self._u for c in poly.values())
        self.members: list[tuple[Residual, list[float]]] = []  # each with its a
        self._weight = 0.0  # a member's weight times the squared length of its a

    @property
    def is_complete(self) -> bool:
        return len(self.members) == len(self._u)

    def takes(self, residual: Residual) -> bool:
        """Add it, if it is a component at right angles to the others, and of the same weight."""
        if (a := self._axis(residual.factors)) is None:
            return False
        length = math.hypot(*a)
        weight = residual.weight * length * length
        if self.members and not math.isclose(weight, self._weight, rel_tol=ROUNDING):
            return False
        for _, b in self.members:
            if abs(math.fsum(x * y for x, y in zip(a, b))) > ROUNDING * length * math.hypot(*b):
                return False
        self._weight = self._weight or weight
        self.members.append((residual, a))
        return True

    def _axis(self, factors: Factors) -> list[float] | None:
        """The a for which these are the factors of ``u'R a``, to within rounding."""
        if not 0 < self._square < math.inf:
            return None
        a, excess = [], {s: dict(factor) for s, factor in factors.items()}
        for column in self._matrix.columns:  # their shares of u'R are orthogonal, so project
            shares = [(s, sign, poly) for (s, sign), poly in zip(column, self._u)]
            overlap = math.fsum(
                sign * c * factors[s].get(symbol, 0.0)
                for s, sign, poly in shares
                for symbol, c in poly.items()
            )
            a.append(overlap / self._square)
            for s, sign, poly in shares:
                add_into(excess[s], poly, -sign * a[-1])
        slack = ROUNDING * math.hypot(*a)
        is_met = all(
            abs(c) <= slack * self._sizes[s] for poly in excess.values() for s, c in poly.items()
        )
        return a if is_met and 0 < slack < math.inf else None

    def squares(self, algebra: Algebra) -> Poly:
        """The members' weighted squares, as ``weight * level * |u + R g|^2``."""
        weight, total = self._weight * self._matrix.level, Poly()
        g = [
            math.fsum(r.weight * r.constant * a[k] for r, a in self.members) / weight
            for k in range(len(self._u))
        ]
        for i, poly in enumerate(self._u):
            inside = dict(poly)
            for c, column in zip(g, self._matrix.columns):
                add_into(inside, dict([column[i]]), c)
            inside = pruned(inside)
            add_into(total, algebra.times(inside, inside), weight)
        return total
