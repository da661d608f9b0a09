"""Expressions as quadratics in symbols.

A symbol is a variable or an *atom*: a name for something that is not quadratic, such as ``exp`` of
a quadratic, or for a quadratic that is a factor of a larger product. A ``Poly`` maps keys to
coefficients, and a key is ``ONE``, a symbol, or a pair of forms that stands for their product. A
form is a symbol, or a number below ``ONE`` that names an affine combination of symbols.
"""

import math
from collections.abc import Callable, Container, Iterable, KeysView
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyomo_cdt.graph.functions import derivative
from pyomo_cdt.numerics.arrays import EPS

Poly: TypeAlias = dict[Any, float]

ONE = -1
LARGEST_LEAD = 1e50  # of a factor that is taken out; its square must stay a float
HIGHEST_POWER = 16  # whole powers up to this are polynomials; higher ones are general functions
WORK_BETWEEN_CHECKS = 20_000  # coefficients handled: some hundredths of a second
ITEM_WORK, FRACTION_WORK = 4, 10  # in coefficients: making a small object, and an exact product


class Domain(NamedTuple):
    """The arguments at which a function is defined."""

    low: float
    high: float
    is_open: bool


NONZERO = Domain(-math.inf, math.inf, True)  # stands for every number but 0
DOMAINS = {
    "log": Domain(0.0, math.inf, True),
    "asin": Domain(-1.0, 1.0, False),
    "acos": Domain(-1.0, 1.0, False),
    "acosh": Domain(1.0, math.inf, False),
    "atanh": Domain(-1.0, 1.0, True),
}


class Atom(NamedTuple):
    function: str  # "quadratic", "shared", "power", or a key of ``graph.functions.FUNCTIONS``
    argument: Poly
    exponent: float = 1.0

    @property
    def is_polynomial(self) -> bool:
        whole = self.exponent == int(self.exponent) and 0 < self.exponent <= HIGHEST_POWER
        return self.function in ("quadratic", "shared", "power") and whole

    @property
    def domain(self) -> Domain | None:
        """None if it is defined everywhere."""
        if self.exponent % 1:
            return Domain(0.0, math.inf, self.exponent < 0)
        return NONZERO if self.exponent < 0 else DOMAINS.get(self.function)


def is_affine(poly: Poly) -> bool:
    return tuple not in map(type, poly)


def scaled(poly: Poly, factor: float) -> Poly:
    return {key: factor * value for key, value in poly.items()}


def add_into(total: Poly, poly: Poly, factor: float = 1.0) -> Poly:
    for key, value in poly.items():
        total[key] = total.get(key, 0.0) + factor * value
    return total


def pruned(poly: Poly) -> Poly:
    return {key: value for key, value in poly.items() if value} if 0 in poly.values() else poly


