"""Distances within intervals, with clock offsets, in sparse networks and in packings."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, point, solve
from scipy.optimize import least_squares
from scipy.spatial import KDTree

import pyomo_cdt
from pyomo_cdt.families.listed import family_of
from pyomo_cdt.families.networks.intervals.spans import find_spans
from pyomo_cdt.families.networks.starts.bands import Band


def structure(model):
    return family_of(pyomo_cdt.extract(model)).description


def square(p, q):
    return sum((a - b) ** 2 for a, b in zip(p, q))


def cloud(count, dimension, reach, seed):
    points = np.random.default_rng(seed).random((count, dimension))
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    return points, pairs, np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)


def within(spelling, pairs, low, high):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(pairs.max() + 1), range(3))
    m.extra, m.rules, cost = pyo.VarList(), pyo.ConstraintList(), 0
    for (i, j), a, b in zip(pairs.tolist(), low.tolist(), high.tolist()):
        u = square(m.p[i, :], m.p[j, :])
        u, a, b = (pyo.sqrt(u), a, b) if "root" in spelling else (u, a * a, b * b)
        if "constraint" in spelling:
            m.rules.add(u >= a)
            m.rules.add(3 * u <= 3 * b)
        elif "hinge" in spelling:
            cost += (a - u + abs(u - a)) ** 2 + (abs(u - b) + u - b) ** 2 / 4
        elif "target" in spelling:
            (target := m.extra.add()).bounds = a, b
            cost += 2 * (target - u) ** 2
        else:
            (slack := m.extra.add()).setlb(0)
            m.rules.add(u + slack >= a)
            m.rules.add(u - slack <= b)
            cost += slack
    m.goal = pyo.Objective(expr=cost)
    return m


def lengths_in(model, pairs):
    found = np.array([v.value for v in model.p.values()]).reshape(-1, 3)
    return np.linalg.norm(found[pairs[:, 0]] - found[pairs[:, 1]], axis=1)


@pytest.mark.parametrize(("root", "unit"), [("", 1.0), ("", 300.0), (" on roots", 0.02)])
@pytest.mark.parametrize("kind", ["constraints", "targets", "hinges", "slacks"])
def test_every_spelling_of_intervals_is_met(kind, root, unit):
    _, pairs, lengths = cloud(24, 3, 0.6, 1)
    low, high = 0.98 * unit * lengths, 1.03 * unit * lengths
    m = within(kind + root, pairs, low, high)
    assert "intervals on distances among 24 point(s) in 3" in structure(m)
    solve(m, prove=False)
    found = lengths_in(m, pairs)
    assert found == pytest.approx(found.clip(low, high), rel=1e-6)
    assert pyo.value(m.goal) == pytest.approx(0, abs=1e-9 * max(unit, 1) ** 4)


def test_intervals_with_fixed_coordinates_and_a_chosen_side():
    _, pairs, lengths = cloud(24, 3, 0.6, 1)
    m = within("targets", pairs, 0.99 * lengths, 1.01 * lengths)
    for index in (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2):
        m.p[index].fix(5)
    m.p[3, 2].setlb(5)
    assert "intervals on distances" in structure(m)
    solve(m, prove=False)
    assert lengths_in(m, pairs) == pytest.approx(lengths, rel=0.01001)


def test_conflicting_intervals_end_at_the_models_own_minimum():
    """Sides of at most 1, 1 and at least 3 lie on a line, with ``2 (a-1)^2 + (4a-9)^2`` least."""
    pairs = np.array([[0, 1], [1, 2], [0, 2]])
    m = within("targets", pairs, np.array([0.5, 0.5, 3]), np.array([1, 1, 4.0]))
    solve(m, prove=False)
    a = 19 / 9
    assert pyo.value(m.goal) == pytest.approx(2 * (2 * (a - 1) ** 2 + (4 * a - 9) ** 2))


def test_a_shared_target_is_no_interval():
    def objective(*x):
        corners = itertools.combinations(np.reshape(np.array(x[:8], object), (4, 2)), 2)
        return sum((square(p, q) - x[8]) ** 2 for p, q in corners)

    m = build(9, objective, bounds=(1, 4))
    assert find_spans(pyomo_cdt.extract(m)) is None


def test_band_derivatives_match_differences():
    u, step = np.array([0.3, 2.0, 7.0]), 1e-6
    band = Band(np.arange(3), np.full(3, 1.5), np.ones(3), np.full(3, 2.0))
    for f, slope in (band.value, band.slope), (band.slope, band.curvature):
        assert slope(u) == pytest.approx((f(u + step) - f(u - step)) / (2 * step))


@pytest.mark.parametrize(("speed", "both_clocks"), [(1.0, 0), (343.0, 1)])
def test_receivers_sources_and_clocks_are_found_without_a_start(speed, both_clocks):
    rng = np.random.default_rng(3)
    truth = np.c_[10 * rng.random((23, 2)), rng.uniform(0, 50, 23) / speed]
    pairs = list(itertools.product(range(8), range(8, 23)))

    def times(x, root):
        rows = np.reshape(np.array(x, object), (-1, 3))
        ends = ((rows[i], rows[j]) for i, j in pairs)
        return [root(square(p[:2], q[:2])) / speed + q[2] - both_clocks * p[2] for p, q in ends]

    seen = rng.normal(times(truth, np.sqrt), 0.01 / speed)
    near = least_squares(lambda x: speed * (times(x, np.sqrt) - seen), truth.ravel(), x_scale="jac")
    m = build(69, lambda *x: sum((t - z) ** 2 for t, z in zip(times(x, pyo.sqrt), seen.tolist())))
    assert "offset(s) among 23 point(s)" in structure(m)
    solve(m, prove=False)
    assert pyo.value(m.goal) * speed**2 <= 2 * near.cost * (1 + 1e-4)


def test_a_sparse_network_ends_without_a_mirrored_piece():
    points, pairs, lengths = cloud(120, 2, 0.145, 4)
    lengths *= np.random.default_rng(0).normal(1, 1e-3, len(lengths))

    def misfits(x):
        rows = np.reshape(x, (-1, 2))
        return ((rows[pairs[:, 0]] - rows[pairs[:, 1]]) ** 2).sum(1) - lengths**2

    near = least_squares(misfits, points.ravel(), max_nfev=8)
    m = build(240, lambda *x: sum(r**2 for r in misfits(np.array(x, object))))
    solve(m, prove=False)
    assert pyo.value(m.goal) <= 2 * near.cost * 1.02


@pytest.mark.parametrize("multiplied_out", [False, True])
@pytest.mark.parametrize(("n", "best"), [(8, (6**0.5 - 2**0.5) / 2), (10, 0.421279543983903)])
def test_points_spread_in_a_square(n, best, multiplied_out):
    """The greatest least distances in a unit square are known."""

    def apart(i, j):
        def row(*x):
            ends = list(zip(x[2 * i : 2 * i + 2], x[2 * j : 2 * j + 2]))
            parts = (a * a - 2 * a * b + b * b if multiplied_out else (a - b) ** 2 for a, b in ends)
            return x[-1] <= sum(parts)

        return row

    rows = itertools.starmap(apart, itertools.combinations(range(n), 2))
    m = build(2 * n + 1, lambda *x: x[-1], *rows, sense=pyo.maximize, bounds=(0, 1))
    assert f"{n} points kept apart in 2 dimensions" in structure(m)
    solve(m, prove=False)
    assert point(m)[-1] ** 0.5 == pytest.approx(best, rel=1e-6)
