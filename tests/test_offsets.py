"""A large offset in a variable that occurs only linearly must not cost a quartic its digits."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, solve


@pytest.mark.parametrize("offset", [4e5, -7e6, 3e8])
@pytest.mark.parametrize("misses", [[0.0], [0.3, -0.3]])
def test_a_factored_quartic_beside_squares_with_an_offset(offset, misses):
    roots = [-2.4, 0.9, 1.3, 2.8]

    def objective(x, y):
        readings = sum((y - 1.6 * x - offset - miss) ** 2 for miss in misses)
        return pyo.prod(x - root for root in roots) + readings

    quartic = np.poly1d(roots, r=True)
    least = quartic(quartic.deriv().roots).min() + np.square(misses).sum()
    results = solve(model := build(2, objective))
    assert pyo.value(model.goal) == pytest.approx(least, rel=1e-6)
    assert results.problem.lower_bound <= least + 1e-6
