"""The contract of a relaxation, which every listed one must keep."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, rugged
from toys import ByIntervals

import pyomo_cdt
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.relaxations.relaxation import Request
from pyomo_cdt.tree.nodes import RELAXATIONS


def fit(seed):
    model = rugged(2, seed, bounds=(-2, 2))
    a, b = model.x.values()
    model.goal.expr += 3 * a * b + 5 * a + 20
    model.row = pyo.Constraint(expr=a * b + a <= 1.5)
    return model


def bilinear(seed):
    rows = lambda a, b: a * a + b >= -1 + seed / 4, lambda a, b: a + b <= 2.5
    return build(2, lambda a, b: 20 + a * b - a * a + (seed + 1) * b, *rows, bounds=(-2, 2))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", [fit, bilinear])
@pytest.mark.parametrize("kind", [*RELAXATIONS, ByIntervals])
def test_unclamped_bounds_and_narrowed_boxes_hold_against_samples(kind, model, seed, context):
    problem, rng = pyomo_cdt.extract(model(seed)), np.random.default_rng(seed)
    propagate = Propagator(problem, (region := Region(problem)).lattice)
    relaxation, tightest = kind(region, propagate), 0.0
    units = np.array(list(itertools.product(np.linspace(0, 1, 9), repeat=2)))
    for centre in rng.uniform(-1.5, 1.5, (3, 2)):
        warm = None
        for depth, width in enumerate([4, 1, 0.1, 1e-3, 1e-5]):  # each box lies in the last
            lower, upper = (centre - width / 2).clip(-2, 2), (centre + width / 2).clip(-2, 2)
            grid = np.array(
                [*filter(problem.is_feasible, np.minimum(lower + (upper - lower) * units, upper))]
            )
            if not len(grid):
                break
            values = np.array([problem.objective(x) for x in grid])
            cutoff, box = np.quantile(values, 0.3), propagate(lower, upper)
            assert relaxation.applies(box)
            request, good = (
                Request(box, centre, np.inf, cutoff, depth, warm),
                grid[values <= cutoff],
            )
            relaxed, tightened = (
                relaxation.relax(request, context),
                relaxation.tighten(request, context),
            )
            assert isinstance(relaxed.bound, CheckedBound) and relaxed.bound.value <= values.min()
            assert all(map(relaxed.admits, grid[::7]))
            for low, high in (tightened[:2], (relaxed.narrowed or box.narrowing).inner):
                assert (low <= good).all() and (good <= high).all()
            tightest, warm = max(tightest, relaxed.bound.value / values.min()), relaxed.warm
    assert tightest > 0.999  # or a bound that is slightly too high would pass
