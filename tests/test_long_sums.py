"""Long sums are read as arrays, and must come out as they do term by term."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from models import extracted

from pyomo_cdt import ModelError
from pyomo_cdt.extraction import long_fits
from pyomo_cdt.reading.model import Model

COUNT = 240

# Of the model, four of its variables, and a number.
REGULAR = {
    "squares": lambda m, a, b, c, d, r: ((a - b) ** 2 + (c - d) ** 2 - r) ** 2,
    "anchored": lambda m, a, b, c, d, r: (r - (2 - a) ** 2 - (3 * b + r) ** 2) ** 2 / r,
    "ranges": lambda m, a, b, c, d, r: r * (pyo.sqrt((a - b) ** 2 + (c - r) ** 2) - r) ** 2,
    "whitened": lambda m, a, b, c, d, r: ((r - ((a - b) ** 2 + c**2 + 1) ** 0.5) / 0.3) ** 2,
    "linear root": lambda m, a, b, c, d, r: (pyo.sqrt(a + 2 * b) - r) ** 2,
    "bilinear": lambda m, a, b, c, d, r: (d + (b - 1) * (r * a + c) - (c - r) * (c - r) + a) ** 2,
    "priors": lambda m, a, b, c, d, r: -r * (a - r * b) ** 2 + r,
    "data": lambda m, a, b, c, d, r: m.w**2 * (m.e * a - m.held * b + pyo.sqrt(m.w) * r) ** 2,
    "repeated": lambda m, a, b, c, d, r: (r * (a * b + c + d * d) - 0.5 * b * a + c - r) ** 2,
    "zeros": lambda m, a, b, c, d, r: (a * b + m.zero * (a * a + b) + c - r) ** 2,
    "named": lambda m, a, b, c, d, r: (m.shared - np.float64(r) * (-a) ** 2 - b * d) ** 2,
}
IRREGULAR = {
    "cancelling": lambda m, a, b, c, d, r: ((0.1 * a + 0.2 * a - 0.3 * a + b) ** 2 - r) ** 2,
    "twice": lambda m, a, b, c, d, r: (a * b - b * a + c**2 - r) ** 2,
    "dropped product": lambda m, a, b, c, d, r: (m.zero * a * b + c - r) ** 2,
    "dropped variable": lambda m, a, b, c, d, r: (m.zero * m.y + a * b - r) ** 2,
    "dropped argument": lambda m, a, b, c, d, r: (pyo.sqrt(m.zero * a + 1) - r) ** 2,
    "dropped root": lambda m, a, b, c, d, r: (m.zero * pyo.sqrt(a) + b**2 - r) ** 2,
    "squared root": lambda m, a, b, c, d, r: pyo.sqrt(a * b) ** 2,
    "negative range": lambda m, a, b, c, d, r: (pyo.sqrt(a**2 + b**2) + r) ** 2,
    "two roots": lambda m, a, b, c, d, r: (pyo.sqrt(a) - pyo.sqrt(b) - r) ** 2,
    "concave": lambda m, a, b, c, d, r: -((a * b - r) ** 2),
    "cubic": lambda m, a, b, c, d, r: (a * b * c - r) ** 2,
    "unequal factors": lambda m, a, b, c, d, r: (a * b - r) * (c * d - 1),
    "quotient": lambda m, a, b, c, d, r: (a / b - r) ** 2,
    "function": lambda m, a, b, c, d, r: (pyo.exp(a) - r) ** 2,
    "power": lambda m, a, b, c, d, r: (a**3 - r) ** 2,
    "linear": lambda m, a, b, c, d, r: r * a,
}


def fit(shapes, last=None):
    rng, m = random.Random(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(150), bounds=(0, 9), initialize=lambda m, k: rng.uniform(1, 2))
    m.w, m.zero = pyo.Param(initialize=1.7, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.held, m.y = pyo.Var(initialize=0.6), pyo.Var(initialize=1, domain=pyo.Integers)
    m.held.fix()
    m.e, m.shared = pyo.Expression(expr=m.w + 1), pyo.Expression(expr=m.y**2 - 2 * m.y)
    shapes = [rng.choice(shapes) for _ in range(COUNT)] + [last] * (last is not None)
    terms = [shape(m, *rng.sample([*m.x.values()], 4), rng.uniform(1, 2)) for shape in shapes]
    m.goal = pyo.Objective(expr=0.5 * sum(terms) / 3)
    return m


def is_direct(m):
    return extracted(m).chain is None


def assert_as_walked(m, monkeypatch):
    direct = extracted(m)
    monkeypatch.setattr(long_fits, "FEWEST_TERMS", math.inf)
    walked = extracted(m)
    assert direct.labelled().names == walked.labelled().names
    one, other = direct.problem, walked.problem
    for name in "lower", "upper", "integer":
        assert np.array_equal(getattr(one, name), getattr(other, name))
    assert one.quadratics.forms.shape == other.quadratics.forms.shape
    assert [(t.name, list(t.rows)) for t in one.terms] == [
        (t.name, list(t.rows)) for t in other.terms
    ]
    x = direct.model.start()
    assert one.quadratics(x) == pytest.approx(other.quadratics(x), rel=1e-12)
    assert direct.model.sense * one.objective(x) == pytest.approx(pyo.value(m.goal), rel=1e-12)


@pytest.mark.parametrize("names", [*([name] for name in REGULAR), list(REGULAR)], ids="+".join)
def test_arrays_give_the_walkers_problem(names, monkeypatch):
    m = fit([REGULAR[name] for name in names])
    assert is_direct(m)
    assert_as_walked(m, monkeypatch)


def test_maximising_the_negative_is_the_same_fit(monkeypatch):
    m = fit(list(REGULAR.values()))
    m.goal.expr, m.goal.sense = -2 * m.goal.expr, pyo.maximize
    assert is_direct(m)
    assert_as_walked(m, monkeypatch)


@pytest.mark.parametrize("name", IRREGULAR)
def test_one_irregular_term_is_left_to_the_walker(name):
    assert not is_direct(fit([REGULAR["squares"]], IRREGULAR[name]))


def test_a_variable_fixed_outside_its_bounds_is_left_to_the_walker():
    m = fit([REGULAR["data"]])
    m.held.setlb(1)
    assert not is_direct(m)


@pytest.mark.parametrize("value", [None, math.nan, math.inf, -1.0])
def test_bad_data_is_named(value):
    m = fit([REGULAR["squares"]], REGULAR["data"])
    m.w.set_value(value) if value is not None else m.held.set_value(None)
    with pytest.raises(ModelError, match="objective 'goal'"):
        extracted(m)


def test_forms_are_not_merged_by_their_hash_alone(monkeypatch):
    monkeypatch.setattr(long_fits, "_mixed", lambda bits: 0 * bits)
    assert not is_direct(fit([REGULAR["squares"]]))


def test_reading_is_interruptible():
    def stop():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        long_fits.long_fit(Model(fit([REGULAR["squares"]])).graph, stop)


def test_terms_that_share_a_long_sum_are_left_to_the_walker():
    m = fit([lambda m, a, b, c, d, r: (m.shared * a - r) ** 2])
    m.shared.expr = m.y + sum(m.x.values())
    assert not is_direct(m)
