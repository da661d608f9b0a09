"""The semidefinite bound of a polytope, with all products of its factors at once."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build

import pyomo_cdt
from pyomo_cdt.certify.nodes.cuts import NO_CUTS
from pyomo_cdt.certify.nodes.lifted import BoxChecker, Lifted, LiftedBox
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.relaxations.relaxation import Request
from pyomo_cdt.relaxations.rounds import WarmStart, first_order_rounds, takes_all_products
from pyomo_cdt.relaxations.separation import violated


def quadratic(matrix):
    return lambda *x: sum(float(q) * x[i] * x[j] for (i, j), q in np.ndenumerate(matrix))


def linear(slopes, x):
    return sum(float(a) * v for a, v in zip(slopes, x, strict=True))


def root(model):
    """The node of the model's own bounds, which no heuristic or propagation has narrowed."""
    problem = pyomo_cdt.extract(model)
    lattice = Lattice.of_integers(problem)
    box = Propagator(problem, lattice)(problem.lower, problem.upper)
    return LiftedBox(Lifted(problem, lattice), box, np.zeros(problem.n))


def rounds(node, least, context, warm=None):
    """Rounds that aim for a bound within 0.01% of the least value."""
    assert takes_all_products(node)
    request = Request(node.box, np.zeros(node.problem.n), least - 1e-4 * abs(least), np.inf, 0)
    return first_order_rounds(node, warm or WarmStart(), request, context)


def planted_simplex(n, seed, total=1.0):
    """The form is 1 + a semidefinite + a nonnegative one, and both vanish at the returned point."""
    rng = np.random.default_rng(seed)
    best = np.append(rng.dirichlet(np.full(4, 5.0)), np.zeros(n - 4))
    half = rng.standard_normal((3, n)) @ (np.eye(n) - np.outer(best, best) / (best @ best))
    positive = rng.uniform(0, 4, (n, n)) * (np.outer(best, best) == 0)
    objective = quadratic((1 + half.T @ half + positive) / total**2)
    return build(n, objective, lambda *x: sum(x) == total, bounds=(0, total)), total * best


@pytest.mark.parametrize(("n", "total"), [(8, 1.0), (30, 1e3), (45, 1e-2)])
def test_the_bound_over_a_simplex_is_exact_and_keeps_the_minimum(n, total, context):
    model, best = planted_simplex(n, n, total)
    found = rounds(node := root(model), 1.0, context)
    assert 0.999 < found.bound.value <= 1
    last = found.solution
    low, high = found.program.checker.confine(
        last.multipliers, last.prices, 1.0001, last.products
    ).inner
    assert (low <= best).all() and (best <= high).all()
    assert (high - low).sum() < (node.box.upper - node.box.lower).sum()


@pytest.mark.parametrize("sense", ["equations", "inequalities", "both sides"])
@pytest.mark.parametrize("seed", range(2))
def test_the_bound_of_a_concave_quadratic_meets_its_best_vertex(sense, seed, context):
    n, rng = 7, np.random.default_rng(seed)
    matrix, slopes = -(half := rng.standard_normal((n, n))) @ half.T, rng.uniform(0, 1, (2, n))
    limits = slopes @ rng.uniform(0.2, 0.6, n)
    signs = {"equations": [0], "inequalities": [1], "both sides": [1, -1]}[sense]
    model = build(n, quadratic(matrix), bounds=(0, 1))
    model.sides = pyo.ConstraintList()
    for (a, b), sign in itertools.product(zip(slopes, limits, strict=True), signs):
        excess = linear(a, model.x.values()) - float(b)
        model.sides.add(sign * excess <= 0 if sign else excess == 0)
    faces = np.vstack([slopes, np.eye(n), -np.eye(n)])
    ends, least = np.concatenate([limits, np.ones(n), np.zeros(n)]), np.inf
    for chosen in map(list, itertools.combinations(range(len(faces)), n)):
        is_allowed = sense == "inequalities" or chosen[:2] == [0, 1]
        if is_allowed and abs(np.linalg.det(faces[chosen])) > 1e-9:
            x = np.linalg.solve(faces[chosen], ends[chosen])
            least = min(least, x @ matrix @ x) if (faces @ x <= ends + 1e-9).all() else least
    assert 1.002 * least < rounds(root(model), least, context).bound.value <= least


def test_a_child_starts_from_its_parents_prices(context):
    model, _ = planted_simplex(30, 0)
    warm = rounds(root(model), 1.0, context).warm
    parent, context.clock.work = context.clock.work, 0.0
    model.x[29].setub(0)  # its factors are no longer usable
    node = root(model)
    assert node.problem.n == 30
    assert 0.999 < rounds(node, 1.0, context, warm).bound.value <= 1
    assert context.clock.work < parent


def test_an_empty_polytope_is_recognised(context):
    pairs = [lambda *x, i=i: x[i] + x[(i + 1) % 5] <= 1 for i in range(5)]
    matrix = np.random.default_rng(0).standard_normal((5, 5))
    node = root(build(5, quadratic(matrix), *pairs, lambda *x: sum(x) >= 2.6, bounds=(0, 1)))
    assert not node.box.is_empty and rounds(node, 1e9, context).bound.value == np.inf


def test_no_prices_of_products_lift_a_bound_past_the_minimum():
    node, rng = root(planted_simplex(5, 0)[0]), np.random.default_rng(0)
    checker, count = BoxChecker(node, NO_CUTS), len(node.factors.forms)
    s, prices = np.zeros(node.problem.m), np.zeros(len(node.own))
    for products in [np.full((count, count), 9.0), *rng.normal(0, 9, (20, count, count))]:
        assert -np.inf < checker.bound(s, prices, products).value <= 1
    assert checker.bound(s, prices, np.full((count, count), np.nan)).value == -np.inf


def test_extended_cuts_give_the_bound_of_plain_ones():
    node, rng = root(planted_simplex(5, 0)[0]), np.random.default_rng(0)
    moments = (half := rng.normal(0, 2, (5, 5))) + half.T
    cuts = violated(node.factors, moments, NO_CUTS, 99, 0)
    assert len(node.factors.extension) == 6 and (cuts[:, 2] >= 0).sum() > 10
    s, prices = np.zeros(node.problem.m), -rng.uniform(0, 1, len(node.own) + len(cuts))
    plain, extended = (BoxChecker(node, cuts, flag).bound(s, prices) for flag in (False, True))
    assert extended.value == pytest.approx(plain.value, rel=1e-9)


def test_a_box_without_linear_constraints_gets_its_products_as_cuts():
    assert not takes_all_products(root(build(3, quadratic(-np.ones((3, 3))), bounds=(0, 1))))
