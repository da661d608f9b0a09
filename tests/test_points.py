"""The recogniser of distances, with a model that just misses each of its conditions."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build

from pyomo_cdt import extract
from pyomo_cdt.structures.distances import find_geometry
from pyomo_cdt.structures.pins import release
from pyomo_cdt.structures.separations import find_separated

NEARLY = 1 + 1e-12


def square(p, q):
    return sum((a - b) ** 2 for a, b in zip(p, q))


def quadrilateral(extra=lambda p, q, r: 0):
    """All six distances among four points, and one more summand in the first three points."""

    def objective(*x):
        points = list(zip(x[:4], x[4:]))
        fits = sum((square(*pair) - 2) ** 2 for pair in itertools.combinations(points, 2))
        return fits + extra(*points[:3])

    return build(8, objective)


MISSES = {
    "slope": lambda p, q, r: 1e-12 * p[0],
    "square in the objective": lambda p, q, r: 1e-12 * p[0] ** 2,
    "other function": lambda p, q, r: pyo.exp(square(p, q)),
    "link": lambda p, q, r: pyo.sin(square(p, q)),
    "slope inside": lambda p, q, r: (square(p, q) + 1e-12 * r[0] - 1) ** 2,
    "ellipse": lambda p, q, r: ((p[0] - q[0]) ** 2 + NEARLY * (p[1] - q[1]) ** 2 - 1) ** 2,
    "negative squares": lambda p, q, r: ((p[0] - q[0]) ** 2 - (p[1] - q[1]) ** 2 - 1) ** 2,
    "products": lambda p, q, r: (sum((a - b) * (a - b + 1) for a, b in zip(p, q)) - 1) ** 2,
    "one axis": lambda p, q, r: ((p[0] - q[0]) ** 2 - 1) ** 2,
    "one axis twice": lambda p, q, r: ((p[0] - q[0]) ** 2 + (p[0] - r[0]) ** 2 - 1) ** 2,
    "a third square": lambda p, q, r: (square(p, q) + (p[0] - q[0] + 1) ** 2 - 1) ** 2,
    "a constant square": lambda p, q, r: (square(p, (q[0], p[1] + 1)) - 3) ** 2,
    "mixed axes": lambda p, q, r: (square(p, q[::-1]) - 1) ** 2,
    "three points": lambda p, q, r: (square(p, (q[0], r[1])) - 1) ** 2,
    "other coefficients": lambda p, q, r: (square(p, (q[0], NEARLY * q[1])) - 1) ** 2,
}
NORMS = {
    "shifted": lambda p, q, r: (square(p, (q[0] + 1e-12, q[1])) - 1) ** 2,
    "stretched": lambda p, q, r: (square(p, [NEARLY * b for b in q]) - 1) ** 2,
    "midpoint": lambda p, q, r: (square(p, [(b + c) / 2 for b, c in zip(q, r)]) - 1) ** 2,
}


@pytest.mark.parametrize("name", MISSES)
def test_a_near_miss_has_no_geometry(name):
    assert find_geometry(extract(quadrilateral())).is_floating
    assert find_geometry(extract(quadrilateral(MISSES[name]))) is None


@pytest.mark.parametrize("name", NORMS)
def test_other_norms_are_read_but_are_no_distances(name):
    problem = extract(quadrilateral(NORMS[name]))
    geometry, x = find_geometry(problem), np.random.default_rng(0).random(8)
    arms, q = geometry.incidence @ x[geometry.index] + geometry.offsets, problem.quadratics
    assert geometry.gain * (arms**2).sum(1) == pytest.approx((q(x) - q.constant)[1:], rel=1e-13)
    assert not geometry.is_distances


def test_constraints_integers_and_separate_networks_have_no_geometry():
    constrained, whole = quadrilateral(), quadrilateral()
    constrained.limit = pyo.Constraint(expr=constrained.x[0] + constrained.x[1] <= 1)
    whole.x[0].domain = pyo.Integers
    two = build(8, lambda *x: (square(x[:2], x[2:4]) - 1) ** 2 + (square(x[4:6], x[6:]) - 1) ** 2)
    assert [find_geometry(extract(m)) for m in (constrained, whole, two)] == [None] * 3


def test_two_points_that_share_all_their_rows_are_told_apart():
    geometry = find_geometry(extract(build(6, lambda *x: (square(x[:3], x[3:]) - 1) ** 2)))
    assert geometry.index.shape == (2, 3) and geometry.is_floating


def test_an_axis_that_fixed_coordinates_cut_in_pieces_is_joined():
    """In a strip of triangles, only the two ends have unknown heights."""

    def objective(*x):
        heights = [x[8], *np.linspace(1, 2, 6).tolist(), x[9]]
        points = list(zip(x[:8], heights))
        return sum((square(p, q) - 2) ** 2 for k in (1, 2) for p, q in zip(points, points[k:]))

    problem, x = extract(build(10, objective)), np.random.default_rng(0).random(10)
    released = release(problem)
    assert find_geometry(released.problem).index.shape == (8, 2)
    assert released.problem.objective(released.extend(x)) == pytest.approx(problem.objective(x))


@pytest.mark.parametrize("count", [2, 3, 5])
def test_separated_points_are_found_in_multiplied_out_rows(count):
    model = build(2 * count, lambda *x: sum(x), bounds=(0, 9))
    points, model.apart = [(2 * k, 2 * k + 1) for k in range(count)], pyo.ConstraintList()
    for p, q in itertools.combinations(points, 2):
        ends = [(model.x[i], model.x[j]) for i, j in zip(p, q)]
        model.apart.add(sum(2 * a * b - a * a - b * b for a, b in ends) <= -1)
    index = find_separated(problem := extract(model))
    if count == 2:
        assert index is None
    else:
        names = {frozenset(problem.names[j] for j in point) for point in index}
        assert names == {frozenset(f"x[{j}]" for j in point) for point in points}