class Algebra:
    """The symbols and forms of one model."""

    def __init__(self, variables: int, checkpoint: Callable[[], None] | None) -> None:
        self.checkpoint = checkpoint
        self._work = 0
        self.atoms: dict[int, Atom] = {}
        self.domains: dict[int, Domain] = {}  # of the atoms that may be undefined
        self.bases: set[int] = set()  # the atoms log(x) that come from x**y
        self.signed_bases: set[int] = set()  # those of them whose x may be negative
        self.symbols = variables
        self._forms: list[tuple[tuple[int, float], ...]] = []
        self._form_numbers: dict[tuple[tuple[int, float], ...], int] = {}
        self._known: dict[Any, int] = {}

    def copy(self) -> "Algebra":
        other = Algebra(0, None)
        vars(other).update(vars(self))
        other.atoms, other.domains = dict(self.atoms), dict(self.domains)
        other._forms, other._form_numbers = list(self._forms), dict(self._form_numbers)
        other._known = dict(self._known)
        return other

    def spend(self, work: int) -> None:
        """Count work, in coefficients handled, and call the checkpoint when enough is done."""
        self._work += work
        if self._work > WORK_BETWEEN_CHECKS and self.checkpoint is not None:
            self._work = 0
            self.checkpoint()

    def new_symbol(self) -> int:
        self.symbols += 1
        return self.symbols - 1

    def entries(self, form: int) -> tuple[tuple[int, float], ...]:
        """A form's pairs of symbol and coefficient, in order, so that ``ONE`` comes first."""
        return ((form, 1.0),) if form >= 0 else self._forms[-2 - form]

    def form(self, poly: Poly) -> tuple[float, int]:
        """Write a poly that is not constant as a factor times a form."""
        return self._affine_form(poly) if is_affine(poly) else self._factor(poly)

    def _affine_form(self, poly: Poly) -> tuple[float, int]:
        entries = sorted(poly.items())
        if len(entries) == 1:
            return entries[0][1], entries[0][0]
        lead = entries[entries[0][0] == ONE][1]
        if not 1 / LARGEST_LEAD < abs(lead) < LARGEST_LEAD:
            lead = max((value for symbol, value in entries if symbol != ONE), key=abs)
        key = tuple(entries if lead == 1 else [(s, value / lead) for s, value in entries])
        number = self._form_numbers.get(key)
        if number is None:
            number = self._form_numbers[key] = -2 - len(self._forms)
            self._forms.append(key)
        return lead, number

    def _factor(self, poly: Poly) -> tuple[float, int]:
        """Name a quadratic. Proportional ones get one name, so that their product is a square."""
        lead = poly[min(key for key in poly if type(key) is tuple)]
        if not 1 / LARGEST_LEAD < abs(lead) < LARGEST_LEAD:
            lead = 1.0
        unit = scaled(poly, 1 / lead)
        # Single precision finds the candidate, and the full comparison decides.
        known = frozenset((key, f"{value:.7g}") for key, value in unit.items())
        symbol = self._known.get(known)
        if symbol is None or not _same(self.atoms[symbol].argument, unit):
            symbol = self._known[known] = self._new_atom(Atom("quadratic", unit))
        return lead, symbol

    def _new_atom(self, atom: Atom) -> int:
        self.atoms[self.symbols] = atom
        if (domain := atom.domain) and not self._is_within(atom.argument, domain):
            self.domains[self.symbols] = domain
        return self.new_symbol()

    def _is_within(self, poly: Poly, domain: Domain) -> bool:
        """Whether the spelling alone keeps the poly in the domain."""
        if domain.low > 0 or domain.high < math.inf or not self.is_sum_of_squares(poly):
            return False
        return not domain.is_open or any(
            c > 0 and (key == ONE or (key in self.atoms and self.atoms[key].function == "exp"))
            for key, c in poly.items()
        )

    def shared(self, poly: Poly) -> Poly:
        """One symbol for a long poly, which is then never multiplied out."""
        return {self._new_atom(Atom("shared", poly)): 1.0}

    def function(self, name: str, poly: Poly, exponent: float = 1.0) -> Poly:
        if name == "abs" and len(poly) == 1 and self._is_positive(key := next(iter(poly))):
            return {key: abs(poly[key])}
        known = (name, exponent, frozenset(poly.items()))
        if known not in self._known:
            self._known[known] = self._new_atom(Atom(name, poly, exponent))
        return {self._known[known]: 1.0}

    def multiply(self, first: Poly, second: Poly) -> Poly:
        (a, f), (b, g) = self.form(first), self.form(second)
        return {(f, g) if f <= g else (g, f): a * b}

    def times(self, first: Poly, second: Poly) -> Poly:
        """The product of any two polys, constant ones too. That of one with itself is a square."""
        for number, other in (first, second), (second, first):
            if len(number) <= (ONE in number):
                return pruned(scaled(other, number.get(ONE, 0.0)))
        return self.square(first) if first is second else self.multiply(first, second)

    def square(self, poly: Poly) -> Poly:
        if not is_affine(poly):
            symbol = self._new_atom(Atom("quadratic", poly))
            return {(symbol, symbol): 1.0}
        factor, form = self._affine_form(poly)
        if form in self.atoms:
            function, argument, exponent = self.atoms[form]
            if function == "abs":
                return scaled(self.square(argument), factor * factor)
            if exponent == 0.5:
                return scaled(argument, factor * factor)
        return {(form, form): factor * factor}

    def power(self, poly: Poly, exponent: float) -> Poly:
        """A poly that is not constant, to a power that is neither 0 nor 1."""
        whole = exponent == int(exponent) and exponent > 0
        if len(poly) == 1 and whole:
            [(key, weight)] = poly.items()
            if type(key) is tuple and key[0] == key[1] and key[0] in self.atoms:
                atom = self.atoms[key[0]]
                if atom.function == "quadratic":  # (q^2)^p
                    return scaled(self.power(atom.argument, 2 * exponent), weight**exponent)
        if exponent == 2:
            return self.square(poly)
        if whole and is_affine(poly):
            if exponent == 3:
                return self.multiply(self.square(poly), poly)
            if exponent % 2 == 0:
                return self.power(self.square(poly), exponent / 2)
        return self.function("power", poly, exponent)

    def definition(self, atom: Atom) -> Poly:
        """A quadratic in symbols that equals a polynomial atom."""
        base, exponent = atom.argument, int(atom.exponent)
        if exponent == 1:
            return base
        half = self.definition(Atom("power", base, exponent // 2))
        even = self.multiply(half, half)
        return self.multiply(even, base) if exponent % 2 else even

    def is_sum_of_squares(self, poly: Poly) -> bool:
        """Whether the poly is, as written, a sum of squares and of other things that are >= 0."""
        return all(
            value >= 0 and (key[0] == key[1] if type(key) is tuple else self._is_positive(key))
            for key, value in poly.items()
        )

    def _is_positive(self, key: int) -> bool:
        atom = self.atoms.get(key)
        if atom is None:
            return key == ONE
        return atom.function in ("abs", "exp") or atom.exponent % 2 == 0 or atom.exponent == 0.5

    def mentioned(self, poly: Poly) -> KeysView[int]:
        """The symbols in a poly's own keys, in the order of their first use."""
        self.spend(len(poly))
        found: dict[int, Any] = {}
        for form in {f: None for key in poly for f in (key if type(key) is tuple else (key,))}:
            found.update(entries := self.entries(form) if form != ONE else ())
            self.spend(len(entries))
        found.pop(ONE, None)
        return found.keys()

    def has_atoms(self, poly: Poly) -> bool:
        return bool(self.atoms) and not self.atoms.keys().isdisjoint(self.mentioned(poly))

    def reachable(self, polys: Iterable[Poly], known: Container[int] = ()) -> set[int]:
        """The symbols on which the polys depend, through any depth of atoms that are not known."""
        found: set[int] = set()
        pending = list(polys)
        while pending:
            for symbol in self.mentioned(pending.pop()):
                if symbol not in found and symbol not in known:
                    found.add(symbol)
                    if symbol in self.atoms:
                        pending.append(self.atoms[symbol].argument)
        return found

    def evaluate(self, poly: Poly, values: dict[int, float]) -> float:
        """A poly's value, given those of ``ONE`` and of its symbols."""

        def affine(form: int) -> float:
            return sum(values[symbol] * c for symbol, c in self.entries(form))

        return sum(
            c * (affine(key[0]) * affine(key[1]) if type(key) is tuple else values[key])
            for key, c in poly.items()
        )

    def evaluate_atoms(self, symbols: set[int], values: dict[int, float]) -> None:
        """Add the values of the atoms among these symbols, which hold all that they depend on."""
        with np.errstate(all="ignore"):
            for symbol in sorted(s for s in symbols if s in self.atoms):
                function, argument, exponent = self.atoms[symbol]
                u = np.array(self.evaluate(argument, values), float)
                values[symbol] = float(derivative(function, exponent, u, 0))


def _same(first: Poly, second: Poly) -> bool:
    """Whether two polys with the same keys differ only by the four roundings that scaled each."""
    return all(math.isclose(value, second[key], rel_tol=4 * EPS) for key, value in first.items())
