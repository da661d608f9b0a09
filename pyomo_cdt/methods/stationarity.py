"""The first-order conditions at a point: multipliers that fit them, and a point that meets them."""

from contextlib import suppress

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.numerics.arrays import Array, Matrix, dense, largest, selection
from pyomo_cdt.numerics.symmetric import rough_least_squares
from pyomo_cdt.runtime.clock import check_deadline

ACTIVE = 1e-6  # slack, in a scaled problem, below which a constraint or bound may bind
TIGHT = 1e-7  # the same for a second fit: nearly active rows can push binding ones out of the first
LARGEST_DENSE = 400  # variables plus constraints
REGULARISATION = 1e-10  # lets dependent constraints through a sparse factorisation
SIGN_ROUNDS = 5  # of dropping multipliers of the wrong sign; each costs a factorisation
WRONG_SIGN, FIT, EXACT = 1e-13, 1e-14, 1e-16  # rounding in a multiplier, a fit and a residual
FIT_RANK, STEP_RANK = 1e-11, 1e-12  # relative singular values that count as 0 in a fit and a step
REFINEMENTS = 4  # steps; each gains many digits, so these reach rounding


def fit_multipliers(
    nlp: Nlp, x: Array, lower: Array, upper: Array, *, slack: float = ACTIVE
) -> tuple[Array, Array]:
    """Multipliers of constraints and of bounds that bring the Lagrangian's gradient nearest 0.

    They are positive at an upper limit and negative at a lower one.
    """
    values, count = np.append(nlp.constraints(x), x), len(nlp.rows)
    at_low = values - np.append(nlp.low, lower) <= slack
    at_high = np.append(nlp.high, upper) - values <= slack
    active = np.flatnonzero(at_low | at_high)
    multipliers, gradient = np.zeros(len(values)), nlp.gradient(x)
    if len(active):
        rows = sp.csr_matrix(nlp.jacobian_matrix(x)[active[active < count]])
        normals = sp.vstack([rows, selection(active[active >= count] - count, len(x))], "csr")
        limits = np.where(at_low[active], -np.inf, 0), np.where(at_high[active], np.inf, 0)
        if np.isfinite(normals.data).all() and np.isfinite(gradient).all():
            multipliers[active] = _signed_fit(normals, -gradient, *limits)
    return multipliers[:count], multipliers[count:]


def _signed_fit(normals: Matrix, target: Array, low: Array, high: Array) -> Array:
    """Minimise ``|normals' s - target|`` over ``low <= s <= high``, each limit 0 or infinite."""
    small = sum(normals.shape) <= LARGEST_DENSE
    kept, s = np.ones(len(low), bool), np.zeros(len(low))
    for _ in range(SIGN_ROUNDS):
        s[:] = 0
        s[kept] = _least_squares(dense(normals[kept]) if small else normals[kept], target)
        wrong = np.abs(s.clip(low, high) - s) > WRONG_SIGN * largest(s)
        if not wrong.any():
            break
        if small:
            check_deadline()
            with suppress(np.linalg.LinAlgError):  # dependent normals can break it
                fit = lsq_linear(dense(normals).T, target, (low, high), method="bvls", tol=FIT)
                s = fit.x if np.isfinite(fit.x).all() else s
            break
        kept &= ~wrong
    return s.clip(low, high)


def _least_squares(normals: Matrix, target: Array) -> Array:
    check_deadline()
    if not sp.issparse(normals):
        return scipy.linalg.lstsq(normals.T, target, cond=FIT_RANK, lapack_driver="gelsy")[0]
    count, n = normals.shape
    blocks = [[sp.identity(n), normals.T], [None, -REGULARISATION * sp.identity(count)]]
    try:
        solver, s = qdldl.Solver(sp.bmat(blocks, format="csc"), upper=True), np.zeros(count)
    except (RuntimeError, ValueError):  # a zero pivot
        return rough_least_squares(sp.csr_matrix(normals.T), target, REGULARISATION)
    for _ in range(REFINEMENTS):  # refinement removes what the regularisation adds
        s += solver.solve(np.append(target - normals.T @ s, np.zeros(count)))[n:]
    return s


def sharpen(nlp: Nlp, x: Array, lower: Array, upper: Array) -> Array:
    """Newton's method on the active constraints, which an interior point only comes near."""
    if len(x) + len(nlp.rows) > LARGEST_DENSE:
        return x
    multipliers = fit_multipliers(nlp, x, lower, upper)[0]
    x = np.where(x - lower <= ACTIVE, lower, np.where(upper - x <= ACTIVE, upper, x))
    free, values = np.flatnonzero((lower < x) & (x < upper)), nlp.constraints(x)
    at_low = values - nlp.low <= ACTIVE
    active = np.flatnonzero(at_low | (nlp.high - values <= ACTIVE))
    limits = np.where(at_low, nlp.low, nlp.high)[active]
    for _ in range(REFINEMENTS if len(free) else 0):
        normals = dense(nlp.jacobian_matrix(x))[np.ix_(active, free)]
        hessian = dense(nlp.hessian_matrix(x, multipliers))[np.ix_(free, free)]
        matrix = np.block([[hessian, normals.T], [normals, np.zeros((len(active),) * 2)]])
        slope = nlp.gradient(x)[free] + normals.T @ multipliers[active]
        residual = np.append(slope, nlp.constraints(x)[active] - limits)
        if not np.isfinite(matrix.sum() + residual.sum()) or largest(residual) < EXACT:
            break
        check_deadline()
        step = scipy.linalg.lstsq(matrix, -residual, cond=STEP_RANK, lapack_driver="gelsy")[0]
        x[free] += step[: len(free)]
        multipliers[active] += step[len(free) :]
    return x.clip(lower, upper)


def stationarity_error(nlp: Nlp, x: Array, lower: Array, upper: Array) -> float:
    """The Lagrangian's gradient under the best multipliers, relative to the size of its parts."""
    fits = (fit_multipliers(nlp, x, lower, upper, slack=slack) for slack in (ACTIVE, TIGHT))
    gradient, normals = nlp.gradient(x), nlp.jacobian_matrix(x).T
    slopes = np.abs(nlp.problem.slopes(nlp.problem.quadratics(x)))
    reach = np.abs(x).clip(1)  # far out, a slight slope is worth much
    size = largest(reach * nlp.derivatives.absolute.gradient(np.abs(x), slopes))
    residuals = (gradient + normals @ multipliers + of_bounds for multipliers, of_bounds in fits)
    return min(largest(reach * residual) for residual in residuals) / (1 + size)
