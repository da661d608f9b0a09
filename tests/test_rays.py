"""A ray proves unboundedness only if it stays within the domain of every function."""

import math

import pyomo.environ as pyo
import pytest
from models import build, verdict

import pyomo_cdt
from pyomo_cdt.certify.rays import falls_along


def falls(objective, *rows):
    """Whether the ray of a growing t >= 0 is accepted."""
    problem = pyomo_cdt.extract(build(1, objective, *rows, bounds=(0, None)))
    direction = 1.0 * ~problem.is_derived
    return falls_along(problem, problem.complete(0.5 * direction), direction)


@pytest.mark.parametrize("domain", [pyo.NonNegativeIntegers, pyo.NonNegativeReals])
@pytest.mark.parametrize(("end", "power"), [(500, 1.5), (30_000, 2.5), (7e5, 0.75)])
def test_a_power_has_no_value_beyond_its_root(domain, end, power):
    model = build(1, lambda t: -t * (1 - t / end) ** power, start=[1], domain=domain)
    assert verdict(model, options={"node_limit": 20}) != "unbounded"
    best = end / (1 + power)
    assert pyo.value(model.goal) == pytest.approx(-best * (1 - best / end) ** power, rel=1e-4)


LIMITED = {  # functions with a domain, each defined at 0.5
    "power": lambda u: u**1.5,
    "negative power": lambda u: u**-0.5,
    "root": pyo.sqrt,
    "negative root": lambda u: -pyo.sqrt(u),
    "range": lambda u: (pyo.sqrt(u) - 2) ** 2,
    "logarithm": pyo.log,
    "negative logarithm": lambda u: -pyo.log(u),
    "variable exponent": lambda u: u ** pyo.tanh(u),
    "asin": lambda u: pyo.asin(1 - u),
    "acos": lambda u: pyo.acos(u - 1),
    "atanh": lambda u: pyo.atanh(1 - u),
    "acosh": lambda u: pyo.acosh(1 + u),
}
USES = {
    "added": lambda t, f: f - t,
    "bounded": lambda t, f: pyo.atan(f) - t,
    "dropped": lambda t, f: 0.3 * f - t - 0.3 * f,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("function", LIMITED)
def test_an_argument_must_end_up_inside_the_domain(function, use, context):
    def follows(argument):
        return falls(lambda t: USES[use](t, LIMITED[function](argument(t))))

    assert follows(lambda t: 0.5 + pyo.exp(-t))
    assert not follows(lambda t: 1 - t / 1e4)
    assert not follows(lambda t: pyo.exp(-t) - 1e-9)
    # This tends to 0 from below, though in floats its limit is 6e-17.
    assert not follows(lambda t: 0.1 * pyo.tanh(t) + 0.2 * pyo.tanh(2 * t) - 0.3 * pyo.tanh(3 * t))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda t: pyo.atan(1 / (abs(t - 1) - t + 1)), False),
        (lambda t: pyo.atan(1 / (abs(t - 0.3) - t + 0.1 + 0.2)), False),
        (lambda t: pyo.atan(1 / (abs(t - 1) - t + 0.999)), True),
        (lambda t: pyo.log(abs(t - 0.3) - t + 0.1 + 0.2), False),
        (lambda t: -pyo.log(abs(t - 0.3) - t + 0.1 + 0.2), False),
        (lambda t: pyo.sqrt(abs(t - 1) - t + 1), True),
        (lambda t: (abs(t - 1) - t + 0.999) ** 1.5, False),
        (lambda t: 1 / (1 - t), True),
        (lambda t: pyo.tan(pyo.atan(t)) ** 2, False),
        (lambda t: pyo.tan(pyo.atan(t) / 2) ** 2, True),
        (lambda t: pyo.tan(t), False),
    ],
)
def test_a_ray_may_end_on_a_closed_edge_but_not_on_a_pole(term, expected, context):
    assert falls(lambda t: term(t) - t) == expected


def test_a_limit_within_rounding_is_not_inside_a_constraint(context):
    def row(t):
        return 0.1 * pyo.tanh(t) + 0.2 * pyo.tanh(2 * t)

    assert not falls(lambda t: -t, lambda t: row(t) >= 0.3)
    assert falls(lambda t: -t, lambda t: row(t) >= 0.3 - 1e-12)


def test_a_dropped_logarithm_keeps_a_ray_off_its_open_edge():
    def model(argument):
        m = build(1, None, start=[0], bounds=(0, None))
        m.weight = pyo.Param(initialize=0, mutable=True)
        t = m.x[0]  # the cubic falls below its local minimum, 0 at 2, only beyond 8
        m.goal = pyo.Objective(expr=m.weight * pyo.log(argument(t)) + (t - 2) ** 2 * (8 - t))
        return m

    assert verdict(model(lambda t: abs(t - 5) - t + 5), options={"node_limit": 10}) != "unbounded"
    assert verdict(model(lambda t: t + 1)) == "unbounded"


def test_a_power_of_what_grows_is_unbounded():
    assert verdict(build(1, lambda t: -t * (1 + t / 100) ** 1.5, bounds=(0, None))) == "unbounded"


def test_pi_over_two_is_a_pole(context):
    assert not falls(lambda t: pyo.atan(pyo.tan(math.pi / 2 * pyo.tanh(t))) - t)
