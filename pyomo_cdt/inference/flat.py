"""Directions in which the residuals change and the misfit does not.

Turning a pose graph that has no anchor is one, since its residuals turn with it. So is turning both
factors of a matrix, where the fit has a penalty on their entries. Slopes cannot show these, but the
exact curvature does: beside that which the slopes suggest, it is about 1 in most directions.
"""

import numpy as np

from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.graph.program import GraphProgram
from pyomo_cdt.inference.active import ActiveSet
from pyomo_cdt.inference.misfit import Misfit
from pyomo_cdt.numerics.arrays import Array, finite

FLAT = 1e-5  # of the curvature that the slopes suggest; a solver leaves less
EXAMINED = 300  # directions, up to which all are examined
BLOCK, DEPTH = 8, 12  # of the Krylov space that is examined otherwise; a rigid motion needs 6


def flat_directions(misfit: Misfit, active: ActiveSet) -> Array:
    """As columns, each of one standard deviation, in the variables that are moving."""
    covariance, moving = active.covariance, active.moving
    try:
        hessian = GraphProgram(misfit.as_graph()).hessian_matrix(misfit.x, active.multipliers)
    except TooDense:
        return np.zeros((len(moving), 0))
    hessian, rank = hessian[moving][:, moving] / 2, covariance.rank

    def curved(directions: Array) -> Array:
        return finite(covariance.gathered(hessian @ covariance.spread(directions)))

    if rank <= EXAMINED:
        images = curved(basis := np.eye(rank))
    else:
        basis = images = np.zeros((rank, 0))
        block = np.random.default_rng(0).normal(size=(rank, BLOCK))
        for _ in range(DEPTH):
            for _ in range(2):  # once leaves rounding, where little of the block is new
                block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
            basis, block = np.hstack([basis, block]), curved(block)
            images = np.hstack([images, block])
    curvatures, directions = np.linalg.eigh(basis.T @ images)
    return covariance.spread(basis @ directions[:, abs(curvatures) < FLAT])
