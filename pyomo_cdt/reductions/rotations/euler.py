"""Euler angles.

Any product of three turns about coordinate axes is ``Rz(a) Ry(b) Rz(c)`` between two constant
rotations, where b is the middle angle plus some quarter turns. Constant rotations, a transpose, and
a sign or an offset in a or c all leave the span of the nine entries as it is. So twelve conventions
cover all: which angle is the middle one, and its quarter turns.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from itertools import product
from operator import and_
from typing import Any, NamedTuple

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Algebra, Poly
from pyomo_cdt.extraction.formulation import Variable
from pyomo_cdt.numerics.rounding import ROUNDING
from pyomo_cdt.reductions.angles.harmonics import Wave
from pyomo_cdt.reductions.angles.turns import TURN
from pyomo_cdt.reductions.rotations.group import SHORTFALL, Combination, Entries, Group, Pattern
from pyomo_cdt.reductions.rotations.quaternions import unit_quaternion

LOCKED = 1e-10  # the sine of half of b; below it, a local solve cannot tell it from gimbal lock
NO_ANGLES = frozenset[int]()
COS, SIN = 0, 1  # the letters of a group's k-th angle are 2 k + COS and 2 k + SIN
# The entries of Rz(a) Ry(b) Rz(c), as sums of a sign times functions of a, b and c.
ENTRIES = (
    ((1, COS, COS, COS), (-1, SIN, None, SIN)),
    ((-1, COS, COS, SIN), (-1, SIN, None, COS)),
    ((1, COS, SIN, None),),
    ((1, SIN, COS, COS), (1, COS, None, SIN)),
    ((-1, SIN, COS, SIN), (1, COS, None, COS)),
    ((1, SIN, SIN, None),),
    ((-1, None, SIN, COS),),
    ((1, None, SIN, SIN),),
    ((1, None, COS, None),),
)


class Convention(NamedTuple):
    order: tuple[int, int, int]  # which of the group's angles are a, b and c
    phase: float  # b minus the middle angle
    entries: list[list[tuple[Pattern, int]]]  # no two share a pattern

    @classmethod
    def of(cls, middle: int, quarters: int) -> "Convention":
        first, last = (k for k in range(3) if k != middle)
        order = first, middle, last

        def term(sign: int, *functions: int | None) -> tuple[Pattern, int]:
            of_a, of_b, of_c = functions
            for _ in range(quarters):  # a quarter turn on, cos is -sin and sin is cos
                if of_b is not None:
                    sign, of_b = (-sign, SIN) if of_b == COS else (sign, COS)
            letters = (2 * k + f for k, f in zip(order, (of_a, of_b, of_c)) if f is not None)
            return tuple(sorted(letters)), sign

        return cls(order, quarters * TURN / 4, [[term(*t) for t in terms] for terms in ENTRIES])


CONVENTIONS = [Convention.of(*each) for each in product(range(3), range(4))]
SUMS = [[terms for terms in each.entries if len(terms) == 2] for each in CONVENTIONS]


@cache
def _holders(pattern: Pattern) -> int:
    """The conventions that have it in some entry."""
    patterns = ({p for terms in each.entries for p, _ in terms} for each in CONVENTIONS)
    return sum(1 << number for number, own in enumerate(patterns) if pattern in own)


class EulerAngles(Group):
    """``units`` take the angles to radians."""

    def __init__(
        self, symbols: Sequence[int], variables: Sequence[Variable], units: Sequence[float]
    ) -> None:
        super().__init__(symbols, variables, variables[0].component)
        self._units, self.conventions = units, (1 << len(CONVENTIONS)) - 1

    @property
    def _convention(self) -> Convention:
        return CONVENTIONS[self.conventions.bit_length() - 1]

    def _limits(self, k: int) -> tuple[float, float]:
        return self._units[k] * self.variables[k].lower, self._units[k] * self.variables[k].upper

    @property
    def is_exact(self) -> bool:
        """``(a + pi, -b, c + pi)`` is the same rotation, so one angle may do with half a turn."""
        order, phase, _ = self._convention
        limits = list(map(self._limits, order))
        a, b, c = ((high - low) / math.pi * (1 + SHORTFALL) for low, high in limits)
        if b >= 2:
            return min(a, c) >= 1 and max(a, c) >= 2
        low, high = ((end + phase) / math.pi for end in limits[1])
        return min(a, c) >= 2 and math.ceil(low - SHORTFALL) + 1 <= high + SHORTFALL

    def fitting(self, combination: Combination) -> int:
        found = untried = reduce(and_, map(_holders, combination), self.conventions)
        while untried:
            number, size, difference = untried.bit_length() - 1, 0.0, 0.0
            untried ^= 1 << number
            for (first, sign), (second, other) in SUMS[number]:
                u, v = combination.get(first, 0.0), combination.get(second, 0.0)
                size, difference = size + abs(u), difference + abs(sign * u - other * v)
            if not difference <= ROUNDING * size:
                found ^= 1 << number
        return found

    def is_telling(self, patterns: Iterable[Pattern]) -> bool:
        return 3 in map(len, patterns)

    def entries(self, pattern: Pattern) -> Entries:
        """The first term of an entry stands for all of it."""
        firsts = (terms[0] for terms in self._convention.entries)
        return [(k, sign) for k, (first, sign) in enumerate(firsts) if first == pattern]

    def matrix(self, values: Sequence[float]) -> list[float]:
        letters = [f(u * x) for u, x in zip(self._units, values) for f in (math.cos, math.sin)]
        return [
            sum(sign * math.prod(letters[k] for k in pattern) for pattern, sign in terms)
            for terms in self._convention.entries
        ]

    def values(self, matrix: Sequence[float]) -> Sequence[float]:
        """The quaternion gives a + c and a - c, each as accurately as it matters."""
        (order, phase, _), (w, x, y, z) = self._convention, unit_quaternion(matrix)
        half_sum, half_difference = math.atan2(z, w), math.atan2(-x, y)
        sine, cosine = math.hypot(x, y), math.hypot(w, z)
        starts = [u * x0 for u, x0 in zip(self._units, self.start)]
        choices: Iterable[tuple[float, float, float]]
        if sine < LOCKED:
            choices = ((a, 0.0, c) for a, c in self._locked(2 * half_sum, 1, starts))
        elif cosine < LOCKED:
            choices = ((a, math.pi, c) for a, c in self._locked(2 * half_difference, -1, starts))
        else:
            a, c = half_sum + half_difference, half_sum - half_difference
            b = 2 * math.atan2(sine, cosine)
            choices = (a, b, c), (a + math.pi, -b, c + math.pi)
        turned = []
        for a, b, c in choices:
            angles = dict(zip(order, (a, b - phase, c)))
            turned.append([self._turned(k, angles[k], starts[k]) for k in range(3)])
        return self.best_of(turned, self._units)

    def _turned(self, k: int, phase: float, start: float) -> float:
        """The k-th angle in its own unit, in the turn within its bounds nearest its start."""
        low, high = self._limits(k)
        phase += TURN * round((start - phase) / TURN)
        turns = phase, phase - TURN, phase + TURN
        return min(turns, key=lambda p: max(low - p, p - high, SHORTFALL)) / self._units[k]

    def _locked(self, total: float, way: int, starts: list[float]) -> Iterator[tuple[float, float]]:
        """Pairs with ``a + way * c = total``, up to turns, that share the move from the start."""
        first, _, last = self._convention.order
        (low, high), ends = self._limits(first), sorted(way * end for end in self._limits(last))
        a0, c0 = starts[first], way * starts[last]
        move = math.remainder(total - a0 - c0, TURN)
        for level in (a0 + c0 + move + turn for turn in (0, -TURN, TURN)):
            a = min(max((level + a0 - c0) / 2, level - ends[1], low), level - ends[0], high)
            yield a, way * (level - a)


def find_euler_angles(
    algebra: Algebra,
    polys: list[Poly],
    variables: dict[int, Variable],
    units: dict[int, float],
    waves: dict[int, Wave],
) -> Iterator[EulerAngles]:
    """Triples of these variables that the polys join, and that no sine or cosine ties to others."""
    tied: dict[int, set[int]] = defaultdict(set)
    for _, multiples in waves.values():
        algebra.spend(ITEM_WORK)
        for angle, k in multiples:
            tied[angle].update((a for a, _ in multiples) if abs(k) == 1 else [ONE])
    suited = {a for a, others in tied.items() if len(others) <= 3 and others <= variables.keys()}
    for triple in _Triples(algebra, waves).ranked(polys) if len(suited) >= 3 else ():
        if triple <= suited and all(tied[angle] <= triple for angle in triple):
            suited -= triple
            angles = sorted(triple)
            yield EulerAngles(angles, [variables[a] for a in angles], [units[a] for a in angles])


class _Triples:
    """Counts the products and the sums in which exactly three angles first come together."""

    def __init__(self, algebra: Algebra, waves: dict[int, Wave]) -> None:
        self._algebra = algebra
        self._known: dict[Any, frozenset[int] | None] = {  # None for more than three
            atom: frozenset(a for a, _ in multiples) for atom, (_, multiples) in waves.items()
        }
        self._products = Counter(a for a in self._known.values() if a and len(a) == 3)
        self._sums: Counter[frozenset[int]] = Counter()

    def ranked(self, polys: list[Poly]) -> list[frozenset[int]]:
        """Entries of two rotations meet in a few such products, but one rotation has four."""
        for poly in polys:
            self._joined(poly, self._sums)
        triples = {**self._products, **self._sums}
        return sorted(triples, key=lambda t: (-self._products[t], -self._sums[t]))

    def _angles(self, key: Any) -> frozenset[int] | None:
        if type(key) is tuple and key[0] == key[1]:
            key = key[0]
        if key not in self._known:
            algebra, parts = self._algebra, key
            if type(key) is not tuple:
                parts = algebra.atoms[key].argument if key in algebra.atoms else {}
                parts = dict(algebra.entries(key)) if key < ONE else parts
            algebra.spend(ITEM_WORK + len(parts))
            tally = self._products if type(key) is tuple else self._sums
            self._known[key] = self._joined(parts, tally)
        return self._known[key]

    def _joined(self, keys: Iterable[Any], tally: Counter[frozenset[int]]) -> frozenset[int] | None:
        parts = set(map(self._angles, keys))
        union = NO_ANGLES.union(*filter(None, parts))
        if None in parts or len(union) > 3:
            return None
        if len(union) == 3 and union not in parts:
            tally[union] += 1
        return union
