"""Huber's loss by split variables."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import solve
from scipy.optimize import least_squares

from pyomo_cdt import extract

D, SEEN = 0.3, [(0.0, 2.1), (1.0, 0.9), (4.0, 2.2), (5.0, 4.9), (-1.0, 1.0)]
RESIDUALS = {
    "quadratic": lambda x, a, z: (x - a) ** 2 - z**2,
    "range": lambda x, a, z: (((x - a) ** 2 + 0.01) ** 0.5 - z) / 0.7,
}


def by_size(b, r):
    b.s = pyo.Var()
    return (r - 2 * b.s) ** 2 + 4 * D * abs(b.s)


def by_parts(b, r):
    b.p, b.n = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    return (r - b.p + 3 * b.n) ** 2 + 2 * D * (b.p + 3 * b.n)


def by_equation(b, r):
    b.u, b.p, b.n = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    b.rule = pyo.Constraint(expr=r == b.u + b.p - b.n)
    return b.u**2 + 2 * D * (b.p + b.n)


def by_rows(b, r):
    b.u, b.v = pyo.Var(bounds=(0, D)), pyo.Var(bounds=(0, None))
    b.rule = pyo.Constraint(expr=abs(r) <= b.u + 2 * b.v)
    return b.u**2 + 4 * D * b.v


def fit(split, residual="range"):
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(bounds=(-3, 8)), pyo.Block(range(len(SEEN)))
    terms = (split(m.b[k], RESIDUALS[residual](m.x, *row)) for k, row in enumerate(SEEN))
    m.goal = pyo.Objective(expr=sum(terms) / 2)
    return m


@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("split", [by_size, by_parts, by_equation, by_rows])
def test_split_variables_go_and_get_their_values_back(split, residual):
    def misfits(x):
        return [RESIDUALS[residual](x[0], *row) for row in SEEN]

    starts = np.linspace(-2.9, 7.9, 15)
    best = min(least_squares(misfits, x, loss="huber", f_scale=D).cost for x in starts)
    m = fit(split, residual)
    assert (~extract(m).is_derived).sum() == 1
    results = solve(m)
    assert str(results.solver.termination_condition) == "optimal"
    assert pyo.value(m.goal) == pytest.approx(best, rel=1e-6)
    assert results.problem.lower_bound == pytest.approx(best, rel=1e-3)
    assert all(row.slack() > -1e-9 for row in m.component_data_objects(pyo.Constraint))


@pytest.mark.parametrize(
    ("split", "change"),
    [
        (by_size, lambda b: b.s.setub(0.1)),
        (by_size, lambda b: b.s),
        (by_size, lambda b: abs(b.s) ** 3),
        (by_parts, lambda b: 1e-9 * b.p),
        (by_parts, lambda b: b.n.setlb(0.1)),
        (by_parts, lambda b: b.p * b.n),
        (by_parts, lambda b: setattr(b.p, "domain", pyo.NonNegativeIntegers)),
        (by_rows, lambda b: b.u.setub(0.99 * D)),
        (by_rows, lambda b: b.u.setlb(0.01)),
        (by_rows, lambda b: b.v.setub(1)),
        (by_rows, lambda b: b.v**2),
        (by_rows, lambda b: b.u),
    ],
)
def test_variables_that_do_more_stay(split, change):
    m = fit(split)
    if (term := change(m.b[0])) is not None:
        m.goal.expr += term
    names = extract(m).names
    assert any("b[0]" in name for name in names) and not any("b[1]" in name for name in names)
