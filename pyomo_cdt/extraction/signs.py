"""Prove that a poly is never negative."""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from pyomo_cdt.extraction.algebra import FRACTION_WORK, ONE, Algebra, Poly
from pyomo_cdt.extraction.formulation import Variable
from pyomo_cdt.extraction.monomials import TooLarge, multiplied_out
from pyomo_cdt.numerics.arrays import EPS, SMALLEST

LARGEST_SIGN_CHECK = 200  # variables; a larger quadratic counts as >= 0 only if written so
LARGEST_EXACT_CHECK = 40  # variables; fractions grow too long in a larger elimination
EIGENVALUE_ERROR = 4 * EPS  # for each row of a matrix with a unit diagonal


def is_nonnegative(algebra: Algebra, variables: dict[int, Variable], poly: Poly) -> bool:
    """Whether the poly is provably >= 0: by its spelling, the bounds, or its eigenvalues."""
    least, others = poly.get(ONE, 0.0), {}
    for key, c in poly.items():
        if key in variables:
            least += min(c * limit for limit in variables[key].bounds)
        elif key != ONE:
            others[key] = c
    if least >= 0 and algebra.is_sum_of_squares(others):
        return True
    symbols = algebra.mentioned(poly)
    if not others or len(symbols) > LARGEST_SIGN_CHECK or algebra.has_atoms(poly):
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
    matrix = matrix[np.ix_(matrix.any(0), matrix.any(0))]
    size = np.sqrt(np.abs(matrix).diagonal()).clip(SMALLEST**0.5)
    if not np.isfinite(matrix := matrix / np.outer(size, size)).all():
        return False
    lowest = np.linalg.eigvalsh(matrix).min(initial=np.inf)
    if abs(lowest) > len(matrix) * EIGENVALUE_ERROR:  # otherwise rounding may have decided its sign
        return bool(lowest > 0)
    return len(symbols) <= LARGEST_EXACT_CHECK and _is_semidefinite(algebra, poly)


def _is_semidefinite(algebra: Algebra, poly: Poly) -> bool:
    """Symmetric elimination, in fractions, on the matrix of a quadratic in 1 and its variables."""
    matrix: dict[int, dict[int, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for key, c in poly.items():
        forms = key if type(key) is tuple else (key, ONE)
        first, second = (((ONE, 1.0),) if f == ONE else algebra.entries(f) for f in forms)
        for i, a in first:
            algebra.spend(FRACTION_WORK * len(second))
            for j, b in second:
                part = Fraction(c) * Fraction(a) * Fraction(b)
                matrix[i][j] += part
                matrix[j][i] += part
    while matrix:
        k, row = matrix.popitem()
        pivot, row = row[k], {j: value for j, value in row.items() if j in matrix and value}
        if pivot < 0 or (row and not pivot):
            return False
        for i in row:
            algebra.spend(FRACTION_WORK**2 * len(row))
            for j in row:
                matrix[i][j] -= row[i] * row[j] / pivot
    return True
