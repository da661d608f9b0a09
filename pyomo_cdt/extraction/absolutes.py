"""Absolute values that constraints only press down on, so that they are convex there."""

import math
from collections.abc import Iterable

from pyomo_cdt.extraction.algebra import Algebra, Poly

Limited = tuple[Poly, float, float]  # a row with its lower and upper limit


def absolutes(algebra: Algebra, poly: Poly) -> list[int]:
    return [key for key in poly if key in algebra.atoms and algebra.atoms[key].function == "abs"]


def pressed(algebra: Algebra, row: Limited) -> list[int]:
    """The absolute values in a row that can only gain from being smaller."""
    poly, low, high = row
    return [k for k in absolutes(algebra, poly) if math.isinf(low if poly[k] > 0 else high)]


def convex_absolutes(algebra: Algebra, rows: Iterable[Limited], others: list[Poly]) -> set[int]:
    """The atoms ``|z|`` for which any ``y >= |z|`` will do, given all the polys that use them."""
    found: set[int] = set()
    if not any(atom.function == "abs" for atom in algebra.atoms.values()):
        return found
    others = list(others)
    for row in rows:
        found.update(keys := set(pressed(algebra, row)))
        others.append({key: c for key, c in row[0].items() if key not in keys})
    return found and found - algebra.reachable(others + [algebra.atoms[k].argument for k in found])
