"""Nonlinear programs with no more unknowns than equations, which local solvers refuse or misread.

Least squares on the violations finds a feasible point. Equations that depend on the others there
can then be released, which shows what freedom is left for the objective.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import SMALLEST, Array, Matrix, dense
from pyomo_cdt.numerics.least_squares import LeastSquares, squares_outside
from pyomo_cdt.numerics.program import SmoothProgram
from pyomo_cdt.runtime.clock import Clock

DENSE_STEP = 3e7  # rows times columns squared, up to which a step uses dense matrices
DENSE_RANK = 1e9  # the same for the one QR factorisation that finds the rank
STOPS = 1e-10, 100  # tolerance and steps; consistent equations reach rounding in far fewer
DEPENDENT = 1e-8  # the distance of a unit normal from the span of the others


def violations(nlp: SmoothProgram, x: Array) -> Array:
    values = nlp.constraints(x)
    return values - values.clip(nlp.low, nlp.high)


def least_violation(
    nlp: SmoothProgram, x: Array, lower: Array, upper: Array, go_on: Callable[[Array], bool]
) -> Array:
    """A local minimum of the squared violations. ``go_on`` sees each point that is tried."""
    free, clock = np.flatnonzero(lower < upper), Clock()
    if not (len(free) and len(nlp.low)):
        return x
    is_small, point = len(nlp.low) * len(free) ** 2 <= DENSE_STEP, x.copy()

    def rows(y: Array, _: Array) -> tuple[Array, Matrix]:
        whole = x.copy()
        whole[free] = y[0]
        if not go_on(whole):
            clock.interrupt.set()
        matrix = sp.csr_matrix(nlp.jacobian_matrix(whole))[:, free]
        return nlp.constraints(whole)[None], dense(matrix)[None] if is_small else [matrix]

    fit = LeastSquares(rows, squares_outside(nlp.low, nlp.high), (lower[free], upper[free]))
    point[free] = fit.minimise(x[None, free], clock, *STOPS)[0][0]
    return point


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
