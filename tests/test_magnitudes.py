"""Fits whose parameters are many orders of magnitude from what their coefficients suggest."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import EXTREME_FITS, build, exposed, extreme_fit, extreme_samples, point, solve, verdict
from scipy.optimize import least_squares

from pyomo_cdt.solve.outcome import Verdict


def least_misfit(name):
    """By SciPy, from the truth and in its units."""
    (curve, _, truth, _), samples = EXTREME_FITS[name], extreme_samples(name)
    unit = np.std([y for _, y in samples])

    def residuals(factors):
        return [(curve(*(factors * truth), t) - y) / unit for t, y in samples]

    return 2 * least_squares(residuals, np.ones(2), method="lm", ftol=1e-14).cost * unit**2


@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("name", EXTREME_FITS)
def test_the_minimum_is_found_and_has_no_twin(name, lower):
    results = solve(extreme_fit(name, bounds=(lower, None)), prove=False)
    assert results.problem.upper_bound == pytest.approx(least_misfit(name), rel=1e-6, abs=0)
    assert str(results.solver.termination_condition) == "locallyOptimal"
    assert not results.solver.ambiguous
    assert "rounding" not in results.solver.message


@pytest.mark.parametrize("name, start", [("decay", (1, 0.01)), ("growth", (0, 0.025))])
def test_the_start_need_not_have_the_right_magnitude(name, start):
    results = solve(extreme_fit(name, start=start), prove=False)
    assert results.problem.upper_bound == pytest.approx(least_misfit(name), rel=1e-6, abs=0)


@pytest.mark.parametrize("name", ["emission", "potential"])
def test_in_the_units_of_its_answer_a_fit_is_proved(name):
    results = solve(extreme_fit(name))
    assert str(results.solver.termination_condition) == "optimal"
    assert 0.999 < results.problem.lower_bound / least_misfit(name) < 1 + 1e-9


@pytest.mark.parametrize("name", EXTREME_FITS)
def test_a_poor_start_is_not_called_optimal(name):
    outcome = exposed(extreme_fit(name), node_limit=0)
    assert outcome.bound <= least_misfit(name) * (1 + 1e-9)
    assert outcome.verdict is not Verdict.OPTIMAL or outcome.values[0] < 1.001 * least_misfit(name)


def test_a_valley_that_runs_to_infinity_is_no_minimum():
    heights = enumerate([5, -0.1, 0.1, -0.1, 0.1, 0, 0.1, 0], 1)
    model = build(2, lambda a, b: sum((a * pyo.exp(-b * t) - y) ** 2 for t, y in heights))
    model.x.set_values({0: 1, 1: 1})
    assert verdict(model, prove=False) == "maxIterations"
    assert point(model)[0] < 1e20


@pytest.mark.parametrize("objective", [lambda a: -(a**3), lambda a: -pyo.log(a)])
def test_a_ray_is_found_from_a_start_that_is_far_out(objective):
    assert verdict(build(1, objective, start=[1e12])) == "unbounded"


def test_a_robust_descent_ends_although_its_slopes_overflow():
    curve, samples = EXTREME_FITS["reaction"][0], extreme_samples("reaction")

    def misfit(a, b):
        return sum(pyo.log(1 + (1e3 * (curve(a, 1e20 * b, t) - y)) ** 2) for t, y in samples)

    model = build(2, misfit, start=[1e10, 8.4e-17])
    before = pyo.value(model.goal)
    assert solve(model, prove=False, time_limit=1).problem.upper_bound <= before
