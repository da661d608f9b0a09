"""Multiply polynomials out, within limits."""

import math
from typing import TypeAlias

import numpy as np

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Algebra, Poly, add_into, pruned
from pyomo_cdt.numerics.arrays import EPS, csr
from pyomo_cdt.numerics.rounding import DATA_ROUNDING
from pyomo_cdt.numerics.symmetric import rough_least_squares

Monomial: TypeAlias = tuple[int, ...]  # sorted letters, repeated by their power
Monomials: TypeAlias = dict[Monomial, float]

HIGHEST_DEGREE = 4
MOST_PRODUCTS = 2_000_000  # pairs of monomials that one expansion may multiply
SWAMPED = 1e-7  # a part this much smaller than another of the same monomial would lose its digits
FAINT = 1e-9  # rounding of 1e-14 in the largest part is a tenth of the usual gap in one this small
CENTRED = 1e-15  # the centre is fitted down to rounding, since its error becomes coefficients


class TooLarge(Exception):
    """The expansion passed a limit, or would not be accurate."""


def multiplied_out(
    algebra: Algebra, poly: Poly, open_forms: bool, budget: int = MOST_PRODUCTS
) -> Monomials:
    """The poly in letters, which are its affine forms or, with ``open_forms``, its variables.

    Variables are measured from the point that makes the forms least, so that offsets do not swamp
    the rest. Anything of degree above four, or that is no polynomial, is ``TooLarge``.
    """
    centre, data_error = _centre(algebra, poly) if open_forms else (None, {})
    monomials = pruned(Expander(algebra, centre, budget).expand(poly))
    if not data_error:
        return monomials
    # A coefficient that the centre's own rounding would change entirely is not data.
    moved = Expander(algebra, centre, budget, data_error).expand(poly)
    return {m: c for m, c in monomials.items() if abs(moved.get(m, 0.0) - c) < abs(c)}


def has_faint_part(algebra: Algebra, poly: Poly, budget: int) -> bool:
    """Whether some key would drown in the rounding of the quartic part, out where wells can lie.

    In ``x^4 - 2e5 x^3 + 1e10 x^2 - x`` the last term decides between wells at 0 and at 1e5, where
    the others are 1e15 times as large.
    """
    expander = Expander(algebra, _centre(algebra, poly)[0], budget)
    parts = [expander.expand({key: c}) for key, c in poly.items()]
    whole: Monomials = {}
    for part in parts:
        add_into(whole, part)
    reach, height = {}, {}  # of each letter: where its powers balance, and their size there
    for letter in {letter for monomial in whole for letter in monomial}:
        *lower, lead = (np.abs(whole.get((letter,) * k, 0.0)) for k in range(1, 5))
        if lead and any(lower):
            reach[letter] = max((c / lead) ** (1 / (3 - k)) for k, c in enumerate(lower))
            height[letter] = lead * reach[letter] ** 4
    top = max(height.values(), default=0.0)  # a reach that is itself rounding says nothing
    reach = {letter: far for letter, far in reach.items() if height[letter] > EPS**2 * top}

    def share(m: Monomial, c: float) -> float:
        return abs(c) * math.prod(reach[a] for a in m) / max(height[a] for a in m)

    shares = (
        [share(m, c) for m, c in part.items() if m and all(a in reach for a in m)] for part in parts
    )
    return any(0 < max(each, default=0.0) < FAINT for each in shares)


