"""Offsets and mixed weights that rounding could turn into a false verdict."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_VALUE, build, extracted, solve, verdict

from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.reductions.listed import SAFEST

FAR = 5_812_400.0


def tied(*x):
    return 1e8 * sum((a - b) ** 2 for a, b in zip(x, x[1:] + x[:1]))


def logistic(x):
    for _ in range(8):
        x = 3.7 * x * (1 - x)
    return x


@pytest.mark.parametrize(
    ("model", "minimum"),
    [
        (build(1, lambda x: (x - FAR) ** 4 - 4 * (x - FAR) ** 3), -27),
        (build(1, lambda x: x - FAR, lambda x: (x - FAR) ** 3 >= 8, bounds=(FAR - 9, FAR + 9)), 2),
        (build(1, lambda x: ((x - FAR) ** 2 - 4) * ((x - FAR) ** 2 - 1)), -2.25),
        (build(2, lambda x, y: ((x - FAR) ** 2 + (y - FAR) ** 2 - 1) ** 3), -1),
        (build(3, lambda *x: tied(*x) - 1e-6 * x[0] ** 2, bounds=(-1e6, 1e6)), -1e6),
        (build(3, lambda *x: tied(*x) - 0.01 * x[0], domain=pyo.Binary), -0.01),
        (
            build(3, lambda *x: tied(*x) + 1e-8 * ((x[0] ** 2 - 4) ** 2 - x[0]), start=[-2] * 3),
            1e-8 * WELL_VALUE,
        ),
        (build(1, lambda x: pyo.exp(x - x * x - 30), start=[2], bounds=(-2, 2)), np.exp(-36)),
        (
            build(
                2, lambda x, y: y, lambda x, y: x <= 1e9 * y, lambda x, y: x == 1, domain=pyo.Binary
            ),
            1,
        ),
        (build(2, lambda x, y: x * x - 2 * x * y + y * y + x - y), -0.25),
        (build(2, lambda x, y: (1e-200 * x + y - 1) ** 2 + (x - 1) ** 2 + 1), 1),
    ],
)
def test_the_true_minimum_is_proved(model, minimum):
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(minimum, rel=1e-6, abs=0)
    assert results.problem.lower_bound <= minimum + 1e-7 * abs(minimum)


@pytest.mark.parametrize(
    ("model", "minimum"),
    [
        (
            build(1, logistic, start=[0.5], bounds=(0.1, 0.9)),
            logistic(np.linspace(0.1, 0.9, 10**5)).min(),
        ),
        (build(2, lambda x, y: 1e8 * (x * x - y) ** 2 + x**4 - 4 * x**3), -27),
        (build(2, lambda x, y: tied(x, y) - 1e-8 * x), -1e99),
        (build(1, lambda x: (x * (x - 1e5)) * (x * x - 1e5 * x) + (x - 1e5) ** 2 + 1), 1),
        (build(2, lambda x, y: -x, lambda x, y: x * x - 2 * x * y + y * y + 1e-7 * x <= 1), -1e7),
        (build(2, lambda x, y: x, lambda x, y: y == x**1.5, bounds=(-1, 1)), 0),
    ],
)
def test_nothing_false_is_claimed_where_a_proof_is_out_of_reach(model, minimum):
    results = solve(model, node_limit=20)
    condition = str(results.solver.termination_condition)
    assert results.problem.lower_bound <= minimum + 1e-7 * abs(minimum)
    assert condition != "infeasible" and (condition != "unbounded" or minimum == -1e99)
    assert condition != "optimal" or pyo.value(model.goal) == pytest.approx(minimum, rel=2e-4)


def test_a_value_outside_its_variables_bounds_is_infeasible():
    model = build(2, lambda x, y: (y - x) ** 2, lambda x, y: 1e8 * x == 50, bounds=(None, 0))
    assert verdict(model) == "infeasible"
    model = build(2, lambda x, y: (y - x) ** 2, bounds=(3, 4))
    model.x[0].fix(0, skip_validation=True)
    assert verdict(model) == "infeasible"


def test_a_descent_that_runs_off_is_no_local_minimum():
    results = solve(build(1, lambda x: pyo.sqrt(x) - pyo.log(x) - x**0.6))
    assert str(results.solver.termination_condition) == "maxIterations"
    assert "may be unbounded" in results.solver.message


def test_a_bound_that_only_keeps_a_variable_off_zero_does_not_set_its_size():
    model = build(
        4, lambda a, b, c, d: c, lambda a, b, c, d: a * b + a * d == c, bounds=(1e-8, None)
    )
    assert scale(extracted(model, SAFEST).problem).size.min() > 1e-3
