"""Move multipliers until the slopes that they weigh cancel."""

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_cdt.numerics.arrays import EPS, Array, Matrix, dense, largest, scale_rows
from pyomo_cdt.runtime.clock import check_deadline

NEGLIGIBLE = 1e-13  # of the largest multiplier: what a solver leaves where it means 0
CANCELLED = 1e-9  # of its size before: what a move leaves where it means 0
LARGEST_DENSE = 1e6  # entries
LSQR = {"atol": EPS, "btol": EPS, "iter_lim": 500}  # to full accuracy, at a bounded cost


def balanced(s: Array, coefficients: Matrix, freedom: Array) -> Array:
    """Multipliers near s with ``coefficients' s = 0``; each moves in proportion to its freedom."""
    s = np.where((np.abs(s) < NEGLIGIBLE * largest(s)) & (freedom > 0), 0.0, s)
    matrix = scale_rows(freedom, coefficients).T
    for _ in range(2):  # the second pass removes the rounding of the first
        before, residual = np.abs(s), -(coefficients.T @ s)
        if not (len(residual) and np.isfinite(residual + coefficients.T @ freedom).all()):
            break
        check_deadline()
        if matrix.shape[0] * matrix.shape[1] <= LARGEST_DENSE:
            s += freedom * np.linalg.lstsq(dense(matrix), residual, rcond=None)[0]
        else:
            s += freedom * lsqr(matrix, residual, **LSQR)[0]
        s[np.abs(s) < CANCELLED * before] = 0
    return s
