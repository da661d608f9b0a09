"""Multiply polys out just far enough to see the entries of rotations in them.

A monomial's *letters* are those of the groups, and whatever is left whole: all that holds no group,
every function, and each product whose factors are already affine in a rotation, such as the square
of a residual. What is inside these must then fit on its own.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any, NamedTuple

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Algebra, Poly
from pyomo_cdt.extraction.monomials import Monomial, Monomials
from pyomo_cdt.numerics.rounding import DATA_ROUNDING
from pyomo_cdt.reductions.angles.harmonics import Wave
from pyomo_cdt.reductions.rotations.euler import COS, SIN, EulerAngles
from pyomo_cdt.reductions.rotations.group import Combination, Group, Pattern

MOST_TERMS = 1_000  # of one product; a longer one is left whole, so chains of rotations stay short


class Split(NamedTuple):
    patterns: list[tuple[Group, Pattern, Monomial]]  # each with all the other letters
    rest: Monomial  # the letters of no group
    present: set[int]  # its angles and its quaternions, the latter by their first symbol
    full: set[int]  # those of them of which no entry has another letter


class Cache(dict[Any, Any]):
    """Computes what it lacks. A hit runs no Python code, and inner loops are nearly all hits."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute

    def __missing__(self, key: Any) -> Any:
        value = self[key] = self._compute(key)
        return value


def summed(factors: dict[Any, float], parts: dict[Any, dict[Any, float]]) -> dict[Any, float]:
    """The sum of these parts times their factors, without what cancels but for rounding."""
    total: dict[Any, float] = {}
    sizes: dict[Any, float] = {}
    for name, factor in factors.items():
        for key, c in parts[name].items():
            c *= factor
            if key in total:
                sizes[key] = (sizes.get(key) or abs(total[key])) + abs(c)
                total[key] += c
            else:
                total[key] = c
    for key, size in sizes.items():
        if abs(total[key]) <= DATA_ROUNDING * size < math.inf:
            del total[key]
    return total


