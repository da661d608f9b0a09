"""The first-order conditions at a point: multipliers that fit them, and a point that meets them."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import Array, dense, largest, selection
from pyomo_cdt.numerics.bounded_fit import bounded_fit
from pyomo_cdt.numerics.program import SmoothProgram
from pyomo_cdt.runtime.clock import check_deadline

ACTIVE = 1e-6  # slack, in a scaled problem, below which a constraint or bound may bind
LARGEST_DENSE = 400  # variables plus constraints
EXACT = 1e-16  # a residual that is only rounding
STEP_RANK = 1e-12  # the relative singular value that counts as 0 in a step
LAST_STEP = 1e-12  # relative; after so short a step, only rounding is left
REFINEMENTS = 4  # steps; each gains many digits, so these reach rounding


def fit_multipliers(
    nlp: SmoothProgram, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Multipliers of constraints and of bounds that bring the Lagrangian's gradient nearest 0.

    They are positive at an upper limit and negative at a lower one.
    """
    values, count = np.append(nlp.constraints(x), x), len(nlp.low)
    at_low = values - np.append(nlp.low, lower) <= ACTIVE
    at_high = np.append(nlp.high, upper) - values <= ACTIVE
    active = np.flatnonzero(at_low | at_high)
    multipliers, gradient = np.zeros(len(values)), nlp.gradient(x)
    if len(active):
        rows = sp.csr_matrix(nlp.jacobian_matrix(x)[active[active < count]])
        normals = sp.vstack([rows, selection(active[active >= count] - count, len(x))], "csr")
        limits = np.where(at_low[active], -np.inf, 0), np.where(at_high[active], np.inf, 0)
        if np.isfinite(normals.data).all() and np.isfinite(gradient).all():
            multipliers[active] = bounded_fit(normals, -gradient, *limits)
    return multipliers[:count], multipliers[count:]


def sharpen(nlp: SmoothProgram, x: Array, lower: Array, upper: Array) -> Array:
    """Newton's method on the active constraints, which an interior point only comes near."""
    if len(x) + len(nlp.low) > LARGEST_DENSE:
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
        if (abs(step[: len(free)]) <= LAST_STEP * abs(x[free])).all():
            break
    return x.clip(lower, upper)
