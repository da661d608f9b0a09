"""Find the angles of a model, and the magnitudes that go with them.

An angle times its unit is a *phase*, in radians, of which every sine and cosine takes a whole
multiple. A product of variables, sines and cosines is then a sum of *harmonics*: a complex
coefficient, times some letters, times ``exp(i sum k_a phase_a)``.
"""

from __future__ import annotations

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Algebra, Poly
from pyomo_cdt.extraction.formulation import Formulation
from pyomo_cdt.extraction.monomials import Monomial, TooLarge
from pyomo_cdt.numerics.arrays import EPS

Multiples: TypeAlias = tuple[tuple[int, int], ...]  # angle, and how many times its phase; sorted
Harmonics: TypeAlias = dict[tuple[Monomial, Multiples], complex]
Wave: TypeAlias = tuple[complex, Multiples]  # the real part of this harmonic is a sine or cosine

HIGHEST_ORDER = 12  # phases added up in one argument, which is the degree of its polynomial
MOST_HARMONICS = 2_000  # in one product: a bus with some hundreds of lines
COMMENSURATE = 4 * EPS  # a ratio of coefficients this near to a whole number is that number


def is_whole(ratio: float) -> bool:
    return math.isfinite(ratio) and abs(ratio - round(ratio)) <= COMMENSURATE * abs(ratio)


def find_waves(
    formulation: Formulation, atoms: list[int]
) -> tuple[dict[int, float], dict[int, Wave]]:
    """The unit of each angle, and these sines and cosines as waves; nothing unless all are."""
    algebra, variables = formulation.algebra, formulation.variables
    factors: dict[int, set[float]] = defaultdict(set)
    for atom in atoms:
        algebra.spend(ITEM_WORK)
        for key, c in algebra.atoms[atom].argument.items():
            if not math.isfinite(c):
                return {}, {}
            if key != ONE:
                if key not in variables or variables[key].is_integer:
                    return {}, {}
                factors[key].add(abs(c))
    units = {}
    for angle, sizes in sorted(factors.items()):
        tried = (min(sizes) / parts for parts in range(1, HIGHEST_ORDER + 1))
        units[angle] = next((u for u in tried if all(is_whole(c / u) for c in sizes)), 0.0)
    if not all(units.values()):
        return {}, {}
    waves = {}
    for atom in atoms:
        algebra.spend(ITEM_WORK)
        function, argument, _ = algebra.atoms[atom]
        multiples = sorted((a, round(c / units[a])) for a, c in argument.items() if a != ONE)
        if sum(abs(k) for _, k in multiples) > HIGHEST_ORDER:
            return {}, {}
        shift = cmath.exp(1j * argument.get(ONE, 0.0))
        waves[atom] = shift if function == "cos" else -1j * shift, tuple(multiples)
    return units, waves


class Spectra:
    """Multiplies products out into harmonics. Each comes with its conjugate."""

    def __init__(self, algebra: Algebra, waves: dict[int, Wave]) -> None:
        self._algebra, self.waves = algebra, waves
        self._known: dict[Any, Harmonics] = {ONE: {((), ()): 1.0}}

    def of_product(self, key: Any) -> Harmonics | None:
        """None for a key that is better left whole: a square, a single letter, or one too long."""
        if key not in self.waves and (type(key) is not tuple or key[0] == key[1]):
            return None
        try:
            return self._expanded(key)
        except TooLarge:
            return None

    def _expanded(self, key: Any) -> Harmonics:
        if key in self._known:
            return self._known[key]
        atom = self._algebra.atoms.get(key)
        if type(key) is tuple:
            found = _product(self._expanded(key[0]), self._expanded(key[1]))
        elif key in self.waves:
            c, multiples = self.waves[key]
            opposite = tuple((angle, -k) for angle, k in multiples)
            found = {((), multiples): c / 2, ((), opposite): c.conjugate() / 2}
        elif key < ONE:
            found = self._sum(self._algebra.entries(key))
        elif atom is not None and atom.function == "quadratic":
            found = self._sum(atom.argument.items())
        else:
            found = {((key,), ()): 1.0}
        self._algebra.spend(ITEM_WORK * len(found))
        self._known[key] = found
        return found

    def _sum(self, entries: Iterable[tuple[Any, float]]) -> Harmonics:
        total: Harmonics = {}
        for key, factor in entries:
            for harmonic, c in self._expanded(key).items():
                total[harmonic] = total.get(harmonic, 0.0) + factor * c
        return total


def _product(first: Harmonics, second: Harmonics) -> Harmonics:
    if len(first) * len(second) > MOST_HARMONICS:
        raise TooLarge
    product: Harmonics = {}
    for (letters, multiples), a in first.items():
        for (others, more), b in second.items():
            both = multiples or more
            if multiples and more:
                total = Counter(dict(multiples))
                total.update(dict(more))
                both = tuple(sorted(pair for pair in total.items() if pair[1]))
            if len(letters) + len(others) > HIGHEST_ORDER:
                raise TooLarge
            harmonic = tuple(sorted(letters + others)), both
            product[harmonic] = product.get(harmonic, 0.0) + a * b
    return product


def find_magnitudes(
    algebra: Algebra, spectra: Spectra, polys: list[Poly], suits: Callable[[int, int], bool]
) -> tuple[dict[int, int], set[int]]:
    """For each angle that has one, a variable that multiplies it wherever it occurs.

    Also all the letters that multiply those angles. ``suits(angle, letter)`` may refuse a pair.
    """
    harmonics = _harmonics_in(algebra, spectra, polys)
    candidates: dict[int, set[int]] = {}
    uses: Counter[int] = Counter()
    for letters, multiples in harmonics:
        algebra.spend(ITEM_WORK)
        uses.update(letters)
        for angle, k in multiples:
            enough = {letter for letter in letters if letters.count(letter) >= abs(k)}
            candidates[angle] = candidates.get(angle, enough) & enough
    magnitudes: dict[int, int] = {}
    taken: set[int] = set()
    # At the end of a branch both magnitudes always multiply the angle. Its own is the less used.
    for angle in sorted(candidates, key=lambda angle: (len(candidates[angle]), angle)):
        free = [v for v in candidates[angle] if v not in taken and suits(angle, v)]
        if free:
            magnitudes[angle] = min(free, key=lambda v: (uses[v], -v))
            taken.add(magnitudes[angle])
    beside = (letters for letters, ks in harmonics if any(a in magnitudes for a, _ in ks))
    return magnitudes, {letter for letters in beside for letter in letters}


def _harmonics_in(
    algebra: Algebra, spectra: Spectra, polys: list[Poly]
) -> set[tuple[Monomial, Multiples]]:
    """Those with an angle, from inside squares and functions too."""
    found: set[tuple[Monomial, Multiples]] = set()
    seen: set[Any] = {ONE}
    pending = [key for poly in polys for key in poly]
    while pending:
        key = pending.pop()
        if key in seen:
            continue
        seen.add(key)
        algebra.spend(ITEM_WORK)
        if (harmonics := spectra.of_product(key)) is not None:
            found.update(harmonic for harmonic in harmonics if harmonic[1])
            pending += [letter for letters, _ in harmonics for letter in letters]
        elif type(key) is tuple:
            pending += key
        elif key < ONE:
            pending += [symbol for symbol, _ in algebra.entries(key)]
        elif key in algebra.atoms:
            pending += algebra.atoms[key].argument
    return found
