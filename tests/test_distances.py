"""The derivatives of a network by blocks, against the general ones."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cdt import extract
from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.families.networks.derivatives import DistanceDerivatives
from pyomo_cdt.structures.distances import find_geometry


def network(dimension, rng, points=9):
    """With anchors, ranges, a distance that is measured twice, and axes in changing order."""
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(points), range(dimension))
    places = [[m.p[i, a] for a in range(dimension)] for i in range(points)]
    places += rng.random((3, dimension)).tolist()
    pairs = [(i, j) for i in range(points) for j in range(i + 1, i + 4)] + [(1, 0)]
    total = sum(sum(m.p[:, a]) * 0 for a in range(dimension))  # met axis by axis
    for k, (i, j) in enumerate(pairs):
        axes = rng.permutation(dimension)
        square = (1 + k) * sum((places[i][a] - places[j][a]) ** 2 for a in axes)
        total += ((pyo.sqrt(square) if k % 3 == 1 else square) - rng.uniform(1, 9)) ** 2
    m.misfit = pyo.Objective(expr=total)
    return extract(m)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_blocks_give_the_general_derivatives(dimension):
    rng = np.random.default_rng(dimension)
    problem = network(dimension, rng)
    blocks = DistanceDerivatives(find_geometry(problem))
    general = Derivatives(problem.quadratics, problem.is_curved)
    x, v = rng.random((2, problem.n))
    q = problem.quadratics(x)
    s, second = problem.slopes(q), problem.curvatures(q)
    assert np.array_equal(blocks.row_lengths, general.row_lengths)
    assert blocks.gradient(x, s) == pytest.approx(general.gradient(x, s))
    assert blocks.jacobian(x) @ v == pytest.approx(general.jacobian(x) @ v)
    s[-1] = s[1]  # the general ones clip the sum of the two measurements
    for convexified in False, True:
        ours, theirs = (d.hessian(s, d.jacobian(x), second, convexified) for d in (blocks, general))
        assert ours.toarray() == pytest.approx(theirs.toarray())
    shift = np.ones(problem.n)
    solved = blocks.factoriser(np.inf)(ours, shift)(v)
    assert theirs @ solved + solved == pytest.approx(v)
