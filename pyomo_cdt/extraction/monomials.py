"""Multiply polynomials out, within limits."""

from typing import TypeAlias

from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly

Monomial: TypeAlias = tuple[int, ...]  # sorted letters, repeated by their power
Monomials: TypeAlias = dict[Monomial, float]

HIGHEST_DEGREE = 4
MOST_PRODUCTS = 2_000_000  # pairs of monomials that one expansion may multiply


class TooLarge(Exception):
    """The expansion passed a limit."""


class Expander:
    """Expands polys in letters: variables, and affine forms unless ``open_forms`` is set.

    Anything of degree above four, or that is no polynomial, is ``TooLarge``.
    """

    def __init__(self, algebra: Algebra, open_forms: bool, budget: int = MOST_PRODUCTS) -> None:
        self._algebra, self._open_forms, self._budget = algebra, open_forms, budget
        self._known: dict[int, Monomials] = {}

    def expand(self, poly: Poly, depth: int = 0) -> Monomials:
        total: Monomials = {}
        for key, c in poly.items():
            if type(key) is tuple:
                part = self.multiply(self._form(key[0], depth), self._form(key[1], depth))
            else:
                part = self._form(key, depth)
            for monomial, value in part.items():
                total[monomial] = total.get(monomial, 0.0) + c * value
        return total

    def multiply(self, first: Monomials, second: Monomials) -> Monomials:
        self._budget -= len(first) * len(second)
        degree = max(map(len, first), default=0) + max(map(len, second), default=0)
        if self._budget < 0 or degree > HIGHEST_DEGREE:
            raise TooLarge
        product: Monomials = {}
        for m, a in first.items():
            for n, b in second.items():
                monomial = tuple(sorted(m + n))
                product[monomial] = product.get(monomial, 0.0) + a * b
        return product

    def _form(self, form: int, depth: int) -> Monomials:
        if form not in self._known:
            self._known[form] = self._new_form(form, depth)
        return self._known[form]

    def _new_form(self, form: int, depth: int) -> Monomials:
        algebra = self._algebra
        if form == ONE:
            return {(): 1.0}
        if form in algebra.atoms:
            # Each level of atoms raises the degree, so this recursion is shallow.
            if algebra.atoms[form].function != "quadratic" or depth > HIGHEST_DEGREE:
                raise TooLarge
            return self.expand(algebra.atoms[form].argument, depth + 1)
        entries = algebra.entries(form)
        if form < 0 and (self._open_forms or any(s in algebra.atoms for s, _ in entries)):
            return self.expand(dict(entries), depth)
        return {(form,): 1.0}


def to_poly(algebra: Algebra, monomials: Monomials) -> Poly:
    """The poly of some monomials. Those of degree 3 and 4 are products of shared quadratics."""

    def half(letters: Monomial) -> int:
        return letters[0] if len(letters) == 1 else algebra.form({letters: 1.0})[1]

    poly: Poly = {}
    for monomial, c in monomials.items():
        parts: Poly
        if len(monomial) == 1:
            parts = dict(algebra.entries(monomial[0]))
        elif len(monomial) <= 2:
            parts = {monomial or ONE: 1.0}
        else:
            a, b, third, *last = monomial
            pairs = [((a, b), (third, *last)), ((b, third), (a, *last))]
            first, second = pairs[a != b and b == third]
            parts = {tuple(sorted((half(first), half(second)))): 1.0}
        for key, value in parts.items():
            poly[key] = poly.get(key, 0.0) + c * value
    return poly
