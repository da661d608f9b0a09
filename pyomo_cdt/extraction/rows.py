"""Write constraints on roots and absolute values without those functions."""

import math
from collections.abc import Iterable
from dataclasses import replace

from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, add_into, pruned
from pyomo_cdt.extraction.reading import Reading, Row

Limited = tuple[Poly, float, float]  # a row with its lower and upper limit


def with_plain_rows(reading: Reading) -> Reading:
    algebra, rows = reading.algebra, []
    if not algebra.atoms:
        return reading
    for row in reading.rows:
        algebra.spend(len(row.poly))
        rows += _both_signs(algebra, _squared(algebra, row))
    return replace(reading, rows=rows)


def _squared(algebra: Algebra, row: Row) -> Row:
    """Limits on ``sqrt(q)`` as limits on q. The root's domain is kept as for any that drops out."""
    keys = row.poly.keys() - {ONE}
    atom = algebra.atoms.get(key := keys.pop()) if len(keys) == 1 else None
    if atom is None or atom.exponent != 0.5 or not all(map(math.isfinite, row.poly.values())):
        return row
    slope, constant = row.poly[key], row.poly.get(ONE, 0.0)
    low, high = [(end - constant) / slope for end in (row.low, row.high)][:: 1 if slope > 0 else -1]
    slack = row.tolerance / abs(slope)
    if high < -slack or (low <= 0 and high == math.inf):  # never met, or always: as at a root of 0
        return row._replace(poly={ONE: constant})
    high = max(high, 0.0)
    nearest = low if low > 0 else high
    tolerance = slack * max(2 * nearest - slack, slack)
    low = low * low if low > 0 else -math.inf
    return Row(row.component, atom.argument, low, high * high, tolerance)


def _both_signs(algebra: Algebra, row: Row) -> list[Row]:
    """``|z| + r <= b`` is ``z + r <= b`` and ``-z + r <= b``."""
    if not _absolutes(algebra, row.poly):
        return [row]
    if algebra.is_sum_of_squares({**row.poly, ONE: row.poly.get(ONE, 0.0) - row.low}):
        row = row._replace(low=-math.inf) if row.high < math.inf else row
    keys = _pressed(algebra, (row.poly, row.low, row.high))
    if len(keys) != 1:
        return [row]
    rest, argument = dict(row.poly), algebra.atoms[keys[0]].argument
    weight = rest.pop(keys[0])
    sides = (add_into(dict(rest), argument, sign * weight) for sign in (1, -1))
    return [row._replace(poly=pruned(side)) for side in sides]


def _absolutes(algebra: Algebra, poly: Poly) -> list[int]:
    return [key for key in poly if key in algebra.atoms and algebra.atoms[key].function == "abs"]


def _pressed(algebra: Algebra, row: Limited) -> list[int]:
    """The absolute values in a row that can only gain from being smaller."""
    poly, low, high = row
    return [k for k in _absolutes(algebra, poly) if math.isinf(low if poly[k] > 0 else high)]


def convex_absolutes(algebra: Algebra, rows: Iterable[Limited], others: list[Poly]) -> set[int]:
    """The atoms ``|z|`` for which any ``y >= |z|`` will do, given all the polys that use them."""
    found: set[int] = set()
    if not any(atom.function == "abs" for atom in algebra.atoms.values()):
        return found
    others = list(others)
    for row in rows:
        found.update(keys := set(_pressed(algebra, row)))
        others.append({key: c for key, c in row[0].items() if key not in keys})
    return found and found - algebra.reachable(others + [algebra.atoms[k].argument for k in found])
