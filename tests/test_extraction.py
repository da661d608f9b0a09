"""Extraction against Pyomo's own evaluation, and what it recognises."""

import pickle
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from models import build, point, verdict

import pyomo_cdt

NUMBERS = st.sampled_from([-3.0, -1, -0.5, 0.25, 1, 2.0, np.float64(1.5), np.int64(3)])
UNARY = [
    lambda a: -a,
    lambda a: a**2,
    lambda a: a**3.0,
    lambda a: a**4,
    lambda a: a**5,
    lambda a: a * a,
    lambda a: a / 4,
    abs,
    pyo.sin,
    pyo.atan,
    lambda a: pyo.exp(a / 8),
    lambda a: pyo.sqrt(a**2 + 1),
    lambda a: (pyo.sqrt(a**2 + 1) - 2) ** 2,
    lambda a: pyo.log(a**2 + 0.5),
    lambda a: 1 / (a**2 + 1),
    lambda a: (a**2 + 1) ** 1.5,
]
BINARY = [lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: 2 * a + b * b]
LEAVES = st.one_of(
    st.integers(0, 2).map(lambda i: lambda x: x[i]),
    st.tuples(st.integers(0, 2), NUMBERS).map(lambda pair: lambda x: x[pair[0]] + pair[1]),
    NUMBERS.map(lambda c: lambda x: c),
)
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda parts: st.one_of(
        st.tuples(st.sampled_from(UNARY), parts).map(lambda t: lambda x: t[0](t[1](x))),
        st.tuples(st.sampled_from(BINARY), parts, parts).map(
            lambda t: lambda x: t[0](t[1](x), t[2](x))
        ),
    ),
    max_leaves=8,
)


def value_of(problem, model):
    values = {variable.name: variable.value for variable in model.component_data_objects(pyo.Var)}
    x = np.array([values.get(name, 0.0) for name in problem.names], float)
    with np.errstate(all="ignore"):
        return problem.sense * problem.objective(problem.complete(x))


def kinds(model):
    return {term.name: len(term.rows) for term in pyomo_cdt.extract(model).terms}


@settings(max_examples=300)
@given(EXPRESSIONS, st.integers(0, 99), st.sampled_from([pyo.minimize, pyo.maximize]))
def test_extraction_agrees_with_pyomo(expression, seed, sense):
    start = np.random.default_rng(seed).uniform(-1.2, 1.2, 3).tolist()
    try:
        model = build(3, lambda *x: expression(x) + x[0], start=start, sense=sense)
        expected = pyo.value(model.goal)
    except OverflowError:
        assume(False)
    assume(abs(expected) < 1e6)
    assert value_of(pyomo_cdt.extract(model), model) == pytest.approx(expected, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (lambda q, r: q * q, {"square": 1}),
        (lambda q, r: (0.3 * q) * (0.7 * q) / 5, {"square": 1}),
        (lambda q, r: -q * (-2 * q), {"square": 1}),
        (lambda q, r: (pyo.sqrt(q + 1) - 2) ** 2, {"range": 1}),
        (lambda q, r: (3 - 2 * (q + 1) ** 0.5) ** 2, {"range": 1}),
        (lambda q, r: pyo.exp(r) + abs(q), {"exponential": 1, "absolute value": 1}),
        (lambda q, r: pyo.log(pyo.exp(q) + 2 * pyo.exp(r) + 1), {"log-sum-exp": 3}),
        (lambda q, r: r**4 + (q**2) ** 3, {"power": 2}),
        (lambda q, r: (q + 1) ** 3, {"power": 1}),
        (lambda q, r: -pyo.log(q + 2), {"negative logarithm": 1}),
        # None of these is convex on the range of its argument.
        (lambda q, r: r**3, {}),
        (lambda q, r: -pyo.exp(q), {}),
        (lambda q, r: pyo.log(q + 2), {}),
        (lambda q, r: (pyo.sqrt(q + 1) + 2) ** 2, {}),
        (lambda q, r: -(q**2), {}),
    ],
)
def test_outer_functions_are_recognised_only_where_convex(objective, expected):
    assert kinds(build(2, lambda a, b: objective(a**2 + b**2 - 1, a * b - b))) == expected


