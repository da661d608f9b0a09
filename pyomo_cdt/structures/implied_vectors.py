"""What the equations of one block imply, in rational numbers: that its vectors are orthonormal."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from itertools import combinations, combinations_with_replacement, permutations
from typing import NamedTuple

from pyomo_cdt.structures.equation_blocks import MOST_SHAPES, ONE, Term

Monomial = tuple[int, ...]  # its variables, sorted
Polynomial = dict[Monomial, Fraction]
Vectors = tuple[tuple[int, ...], ...]

DEGREE = 4  # that of the length of a cross product, which is the highest that is needed
FRAMES = {4: (2, 2), 6: (2, 3), 9: (3, 3)}  # variables: so many vectors, of so many entries
MOST_EQUATIONS = 24  # of one block; all the quadratic ones of a rotation are 21


class Orthonormal(NamedTuple):
    """Less ``centre``, these vectors are orthogonal, and their squared length is ``level``."""

    vectors: Vectors
    centre: tuple[float, ...]
    level: float = 1.0
    hand: int = 0  # the determinant, if the equations fix it


def _sum(terms: Iterable[tuple[Iterable[int], Fraction | int]]) -> Polynomial:
    total: Polynomial = defaultdict(Fraction)
    for variables, coefficient in terms:
        total[tuple(sorted(variables))] += coefficient
    return {monomial: c for monomial, c in total.items() if c}


class Consequences:
    """The combinations of some equations times monomials, in echelon form."""

    def __init__(self, equations: list[Polynomial], size: int) -> None:
        self._rows: dict[Monomial, Polynomial] = {}
        for extra in range(DEGREE):
            for equation in equations:
                if max(map(len, equation)) + extra <= DEGREE:
                    for factor in combinations_with_replacement(range(size), extra):
                        self._add({tuple(sorted(m + factor)): c for m, c in equation.items()})

    def _add(self, polynomial: Polynomial) -> None:
        if rest := self._reduced(polynomial):
            lead = max(rest)
            self._rows[lead] = {m: c / rest[lead] for m, c in rest.items()}

    def _reduced(self, rest: Polynomial) -> Polynomial:
        while rest and (lead := max(rest)) in self._rows:
            factor = rest[lead]
            for monomial, coefficient in self._rows[lead].items():
                if value := rest.get(monomial, 0) - factor * coefficient:
                    rest[monomial] = value
                else:
                    del rest[monomial]
        return rest

    def has_product(self, u: tuple[int, ...], v: tuple[int, ...], value: int) -> bool:
        return not self._reduced(_sum([*((pair, 1) for pair in zip(u, v)), ((), -value)]))

    def has_determinant(self, vectors: Vectors, value: int) -> bool:
        terms = [
            (
                [vector[a] for vector, a in zip(vectors, order)],
                (-1) ** sum(a > b for a, b in combinations(order, 2)),
            )
            for order in permutations(range(len(vectors)))
        ]
        return not self._reduced(_sum([*terms, ((), -value)]))


@lru_cache(MOST_SHAPES)
def implied_vectors(
    terms: tuple[Term, ...], definitions: tuple[int, ...], size: int
) -> Orthonormal | None:
    """What holds at every solution of a shape's equations. ``size`` counts its own variables."""
    equations = _equations(terms, definitions, size)
    if equations is None or not 0 < len(equations) <= MOST_EQUATIONS:
        return None
    if len(equations) == 1:
        return _sphere(equations[0], size)
    if size not in FRAMES:
        return None
    count, length = FRAMES[size]
    known = Consequences(equations, size)
    if (vectors := _orthonormal(known, (), set(range(size)), length)) is None:
        return None
    hands = [h for h in (1, -1) if count == length and known.has_determinant(vectors, h)]
    return Orthonormal(vectors, (0.0,) * length, hand=hands[0] if hands else 0)


def _equations(
    terms: tuple[Term, ...], definitions: tuple[int, ...], size: int
) -> list[Polynomial] | None:
    """The equations without the auxiliary variables, each of which its definition replaces."""
    parts = defaultdict(list)
    for row, i, j, *factors in terms:
        variables = [int(k) for k in (i, j) if k != ONE]
        parts[int(row)].append((variables, math.prod(map(Fraction, factors), start=Fraction(1))))
    equations = {row: _sum(part) for row, part in parts.items()}
    for variable, row in enumerate(definitions, size):
        definition = equations.pop(row)
        own = definition.pop((variable,), None)
        holders = [m.count(variable) for other in equations.values() for m in other]
        if own is None or any(variable in m for m in definition) or max(holders, default=0) > 1:
            return None
        for key, equation in equations.items():
            kept = [(m, c) for m, c in equation.items() if variable not in m]
            replaced = [
                (tuple(k for k in m if k != variable) + other, -c * d / own)
                for m, c in equation.items()
                if variable in m
                for other, d in definition.items()
            ]
            equations[key] = _sum(kept + replaced)
    return [equation for equation in equations.values() if equation]


def _sphere(equation: Polynomial, size: int) -> Orthonormal | None:
    if not (factor := equation.get((0, 0))):
        return None
    centre = [-equation.get((k,), Fraction(0)) / (2 * factor) for k in range(size)]
    level = sum(c * c for c in centre) - equation.get((), Fraction(0)) / factor
    curved = {m: c for m, c in equation.items() if len(m) > 1}
    is_round = curved == {(k, k): factor for k in range(size)}
    if not is_round or level <= 0 or any(float(c) != c for c in centre):
        return None
    return Orthonormal((tuple(range(size)),), tuple(map(float, centre)), float(level))


def _orthonormal(
    known: Consequences, vectors: Vectors, rest: set[int], length: int
) -> Vectors | None:
    """Arrange the remaining variables as further vectors."""
    if not rest:
        return vectors
    for chosen in combinations(sorted(rest), length):
        if known.has_product(chosen, chosen, 1):
            for new in permutations(chosen):
                if all(known.has_product(new, old, 0) for old in vectors) and (
                    found := _orthonormal(known, (*vectors, new), rest - set(new), length)
                ):
                    return found
    return None
