"""Models that just miss the condition of a bound or a rewrite, which would be false for them."""

import math

import pyomo.environ as pyo
import pytest
from models import build, exposed, point, verdict
from pyomo.environ import cos, sin
from scipy.optimize import minimize

from pyomo_cdt.solve.outcome import Verdict


def boxed(limits, objective, *rows, whole=(), start=None):
    model = build(len(limits), objective, *rows, start=start, bounds=lambda _, k: limits[k])
    for k in whole:
        model.x[k].domain = pyo.Integers
    return model


def assert_nothing_false(model, least):
    """Without heuristics, so that no lucky point can hide a bound above the minimum."""
    outcome, slack = exposed(model, node_limit=20), 1e-6 * max(1, abs(least))
    assert not outcome.contradictions and outcome.bound <= least + slack
    assert outcome.verdict is not Verdict.OPTIMAL or outcome.values[0] == pytest.approx(
        least, rel=2e-4, abs=slack
    )


def assert_solved(model, least):
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(least, rel=2e-4, abs=1e-6)


def test_an_integer_with_three_values_is_no_binary():
    """The point (k, b) = (2, 1) lies on the circle, and (1, 1) is the best with k below 2."""
    model = boxed(
        [(None, None), (None, None), (0, 2), (0, 1)],
        lambda u, v, k, b: (u - k) ** 2 + (v - b) ** 2 + (k - 3) ** 2 + (b - 1) ** 2,
        lambda u, v, k, b: u * u + v * v == 5,
        whole=[2, 3],
        start=[2.5**0.5, 2.5**0.5, 1, 1],
    )
    assert_nothing_false(model, 1)


@pytest.mark.usefixtures("without_boxes")
class TestWhatTheTreeMayLeaveOut:
    def test_one_continuous_variable_lets_the_objective_take_any_value(self):
        """The coefficients are whole, and the start is less than 1 above the minimum."""
        model = boxed(
            [(0, 1), (-1, 1)],
            lambda k, x: -k - x,
            lambda k, x: k * x <= 0.1,
            whole=[0],
            start=[0, 1],
        )
        assert_nothing_false(model, -1.1)

    def test_one_coefficient_that_is_no_multiple_of_the_least_shortens_the_step(self):
        model = boxed(
            [(0, 1)] * 2,
            lambda a, b: -a - 1.5 * b,
            lambda a, b: a * b <= 0,
            whole=[0, 1],
            start=[1, 0],
        )
        assert_nothing_false(model, -1.5)

    def test_an_even_objective_is_not_symmetric_under_a_row(self):
        model = boxed(
            [(-2, 2), (-1, 1)],
            lambda x, y: -3 * x * x - x * y,
            lambda x, y: x + y >= -2.5,
            start=[-2, -0.5],
        )
        assert_nothing_false(model, -14)

    def test_a_box_is_not_symmetric_if_one_variable_has_a_slope_at_its_centre(self):
        model = boxed([(-2, 2), (-1, 1)], lambda x, y: -3 * x * x - x * y - y, start=[-2, -1])
        assert_nothing_false(model, -15)


def polar_distance(x, y):
    return lambda r, t: (r * cos(t) - x) ** 2 + (r * sin(t) - y) ** 2


def test_a_magnitude_may_be_negative_where_its_angle_cannot_turn_half_way():
    model = boxed([(-1, 2), (0, 1)], polar_distance(-2 * math.cos(0.5), -2 * math.sin(0.5)))
    assert_solved(model, 1)
    assert point(model) == pytest.approx([-1, 0.5], abs=1e-2)


def test_a_magnitude_may_reach_further_below_zero_than_above():
    assert_solved(boxed([(-2, 1), (None, None)], polar_distance(3, 0)), 1)


def test_a_metered_factor_of_either_sign_is_no_length():
    """w multiplies a phasor as a reference bus's voltage would, but is best at -1."""

    def objective(w, r, t):
        flows = (w * r * cos(t) + 2) ** 2 + (w * r * sin(t)) ** 2
        return flows + (r * cos(t) - 2) ** 2 + 0.01 * (w - 1) ** 2

    least = minimize(lambda x: objective(*x), [-1, 2, 0]).fun
    model = boxed([(-2, 2), (0, 3), (None, None)], objective)
    assert_nothing_false(model, least)
    assert_solved(model, least)


@pytest.mark.parametrize("way", [1, -1])
def test_bounds_close_a_limit_on_a_difference_at_their_far_ends(way):
    """The difference is best at 2, which takes the top of one range and the foot of the other."""
    model = boxed(
        [(-1, 1)] * 2, lambda a, b: cos(a - b), lambda a, b: way * (a - b) >= -0.5, start=[0, 0]
    )
    assert_nothing_false(model, math.cos(2))
    assert_solved(model, math.cos(2))


def test_a_power_of_an_argument_of_either_sign_is_not_monotone():
    """The argument runs from -3 to 1."""
    model = boxed([(-1, 1), (1, 2)], lambda x, y: (x * y - 1) ** -2, start=[1, 2])
    assert_nothing_false(model, 1 / 9)
    assert_solved(model, 1 / 9)


def test_a_singular_quadratic_with_a_cross_product_is_no_sum_of_squares():
    """It is (x + y)^2 - 2y + 1. With 2x^2 for 2xy it would be least at the start."""
    model = boxed([(-5, 5)] * 2, lambda x, y: x**2 + (y - 1) ** 2 + 2 * x * y, start=[0, 1])
    assert_nothing_false(model, -9)


def test_meters_that_read_one_part_of_a_flow_leave_two_states():
    """The active flow fits with the phasors a quarter turn apart either way. A faint meter of the
    reactive flow prefers one way, and the start is the minimum on the other."""

    def objective(a, b, c, d):
        voltages = (a * a + b * b - 1) ** 2 + (c * c + d * d - 1) ** 2
        return 100 * voltages + 10 * (a * c + b * d) ** 2 + 0.01 * (b * c - a * d - 1) ** 2

    size = math.sqrt(199.99 / 200.01)  # its square s minimises 200 (s - 1)^2 + 0.01 (s + 1)^2
    assert_nothing_false(build(4, objective, start=[size, 0, 0, size]), objective(1, 0, 0, -1))
