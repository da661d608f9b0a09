"""Recognise convex outer functions in an objective."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

from pyomo_cdt.canonical import outer
from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Atom, Poly, add_into, is_affine
from pyomo_cdt.extraction.formulation import Formulation, Term
from pyomo_cdt.extraction.huber import base_of
from pyomo_cdt.extraction.signs import is_nonnegative
from pyomo_cdt.numerics.arrays import EPS
from pyomo_cdt.reductions.reduction import Reduction


class ConvexTerms(Reduction):
    """The canonical transformation: convex functions of quadratics become terms."""

    @classmethod
    def find(cls, formulation: Formulation) -> ConvexTerms | None:
        terms, rest = split_terms(formulation)
        return cls(formulation, replace(formulation, terms=terms, rest=rest)) if terms else None


def is_canonical(formulation: Formulation) -> bool:
    """Whether convex terms would leave only polynomials and absolute values."""
    terms, rest = split_terms(formulation)
    algebra, polys = formulation.algebra, replace(formulation, terms=terms, rest=rest).polys
    atoms = (
        algebra.atoms[symbol] for symbol in algebra.reachable(polys) if symbol in algebra.atoms
    )
    return all(atom.is_polynomial or atom.function == "abs" for atom in atoms)


def split_terms(formulation: Formulation) -> tuple[list[Term], Poly]:
    """The objective as convex terms and a rest."""
    atoms, signed = formulation.algebra.atoms, formulation.algebra.signed_bases
    terms: list[Term] = []
    rest: Poly = {}
    for key, weight in formulation.objective.items():
        formulation.algebra.spend(ITEM_WORK)
        found: list[Term] = []
        if type(key) is tuple:
            if key[0] == key[1] and weight > 0:
                found = _squared(formulation, key[0], weight)
        elif key in atoms and not (signed and _is_signed_power(formulation, atoms[key], signed)):
            found = next(
                filter(None, (each(formulation, atoms[key], weight) for each in PATTERNS)), []
            )
            found = [t._replace(parameter=key) if t.kind is outer.LogSumExp else t for t in found]
        terms += found
        if not found:
            rest[key] = rest.get(key, 0.0) + weight
    if least := [t.weight * t.parameter for t in terms if t.kind is outer.SoftAbsolute]:
        rest[ONE] = math.fsum([rest.get(ONE, 0.0), *least])  # which those terms leave out
    return _with_ranges(terms, rest)


def _is_signed_power(formulation: Formulation, atom: Atom, signed: set[int]) -> bool:
    """Whether it is an exponential that stands for an ``x**y`` which may be negative."""
    return atom.function == "exp" and not signed.isdisjoint(
        formulation.algebra.reachable([atom.argument])
    )


def _with_ranges(terms: list[Term], rest: Poly) -> tuple[list[Term], Poly]:
    """Put multiplied-out ranges, ``w q - 2 w d sqrt(q) + w d^2``, together again."""
    roots = [term for term in terms if term.kind is outer.NegativeRoot]
    uses = Counter(key for term in roots for key in term.argument if key != ONE)
    if not roots or not uses.keys() <= rest.keys():
        return terms, rest
    joined = [term for term in terms if term.kind is not outer.NegativeRoot]
    left, needed = dict(rest), 0.0
    # A key that only one root holds gives that root's w, so such roots go first.
    roots.sort(key=lambda term: min(uses[key] for key in term.argument if key != ONE))
    for _, argument, weight, _ in roots:
        w = min(left[key] / c for key, c in argument.items() if key != ONE)
        if not w > 0:
            return terms, rest
        distance = weight / (2 * w)
        joined.append(Term(outer.Range, argument, w, distance))
        needed += w * distance * distance
        add_into(left, argument, -w)
    left[ONE] = left.get(ONE, 0.0) - needed
    is_spent = all(abs(left.pop(key)) <= 2 * EPS * n * abs(rest[key]) for key, n in uses.items())
    # Where the constants were not written, adding them and taking them off again costs digits.
    return (joined, left) if is_spent and left[ONE] >= -needed / 2 else (terms, rest)


def _squared(formulation: Formulation, form: int, weight: float) -> list[Term]:
    algebra = formulation.algebra
    if form >= 0:
        atom = algebra.atoms.get(form)
        if atom is not None and atom.function == "quadratic":
            return [Term(outer.Square, atom.argument, weight)]
        return []
    (first, offset), *others = algebra.entries(form)
    atom = algebra.atoms.get(others[0][0])
    if atom is None or first != ONE or len(others) > 1 or not offset < 0:
        return []
    if atom.exponent == 0.5:
        return [Term(outer.Range, atom.argument, weight, -offset)]
    if atom.function == "abs" and is_affine(atom.argument):
        return [Term(outer.Range, algebra.square(atom.argument), weight, -offset)]
    return []


def _plain(formulation: Formulation, atom: Atom, weight: float) -> list[Term]:
    function = "sqrt" if atom.exponent == 0.5 else atom.function
    kind = (CONVEX if weight > 0 else CONCAVE).get(function)
    return [] if kind is None else [Term(kind, atom.argument, abs(weight))]


def _power(formulation: Formulation, atom: Atom, weight: float) -> list[Term]:
    function, argument, exponent = atom
    if not (function == "power" and exponent > 1 and weight > 0):
        return []
    is_convex = exponent % 2 == 0 or is_nonnegative(
        formulation.algebra, formulation.variables, argument
    )
    return [Term(outer.Power, argument, weight, exponent)] if is_convex else []


def _log_sum_exp(formulation: Formulation, atom: Atom, weight: float) -> list[Term]:
    terms = []
    for key, c in atom.argument.items() if atom.function == "log" and weight > 0 else ():
        inner = formulation.algebra.atoms.get(key)
        if not (c > 0 and (key == ONE or (inner is not None and inner.function == "exp"))):
            return []
        poly = inner.argument if inner is not None else {}
        terms.append(Term(outer.LogSumExp, {**poly, ONE: poly.get(ONE, 0.0) + math.log(c)}, weight))
    return terms


def _softened(formulation: Formulation, atom: Atom, weight: float) -> list[Term]:
    """``huber(c q^2)`` or ``sqrt(c q^2 + k)``, for a q in the model's own variables."""
    if not (weight > 0 and (atom.function == "huber" or atom.exponent == 0.5)):
        return []
    squares, constant = dict(atom.argument), atom.argument.get(ONE, 0.0)
    squares.pop(ONE, None)
    if len(squares) != 1:
        return []
    [(key, c)] = squares.items()
    base, power = base_of(formulation.algebra, key)
    if not (base and power == 2 and c > 0) or formulation.algebra.has_atoms(base):
        return []
    if atom.function == "huber":
        return [] if constant else [Term(outer.Huber, base, weight * c, c**-0.5)]
    reach = math.sqrt(max(constant / c, 0.0))
    return [Term(outer.SoftAbsolute, base, weight * math.sqrt(c), reach)] if reach else []


CONVEX: dict[str, type[outer.Outer]] = {"exp": outer.Exponential, "abs": outer.Absolute}
CONCAVE: dict[str, type[outer.Outer]] = {"log": outer.NegativeLog, "sqrt": outer.NegativeRoot}
# Each gives the terms that ``weight * atom`` is, if any.
PATTERNS = [_plain, _power, _log_sum_exp, _softened]