class Expansions:
    """Reading polys narrows the groups' conventions. A group with none left does not fit."""

    def __init__(self, algebra: Algebra, groups: list[Group], waves: dict[int, Wave]) -> None:
        self._algebra = algebra
        self.of_key: dict[Any, Monomials] = Cache(self._expanded)
        self.splits: dict[Monomial, Split] = Cache(self._split)
        self.products: dict[int, tuple[int, int]] = {}  # the key of a letter that stands for one
        self.arguments: dict[int, Monomials] = {}  # of the functions that hold a group
        self._places: dict[int, tuple[Group, int]] = {}  # of a group's letter
        self._angles: dict[int, tuple[Group, tuple[int, int]]] = {}  # with its cosine and sine
        self._holds_group: dict[Any, bool] = Cache(self._reaches_group)
        for group in groups:
            for k, symbol in enumerate(group.symbols):
                self._holds_group[symbol] = True
                if isinstance(group, EulerAngles):
                    cos, sin = algebra.new_symbol(), algebra.new_symbol()
                    self._angles[symbol] = group, (cos, sin)
                    self._places |= {cos: (group, 2 * k + COS), sin: (group, 2 * k + SIN)}
                else:
                    self._places[symbol] = group, k
        self._waves = {atom: wave for atom, wave in waves.items() if wave[1][0][0] in self._angles}

    def holds_group(self, keys: Iterable[Any]) -> bool:
        return any(map(self._holds_group.__getitem__, keys))

    def read(self, poly: Poly) -> Monomials:
        """Of a poly that must be affine in each rotation, apart from what is left whole."""
        return self._required(self._sum(poly))

    def _reaches_group(self, key: Any) -> bool:
        parts = key if type(key) is tuple else self._inside(key)
        self._algebra.spend(len(parts))
        return self.holds_group(parts)

    def _inside(self, form: int) -> Poly:
        if form < ONE:
            return dict(self._algebra.entries(form))
        return self._algebra.atoms[form].argument if form in self._algebra.atoms else {}

    def _split(self, monomial: Monomial) -> Split:
        places = self._places
        if places.keys().isdisjoint(monomial):
            return Split([], monomial, set(), set())
        split = Split([], tuple(a for a in monomial if a not in places), set(), set())
        for group in dict.fromkeys(places[a][0] for a in monomial if a in places):
            own = [a for a in monomial if a in places and places[a][0] is group]
            pattern = tuple(places[a][1] for a in own)
            split.patterns.append((group, pattern, tuple(a for a in monomial if a not in own)))
            is_euler = isinstance(group, EulerAngles)
            symbols = [group.symbols[k // 2 if is_euler else 0] for k in pattern]
            split.present.update(symbols)
            split.full.update(symbols if is_euler or len(pattern) == 2 else ())
        return split

    def _combinations(self, monomials: Monomials) -> dict[tuple[Group, Monomial], Combination]:
        """What multiplies each product of other letters, for each group."""
        found: dict[tuple[Group, Monomial], Combination] = defaultdict(dict)
        for monomial, c in monomials.items():
            for group, pattern, others in self.splits[monomial].patterns:
                found[group, others][pattern] = c
        return found

    def _required(self, monomials: Monomials) -> Monomials:
        for (group, _), combination in self._combinations(monomials).items():
            group.conventions &= group.fitting(combination)
        return monomials

    def _sum(self, poly: Poly) -> Monomials:
        total = summed(poly, self.of_key)
        self._algebra.spend(ITEM_WORK * (len(poly) + len(total)))
        return total

    def _expanded(self, key: Any) -> Monomials:
        if type(key) is tuple:
            return self._product(*key)
        if key in self._waves:
            return self._wave(*self._waves[key])
        if key in self._angles:  # outside its sines and cosines
            self._angles[key][0].conventions = 0
        elif self._holds_group[key] and key not in self._places:
            atom = self._algebra.atoms.get(key)
            if atom is None or atom.function == "quadratic":
                return self._sum(self._inside(key))
            self.arguments[key] = self.read(atom.argument)
        return {() if key == ONE else (key,): 1.0}

    def _wave(self, shift: complex, multiples: Iterable[tuple[int, int]]) -> Monomials:
        """By the addition theorems. A shift of quarter turns leaves rounding where 0 belongs."""
        factors = [zip(self._angles[angle][1], (1, 1j * k)) for angle, k in multiples]
        terms = (zip(*choice) for choice in product(*factors))
        found = {tuple(sorted(letters)): (shift * math.prod(cs)).real for letters, cs in terms}
        return {monomial: c for monomial, c in found.items() if abs(c) > DATA_ROUNDING}

    def _product(self, f: int, g: int) -> Monomials:
        if self._holds_group[f] or self._holds_group[g]:
            first, second = self.of_key[f], self.of_key[g]
            if not self._stays_whole(first, second):
                rows = {m: {tuple(sorted(m + n)): c for n, c in second.items()} for m in first}
                return summed(first, rows)
            for form in {f, g}:
                self._required(self.of_key[form])
        self.products[letter := self._algebra.new_symbol()] = f, g
        return {(letter,): 1.0}

    def _stays_whole(self, first: Monomials, second: Monomials) -> bool:
        """It must if its degree would pass that of an entry. Otherwise it may, to stay short."""
        if len(first) * len(second) > MOST_TERMS:
            return True
        for m, n in product(first, second):
            one, other = self.splits[m], self.splits[n]
            if one.full & other.present or other.full & one.present:
                return True
        return self._is_complete(first) and self._is_complete(second)

    def _is_complete(self, monomials: Monomials) -> bool:
        """Whether a factor is plainly affine in its rotations, and no piece of an entry."""
        return all(
            len(monomials) > 1 and group.is_telling(combination) and group.fitting(combination)
            for (group, _), combination in self._combinations(monomials).items()
        )
