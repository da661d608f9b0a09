"""Robust losses: their spellings, the search under them, and the outliers in the log."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import Expr_if
from scipy.special import huber

from pyomo_cdt import ModelError, extract

D = 0.7
RESIDUALS = {
    "linear": lambda m: 3 * m.x - m.y / 7 + 0.1,
    "quadratic": lambda m: m.x * m.y + m.x**2 - 0.3,
    "range": lambda m: (pyo.sqrt((m.x - 1) ** 2 + m.y**2) - 1.1) / 0.3,
    "norm": lambda m: pyo.sqrt(m.x**2 + m.y**2 + 0.1),
}
# Each is SciPy's huber(D, r), and builds its residual anew at every mention.
SPELLINGS = {
    "abs": lambda r: Expr_if(abs(r()) <= D, 0.5 * r() ** 2, D * (abs(r()) - D / 2)),
    "square": lambda r: Expr_if(r() ** 2 < D**2, r() ** 2 / 2, D * abs(r()) - D**2 / 2),
    "swapped": lambda r: Expr_if(abs(r()) > D, D * (abs(r()) - D / 2), 0.5 * abs(r()) ** 2),
    "scaled": lambda r: D**2 / 2 * Expr_if(abs(r()) <= D, (r() / D) ** 2, 2 * abs(r() / D) - 1),
    "shifted": lambda r: (
        Expr_if(3 * abs(r()) >= 3 * D, D * abs(r()), (r() ** 2 + D**2) / 2) - 0.245
    ),
    "ranged": lambda r: Expr_if(pyo.inequality(-D, r(), D), r() ** 2 / 2, D * abs(r()) - D**2 / 2),
}


def two_variables(objective):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.goal = pyo.Objective(expr=objective(m))
    return m


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("residual", RESIDUALS)
def test_huber_is_read_in_any_spelling(residual, spelling):
    m = two_variables(lambda m: SPELLINGS[spelling](lambda: RESIDUALS[residual](m)))
    problem = extract(m)
    for values in np.random.default_rng(0).normal(0, 0.7, (20, 2)):
        m.x.value, m.y.value = values
        x = np.array([{"x": values[0], "y": values[1]}.get(name, 0.0) for name in problem.names])
        expected = huber(D, pyo.value(RESIDUALS[residual](m)))
        assert problem.objective(problem.complete(x)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "choice",
    [
        lambda r, s: Expr_if(abs(r) <= 1 + 1e-9, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(r**2 <= 2, r**2, 4 * abs(r) - 4),
        lambda r, s: Expr_if(abs(r) <= 1, r**2, 2 * abs(r) - 1 + 1e-9),
        lambda r, s: Expr_if(abs(r) <= 1, r**2, abs(r)),
        lambda r, s: Expr_if(abs(r) >= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(r**2 >= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= -1, r**2, -2 * abs(r) - 1),
        lambda r, s: Expr_if(r <= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(s) <= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= 1, s**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= 1, r * s, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= 1, r**2, 1),
        lambda r, s: Expr_if(abs(r) == 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(pyo.inequality(-0.5, r, 1.5), r**2, 2 * abs(r) - 1),
    ],
)
def test_what_is_nearly_huber_is_refused(choice):
    m = two_variables(lambda m: choice(m.x - m.y - 1, m.x - m.y - 1 - 1e-9))
    with pytest.raises(ModelError, match=r"objective 'goal'.*not smooth"):
        extract(m)
