"""Share out the weight of each edge among the cliques that hold it."""

import numpy as np

from pyomo_cdt.certify.rank.clique_cuts import RankCuts
from pyomo_cdt.numerics.arrays import SMALLEST, Array

FILLINGS = 3  # each lets the cliques whose edges all have room take it
STEP, MOST_CHANGE = 0.5, 10.0  # the power of an update, and the most that it multiplies or divides
IDLE = 1e-3  # of the mean gain is granted to every clique, so that none starves for good


def first_shares(cuts: RankCuts, weight: Array) -> Array:
    """In proportion to the strength of each cut."""
    squares = cuts.stresses.power(2).T @ np.ones(len(weight))
    return _filled(cuts, np.sqrt(squares / np.diff(cuts.members.indptr)) + SMALLEST**0.5, weight)


def moved_shares(cuts: RankCuts, shares: Array, weight: Array, strain: Array) -> Array:
    """More for the cliques that resist a mode better than the others on their edges do.

    ``strain`` is the square of what the mode does to each edge.
    """
    gains, members = (cuts.stresses.T @ strain).clip(0), cuts.members
    gains += IDLE * gains.sum() / max(len(gains), 1) + SMALLEST**0.5
    prices = members @ (shares * gains / np.diff(members.indptr)) / weight
    factors = (gains / (members.T @ prices)).clip(1 / MOST_CHANGE, MOST_CHANGE) ** STEP
    return _filled(cuts, shares * factors, weight)


def _filled(cuts: RankCuts, shares: Array, weight: Array) -> Array:
    """Divide each share by the load of its clique's fullest edge, which leaves none overloaded."""
    members = cuts.members
    for _ in range(FILLINGS if len(shares) else 0):
        load = members @ shares / weight
        shares = shares / np.maximum.reduceat(load[members.indices], members.indptr[:-1])
    return shares
