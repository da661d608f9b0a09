"""The graph of a model against Pyomo's own evaluation and against finite differences."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build
from pyomo.environ import Expr_if, cos, exp, log, sin, sqrt

from pyomo_cdt import ModelError
from pyomo_cdt.graph import derivatives
from pyomo_cdt.graph.editing import rescaled
from pyomo_cdt.graph.point import Point
from pyomo_cdt.graph.program import GraphProgram
from pyomo_cdt.graph.rounding import movement
from pyomo_cdt.reading import expressions
from pyomo_cdt.reading import model as reading
from pyomo_cdt.reading.model import Model

pytestmark = pytest.mark.usefixtures("context")

NAMES = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh"
SPELLINGS = {
    "sums": lambda m, a, b, c: 3 - (a - 2 * b) / 4 + -c + m.p * (a + m.held) + sum([a, a, b]),
    "products": lambda m, a, b, c: a * b * c + a * a + (a - b) * (c - m.p) + m.p * m.held * c * b,
    "quotients": lambda m, a, b, c: a / b + 2 / (a + c) + m.p / m.held * a / (b * c + 1),
    "powers": lambda m, a, b, c: a**2 + b**3 + c**-1.5 + (a + b) ** m.p + a**m.one * c**m.zero,
    "exponents": lambda m, a, b, c: a**b + 2**c + m.p ** (a * c) + (a + 1) ** (b - c),
    "functions": lambda m, a, b, c: sum(getattr(pyo, f)(a * b / 3) for f in NAMES.split()),
    "kinks": lambda m, a, b, c: abs(a - 2) * c + pyo.acosh(2 + b),
    "data": lambda m, a, b, c: sqrt(m.p + m.held) * a + pyo.ceil(m.p) * b * exp(m.e) + m.e / 2,
    "shared": lambda m, a, b, c: m.shared * sin(m.shared) + m.shared**2 + 2 * m.shared,
    "choices": lambda m, a, b, c: (
        Expr_if(a <= b, a * c, c**2)
        + Expr_if(b < a, a * b, cos(c))
        + Expr_if(pyo.inequality(0.1, c, 0.8), a**2, b * c)
    ),
    "dead branch": lambda m, a, b, c: a * b + Expr_if(m.zero >= 1, log(-m.unused) / m.zero, c**3),
}


def spelt(*spellings):
    m = build(3, None, start=[0.7, 1.1, 0.4])
    m.p, m.zero, m.one = (pyo.Param(initialize=v, mutable=True) for v in (1.7, 0, 1))
    m.held, m.unused = pyo.Var(initialize=0.6), pyo.Var(initialize=1)
    m.held.fix()
    m.e, m.shared = pyo.Expression(expr=m.p - 1), pyo.Expression(expr=m.x[0] * m.x[2] - m.x[1])
    first, *others = (spelling(m, *m.x.values()) for spelling in spellings)
    m.goal = pyo.Objective(expr=first, sense=pyo.maximize)
    m.limits = pyo.Constraint(range(len(others)), rule=lambda m, k: others[k] <= 1e3)
    return m


def differences(function, x):
    return np.array([(function(x + e) - function(x - e)) / 2e-6 for e in 1e-6 * np.eye(len(x))])


@pytest.mark.parametrize("name", [name for name in SPELLINGS if name != "dead branch"])
def test_values_are_pyomos_at_a_point_and_in_a_batch(name):
    model = Model(m := spelt(SPELLINGS[name]))
    points = model.start()[:, None] * np.random.default_rng(0).uniform(0.3, 1.4, (model.graph.n, 9))
    for x, value in zip(points.T, model.graph.values(points)[model.graph.objective]):
        for variable, own in model.labelled(x).items():
            variable.value = own
        assert -Point(model.graph, x).value == pytest.approx(pyo.value(m.goal), rel=1e-13)
        assert -value == pytest.approx(pyo.value(m.goal), rel=1e-13)


def test_a_branch_that_data_rule_out_is_not_read():
    model = Model(spelt(SPELLINGS["dead branch"]))
    point = Point(model.graph, model.start())
    assert len(model.variables) == 3 and not model.confirm(point)
    assert -point.value == pytest.approx(0.7 * 1.1 + 0.4**3)


@pytest.mark.parametrize("assembly", ["listed", "sparse", "dense"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_derivatives_match_differences(name, assembly, monkeypatch):
    if assembly != "listed":
        monkeypatch.setattr(derivatives, "MOST_PLANNED", 0)
        monkeypatch.setattr(derivatives, "FULL", 0 if assembly == "dense" else 9)
    model = Model(spelt(SPELLINGS[name], SPELLINGS[name], SPELLINGS["sums"]))
    size, y, s = np.array([2.0, 0.5, 1.0]), np.zeros(3), np.array([0.3, -2.0])
    program = GraphProgram(rescaled(model.graph, model.start(), size, np.array([4.0, 2.0, 1.0])))

    def slope(y):
        return 0.7 * program.gradient(y) + program.jacobian_matrix(y).T @ s

    assert program.gradient(y) == pytest.approx(differences(program.objective, y), abs=1e-7)
    expected = differences(program.constraints, y).T
    assert program.jacobian_matrix(y).toarray() == pytest.approx(expected, abs=1e-7)
    expected = differences(slope, y)
    assert program.hessian_matrix(y, s, 0.7).toarray() == pytest.approx(expected, abs=1e-6)


def test_shared_expressions_are_held_once_and_like_ones_share_a_stage():
    def doubled(a):
        for _ in range(200):
            a = sin(a) * cos(a)
        return a

    assert Model(build(1, doubled)).graph.size == 1 + 3 * 200
    fit = Model(build(2, lambda a, b: sum((a * exp(-b * t) - t) ** 2 for t in range(2, 500))))
    assert len(fit.graph.stages) == 6


@pytest.mark.parametrize("remembered", [0, 10**6])
def test_long_sums_and_many_rows_are_read_in_batches(remembered, monkeypatch):
    monkeypatch.setattr(expressions, "BATCH", 7)
    monkeypatch.setattr(expressions, "REMEMBERED", remembered)
    rows = [each for name, each in SPELLINGS.items() if name != "dead branch"] * 3
    m = spelt(lambda *v: sqrt(sum(row(*v) ** 2 for row in rows * 2)), *rows)
    point = Point((model := Model(m)).graph, model.start())
    assert -point.value == pytest.approx(pyo.value(m.goal), rel=1e-13)
    assert point.values[model.graph.rows] == pytest.approx([row() for row in m.limits.values()])


@pytest.mark.parametrize(
    "expression",
    [
        lambda m, x: m.zero * log(x),
        lambda m, x: sqrt(x) ** m.zero,
        lambda m, x: x**1.5,
        lambda m, x: 1 / (1 / (x + 2)),
        lambda m, x: exp(-1 / (x + 2) ** 2),
        lambda m, x: 1 / exp(-400 * x),
        lambda m, x: m.one ** log(x),
    ],
)
def test_it_is_undefined_where_pyomo_is(expression):
    model = Model(m := spelt(lambda m, a, b, c: expression(m, a)))
    assert Point(model.graph, np.array([0.5])).is_feasible()
    assert not (outside := Point(model.graph, np.array([-2.0]))).is_feasible()
    assert model.confirm(outside) == "the objective is undefined" and m.x[0].value == 0.7


@pytest.mark.parametrize("checked", [0, 10**6])
def test_pyomo_exposes_a_misreading(checked, monkeypatch):
    monkeypatch.setattr(expressions, "BATCH", 7)
    monkeypatch.setattr(reading, "ALL_CHECKED", checked)
    fit = lambda a, b: sum((a * t - b) ** 2 for t in range(2, 40))  # noqa: E731
    model = Model(build(2, fit, lambda a, b: a * a <= 9, start=[1, 2]))
    assert not model.confirm(Point(model.graph, model.start()))
    model.graph.nodes.weight[:] *= 1.00001
    assert model.confirm(Point(model.graph, model.start())) == "the objective is not what was read"


def test_the_component_that_cannot_be_read_is_named():
    rows = [lambda a, k=k: (pyo.floor(a) if k == 11 else a * a) <= k for k in range(30)]
    with pytest.raises(ModelError, match=r"constraint 'rows\[11\]': floor\(x\[0\]\) is not smooth"):
        Model(build(1, lambda a: a, *rows))


def moved(expression, x, **declaration):
    graph = Model(build(1, expression, **declaration)).graph
    return movement(graph, graph.values(np.array([x])), np.array([graph.objective]), 1e-13)[0]


def logistic(rate, steps):
    x = 0.02
    for _ in range(steps):
        x = rate * x * (1 - x)
    return x


def test_rounding_follows_the_numbers_that_cancel():
    assert 1e-7 < moved(lambda x: x - 5e6, 5e6 + 1) < 1e-5
    assert 1e-15 < moved(lambda r: logistic(r, 300), 2.7) < 1e-11  # a stable recurrence
    assert moved(lambda r: logistic(r, 300), 3.9) < 1e-5  # and a chaotic one
    assert moved(lambda x: 1 / (x - 1), math.nextafter(1, 2)) < 1e10
    assert moved(lambda x: x * x - 10**14 - 1, 1e7, domain=pyo.Integers) == 0
    assert moved(lambda x: x * x - 10**14 - 0.1, 1e7, domain=pyo.Integers) > 1
    assert moved(lambda x: 0.1 * x * x - 10**13, 1e7, domain=pyo.Integers) > 0.1
    assert moved(lambda x: x * x - 10**18, 1e9, domain=pyo.Integers) > 1
