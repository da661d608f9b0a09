"""The default absolute gap: from the model as written, at the answer, and nowhere else."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, point, solve, verdict

import pyomo_cdt
from pyomo_cdt.certify.tolerance import applicable, default_gap, rounded
from pyomo_cdt.graph.point import Point
from pyomo_cdt.methods import incumbent
from pyomo_cdt.methods.resolution import Resolution
from pyomo_cdt.reading.model import Model
from pyomo_cdt.solve.outcome import Verdict

pytestmark = pytest.mark.usefixtures("context")


def gap_at(objective, x, at_zero=0.0, **declaration):
    model = Model(build(len(x), objective, start=x, **declaration))
    return default_gap(Point(model.graph, model.start()), at_zero)


def population(rate, steps, size=0.03):
    return [size := rate * size * (1 - size) for _ in range(steps)]


def growth(steps, rate=2.63):
    def misfit(r):
        return sum((a - b) ** 2 for a, b in zip(population(r, steps), population(rate, steps)))

    return misfit


def curvature(offset):
    heights = [(t, offset + 2e-3 * (t - 41) ** 2) for t in range(0, 90, 9)]
    return lambda a, b, c: sum((a + b * (t - c) ** 2 - h) ** 2 for t, h in heights)


@pytest.mark.parametrize("factor", [1e-30, 1.0, 1e30])
def test_it_is_what_the_last_digits_can_move(factor):
    assert 1e-14 < gap_at(lambda x: factor * (x * x - 2 * x + 1), [1.0]) / factor < 1e-11
    exact = gap_at(lambda x: factor * (x * x - 2) ** 2, [2**0.5]) / factor
    assert (2**0.5 * 2**0.5 - 2) ** 2 <= exact < 1e-29
    assert gap_at(lambda x: factor * (x * x - 2) ** 2, [2**0.5 + 1e-11]) / factor < 2e-22


def test_a_heavy_summand_near_zero_excuses_no_light_one():
    assert gap_at(lambda a, b: 1e28 * (a * a - 2) ** 2 + (b - 1) ** 2, [2**0.5, 2.0]) < 0.01


def test_more_is_allowed_only_where_every_summand_vanishes():
    assert gap_at(lambda a, b: a + a * b, [0.0, 3.0], at_zero=1e-9) == 1e-9
    assert gap_at(lambda a, b: a + a * b, [0.0, 3.0], at_zero=1.0) == 1e-6
    assert gap_at(lambda a, b: a + b, [0.0, 1e-12], at_zero=1e-9) < 1e-20
    assert gap_at(lambda a: a + 1e-12, [0.0], at_zero=1e-9) < 1e-20


def test_it_is_no_visible_share_of_a_value_that_is_not_zero():
    assert applicable(1e-3, 1e-3) == 1e-3 and applicable(1e-3, 2e-3) == pytest.approx(2e-7)


@pytest.mark.parametrize(
    ("objective", "x", "declaration"),
    [
        (growth(7), [2.1], {"bounds": (0, None)}),
        (growth(70), [2.6301], {}),
        (lambda r: (population(r, 90)[-1] - 0.5) ** 2, [3.93], {}),
        (curvature(3e7), [3e7 + 1e-2, 2e-3, 41], {}),
        (lambda a, b: (a * b - 10**14 - 1) ** 2, [10**7, 10**7], {"domain": pyo.Integers}),
        (lambda x: (1 / (x - 1)) ** 2, [1 + 4e-16], {}),
    ],
    ids=["growth", "long growth", "chaos", "offset", "integers", "pole"],
)
def test_a_misfit_is_not_taken_for_rounding(objective, x, declaration):
    assert gap_at(objective, x, 1.0, **declaration) < 0.01 * objective(*x)


@pytest.mark.parametrize(
    "model",
    [
        build(1, growth(7), start=[2.1], bounds=(0, None)),
        build(1, growth(5)),
        build(3, curvature(3e7)),
        build(3, curvature(-4e5)),
        build(4, lambda a, b, c, d: (a + 9 * b) ** 2 + (c - d) ** 2 + (b - c) ** 4 + (a - d) ** 4),
        build(
            3,
            lambda x, r, s: r * r + s * s,
            lambda x, r, s: r == x * x - 2,
            lambda x, r, s: s == x**3 - 8**0.5,
            start=[1, 1, 1],
        ),
        build(2, lambda x, t: t, lambda x, t: t >= (x * x - 3) ** 2, start=[1, 9]),
        build(
            2,
            lambda x, t: t,
            lambda x, t: x * x - 2 <= t,
            lambda x, t: 2 - x * x <= t,
            bounds=(-3, 3),
        ),
        build(2, lambda x, y: x + x * y, bounds=(0, 5), start=[1, 1]),
    ],
)
def test_an_exact_fit_is_found_and_proved(model):
    assert verdict(model) == "optimal" and abs(pyo.value(model.goal)) < 1e-14


def test_the_verdict_does_not_rest_on_the_searchs_own_gap(monkeypatch):
    monkeypatch.setattr(incumbent, "resolution", lambda *_: Resolution(1e30, 1e30))
    two_wells = build(1, lambda x: (x * x - 4) ** 2 + (x - 2) ** 2 / 10, start=[-2])
    assert exposed(two_wells).verdict is Verdict.UNSETTLED
    assert verdict(two_wells) == "locallyOptimal" and point(two_wells) < 0


@pytest.mark.parametrize("far", [1e4, 7e6, 1e9])
@pytest.mark.parametrize("origin", [0.0, 3e6])
def test_an_inactive_constraint_does_not_drag_the_centre(origin, far):
    model = build(
        2,
        lambda a, b: (a - origin) ** 2 + (b - 0.25) ** 2,
        lambda a, b: (a - origin) ** 2 + b**2 >= 1,
        lambda a, b: (a - origin - far) ** 2 + (b + far) ** 2 >= far**2,
    )
    assert verdict(model) == "optimal" and pyo.value(model.goal) == pytest.approx(0.75**2)


def test_a_recurrence_does_not_blow_up_at_the_centre():
    def cost(rate):
        stock = 1.0
        for _ in range(8):
            stock = stock + rate * stock * (1 - stock / 12)
        return (stock - 6) ** 2 + rate

    solve(model := build(1, cost, bounds=(0, None)), node_limit=5)
    assert pyo.value(model.goal) == pytest.approx(cost(np.linspace(0, 1, 10**5)).min(), rel=1e-6)


def test_single_precision_data_are_computed_in_double():
    a, b = np.array([321.1234, 87.6543], np.float32)
    model = build(2, lambda x, y: x - y, lambda x, y: (x - a) ** 2 + (y - b) ** 2 == 4)
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal"
    assert results.problem.upper_bound == pytest.approx(float(a) - float(b) - 8**0.5, rel=1e-9)


def test_another_solvers_exact_fit_verifies():
    for error, status in [(1e-9, "optimal"), (1e-5, "improvable")]:
        model = build(1, lambda x: (x * x - 2) ** 2, start=[2**0.5 + error])
        assert pyomo_cdt.verify(model).status == status


@pytest.mark.parametrize(
    ("objective", "domain", "bound", "expected"),
    [
        (lambda x, y: x * y - 2 * x + 3, pyo.Integers, 3 - 1e-9, 3),
        (lambda x, y: x * y - 2 * x + 3, pyo.Integers, 3 + 1e-3, 3),
        (lambda x, y: x * y - 2 * x + 3, pyo.Reals, 2.9, 2.9),
        (lambda x, y: x * y - 2.1 * x + 3, pyo.Integers, 2.9, 2.9),
        (lambda x, y: x * y - 2 * x + 2.9, pyo.Integers, 2.9, 2.9),
        (lambda x, y: x / y, pyo.Integers, 2.9, 2.9),
    ],
)
def test_only_the_bound_of_a_whole_objective_is_rounded(objective, domain, bound, expected):
    assert rounded(Model(build(2, objective, domain=domain)).graph, bound) == expected


@pytest.mark.parametrize(("product", "least"), [(445, 0), (2669, 0), (211, 1)])
def test_a_multiplied_out_square_of_integers_is_proved(product, least):
    def square(x, y):
        return x**2 * y**2 - 2 * product * x * y + product**2

    outcome = exposed(build(2, square, domain=pyo.Integers, bounds=(2, 200)))
    assert outcome.verdict is Verdict.OPTIMAL and outcome.bound == outcome.values[0] == least
