"""The low-rank iteration on points: a column has one entry a point, and not one a variable."""

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.structures.distances import Geometry


def lifted_column(geometry: Geometry) -> Quadratics:
    """What one more coordinate of every point adds to each row."""
    count, each = len(geometry.gain), np.arange(len(geometry.gain))
    affine = sp.csr_matrix((count + 1, geometry.points)), np.zeros(count + 1)
    forms = sp.csr_matrix(geometry.incidence), np.zeros(count)
    return Quadratics(*forms, each + 1, each, each, geometry.gain, *affine)
