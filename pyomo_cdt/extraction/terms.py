"""Recognise convex outer functions in an objective."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical import outer
from pyomo_cdt.extraction.algebra import ONE, Atom, Poly, is_affine
from pyomo_cdt.extraction.monomials import TooLarge, multiplied_out
from pyomo_cdt.extraction.reading import Reading, limits_of
from pyomo_cdt.numerics.arrays import EPS

LARGEST_SIGN_CHECK = 200  # variables; a larger quadratic counts as >= 0 only if written so


class Term(NamedTuple):
    """``kind`` with this weight and, where it has one, this parameter, applied to ``argument``."""

    kind: type[outer.Outer]
    argument: Poly
    weight: float
    parameter: float = 0.0


def split_terms(reading: Reading) -> tuple[list[Term], Poly]:
    """The objective as convex terms and a rest."""
    atoms = reading.algebra.atoms
    terms: list[Term] = []
    rest: Poly = {}
    for key, weight in reading.objective.items():
        found: list[Term] = []
        if type(key) is tuple:
            if key[0] == key[1] and weight > 0:
                found = _squared(reading, key[0], weight)
        elif key in atoms:
            found = _applied(reading, atoms[key], weight, group=key)
            if atoms[key].exponent == 0.5 and weight < 0:
                # -w sqrt(q) = w/2 (sqrt(q) - 1)^2 - w/2 (q + 1): a range fit multiplied out.
                found = [Term(outer.Range, atoms[key].argument, -weight / 2, 1.0)]
                for part, c in [*atoms[key].argument.items(), (ONE, 1.0)]:
                    rest[part] = rest.get(part, 0.0) + c * weight / 2
        terms += found
        if not found:
            rest[key] = rest.get(key, 0.0) + weight
    return terms, rest


def _squared(reading: Reading, form: int, weight: float) -> list[Term]:
    algebra = reading.algebra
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


def _applied(reading: Reading, atom: Atom, weight: float, group: int) -> list[Term]:
    function, argument, exponent = atom
    if weight < 0:
        return [Term(outer.NegativeLog, argument, -weight)] if function == "log" else []
    if function in ("exp", "abs"):
        return [Term(outer.Exponential if function == "exp" else outer.Absolute, argument, weight)]
    if function == "power" and exponent > 1:
        convex = exponent % 2 == 0 or _is_nonnegative(reading, argument)
        return [Term(outer.Power, argument, weight, exponent)] if convex else []
    if function != "log":
        return []
    terms = []
    for key, c in argument.items():
        inner = reading.algebra.atoms.get(key)
        if not (c > 0 and (key == ONE or (inner is not None and inner.function == "exp"))):
            return []
        poly = inner.argument if inner is not None else {}
        poly = {**poly, ONE: poly.get(ONE, 0.0) + math.log(c)}
        terms.append(Term(outer.LogSumExp, poly, weight, group))
    return terms


def _is_nonnegative(reading: Reading, poly: Poly) -> bool:
    """Whether the poly is provably >= 0: by its spelling, the bounds, or its eigenvalues."""
    algebra, variables = reading.algebra, reading.walker.variables
    least, others = poly.get(ONE, 0.0), {}
    for key, c in poly.items():
        if key in variables:
            least += min(c * limit for limit in limits_of(variables[key]))
        elif key != ONE:
            others[key] = c
    if least >= 0 and algebra.is_sum_of_squares(others):
        return True
    letters = sorted(algebra.reachable([poly]))
    if len(letters) > LARGEST_SIGN_CHECK or any(letter in algebra.atoms for letter in letters):
        return False
    try:
        monomials = multiplied_out(algebra, poly, open_forms=True)
    except TooLarge:
        return False
    letters = sorted({letter for monomial in monomials for letter in monomial})
    matrix = np.zeros((len(letters) + 1, len(letters) + 1))
    for monomial, c in monomials.items():
        i, j, *_ = [letters.index(letter) + 1 for letter in monomial] + [0, 0]
        matrix[i, j] += c / 2
        matrix[j, i] += c / 2
    size = np.sqrt(np.abs(matrix).diagonal()).clip(1e-150)
    return bool(np.linalg.eigvalsh(matrix / np.outer(size, size))[0] >= -len(matrix) * EPS)
