"""``auto`` returns no worse a point than ``local``, and of equal ones the start's own."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import EXTREME_FITS, build, extreme_fit, point, solve
from pyomo.environ import cos, exp, sin

from pyomo_cdt.solve import strategy

TERMS = [
    lambda u, v: (u * v - 1) ** 2,
    lambda u, v: 3 * sin(2 * u) * cos(3 * v),
    lambda u, v: (u / (1 + v**2) - 0.5) ** 2,
    lambda u, v: -9 * exp(-40 * u**2 - 40 * v**2),
    lambda u, v: (u**2 - 2) ** 2 * pyo.atan(v) ** 2,
]


def random_model(seed):
    rng = np.random.default_rng(seed)
    n, unit = int(rng.integers(2, 6)), 10.0 ** rng.integers(-3, 4)
    start = rng.uniform(-2, 2, n)

    def term(x):
        i, j = rng.choice(n, 2, replace=False)
        return TERMS[rng.integers(len(TERMS))](x[i] / unit - start[i], x[j] / unit - start[j] + 0.1)

    def objective(*x):
        return sum(term(x) for _ in range(n)) + sum((v / unit) ** 2 for v in x) / 50

    rows = [lambda *x: term(x) + x[0] / unit <= 3] * (seed % 2)
    return build(n, objective, *rows, start=(unit * start).tolist())


@pytest.mark.parametrize("searches", [True, False], ids=["whole", "without its own searches"])
@pytest.mark.parametrize("seed", range(10))
def test_auto_is_no_worse_than_local(seed, searches, monkeypatch):
    for phase in () if searches else ("find", "search"):
        monkeypatch.setitem(strategy.PHASES, phase, [])
    local = solve(random_model(seed), method="local").problem.upper_bound
    assert solve(random_model(seed), prove=False).problem.upper_bound <= local + 1e-7 * abs(local)


@pytest.mark.parametrize("searches", [True, False], ids=["whole", "without its own searches"])
@pytest.mark.parametrize("name", EXTREME_FITS)
def test_auto_is_no_worse_than_local_in_any_units(name, searches, monkeypatch, caplog):
    for phase in () if searches else ("find", "search"):
        monkeypatch.setitem(strategy.PHASES, phase, [])
    for units in [1, 1], 10.0 ** np.random.default_rng(len(name)).integers(-25, 26, 2):
        local = solve(extreme_fit(name, units), method="local").problem.upper_bound
        assert solve(extreme_fit(name, units), prove=False).problem.upper_bound <= local * 1.000001
    assert "withdrawn" not in caplog.text


TIES = {
    "wells": (lambda a, b: ((a + b) ** 2 - 1) ** 2 + ((a - b) ** 2 - 1) ** 2,),
    "periods": (lambda a, b: sum((b * cos(a + k) - np.cos(1 + k) - 0.1) ** 2 for k in range(5)),),
    "roots": (None, lambda a, b: sin(a) == b, lambda a, b: exp(b) == 1.5),
    "circle": (lambda a, b: a * b, lambda a, b: a**2 + b**2 == 2),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", TIES)
def test_of_equal_points_the_one_that_the_start_leads_to_is_returned(name, seed):
    start = np.random.default_rng(seed).uniform(-4, 4, 2).tolist()
    solve(local := build(2, *TIES[name], start=start), method="local")
    solve(auto := build(2, *TIES[name], start=start))
    assert point(auto) == pytest.approx(point(local), abs=1e-4)


ODD = {
    "constant row": (lambda a, b: a * b, lambda a, b: 0 * a >= 1),
    "constant function": (lambda a, b: sin(a * b), lambda a, b: 0 * a >= 1),
    "crossed limits": (lambda a, b: a * b, lambda a, b: a * a + b >= 2, lambda a, b: a >= 9),
    "linear": (lambda a, b: a - b, lambda a, b: a + b >= 20),
}


@pytest.mark.parametrize("name", ODD)
def test_the_local_run_comes_through_an_infeasible_model(name):
    for method, expected in ("local", "noSolution"), ("auto", "infeasible"):
        model = build(2, *ODD[name], start=[1, 2], bounds=(-3, 3))
        assert str(solve(model, method=method).solver.termination_condition) == expected


@pytest.mark.parametrize("seed", range(4))
def test_a_large_model_gets_the_local_run_at_the_end(seed, monkeypatch):
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.MANY_DESCENTS", 1)
    test_auto_is_no_worse_than_local(seed, False, monkeypatch)
