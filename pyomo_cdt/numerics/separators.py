"""Whether a sparse factorisation is affordable, judged by how wide its graph is."""

from pyomo_cdt.numerics.arrays import Sparse
from pyomo_cdt.numerics.symmetric import envelope_work

WIDEST = 3500  # a dense front of this order takes about ten seconds


def is_affordable(pattern: Sparse) -> bool:
    """A good ordering spends most on its largest separator, which is about a band's width."""
    n = pattern.shape[0]
    return bool(n <= WIDEST or envelope_work(pattern) <= n * WIDEST**2)
