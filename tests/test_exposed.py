"""The proofs on their own: no heuristics, a poor start, and an optimum known from brute force."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import sweep
from models import build, cut, exposed

from pyomo_cdt.relaxations import semidefinite
from pyomo_cdt.solve.outcome import Verdict


def best_of(function, points):
    points = np.array(list(points), float)
    values = function(*points.T)
    return points[values.argmin()], values.min()


def assert_proves(model, optimum, least, **options):
    outcome = exposed(model, optimum, **options)
    assert outcome.verdict is Verdict.OPTIMAL
    assert outcome.bound <= least + 1e-9 * abs(least)
    assert outcome.values[0] <= least + 1.1e-4 * abs(least)


@pytest.mark.parametrize("seed", range(30))
def test_a_slice_of_the_sweep(seed):
    assert sweep.judge(seed, {"node_limit": 40}, exposed=True)[2] is None


@pytest.mark.parametrize("first_order", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_max_cut(seed, first_order, monkeypatch):
    monkeypatch.setattr(semidefinite, "INTERIOR", 4 if first_order else 99)
    model, weights = cut(11, seed)
    model.x.set_values(dict.fromkeys(range(11), 0))

    def loss(*x):
        return -sum(w * (x[i] - x[j]) ** 2 for (i, j), w in np.ndenumerate(weights))

    assert_proves(model, *best_of(loss, itertools.product([0, 1], repeat=11)))


@pytest.mark.parametrize("seed", range(4))
def test_integers_in_a_polytope_by_all_products_at_once(seed, monkeypatch):
    monkeypatch.setattr(semidefinite, "INTERIOR_WITH_PRODUCTS", 2)
    rng = np.random.default_rng(seed)
    q, sizes = rng.uniform(-1, 1, (8, 8)), rng.integers(1, 20, 8).tolist()

    def objective(*x):
        return sum(float(v) * x[i] * x[j] for (i, j), v in np.ndenumerate(q))

    def fits(*x):
        return sum(size * v for size, v in zip(sizes, x, strict=True)) <= 0.8 * sum(sizes)

    model = build(8, objective, fits, lambda *x: sum(x) == 7, domain=pyo.Integers, bounds=(0, 2))
    points = (x for x in itertools.product(range(3), repeat=8) if sum(x) == 7 and fits(*x))
    assert_proves(model, *best_of(objective, points))


@pytest.mark.parametrize("seed", range(4))
def test_a_box_qp_with_its_minimum_inside_some_edges(seed):
    rng = np.random.default_rng(seed)
    q = (half := rng.uniform(-1, 1, (3, 3))) + half.T
    np.fill_diagonal(q, [3, 0.4, -1])
    centre = rng.uniform(0.2, 0.8, 3)

    def loss(*x):
        return 1 + sum(
            float(c) * (x[i] - centre[i]) * (x[j] - centre[j]) for (i, j), c in np.ndenumerate(q)
        )

    grid = itertools.product(np.linspace(0, 1, 201), np.linspace(0, 1, 201), [0, 1])
    assert_proves(build(3, loss, bounds=(0, 1), start=[0, 0, 0]), *best_of(loss, grid))


@pytest.mark.parametrize("seed", range(3))
def test_a_knapsack(seed):
    worth, size = np.random.default_rng(seed).integers(5, 40, (2, 10)).tolist()

    def total(weights, x):
        return sum(w * v for w, v in zip(weights, x))

    fitting = (x for x in itertools.product([0, 1], repeat=10) if total(size, x) <= 90)
    loss, row = (lambda *x: -total(worth, x)), (lambda *x: total(size, x) <= 90)
    model = build(10, loss, row, domain=pyo.Binary, start=[0] * 10)
    assert_proves(model, *best_of(loss, fitting))


def test_a_start_that_is_one_grain_short():
    loss, row = (
        (lambda a, b, c: -(4 * a + 6 * b + 8 * c)),
        (lambda a, b, c: 4 * a + 5 * b + 6 * c <= 9),
    )
    assert_proves(build(3, loss, row, domain=pyo.Binary, start=[0, 0, 1]), [1, 1, 0], -10)


def test_free_integers():
    def loss(a, b):
        return (a**2 + b**2 - 40) ** 2 + (a - 2 * b - 0.7) ** 2

    model = build(2, loss, domain=pyo.Integers, start=[-2, 6])
    assert_proves(model, *best_of(loss, itertools.product(range(-9, 10), repeat=2)))


def test_an_equality_and_a_complementarity():
    rows = lambda a, b, c: a * b == 0, lambda a, b, c: c - a + 2 * b == 1
    model = build(3, lambda a, b, c: (a - 1) ** 2 + (b - 2) ** 2 + c / 9, *rows, bounds=(0, 4))
    model.x.set_values({0: 3, 1: 0, 2: 4})
    assert_proves(model, [0, 0.5, 0], 3.25)
