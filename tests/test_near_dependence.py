"""Polynomials in a date: a slope that is within rounding can lead far downhill."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from models import build, exposed, solve, verdict
from test_linear_tree import full_checker, root_of

import pyomo_cdt
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.numerics.dependence import equilibrated, nearly_dependent
from pyomo_cdt.numerics.rounding import EXTENDED
from pyomo_cdt.runtime import budgets

pytestmark = pytest.mark.skipif(EXTENDED == 1, reason="the finest cases need long doubles")

SHARES = np.linspace(0, 1, 13)
SEEN = 20 + 3 * SHARES + 2 * np.sin(4 * SHARES) + 0.1 * np.random.default_rng(0).normal(size=13)
DATES = [(1.7e9, 86400, 3), (6e4, 10, 3), (2.46e6, 2, 2), (1.7e9, 600, 2)]


def powers(offset, span, degree):
    return np.vander(offset + span * SHARES, degree + 1)


def fit(columns, loss=lambda r: r**2, **declaration):
    def objective(*p):
        rows = zip(columns.tolist(), SEEN.tolist())
        return sum(loss(sum(a * b for a, b in zip(row, p)) - y) for row, y in rows)

    return build(columns.shape[1], objective, **declaration)


def least(columns):
    return np.square(columns @ np.linalg.lstsq(columns, SEEN, rcond=None)[0] - SEEN).sum()


def found_in(columns):
    return nearly_dependent(equilibrated(sp.csr_matrix(columns))).tolist()


@pytest.mark.parametrize("date", DATES)
def test_the_powers_of_a_date_are_nearly_dependent(date):
    others = np.random.default_rng(1).normal(size=(13, 2))
    assert found_in(np.hstack([powers(*date), others])) == list(range(date[2] + 1))


@pytest.mark.parametrize("seed", range(5))
def test_columns_that_differ_more_or_only_by_rounding_are_not(seed):
    a, b, c = np.random.default_rng(seed).normal(size=(3, 13))
    assert not found_in(np.column_stack([a, b, 0.1 * a + 0.7 * b, 3e9 * a]))
    assert not found_in(np.column_stack([a, b, a + 1e-8 * c]))
    assert found_in(np.column_stack([a, b, a + 1e-10 * c])) == [0, 2]
    assert not found_in(np.array([[1e12, 1e12], [1, -1]]))
    assert not found_in(np.random.default_rng(seed).normal(size=(3, 7)))


@pytest.mark.parametrize("date", DATES)
def test_no_bound_of_such_a_fit_lies_far_above_its_minimum(date, monkeypatch):
    monkeypatch.setattr(budgets, "MOST_IDLE", 1)
    results = solve(fit(powers(*date)), node_limit=3)
    assert results.problem.lower_bound < 1.5 * least(powers(0, 1, date[2]))
    assert "nearly cancel" in results.solver.message


def test_dependent_columns_keep_their_proof_without_heuristics():
    columns = powers(0, 1, 2)
    columns = np.column_stack([columns, columns @ [0.1, 0.7, 0.3]])
    start = np.linalg.lstsq(columns, SEEN, rcond=None)[0].tolist()
    assert exposed(fit(columns, start=start)).bound == pytest.approx(least(columns), rel=1e-4)


@pytest.mark.parametrize("difference, has_bound", [(0.0, True), (4e-15, False)])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a solve silences these itself
def test_a_linear_objective_may_fall_along_such_columns(difference, has_bound):
    """Far out along (1, -1), the second row lets a + b go below 1."""
    rows = (lambda a, b: a + b >= 0), (lambda a, b: a + (1 + difference) * b >= 1)
    problem = pyomo_cdt.extract(build(2, lambda a, b: a + b, *rows))
    s = np.zeros(problem.m)
    s[problem.constraints.rows[-1]] = -1
    assert (DualChecker(problem).check(s, np.zeros(2)).bound.value > 0.9) == has_bound
    checker = full_checker(problem, root_of(problem)[2])[1]
    s = -1.0 * (np.arange(len(checker.polytope.low)) == problem.constraints.rows[-1])
    assert (checker.bound(s, is_ray=False).value > 0.9) == has_bound


def test_the_last_digits_of_huge_terms_do_not_make_a_fit_exact():
    """The start is the best cubic with 0.1 added, and its terms are 1e12 times their sum."""
    cubic = np.polynomial.Polynomial.fit(6e4 + 10 * SHARES, SEEN + 0.1, 3).convert()
    model = fit(powers(6e4, 10, 3), abs, start=cubic.coef[::-1].tolist())
    assert pyomo_cdt.verify(model, node_limit=0).status != "optimal"
    assert verdict(model, node_limit=0) != "optimal"


def test_subtracting_the_offset_gives_a_proof():
    model = fit(powers(0, 10, 3))
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(least(powers(0, 1, 3)))


@pytest.mark.parametrize("date", [(1.7e9, 60, 1), (2000, 24, 2), (2000, 24, 3)])
def test_one_long_and_narrow_minimum_is_not_ambiguous(date):
    results = solve(fit(powers(*date), start=[0] * (date[2] + 1))).solver
    assert str(results.termination_condition) == "optimal" and not results.ambiguous
