"""Bad input raises an error that names what is wrong, and leaves the model as it was."""

import math

import pyomo.environ as pyo
import pytest
from models import solve, well
from pyomo import dae, gdp

from pyomo_cdt import ModelError, OptionError


def row(body):
    def spoil(m):
        m.p = pyo.Param(mutable=True)
        m.y = pyo.Var([0, 1])
        m.bad = pyo.Constraint(expr=body(m, m.x[0]) <= 9)

    return spoil


def added(make):
    return lambda m: m.add_component("bad", make(m))


def fixed_without_value(m, x):
    m.y[0].fix()
    return m.y[0] * x


def bound_without_value(m, x):
    x.setlb(m.p)
    return x


def derivative(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t)
    m.bad = dae.DerivativeVar(m.y)


def external(m, x):
    m.f = pyo.ExternalFunction(lambda value: value)
    return m.f(x)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (row(lambda m, x: math.nan * x + m.y[0]), "constraint 'bad'.*NaN"),
        (row(lambda m, x: (x - math.inf) ** 2), "constraint 'bad'.*infinite"),
        (
            lambda m: m.goal.set_value(math.inf * (m.x[0] ** 2 - 1) ** 2),
            "objective 'goal'.*infinite",
        ),
        (row(lambda m, x: m.p * x), "constraint 'bad'.*parameter 'p' has no value"),
        (row(fixed_without_value), r"fixed variable 'y\[0\]' has no value"),
        (row(bound_without_value), r"bounds of variable 'x\[0\]'"),
        (row(lambda m, x: m.p.set_value(0) or x / m.p), "constraint 'bad'.*division by zero"),
        (row(lambda m, x: pyo.floor(x)), r"floor\(x\[0\]\) is not smooth"),
        (row(external), "external function 'f'"),
        (added(lambda m: pyo.Objective(expr=m.x[0])), "'goal', 'bad'.*deactivate"),
        (added(lambda m: pyo.SOSConstraint(var=m.x, sos=1)), "SOSConstraint 'bad'.*binary"),
        (added(lambda m: gdp.Disjunction(expr=[[m.x[0] >= 1], [m.x[0] <= 0]])), "'bad'.*gdp.bigm"),
        (derivative, "DerivativeVar 'bad'.*dae.finite_difference"),
    ],
)
def test_bad_models(spoil, message):
    spoil(model := well())
    with pytest.raises(ModelError, match=message):
        solve(model)
    assert model.x[0].value == -2


def test_things_that_are_no_concrete_model():
    for thing, message in [(pyo.AbstractModel(), "create_instance"), ("model.nl", "got str")]:
        with pytest.raises(ModelError, match=message):
            solve(thing)


def test_the_fallback_can_be_made_an_error():
    model = well()
    model.goal.expr += pyo.cos(model.x[0])
    with pytest.raises(ModelError, match=r"cos\(x\[0\]\) in objective 'goal'"):
        solve(model, fallback=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metod": "sdp"}, "no option 'metod'. Did you mean 'method'"),
        ({"options": {"sead": 1}}, "Did you mean 'seed'"),
        ({"method": "newton"}, "method='newton'.*auto, sdp, saddle, lowrank"),
        ({"sdp_solver": "nonesuch"}, "sdp_solver='nonesuch'.*CLARABEL"),
        ({"sdp_solver": "osqp"}, "not an installed SDP solver"),
        ({"rho": 0.1, "mu": 0.2}, "mu=0.2 must be less than rho"),
        ({"solutions": 0}, "solutions=0.*at least 1"),
        ({"rel_gap": math.inf}, "rel_gap.*finite"),
        ({"timelimit": "nan"}, "timelimit.*finite"),
        ({"timelimit": -1}, "timelimit=-1"),
        ({"executor": 4}, "executor=4.*Executor"),
        ({"suffixes": ["slack"]}, "'slack'"),
        ({"logfile": "no/such/folder/log"}, "logfile"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        solve(model := well(), **options)
    assert model.x[0].value == -2
