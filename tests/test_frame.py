"""A node's coordinates must account for the rounding in eliminating its linear equalities."""

import numpy as np

from pyomo_cdt.certify.nodes.coordinates import Coordinates
from pyomo_cdt.numerics.rounding import ROUNDING


def test_tiny_variables_beside_large_ones_are_within_their_rounding():
    """As in a network whose flows are nearly fixed, half of them at 0."""
    is_tiny = np.arange(12) >= 6
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x = np.where(is_tiny, 0, rng.integers(1, 9, 12) / 4)
        balances = 1.0 * rng.integers(-1, 2, (6, 12))
        balances[3:, ~is_tiny] = 0
        width = 10 ** np.where(is_tiny, rng.uniform(-18, -4, 12), rng.uniform(-4.5, -3, 12))
        frame = Coordinates(x, x + width, x, np.column_stack([-balances @ x, balances]))
        w = np.append(1, ((x - frame.middle) / frame.radius)[frame.variables])
        assert (abs(frame.transform @ w - np.append(1, x)) <= ROUNDING * frame.reach).all()