def test_a_long_form_stays_one_vector():
    q = pyomo_cdt.extract(build(3000, lambda *x: (sum(x) ** 2 - 4) ** 2)).quadratics
    assert (q.forms.nnz, len(q.weight)) == (3000, 1)


def test_thousands_of_levels():
    model = build(3000, None, start=[0.5] * 3000)
    total = 0
    for variable in model.x.values():
        total = -(variable - total) / 1.0001
    model.goal = pyo.Objective(expr=(total**2 - 1) ** 2)
    expected = -0.5 * sum(1.0001**-k for k in range(1, 3001))
    assert value_of(pyomo_cdt.extract(model), model) == pytest.approx((expected**2 - 1) ** 2)


@pytest.mark.parametrize("n", [2, 50])
def test_shared_subexpressions_are_not_walked_once_a_path(n):
    model = build(n, None, start=[1.0] * n)
    model.level = pyo.Expression(range(81))
    model.level[0] = sum(model.x.values())
    for k in range(1, 81):
        model.level[k] = 0.25 * model.level[k - 1] + 0.75 * model.level[k - 1]
    model.goal = pyo.Objective(expr=model.level[80] ** 2)
    assert value_of(pyomo_cdt.extract(model), model) == pytest.approx(n**2)


def test_squares_are_recovered_from_a_long_multiplied_out_chain():
    def rosenbrock(*x):
        return sum(100 * (a**4 - 2 * a * a * b + b * b) + a * a - 2 * a + 1 for a, b in pairwise(x))

    model = build(80, rosenbrock)
    assert kinds(model) == {"square": 79}
    assert verdict(model) == "optimal"
    assert point(model) == pytest.approx(1, abs=1e-5)


def test_a_polynomial_in_one_long_form_is_not_multiplied_out():
    model = build(400, lambda *x: (s := sum(x)) * (s * (s**2 - 20) - 0.1), start=[0.01] * 400)
    problem = pyomo_cdt.extract(model)
    assert (kinds(model), problem.n) == ({"square": 1}, 400)
    assert value_of(problem, model) == pytest.approx(pyo.value(model.goal))


def test_past_the_expansion_limit_products_stay_factored():
    def objective(*x):
        return sum(v * v for v in x) * sum(i * v * v for i, v in enumerate(x))

    model = build(2000, objective, start=[0.1] * 2000)
    problem = pyomo_cdt.extract(model)
    assert problem.n == 2002
    assert value_of(problem, model) == pytest.approx(pyo.value(model.goal))


def test_the_canonical_problem_has_the_papers_matrices_and_pickles():
    model = build(2, lambda a, b: 3 * ((a - 1) * (b + 2) + a) ** 2)
    problem = pickle.loads(pickle.dumps(pyomo_cdt.extract(model)))
    matrix, b, c = problem.quadratic(1)
    assert problem.names == ("x[0]", "x[1]")
    assert (matrix.toarray().tolist(), b.tolist(), c) == ([[0, 1], [1, 0]], [-3, 1], -2)
    assert problem.terms[0].weight.tolist() == [3]


def test_explain_uses_the_models_names(capsys):
    model = build(2, None)
    model.r = pyo.Var()
    model.named = pyo.Constraint(expr=model.r == model.x[0] ** 2 + model.x[1] ** 2 - 1)
    model.cost = pyo.Objective(expr=model.r**2 + pyo.sin(model.x[0]))
    pyomo_cdt.explain(model)
    text = capsys.readouterr().out
    for words in ["'cost': 1 square term", "r is defined by 'named'", "sin(x[0])", "auto starts"]:
        assert words in text
    assert model.r.value is None
