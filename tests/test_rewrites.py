"""Functions around the objective, roots and absolute values in constraints, and exact bounds."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_VALUE, WELL_X, build, exposed, extracted, point, rugged, solve, verdict

from pyomo_cdt import extract
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.floors import floor_of_losses
from pyomo_cdt.solve.outcome import Verdict

N = 10  # more unknowns than boxes take
WRAPPERS = [
    (lambda s: pyo.sqrt(s / 7), pyo.minimize),
    (lambda s: 3 * pyo.log(s) - 40, pyo.minimize),
    (lambda s: pyo.log10(1 + s**0.5), pyo.minimize),
    (lambda s: 5 - s**0.25, pyo.maximize),
    (lambda s: pyo.exp(-s / 2), pyo.maximize),
    (lambda s: 1 / (1 + s), pyo.maximize),
]


def shell(*x):
    """Its minimum is 2, where the norm is the root of 5."""
    norm = sum(v**2 for v in x)
    return (norm - 4) ** 2 + (norm - 6) ** 2


@pytest.mark.parametrize("wrap, sense", WRAPPERS)
def test_wrapped_fit_is_proved_in_the_models_own_objective(wrap, sense):
    model = build(N, lambda *x: wrap(shell(*x)), sense=sense)
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal"
    assert "Not recognised" not in results.solver.message
    ends = results.problem.lower_bound, results.problem.upper_bound, pyo.value(model.goal)
    assert ends == pytest.approx([wrap(2.0)] * 3, rel=1e-4)


@pytest.mark.parametrize("wrap, sense", WRAPPERS)
def test_wrapped_bound_holds_at_a_poor_point(wrap, sense):
    model = build(N, lambda *x: wrap(shell(*x)), sense=sense, start=[1] * N)
    outcome = exposed(model, node_limit=0)
    assert outcome.verdict is not Verdict.OPTIMAL and outcome.bound <= sense * wrap(2.0)


def test_gaps_are_those_of_the_wrapped_objective():
    """A search stops at its gap, so the bound stays visibly below the value."""

    def wrapped(wrap):
        model = rugged(2, 3, bounds=(-3, 3))
        model.goal.expr = wrap(model.goal.expr)
        return model

    best = solve(wrapped(lambda s: s)).problem.upper_bound
    near_zero = solve(wrapped(lambda s: pyo.log(s / best) + 1e-2), rel_gap=1e-2).solver
    steep = solve(wrapped(lambda s: 1e4 * pyo.sqrt(s)), rel_gap=0, abs_gap=0.5).solver
    assert str(near_zero.termination_condition) == "optimal" and 0 < near_zero.gap <= 1.01e-4
    assert str(steep.termination_condition) == "optimal" and 0 < steep.gap <= 0.5


def test_exact_fit_under_a_root_is_optimal_and_under_a_logarithm_is_not():
    def fit(wrap):
        return build(2, lambda a, b: wrap((a * a + b - 3) ** 2 + (a - b * b + 0.3) ** 2))

    assert verdict(fit(pyo.sqrt)) == "optimal"
    assert verdict(fit(pyo.log)) != "optimal"


def test_wrapper_that_levels_off_is_not_unbounded():
    assert verdict(build(1, pyo.atan), node_limit=50) != "unbounded"


def test_extract_keeps_the_wrapper():
    problem = extract(build(2, lambda a, b: pyo.sqrt(shell(a, b))))
    x = problem.complete(np.ones(problem.n))
    assert problem.objective(x) == pytest.approx(20**0.5)


def test_duals_are_those_of_the_model_as_written():
    model = build(
        2,
        lambda a, b: pyo.log(1 + (a - 3) ** 2 + (b - 4) ** 2),
        lambda a, b: 2 * pyo.sqrt(a**2 + b**2) <= 4,
    )
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert verdict(model) == "optimal"
    assert model.dual[model.rows[0]] == pytest.approx(-0.3, rel=1e-5)  # of log(1 + (5 - u/2)^2)


@pytest.mark.parametrize(
    "row, norm",
    [
        (lambda r: r <= 2, 2),
        (lambda r: 1 - 3 * r <= -20, 7),
        (lambda r: r / 2 == 3, 6),
        (lambda r: (-6, r, 3), 3),
        (lambda r: r >= -9, 5),
    ],
)
def test_root_against_a_constant_is_quadratic(row, norm):
    model = build(
        2, lambda a, b: (a - 3) ** 2 + (b - 4) ** 2, lambda a, b: row(pyo.sqrt(a**2 + b**2))
    )
    assert not extract(model).links
    outcome = exposed(model, [0.6 * norm, 0.8 * norm])
    assert outcome.verdict is Verdict.OPTIMAL and not outcome.contradictions
    assert outcome.values[0] == pytest.approx((5 - norm) ** 2, rel=2e-4, abs=1e-8)


def test_root_keeps_its_domain_and_its_sign():
    model = build(2, lambda a, b: a + b**2, lambda a, b: pyo.sqrt(a - b) <= 2)
    assert verdict(model) == "optimal" and point(model) == pytest.approx([-0.5, -0.5], abs=1e-4)
    assert verdict(build(1, lambda a: a, lambda a: pyo.sqrt(a) <= -1)) == "infeasible"


@pytest.mark.parametrize(
    "row, optimum, is_linear",
    [
        (lambda a, b: 2 * abs(a) + b <= 5, [-1, 3], True),
        (lambda a, b: -abs(a) >= -1, [-1, 4], True),
        (lambda a, b: (0, abs(a) + abs(b), 3), [-1, 2], True),
        (lambda a, b: abs(a) >= 4, [-4, 4], False),
        (lambda a, b: abs(a) == 4, [-4, 4], False),
        (lambda a, b: abs(a) - abs(b) <= -3, [-2, 5], False),
    ],
)
def test_absolute_value_is_linear_only_where_it_is_convex(row, optimum, is_linear):
    model = build(2, lambda a, b: (a + 3) ** 2 + (b - 4) ** 2, row, bounds=(-9, 9))
    problem = extract(model)
    assert problem.quadratics.is_linear[problem.constraints.rows].all() == is_linear
    outcome = exposed(model, optimum)
    assert outcome.verdict is Verdict.OPTIMAL and not outcome.contradictions
    assert outcome.values[0] == pytest.approx(np.sum(np.subtract(optimum, [-3, 4]) ** 2), rel=2e-4)


def test_absolute_value_that_is_also_rewarded_stays_exact():
    model = build(2, lambda a, b: (a**2 - 4) ** 2 - a - abs(b), lambda a, b: abs(a) + abs(b) <= 9)
    assert not extract(model).quadratics.is_linear[2:].all()
    assert verdict(model) == "optimal" and pyo.value(model.goal) < WELL_VALUE - 9 + WELL_X + 1e-6


def sphere_fit(dimension, count):
    """The model, and its minimum and minimiser by linear least squares."""
    rng = np.random.default_rng(dimension)
    rays = rng.standard_normal((count, dimension))
    points = 7 + 3 * rays / np.linalg.norm(rays, axis=1)[:, None] + 0.1 * rng.random(rays.shape)
    z, [least], *_ = np.linalg.lstsq(
        np.column_stack([2 * points, np.ones(count)]), (points**2).sum(1), rcond=None
    )

    def objective(r, *c):
        return sum((sum((v - a) ** 2 for v, a in zip(c, p)) - r**2) ** 2 for p in points.tolist())

    return (
        build(dimension + 1, objective),
        least,
        np.array([(z[-1] + z[:-1] @ z[:-1]) ** 0.5, *z[:-1]]),
    )


@pytest.mark.parametrize("dimension, count", [(2, 300), (9, 30)])
def test_sphere_fit_is_proved_by_its_own_multipliers(dimension, count):
    model, least, _ = sphere_fit(dimension, count)
    results = solve(model)
    assert results.solver.proof == "multipliers at the point"
    assert results.problem.lower_bound == pytest.approx(least, rel=1e-8)


def test_cancelling_multipliers_never_bound_above_the_minimum():
    model, least, best = sphere_fit(2, 12)
    problem, rng = extract(model), np.random.default_rng(0)
    s = problem.slopes(problem.quadratics(np.array([best[int(n[2])] for n in problem.names])))
    for size in (0, 1e-7, 1e-6, 1e-2):
        for _ in range(5):
            bound = DualChecker(problem).check_cancelling(s + size * rng.normal(size=len(s)) * s)
            assert bound.value <= least * (1 + 1e-10)
            assert size > 1e-6 or bound.value >= least * (1 - 1e-6)


@pytest.mark.parametrize(
    "loss, floor",
    [
        (lambda r: abs(r) ** 1.5, 0),
        (lambda r: pyo.log(1 + r**2), 0),
        (lambda r: pyo.sqrt(4 + r**2) - 1, 2),
        (lambda r: -(abs(r) ** 1.5), -np.inf),
        (lambda r: pyo.log(1 - r**2), -np.inf),
        (lambda r: 1 / (1 + r**2), 0),
        (lambda r: -1 / (1 + r**2), -2),
        (lambda r: 1 / (1 - r**2), -np.inf),
        (lambda r: pyo.sqrt(5 + pyo.sin(r)), 4),
        (lambda r: (r + 2) ** 18, 0),
    ],
)
def test_floor_of_losses(loss, floor):
    problem = extract(build(2, lambda a, b: loss(pyo.tan(a * b)) + loss(pyo.tan(a) - b)))
    with np.errstate(all="ignore"):
        found = floor_of_losses(problem).value
    assert found <= floor and found == pytest.approx(floor, abs=1e-12)


def test_a_power_of_a_base_that_can_be_negative_has_no_floor():
    model = build(3, lambda x, y, z: x**y + pyo.log(1 + z**2), bounds=(1, 3))
    with np.errstate(all="ignore"):
        assert floor_of_losses(extract(model)).value == pytest.approx(0, abs=1e-12)
        model.x[0].setlb(-2)
        assert floor_of_losses(extract(model)).value <= (-2) ** 3


@pytest.mark.parametrize("low, count", [(-2, 0), (0, 1)])
def test_a_power_is_an_exponential_only_if_its_base_cannot_be_negative(low, count):
    model = build(3, lambda x, y, z: (x / z) ** y, bounds=(1, 3))
    model.x[0].setlb(low)
    assert len(extracted(model).wrapper.layers) == count
    model.goal.expr += model.x[1] ** 2
    assert len(extract(model).terms) == count


@pytest.mark.parametrize(
    "objective, highest",
    [
        (lambda x, y: x**y + (x - 1) ** 2, 2),  # -11 at (-3, 3)
        (lambda x, y: (x**y + 8) ** 2, 2),  # 0 at (-2, 3)
        (lambda x, y: x**y + y, -1),
    ],
)
def test_no_proof_overlooks_a_negative_base(objective, highest):
    model = build(2, objective, bounds=(2, 3))
    model.x[0].bounds = -3, highest
    least = min(objective(x, 3) for x in (-3, -2))
    assert solve(model).problem.lower_bound <= least
