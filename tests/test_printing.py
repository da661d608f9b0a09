"""Expressions in messages are short, whole, and written as a modeller writes them."""

import ast
import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, solve

import pyomo_cdt
from pyomo_cdt.graph.printing import Printer
from pyomo_cdt.reading.items import describe
from pyomo_cdt.reading.model import Model

CALLS = "exp", "log", "sin", "tanh", "sqrt"
INTERNAL = re.compile(r"\b(div|prod|pow|sum|neg|mon|linear|power|product)\(")


def drawn(rng, leaves, depth):
    """A random expression in some of the leaves."""
    if not depth or rng.random() < 0.1:
        return leaves[rng.integers(len(leaves))]
    number = float(rng.choice([-3, -1, -0.5, 0.25, 2, 11]))
    a, b = drawn(rng, leaves, depth - 1), drawn(rng, leaves, rng.integers(depth))
    forms = [
        lambda: a + b + number,
        lambda: a - b,
        lambda: sum(k * a if k % 2 else b / k for k in range(1, 8)),
        lambda: -a,
        lambda: a * b,
        lambda: number * a,
        lambda: a / b,
        lambda: number / a,
        lambda: a**number,
        lambda: a**b,
        lambda: getattr(pyo, rng.choice(CALLS))(a),
    ]
    return forms[rng.integers(len(forms))]()


def value_of(text, x):
    try:
        value = eval(text, {"x": x, **{name: getattr(math, name) for name in CALLS}})
    except (ArithmeticError, ValueError, TypeError):
        return None
    return None if isinstance(value, complex) else value


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_are_printed_as_short_python(seed):
    rng, x, compared = np.random.default_rng(seed), [0.7, 1.3, 2.1], 0
    for _ in range(60):
        model = build(3, lambda *v: drawn(rng, v, rng.integers(1, 7)), start=x)
        read, expression = Model(model), model.goal.expr
        printer = Printer(read.graph, [v.name for v in read.variables].__getitem__)
        for text in describe(expression), printer(read.graph.objective):
            calls = [n.func.id for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Call)]
            assert len(text) <= 55 and set(calls) <= set(CALLS), text
            if "..." not in text and (value := value_of(str(expression), x)) is not None:
                assert value_of(text, x) == pytest.approx(value, rel=1e-4, abs=1e-4), text
                compared += 1
    assert compared > 20


def assert_readable(text):
    assert not INTERNAL.search(text), text
    for line in text.splitlines():
        depths = np.cumsum([(c in "([") - (c in ")]") for c in line] + [0])
        assert depths.min() >= 0 and depths[-1] == 0, line


@pytest.mark.parametrize("seed", range(10))
def test_errors_and_logs_show_whole_expressions(seed, capsys):
    rng = np.random.default_rng(seed)
    model = build(3, lambda *v: pyo.tanh(drawn(rng, v, 6)), start=[0.7, 1.3, 2.1])
    pyomo_cdt.explain(model)
    assert_readable(capsys.readouterr().out)
    model.zero, model.data = pyo.Param(initialize=0, mutable=True), pyo.Var(initialize=1.5)
    model.data.fix()
    model.named = pyo.Expression(expr=model.goal.expr)
    long = sum(pyo.sin(k * model.data) for k in range(50))
    for fault, shown in [
        (pyo.floor(model.named), "floor("),
        (model.named / model.zero, "/zero"),
        (long / model.zero, "data"),
        ((-1 - long**2) ** 0.3, "**0.3"),
    ]:
        model.goal.expr = model.x[0] + fault
        with pytest.raises(pyomo_cdt.ModelError, match=re.escape(shown)) as caught:
            solve(model)
        assert_readable(str(caught.value))
