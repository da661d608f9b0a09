"""Drop the rows that bounds or other rows already express. No variable changes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from pyomo_cdt.extraction.algebra import ONE, is_affine
from pyomo_cdt.extraction.formulation import Formulation, Row, Variable
from pyomo_cdt.numerics.arrays import SMALLEST, scale_rows
from pyomo_cdt.numerics.rounding import DATA_ROUNDING, WHOLE
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.runtime.words import count

DENSE_ENTRIES = 4e6  # the largest block of equalities that is searched for dependent rows
DEPENDENT = 1e-12  # distance from the span of the others below which a unit row is redundant
CANCELLED = 1e-2  # a difference this much smaller than its terms has lost digits that matter


class Presolve(Reduction):
    """Rows of one variable become bounds. Constant rows that hold, and dependent ones, go."""

    @classmethod
    def find(cls, formulation: Formulation) -> Presolve | None:
        bounded: dict[int, Variable] = {}
        dropped, equalities = set(), []
        for k, row in enumerate(formulation.rows):
            formulation.algebra.spend(len(row.poly))
            if not (is_affine(row.poly) and all(map(math.isfinite, row.poly.values()))):
                continue
            symbols, constant = row.poly.keys() - {ONE}, row.poly.get(ONE, 0.0)
            if not symbols and max(row.low - constant, constant - row.high) <= row.tolerance:
                dropped.add(k)
            elif len(symbols) > 1 and row.low == row.high:
                equalities.append(k)
            elif len(symbols) == 1 and (j := symbols.pop()) in formulation.variables:
                known = bounded.get(j, formulation.variables[j])
                if variable := _narrowed(known, row, row.poly[j]):
                    bounded[j] = variable
                    dropped.add(k)
        dropped.update(equalities[k] for k in _dependent([formulation.rows[k] for k in equalities]))
        if not dropped:
            return None
        rows = [row for k, row in enumerate(formulation.rows) if k not in dropped]
        variables, kept = formulation.variables | bounded, (*formulation.kept, *bounded)
        return cls(formulation, replace(formulation, variables=variables, rows=rows, kept=kept))

    @property
    def notes(self) -> list[str]:
        dropped = count(len(self.before.rows) - len(self.after.rows), "constraint")
        return [f"{dropped} redundant or made into bounds"]


def _narrowed(variable: Variable, row: Row, slope: float) -> Variable | None:
    """The variable within the row's limits; None if the row had better stay."""
    constant, ends = row.poly.get(ONE, 0.0), (row.low, row.high)
    if row.low > row.high or any(abs(end - constant) < CANCELLED * abs(constant) for end in ends):
        return None  # as a bound it would lose the rounding of its data
    low, high = sorted((end - constant) / slope for end in ends)
    if variable.is_integer:
        size = max(abs(end) for end in (*ends, 0.0) if math.isfinite(end)) + abs(constant)
        slack = min(WHOLE, row.tolerance / abs(slope)) + DATA_ROUNDING * size / abs(slope)
        low, high = float(np.ceil(low - slack)), float(np.floor(high + slack))
    low, high = max(low, variable.lower), min(high, variable.upper)
    return variable._replace(lower=low, upper=high) if low <= high else None


def _dependent(rows: list[Row]) -> list[int]:
    """Which of these linear equalities follow from the others, right-hand sides included."""
    columns = {key: k for k, key in enumerate(sorted({ONE}.union(*(row.poly for row in rows))))}
    if len(rows) < 2 or len(rows) * len(columns) > DENSE_ENTRIES:
        return []
    matrix = np.zeros((len(rows), len(columns)))
    for entries, row in zip(matrix, rows):
        entries[[columns[key] for key in row.poly]] = list(row.poly.values())
        entries[columns[ONE]] -= row.low
    matrix /= np.abs(matrix).max(0).clip(SMALLEST)
    matrix = scale_rows(1 / np.linalg.norm(matrix, axis=1), matrix)
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    return order[int((np.abs(triangle.diagonal()) > DEPENDENT).sum()) :].tolist()
