"""Nonlinear programs with no more unknowns than equations, which local solvers refuse or misread.

Least squares on the violations finds a feasible point. Equations that depend on the others there
can then be released, which shows what freedom is left for the objective.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import least_squares

from pyomo_cdt.numerics.arrays import EPS, SMALLEST, Array, Matrix, dense, scale_rows
from pyomo_cdt.numerics.program import SmoothProgram
from pyomo_cdt.runtime.clock import OutOfTime

DENSE_STEP = 3e7  # rows times columns squared, up to which a step takes an SVD
DENSE_RANK = 1e9  # the same for the one QR factorisation that finds the rank
# Gauss-Newton needs far fewer steps where the equations are consistent, and then ends at rounding.
STOPS: dict[str, object] = {"ftol": 1e-10, "xtol": EPS, "gtol": None, "max_nfev": 100}
SPARSE_STEP = {"atol": 1e-10, "btol": 1e-10, "maxiter": 500}  # for LSMR
DEPENDENT = 1e-8  # the distance of a unit normal from the span of the others


def violations(nlp: SmoothProgram, x: Array) -> Array:
    values = nlp.constraints(x)
    return values - values.clip(nlp.low, nlp.high)


def least_violation(
    nlp: SmoothProgram, x: Array, lower: Array, upper: Array, go_on: Callable[[Array], bool]
) -> Array:
    """A local minimum of the squared violations. ``go_on`` sees each iterate."""
    free, latest = np.flatnonzero(lower < upper), [x]
    if not (len(free) and len(nlp.low)):
        return x
    small = len(nlp.low) * len(free) ** 2 <= DENSE_STEP

    def whole(y: Array) -> Array:
        point = x.copy()
        point[free] = y
        return point

    def jacobian(y: Array) -> Matrix:
        latest[0] = point = whole(y)
        if not go_on(point):
            raise OutOfTime
        binds = (violations(nlp, point) != 0) | (nlp.low == nlp.high)
        matrix = scale_rows(1.0 * binds, sp.csr_matrix(nlp.jacobian_matrix(point)))[:, free]
        return dense(matrix) if small else matrix

    options = {**STOPS, "bounds": (lower[free], upper[free])}
    options["tr_options"] = {} if small else SPARSE_STEP
    with suppress(OutOfTime, ValueError, np.linalg.LinAlgError):  # ValueError: not finite
        least_squares(lambda y: violations(nlp, whole(y)), x[free], jacobian, **options)
    return latest[0]


def spare_equations(nlp: SmoothProgram, x: Array, free: Array) -> Array:
    """The equations that depend on the others at x. Empty if the others leave no freedom."""
    equations, count = np.flatnonzero(nlp.low == nlp.high), int(free.sum())
    if not 0 < len(equations) * count**2 <= DENSE_RANK:
        return equations[:0]
    normals = dense(nlp.jacobian_matrix(x)[equations])[:, free]
    if not np.isfinite(normals).all():
        return equations[:0]
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(SMALLEST)
    triangle, order = scipy.linalg.qr(normals.T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > DEPENDENT).sum())
    return equations[order[rank:]] if rank < count else equations[:0]
