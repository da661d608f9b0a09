"""Write expansions that fit as polys in the entries of matrices."""

import math
from functools import reduce
from itertools import product

import numpy as np

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Algebra, Poly, add_into, pruned
from pyomo_cdt.extraction.monomials import Monomial, Monomials
from pyomo_cdt.graph.functions import derivative
from pyomo_cdt.reductions.rotations.expansions import Cache, Expansions, summed
from pyomo_cdt.reductions.rotations.group import Group


class Rewriter:
    """``symbols`` are those of each group's entries. ``renamed`` collects the new functions."""

    def __init__(
        self, algebra: Algebra, expansions: Expansions, symbols: dict[Group, list[int]]
    ) -> None:
        self._algebra, self._expansions = algebra, expansions
        self._symbols = {group: [*entries, ONE] for group, entries in symbols.items()}
        self._monomials: dict[Monomial, Poly] = Cache(self._monomial)
        self._factors: dict[int, Poly] = Cache(lambda form: self(expansions.of_key[form]))
        self.renamed: dict[int, int] = {}  # the atom that each one replaces

    def __call__(self, monomials: Monomials) -> Poly:
        self._algebra.spend(ITEM_WORK * len(monomials))
        return pruned(summed(monomials, self._monomials))

    def _monomial(self, monomial: Monomial) -> Poly:
        split = self._expansions.splits[monomial]
        if len(monomial) == 1 and split.rest:
            return self._letter(monomial[0])
        letters = [self._monomials[letter,] for letter in split.rest]
        choices = (
            [(self._symbols[group][k], c) for k, c in group.entries(pattern)]
            for group, pattern, _ in split.patterns
        )
        total: Poly = {}
        for choice in product(*choices):
            self._algebra.spend(ITEM_WORK)
            factors = [*letters, *({entry: c} for entry, c in choice)]
            add_into(total, reduce(self._algebra.times, factors) if factors else {ONE: 1.0})
        return total

    def _letter(self, letter: int) -> Poly:
        """One that belongs to no group."""
        if letter in self._expansions.arguments:
            return self._function(letter)
        if (key := self._expansions.products.get(letter)) is None:
            return dict(self._algebra.entries(letter))
        if not self._expansions.holds_group(key):
            return {key: 1.0}
        return self._algebra.times(self._factors[key[0]], self._factors[key[1]])

    def _function(self, symbol: int) -> Poly:
        algebra, inside = self._algebra, self(self._expansions.arguments[symbol])
        function, _, exponent = algebra.atoms[symbol]
        if symbol in algebra.bases:
            raise ArithmeticError("x**y is not exp(y log(x)) for every x")
        algebra.domains.pop(symbol, None)
        if function == "shared":
            return algebra.shared(inside)
        if inside.keys() <= {ONE}:  # as where a formula divides by the quaternion's length
            value = float(derivative(function, exponent, np.array(inside.get(ONE, 0.0)), 0))
            if not math.isfinite(value):
                raise ArithmeticError("a function is defined for no rotation")
            return {ONE: value}
        is_power = function == "power"
        poly = algebra.power(inside, exponent) if is_power else algebra.function(function, inside)
        self.renamed.update((key, symbol) for key in poly if key in algebra.atoms)
        return poly
