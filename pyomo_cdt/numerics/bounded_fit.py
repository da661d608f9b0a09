"""Least squares with limits on the unknowns, as in fitting multipliers of known sign."""

from contextlib import suppress

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from pyomo_cdt.numerics.arrays import Array, Matrix, dense, largest
from pyomo_cdt.numerics.symmetric import rough_least_squares
from pyomo_cdt.runtime.clock import check_deadline

LARGEST_DENSE = 400  # rows plus columns
REGULARISATION = 1e-10  # lets dependent rows through a sparse factorisation
REFINEMENTS = 4  # each removes most of what the regularisation adds
ROUNDS = 12  # of holding unknowns at their limits and releasing them; each costs a factorisation
OUTSIDE, ACCURACY = 1e-13, 1e-14  # rounding in an unknown, and in the fit
RANK = 1e-11  # the relative singular value that counts as 0


def bounded_fit(rows: Matrix, target: Array, low: Array, high: Array) -> Array:
    """Minimise ``|rows' s - target|`` over ``low <= s <= high``; roughly, if it is large."""
    is_small = sum(rows.shape) <= LARGEST_DENSE
    rows = dense(rows) if is_small else sp.csr_matrix(rows)
    is_free, s, tried = np.ones(len(low), bool), np.zeros(len(low)), []
    for _ in range(ROUNDS):
        s[is_free] = 0
        s[is_free] = _least_squares(rows[is_free], target - rows.T @ s)
        is_outside = np.abs(s.clip(low, high) - s) > OUTSIDE * largest(s)
        tried.append(s := s.clip(low, high))
        pull = rows @ (target - rows.T @ s)
        wants_in = np.where(s == low, pull, -pull) > RANK * largest(target)
        if not (is_outside.any() or (wants_in & ~is_free).any()):
            return s
        if is_small:
            check_deadline()
            with suppress(np.linalg.LinAlgError):  # dependent rows can break it
                tried.append(lsq_linear(rows.T, target, (low, high), "bvls", ACCURACY).x)
            break
        is_free, s = is_free & ~is_outside if is_outside.any() else is_free | wants_in, s.copy()
    misfits = [np.linalg.norm(target - rows.T @ each) for each in tried]
    return tried[np.nan_to_num(misfits, nan=np.inf).argmin()].clip(low, high)


def _least_squares(rows: Matrix, target: Array) -> Array:
    check_deadline()
    if not sp.issparse(rows):
        return scipy.linalg.lstsq(rows.T, target, cond=RANK, lapack_driver="gelsy")[0]
    count, n = rows.shape
    blocks = [[sp.identity(n), rows.T], [None, -REGULARISATION * sp.identity(count)]]
    try:
        solver, s = qdldl.Solver(sp.bmat(blocks, format="csc"), upper=True), np.zeros(count)
    except (RuntimeError, ValueError):  # a zero pivot
        return rough_least_squares(sp.csr_matrix(rows.T), target, REGULARISATION)
    for _ in range(REFINEMENTS):
        s += solver.solve(np.append(target - rows.T @ s, np.zeros(count)))[n:]
    return s
