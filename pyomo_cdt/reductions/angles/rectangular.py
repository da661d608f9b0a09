"""Rewrite polys in phasors: ``e + i f = v exp(i phase)``, where v is 1 or the angle's magnitude.

``v^p exp(i k phase)`` is the phasor to the power k, times ``v^(p - |k|)``, and ``v^2`` is
``e^2 + f^2``. Squares stay squares of what is inside them.
"""

import math
from typing import Any, TypeAlias

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Algebra, Poly, add_into, pruned, scaled
from pyomo_cdt.extraction.monomials import Monomial
from pyomo_cdt.reductions.angles.harmonics import Harmonics, Multiples, Spectra
from pyomo_cdt.reductions.angles.turns import GROUND

Complex: TypeAlias = tuple[Poly, Poly]  # the real and the imaginary part

MOST_CHORDS = 6  # in one sum; a measurement has no more, and chords take longer to write


class Rewriter:
    """``kept`` collects the angles and magnitudes that the new polys still mention themselves."""

    def __init__(
        self,
        algebra: Algebra,
        spectra: Spectra,
        phasors: dict[int, tuple[int, int]],
        magnitudes: dict[int, int],
    ) -> None:
        self._algebra, self._spectra = algebra, spectra
        self._phasors, self._magnitudes = phasors, magnitudes
        self._angle_of = {v: angle for angle, v in magnitudes.items()}
        self._known: dict[Any, Poly] = {ONE: {ONE: 1.0}}
        self._harmonics: dict[tuple[Monomial, Multiples], Complex] = {}
        self.kept: set[int] = set()

    def __call__(self, poly: Poly) -> Poly:
        total: Poly = {}
        known = self._known
        for key, factor in poly.items():
            if key not in known:
                known[key] = self._key(key)
            for new, c in known[key].items():
                total[new] = total.get(new, 0.0) + factor * c
        self._algebra.spend(len(poly) + len(total))
        return pruned(total)

    def squared(self, v: int) -> Poly:
        """The square of a variable, in its phasor if it is a magnitude."""
        return {(s, s): 1.0 for s in self._phasors.get(self._angle_of.get(v, ONE), (v,))}

    def real_part(self, c: complex, letters: Monomial, multiples: Multiples) -> Poly:
        """Of a harmonic, whose letters must hold the magnitudes of its angles."""
        if (letters, multiples) not in self._harmonics:
            self._harmonics[letters, multiples] = self._harmonic(list(letters), multiples)
        real, imaginary = self._harmonics[letters, multiples]
        return pruned(add_into(scaled(real, c.real), imaginary, -c.imag))

    def chord(self, a: int, b: int, turn: complex) -> Poly:
        """The squared distance between phasor a and phasor b times ``turn``. ``GROUND`` is 1."""
        total: Poly = {}
        for c, own in zip((1, -1j), self._phasors[a]):
            other = self.real_part(c * turn, (), () if b == GROUND else ((b, 1),))
            add_into(total, self._algebra.square(add_into({own: 1.0}, other, -1.0)))
        return total

    def _with_chords(self, argument: Poly) -> Poly:
        """A sum of squares and of ``1 - cos(a - b)`` as squares alone, which a loss can reweigh."""
        differences = {key: c for key, c in argument.items() if self._is_difference(key)}
        others = {key: c for key, c in argument.items() if key not in differences}
        squares = [key for key in others if key != ONE]
        are_squares = squares and all(type(key) is tuple and key[0] == key[1] for key in squares)
        if not (are_squares and 0 < len(differences) <= MOST_CHORDS):
            return self(argument)
        total = self(others)
        for key, c in differences.items():
            shift, ((a, k), (b, _)) = self._spectra.waves[key]
            size = math.copysign(c, others[squares[0]])
            turn = -shift * c / size
            add_into(total, self.chord(a, b, turn if k < 0 else turn.conjugate()), size / 2)
            add_into(total, {ONE: -size})
        return pruned(total)

    def _is_difference(self, key: Any) -> bool:
        """Whether it is a sine or cosine of one phase less another, of which neither is polar."""
        multiples = dict(self._spectra.waves[key][1]) if key in self._spectra.waves else {}
        is_polar = any(angle in self._magnitudes for angle in multiples)
        return sorted(multiples.values()) == [-1, 1] and not is_polar

    def _key(self, key: Any) -> Poly:
        algebra = self._algebra
        if type(key) is tuple and key[0] == key[1]:
            if key[0] in self._angle_of:
                return self.squared(key[0])
            inside = self._inside(key[0])
            return self._algebra.times(inside, inside)
        harmonics = self._spectra.of_product(key)
        if harmonics is not None and (key in self._spectra.waves or self._is_polar(harmonics)):
            total: Poly = {}
            for (letters, multiples), c in harmonics.items():
                if not multiples or multiples[0][1] > 0:  # which stands for its conjugate too
                    add_into(total, self.real_part(c, letters, multiples), 2 if multiples else 1)
            return total
        if type(key) is tuple:
            return self._algebra.times(self._inside(key[0]), self._inside(key[1]))
        if key in algebra.atoms:
            return self._atom(key)
        if key in self._phasors or key in self._angle_of:
            self.kept.add(key)
        return {key: 1.0}

    def _inside(self, form: int) -> Poly:
        return self(dict(self._algebra.entries(form)))

    def _is_polar(self, harmonics: Harmonics) -> bool:
        return any(v in self._angle_of for letters, _ in harmonics for v in letters)

    def _atom(self, symbol: int) -> Poly:
        algebra = self._algebra
        function, argument, exponent = algebra.atoms[symbol]
        inside = self._with_chords(argument)
        if function == "quadratic":
            return inside
        if inside == argument:
            return {symbol: 1.0}
        if inside.keys() <= {ONE}:
            raise ArithmeticError("the argument of a function cancels")
        if function == "shared":
            return algebra.shared(inside)
        algebra.domains.pop(symbol, None)
        return algebra.function(function, inside, exponent)

    def _harmonic(self, letters: list[int], multiples: Multiples) -> Complex:
        factors: list[Complex] = []
        for angle, k in multiples:
            e, f = self._phasors[angle]
            for _ in range(abs(k)):
                factors.append(({e: 1.0}, {f: 1.0 if k > 0 else -1.0}))
                if angle in self._magnitudes:
                    letters.remove(self._magnitudes[angle])
        while letters:
            letter = letters.pop()
            if letter in self._angle_of and letter in letters:
                letters.remove(letter)
                factors.append((self.squared(letter), {}))
            else:
                factors.append((self({letter: 1.0}), {}))
        return self._product(factors or [({ONE: 1.0}, {})])

    def _product(self, factors: list[Complex]) -> Complex:
        if len(factors) == 1:
            return factors[0]
        self._algebra.spend(4 * ITEM_WORK)
        half = len(factors) // 2
        (a, b), (c, d) = self._product(factors[:half]), self._product(factors[half:])
        times = self._algebra.times
        real = add_into(times(a, c), times(b, d), -1.0)
        return pruned(real), pruned(add_into(times(a, d), times(b, c)))
