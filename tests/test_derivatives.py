"""Derivatives against finite differences, and conjugates against their definition."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from models import build

import pyomo_cdt
from pyomo_cdt.canonical import derivatives, outer
from pyomo_cdt.canonical.reformulations import Shortened, Smoothed
from pyomo_cdt.graph.functions import FUNCTIONS, derivative
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.numerics.arrays import dense

ROWS, WEIGHT = np.arange(3), np.array([0.5, 1.0, 3.0])
OUTERS = [
    outer.Square(ROWS, WEIGHT),
    outer.Range(ROWS, WEIGHT, np.array([0.5, 1.0, 2.0])),
    outer.Power(ROWS, WEIGHT, np.array([4.0, 1.5, 4.0])),
    outer.Absolute(ROWS, WEIGHT),
    outer.Huber(ROWS, WEIGHT, np.array([0.1, 1.0, 3.0])),
    outer.SoftAbsolute(ROWS, WEIGHT, np.array([0.4, 1.0, 3.0])),
    outer.Exponential(ROWS, WEIGHT),
    outer.NegativeLog(ROWS, WEIGHT),
    outer.NegativeRoot(ROWS, WEIGHT),
    outer.LogSumExp(ROWS, np.array([2.0, 2.0, 1.0]), np.array([7, 7, 9])),
]


def differences(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]).T


def mixed_problem():
    def objective(*x):
        a, b, c = x[:3]
        chain = sum(((u - v) ** 2 + u * v - 1) ** 2 for u, v in pairwise(x))
        long = (sum(x) ** 2 - 1) ** 2 + sum(x) * a + (sum(v * v for v in x) - 3) ** 2
        others = pyo.exp(a * b) + (pyo.sqrt(a**2 + c**2) - 1) ** 2 + abs(b * c - 2) + (a * c) ** 4
        return chain + long + others + pyo.log(pyo.exp(a) + pyo.exp(b * b)) + pyo.sin(a * b) * c**3

    rows = lambda *x: x[0] * x[3] + x[4] <= 1, lambda *x: x[1] ** 3 / (2 + x[2] ** 2) >= -1
    return Smoothed(pyomo_cdt.extract(build(9, objective, *rows))).problem


@pytest.mark.parametrize("layout", ["dense", "planned", "products", "border", "shortened"])
def test_nlp_derivatives(layout, monkeypatch):
    if layout != "dense":
        monkeypatch.setattr(derivatives.Derivatives, "_suits_blas", lambda _: False)
    if layout == "products":
        monkeypatch.setattr(derivatives, "MOST_PLANNED", 0)
    if layout in ("border", "shortened"):
        monkeypatch.setattr(derivatives, "LONG", 6)
        monkeypatch.setattr("pyomo_cdt.canonical.reformulations.LONG", 6)
    problem, rng = mixed_problem(), np.random.default_rng(0)
    problem = Shortened(problem).problem if layout == "shortened" else problem
    nlp = Nlp(problem)
    x = rng.uniform(0.2, 0.6, problem.n)
    multipliers = rng.standard_normal(len(nlp.low))
    jacobian = dense(nlp.jacobian_matrix(x))
    assert nlp.gradient(x) == pytest.approx(differences(nlp.objective, x), rel=1e-6, abs=1e-6)
    assert jacobian == pytest.approx(differences(nlp.constraints, x), abs=1e-6)
    expected = differences(
        lambda y: 0.7 * nlp.gradient(y) + nlp.jacobian_matrix(y).T @ multipliers, x
    )
    if layout == "border":
        assert nlp.hessian(x, multipliers, 0.7).toarray() == pytest.approx(expected, abs=1e-5)
        return
    hessian = dense(nlp.hessian_matrix(x, multipliers, 0.7))
    assert hessian == pytest.approx(expected, abs=1e-5)
    for matrix, pattern in [
        (jacobian, nlp.jacobian_pattern),
        (np.tril(hessian), nlp.hessian_pattern),
    ]:
        matrix[pattern] = 0
        assert not matrix.any()


@pytest.mark.parametrize("name", [*FUNCTIONS, "power"])
def test_link_functions(name):
    u = np.array([1.4 if name == "acosh" else 0.4])
    for order in (0, 1):
        expected = differences(lambda v, order=order: derivative(name, -1.5, v, order), u)[0]
        assert derivative(name, -1.5, u, order + 1) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("term", OUTERS, ids=lambda term: term.name)
def test_conjugates(term):
    rng = np.random.default_rng(0)
    u = rng.uniform(0.2, 2, 3)
    s = term.slope(u)
    assert s == pytest.approx(differences(lambda v: term.value(v).sum(), u), abs=1e-6)
    assert term.value(u).sum() + term.conjugate(s).sum() == pytest.approx(s @ u)
    for other in map(term.clip, rng.normal(0, 2, (200, 3))):
        assert term.value(u).sum() + term.conjugate(other).sum() >= other @ u - 1e-9
    variable = cp.Variable(3)
    expression, domain = term.conic_conjugate(cp, variable)
    program = cp.Problem(cp.Maximize(u @ variable - expression), domain)
    assert program.solve("CLARABEL") == pytest.approx(term.value(u).sum(), rel=1e-5)


class Softplus(outer.Outer):
    """A new function that says no more than it must. It is not homogeneous, and dips below 0."""

    name = "softplus"

    def value(self, u):
        return self.weight * (np.logaddexp(0, u) - 1)

    def minimiser(self):
        return np.full(len(self.rows), -np.inf)


INTERVAL = outer.Interval(ROWS, WEIGHT, np.array([-np.inf, 1, -3]), np.array([-1, np.inf, 2]))


def test_every_outer_function_is_sampled():
    kinds = {k for k in vars(outer).values() if isinstance(k, type) and issubclass(k, outer.Outer)}
    assert {k for k in kinds if hasattr(k, "name")} == set(map(type, [*OUTERS, INTERVAL]))


@pytest.mark.parametrize("term", [*OUTERS, INTERVAL, Softplus(ROWS, WEIGHT)], ids=lambda t: t.name)
def test_what_pruning_and_scaling_assume_of_an_outer_function(term):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((300, 3)) * 10 ** rng.uniform(-2, 1, (300, 1))
    least = term.value(term.minimiser().clip(-200, 1e9))
    size = np.where(term.degrees() > 0, [0.3, 2.0, 7.0], 1.0)
    for u in np.abs(samples) if term.needs_positive else samples:
        value = term.value(u)
        assert (value >= term.floor).all() and (value >= least).all()
        low, high = term.level(value + 1e-9 * (1 + np.abs(value)))
        assert ((low <= u) & (u <= high)).all()
        assert term.rescaled(size, 5.0).value(u / size) == pytest.approx(value / 5.0)


def test_a_rescaled_constraint_holds_the_same_points():
    size = np.array([0.3, 2.0, 7.0])
    assert not INTERVAL.violation(INTERVAL.minimiser()).any()
    for u in np.random.default_rng(0).normal(0, 3, (50, 3)):
        scaled = INTERVAL.rescaled(size, 5.0).violation(u / size)
        assert scaled * size == pytest.approx(INTERVAL.violation(u))
