"""Bounds for a fit that is linear in a few combinations of its variables.

The residuals ``|c - p_k|^2 - r^2`` of a circle share one quadratic part, and at the minimum their
multipliers add up to zero, so that G vanishes. Rounded multipliers leave it slightly indefinite. A
few of them are therefore moved, in rational numbers, until it cancels exactly.
"""

from collections import defaultdict
from fractions import Fraction

import numpy as np
import scipy.linalg

from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.certify.duality.singular import Matrix, exact_rows, least_of, weighted_sum
from pyomo_cdt.numerics.arrays import Array, add_up

CANCELLING = 1e-5  # of its parts: a sum this small is zero but for a local solver's error
MOST_CANCELLED = 30  # coefficients; the fractions grow long with more
MOST_VARIABLES, MOST_ENTRIES = 20, 300_000  # the second of the products, at about 10 microseconds


def may_cancel(q: Quadratics, s: Array) -> bool:
    """Whether ``s'q`` is small enough for fractions, and some variable's square drops out of it."""
    lengths = np.diff(q.forms.indptr) + 1
    if q.n > MOST_VARIABLES or lengths[q.left] @ lengths[q.right] > MOST_ENTRIES:
        return False
    squares = q.forms[q.left].multiply(q.forms[q.right]).tocoo()
    parts = squares.data * (q.weight * s[q.row])[squares.row]
    total, size = (add_up(squares.col, each, q.n) for each in (parts, np.abs(parts)))
    return bool((np.abs(total) < CANCELLING * size).any())


def cancelled_minimum(q: Quadratics, s: Array, movable: Array) -> tuple[Array, float]:
    """Multipliers that differ from s only in movable rows, rounded; and the minimum of ``s'q``."""
    rows, exact = exact_rows(q), list(map(Fraction, s.tolist()))
    total = weighted_sum(rows, exact)
    parts: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(q.m))
    for k, row in enumerate(rows):
        for (i, j), c in row.items():
            if i <= j and i < q.n:
                parts[i, j][k] = c
    keys = [key for key, c in parts.items() if abs(c @ s) < CANCELLING * (abs(c) @ abs(s))]
    if not (0 < len(keys) <= MOST_CANCELLED and len(movable)):
        return s, -np.inf
    block = np.array([parts[key][movable] / abs(parts[key]).max() for key in keys])
    chosen = movable[scipy.linalg.qr(block, mode="r", pivoting=True)[1][: len(keys)]].tolist()
    for k, move in zip(chosen, _moves([rows[k] for k in chosen], total, keys)):
        exact[k] += move
        for key, c in rows[k].items():
            total[key] += move * c
    return np.array(exact, float), least_of(total, q.n)


def _moves(rows: list[Matrix], total: Matrix, keys: list[tuple[int, int]]) -> list[Fraction]:
    """Multiples of the rows that cancel these entries of the total, as far as any do."""
    pending = [[row.get(key, Fraction(0)) for row in rows] + [-total[key]] for key in keys]
    solved: dict[int, list[Fraction]] = {}
    for k in range(len(rows)):
        pivot = max(pending, key=lambda equation: abs(equation[k]))
        if pivot[k]:
            pending.remove(pivot)
            unit = [c / pivot[k] for c in pivot]
            for equation in (*pending, *solved.values()):
                equation[:] = [c - equation[k] * u for c, u in zip(equation, unit)]
            solved[k] = unit
    return [solved[k][-1] if k in solved else Fraction(0) for k in range(len(rows))]