def _centre(algebra: Algebra, poly: Poly) -> tuple[dict[int, float], dict[int, float]]:
    """The centre, and a move as large as its rounding.

    The forms in the products of highest degree place their variables. Those in the other products
    place the rest, such as an offset that occurs only in squares of linear expressions.
    """
    polys = [algebra.atoms[s].argument for s in algebra.reachable([poly]) if s in algebra.atoms]
    pairs = [key for key in poly if type(key) is tuple]
    high = [key for key in pairs if not polys or algebra.atoms.keys() & key]
    high += [key for each in polys for key in each if type(key) is tuple]
    centre = {ONE: 1.0}
    data_error: dict[int, float] = {}
    for group in high, pairs:
        forms = [algebra.entries(form) for form in sorted({f for pair in group for f in pair})]
        forms = [form for form in forms if not any(symbol in algebra.atoms for symbol, _ in form)]
        offsets = np.array([sum(c * centre.get(s, 0.0) for s, c in form) for form in forms])
        entries = [(k, s, c) for k, form in enumerate(forms) for s, c in form if s not in centre]
        centre.update((s, 0.0) for _, s, _ in entries)
        if not (entries and offsets.any()):
            continue
        rows, symbols, values = zip(*entries)
        used, columns = np.unique(symbols, return_inverse=True)
        matrix = csr(values, rows, columns, (len(forms), len(used)))
        place = rough_least_squares(matrix, -offsets, CENTRED)
        pulls = abs(matrix).T @ np.abs(offsets) / (matrix.power(2).T @ np.ones(len(forms)))
        uneven = 2 + np.cos(np.arange(len(used)))  # so that the moves cancel in no form
        centre.update(zip(used.tolist(), place.tolist()))
        data_error.update(
            zip(used.tolist(), (DATA_ROUNDING * uneven * (abs(place) + pulls)).tolist())
        )
    return centre, data_error


class Expander:
    """Expands polys about a centre; without one, affine forms stay whole."""

    def __init__(
        self,
        algebra: Algebra,
        centre: dict[int, float] | None,
        budget: int = MOST_PRODUCTS,
        data_error: dict[int, float] | None = None,
    ) -> None:
        self._data_error = data_error or {}  # added to the centre, but not to the letters' names
        self._algebra, self._centre, self._budget = algebra, centre, budget
        self._known: dict[int, Monomials] = {}

    def expand(self, poly: Poly, depth: int = 0) -> Monomials:
        parts: dict[Monomial, list[float]] = {}
        for key, c in poly.items():
            if type(key) is tuple:
                part = self.multiply(self._form(key[0], depth), self._form(key[1], depth))
            else:
                part = self._form(key, depth)
            self._algebra.spend(len(part))
            for monomial, value in part.items():
                parts.setdefault(monomial, []).append(c * value)
        for monomial, values in parts.items():
            if not math.isfinite(sum(values)):
                raise TooLarge
            is_power = len(monomial) == HIGHEST_DEGREE and monomial[0] == monomial[-1]
            if is_power and 0 < min(map(abs, values)) < SWAMPED * max(map(abs, values)):
                raise TooLarge
        return {monomial: _total(monomial, values) for monomial, values in parts.items()}

    def multiply(self, first: Monomials, second: Monomials) -> Monomials:
        self._budget -= len(first) * len(second)
        degree = max(map(len, first), default=0) + max(map(len, second), default=0)
        if self._budget < 0 or degree > HIGHEST_DEGREE:
            raise TooLarge
        product: Monomials = {}
        for m, a in first.items():
            self._algebra.spend(len(second))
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
        if form < 0 and (self._centre is not None or any(s in algebra.atoms for s, _ in entries)):
            return self.expand(dict(entries), depth)
        shift = (self._centre or {}).get(form, 0.0)
        letter = algebra.form({ONE: -shift, form: 1.0})[1] if shift else form
        return pruned({(letter,): 1.0, (): shift + self._data_error.get(form, 0.0)})


def _total(monomial: Monomial, parts: list[float]) -> float:
    """What rounding leaves of cubic or quartic parts that cancel would rule far out, so it is 0."""
    total = math.fsum(parts)
    return 0.0 if len(monomial) > 2 and abs(total) <= EPS * sum(map(abs, parts)) else total


def to_poly(algebra: Algebra, monomials: Monomials) -> Poly:
    """The poly of some monomials. Those of degree 3 and 4 are products of shared quadratics."""

    def half(letters: Monomial) -> int:
        return letters[0] if len(letters) == 1 else algebra.form({letters: 1.0})[1]

    poly: Poly = {}
    for monomial, c in monomials.items():
        algebra.spend(ITEM_WORK)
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
        add_into(poly, parts, c)
    return poly
