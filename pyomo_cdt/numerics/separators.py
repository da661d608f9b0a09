"""Choose how to factorise a sparse matrix by how wide its graph is.

The separators of a path or a map are small, and a sparse factorisation is quick. Those of a solid
or a random graph fill the factor anyway, and LAPACK is many times faster at that.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.numerics.symmetric import Factoriser, Solve, envelope_work
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import has_time_for

NARROW = 400  # a band's width, up to which any method is quick
SOLID = 20  # times the order of a connected matrix; the squared width of a map stays below this
LARGEST_BAND = 1.5e8  # entries, of 8 bytes
WIDEST = 2000  # beyond it, a sparse factorisation of a solid graph takes a minute
HUB = 3  # times the median degree: a vertex like a landmark, which is seen from far apart


class Banded(Factoriser):
    """Cholesky's method within the band that Cuthill and McKee's order leaves.

    It also gives no solver if it would not end in time.
    """

    def __init__(self, pattern: Sparse) -> None:
        super().__init__()
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self._place, entries = np.argsort(self._order), pattern.tocoo()
        self.height = 1 + np.abs(self._place[entries.row] - self._place[entries.col]).max()

    def _sparse(self, core: Sparse, shift: Array) -> Solve | None:
        if not has_time_for(costs.banded_factorisation(len(shift), self.height)):
            return None  # it cannot be interrupted
        entries = sp.csr_matrix(core + sp.diags(shift)).tocoo()
        rows, columns = self._place[entries.row], self._place[entries.col]
        band, lower = np.zeros((self.height, len(shift)), order="F"), rows >= columns
        band[(rows - columns)[lower], columns[lower]] = entries.data[lower]
        factor, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed or not np.isfinite(factor[0]).all():
            return None
        return lambda b: lapack.dpbtrs(factor, b[self._order], lower=True)[0][self._place]


def _width(pattern: Sparse) -> float:
    return (envelope_work(pattern) / pattern.shape[0]) ** 0.5


def is_solid(pattern: Sparse) -> bool:
    if pattern.shape[0] <= NARROW or (width := _width(pattern)) <= NARROW:
        return False
    # A few hubs widen any band, but a sparse factorisation leaves them to the end at little cost.
    degrees = pattern.getnnz(1)
    is_hub = degrees > max(HUB * np.median(degrees.clip(1)), np.sort(degrees)[-NARROW])
    if is_hub.any():
        pattern = sp.csr_matrix(pattern)[~is_hub][:, ~is_hub]
        if (width := _width(pattern)) <= NARROW:
            return False
    return bool(width**2 > SOLID * np.bincount(connected_components(pattern, False)[1]).max())


def factoriser(pattern: Sparse) -> Factoriser | None:
    """The faster kind, or None if both would take too long."""
    if not is_solid(pattern):
        return Factoriser(pattern)
    if (banded := Banded(pattern)).height * pattern.shape[0] <= LARGEST_BAND:
        return banded
    return Factoriser(pattern) if _width(pattern) <= WIDEST else None
