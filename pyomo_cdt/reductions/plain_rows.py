"""Write constraints on roots and absolute values without those functions."""

from __future__ import annotations

import math
from dataclasses import replace
from operator import is_

from pyomo_cdt.extraction.absolutes import absolutes, pressed
from pyomo_cdt.extraction.algebra import ONE, Algebra, add_into, pruned
from pyomo_cdt.extraction.formulation import Formulation, Row
from pyomo_cdt.reductions.reduction import Reduction


class PlainRows(Reduction):
    @classmethod
    def find(cls, formulation: Formulation) -> PlainRows | None:
        algebra, rows = formulation.algebra, []
        for row in formulation.rows if algebra.atoms else ():
            algebra.spend(len(row.poly))
            rows += _both_signs(algebra, _squared(algebra, row))
        if all(map(is_, rows, formulation.rows)):
            return None
        return cls(formulation, replace(formulation, rows=rows))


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
    if not absolutes(algebra, row.poly):
        return [row]
    if algebra.is_sum_of_squares({**row.poly, ONE: row.poly.get(ONE, 0.0) - row.low}):
        row = row._replace(low=-math.inf) if row.high < math.inf else row
    keys = pressed(algebra, (row.poly, row.low, row.high))
    if len(keys) != 1:
        return [row]
    rest, argument = dict(row.poly), algebra.atoms[keys[0]].argument
    weight = rest.pop(keys[0])
    sides = (add_into(dict(rest), argument, sign * weight) for sign in (1, -1))
    return [row._replace(poly=pruned(side)) for side in sides]
