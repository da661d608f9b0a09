"""Many boxes at once: interval functions, enclosures, their bounds, and the search."""

import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, point, solve
from scipy.optimize import least_squares

from pyomo_cdt.certify.boxes.cover import Cover
from pyomo_cdt.certify.boxes.enclosure import Enclosure
from pyomo_cdt.certify.boxes.limits import LimitedGraph
from pyomo_cdt.certify.boxes.taylor import Expansion
from pyomo_cdt.graph.function_ranges import FunctionRange
from pyomo_cdt.graph.functions import FUNCTIONS
from pyomo_cdt.reductions.listed import SAME_OBJECTIVE
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.tree.boxes import guide

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
EXACT = {"abs": abs, "huber": lambda t: t if t <= 1 else 2 * mpmath.sqrt(t) - 1}
KINDS = [(name, 1.0) for name in FUNCTIONS] + [
    ("power", p) for p in (-2.0, -1.0, -0.5, 0.3, 0.5, 1.5, 3.0, 17.0, 18.0)
]


def limited(model):
    problem = extracted(model, SAME_OBJECTIVE).problem
    return LimitedGraph(problem, np.full(problem.n, 0.7))


def intervals(rng, count):
    """Of all sizes, and many with an end at a point where some function turns."""
    low = rng.standard_normal(count) * 10.0 ** rng.choice([-8, -1, 0, 0, 0, 1, 2.5], count)
    low[::7] = rng.choice([0, 1, -1, np.pi / 2, -np.pi], len(low[::7]))
    width = (abs(low) + 0.1) * 10.0 ** rng.choice([-14, -8, -3, -1, 0, 0.5], count)
    return np.where(rng.random(count) < 0.5, [low, low + width], [low - width, low])


@pytest.mark.parametrize(("function", "exponent"), KINDS)
def test_ranges_and_lines_hold_at_high_precision(function, exponent):
    exact = EXACT.get(function) or getattr(mpmath, function)
    extra = [mpmath.mpf(exponent)] * (function == "power")
    rng, checked = np.random.default_rng(0), 0
    ranges = FunctionRange(function, exponent, *intervals(rng, 150))
    intercept, slope, misfit = ranges.line()
    with mpmath.workdps(80):
        for k in np.flatnonzero(~ranges.is_undefined):
            low, high = mpmath.mpf(ranges.low[k]), mpmath.mpf(ranges.high[k])
            for share in (0, 0.1, 0.3, 0.5, 0.8, 1):
                u = low + mpmath.mpf(share) * (high - low)
                if (u == 0 and exponent < 0) or not 1e-300 < abs(value := exact(u, *extra)) < 1e300:
                    continue
                checked += 1
                assert ranges.least[k] <= value <= ranges.most[k]
                if np.isfinite(intercept[k] + slope[k] + misfit[k]):
                    assert abs(value - intercept[k] - slope[k] * u) <= misfit[k]
                if 0 < share < 1 and abs(u) > 1e-200 and abs(u) != 1:
                    curvature = mpmath.diff(lambda t: exact(t, *extra), u, 2)
                    if abs(curvature) > 1e-40 * abs(value):
                        assert ranges.least_curvature[k] <= curvature <= ranges.most_curvature[k]
    assert checked > 200


@pytest.mark.parametrize("function", ["atan", "tanh", "asinh", "huber", "sin"])
def test_the_bend_is_held_at_its_turn(function):
    ranges = FunctionRange(function, 1.0, np.array([0.1]), np.array([2.0]))
    curvatures = ranges.at(np.linspace(0.1, 2, 100_001), 2)
    assert ranges.least_curvature[0] <= curvatures.min() <= ranges.least_curvature[0] + 1e-4


def test_the_parabola_under_a_kink_meets_it_at_the_far_end():
    graph = limited(build(1, lambda x: abs(x) - 3 * x))
    boxes = Enclosure(graph, np.array([[-0.5]]), np.array([[1.0]]))
    assert -2 - 1e-6 <= Expansion(boxes, *guide(boxes), 1e-9).least()[0] <= -2


def distance(x, place):
    return pyo.sqrt(sum((a - float(b)) ** 2 for a, b in zip(x, place)))


PLACES = np.array([[0.0, 0], [3, 0.5], [1, 2], [-2, 1], [0.5, -3]])
RANGES = [1.9, 2.4, 1.6, 4.9, 4.4]


def ranges(loss):
    return lambda *x: sum(loss(distance(x[:2], p) + x[2] - r) for p, r in zip(PLACES, RANGES))


OBJECTIVES = {
    "offset": ranges(lambda r: r**2),
    "absolute": ranges(abs),
    "cauchy": ranges(lambda r: pyo.log(1 + 9 * r**2)),
    "soft": ranges(lambda r: pyo.sqrt(1 + 9 * r**2)),
    "quotients": lambda a, b, c: (a / (1 + b**2) - 1) ** 2 + c / (a - 0.3) - abs(b * c),
    "waves": lambda a, b, c: pyo.sin(3 * a * b) * pyo.cos(c + a) + pyo.tan(b) + pyo.atan(a - c),
    "powers": lambda a, b, c: a**0.6 * b - pyo.exp(b * c) + pyo.tanh(c) ** 3 + (a * c) ** 4,
    "outer": lambda a, b, c: (
        pyo.log(pyo.exp(a * b) + pyo.exp(c))
        - pyo.log(5 - a * c)
        + (distance([a, b], [1, 1]) - 1) ** 2
    ),
    "saddle": lambda a, b, c: a * b - c**2 + a * b * c,
}


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_enclosure_and_bound_holds_against_samples(name, is_constrained):
    rows = [lambda a, b, c: a * b + pyo.sin(c) <= 0.2, lambda a, b, c: a + c**2 >= -1]
    limits = limited(build(3, OBJECTIVES[name], *rows[: 2 * is_constrained]))
    graph, rng, count = limits.graph, np.random.default_rng(0), 300
    centre = rng.uniform(-2, 2, (3, count))
    radius = 10.0 ** rng.uniform(-4, 0.5, count) * rng.uniform(0.3, 1, (3, count))
    boxes = Enclosure(limits, centre - radius, centre + radius)
    guided, multipliers = guide(boxes)
    wild = rng.uniform(-1, 1, guided.shape), rng.standard_normal(multipliers.shape)
    models = [Expansion(boxes, *hint, 1e-9) for hint in ((guided, multipliers), wild)]
    quadratics, (bounds, best) = [model.quadratic() for model in models], models[0].least()
    least = np.full(count, np.inf)
    for e in [best, *rng.uniform(-1.5, 1.5, (60, 3, count)).clip(-1, 1)]:
        values = graph.values(centre + radius * e)
        is_in = ((limits.low[:, None] <= values) & (values <= limits.high[:, None])).all(0)
        assert not boxes.is_empty[is_in].any()
        assert ((boxes.low <= values) & (values <= boxes.high))[:, is_in].all()
        line = boxes.centre + np.einsum("kjb,jb->kb", boxes.slopes, e)
        assert (abs(values - line) <= boxes.error)[:, is_in].all()
        for constant, slopes, matrix in quadratics:
            below = constant + (slopes * e).sum(0) + np.einsum("ib,ijb,jb->b", e, matrix, e)
            assert (below <= values[graph.objective] + 1e-13)[is_in].all()
        least[is_in] = np.minimum(least, values[graph.objective])[is_in]
    assert (bounds <= least).all()
    is_small = (radius.max(0) < 1e-3) & np.isfinite(least)
    assert np.median((least - bounds)[is_small]) < 1e-6


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_graph_is_the_problem(name):
    limits, rng = limited(build(3, OBJECTIVES[name])), np.random.default_rng(0)
    problem, graph, x = limits.problem, limits.graph, np.zeros(limits.problem.n)
    for x[limits.free] in rng.uniform(0.4, 1.4, (5, 3)):
        value, written = problem.objective(problem.complete(x)), graph.values(x[limits.free])
        assert value - 1e-10 * (1 + abs(value)) <= written[graph.objective] <= value


def test_an_argument_that_underflows_keeps_its_logarithm():
    model = build(1, lambda x: -pyo.log(pyo.exp(-x * x) + pyo.exp(-2 * x * x)) - 70 * x)
    boxes = Enclosure(limited(model), np.array([[34.0]]), np.array([[36.0]]))
    least = max(boxes.least, Expansion(boxes, *guide(boxes), 1e-9).least()[0])
    assert least <= 35**2 - 70 * 35


def test_the_first_box_leaves_out_nothing_below_the_ceiling():
    cover = Cover(limited(build(1, lambda x: pyo.log(1 + x**2) + 10)), np.array([40.0]), 10.1)
    assert not len(cover.unconfined)
    assert cover.bound.value <= 10
    while len(cover.bounds):
        cover.refine(64, guide, 1e-9)
        cover.discard(9.999)
    assert 9.999 <= cover.bound.value <= 10


@pytest.mark.parametrize("order", [1, -1])
def test_a_variable_is_confined_by_way_of_another(order):
    def objective(*x):
        a, b = x[::order]
        return pyo.cosh(a) + pyo.cosh(b - 3 * a)

    assert not len(Cover(limited(build(2, objective)), np.zeros(2), 3.0).unconfined)


@pytest.mark.parametrize("name", ["offset", "absolute", "cauchy", "soft"])
def test_the_search_alone_leaves_a_poor_start_and_proves_the_minimum(name):
    reference = build(3, OBJECTIVES[name], bounds=(-20, 20))
    solve(reference)
    model = build(3, OBJECTIVES[name], bounds=(-20, 20), start=[-15, 12, 3])
    outcome = exposed(model, point(reference))
    assert (outcome.verdict, outcome.proved_by) == (Verdict.OPTIMAL, "boxes")
    graph = limited(model).graph
    samples = graph.values(np.random.default_rng(0).uniform(-5, 5, (3, 100_000)))[graph.objective]
    assert outcome.values[0] <= samples.min()


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e7])
def test_a_clock_offset_far_from_the_origin(scale):
    rng = np.random.default_rng(1)
    rays = rng.normal([0, 0, 2], 1, (8, 3))
    sky, truth = 2 * scale * rays, scale * np.array([0.1, 0.2, 0.6, 0.01])
    sigma = scale * 1e-7

    def misfit(x):
        return (np.linalg.norm(x[:3] - sky, axis=1) + x[3]) / sigma

    seen = misfit(truth) + rng.standard_normal(8)
    best = (
        2
        * least_squares(
            lambda h: misfit(truth + sigma * h) - seen, np.zeros(4), "3-point", diff_step=0.1
        ).cost
    )

    def objective(*x):
        return sum(((distance(x[:3], s) + x[3]) / sigma - float(z)) ** 2 for s, z in zip(sky, seen))

    model = build(4, objective, bounds=(-scale, scale))
    results = solve(model)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert results.problem.lower_bound <= best * (1 + 1e-6)
    assert results.problem.lower_bound >= best * (1 - 2e-4)


def test_a_constrained_minimum_and_an_empty_set():
    def model(level):
        return build(
            2,
            lambda a, b: a**0.6 + 2 * b**0.6,
            lambda a, b: a * pyo.atan(b) >= level,
            bounds=(0.1, 3),
        )

    b = np.linspace(0.4, 3, 100_001)
    least = ((1 / np.arctan(b)) ** 0.6 + 2 * b**0.6).min()
    outcome = exposed(model(1))
    assert outcome.verdict is Verdict.OPTIMAL
    assert outcome.bound <= least <= outcome.values[0] + 1e-6
    most = 3 * np.arctan(3)
    assert exposed(model(most * 1.001)).verdict is Verdict.INFEASIBLE
    assert exposed(model(most * 0.999)).verdict is Verdict.OPTIMAL


def test_variables_that_cannot_be_confined_are_listed():
    outcome = exposed(build(3, OBJECTIVES["offset"], start=[1, 0.5, 0]))
    assert outcome.verdict is not Verdict.OPTIMAL
    assert outcome.unconfined == [0, 1]  # the offset is linear


def test_a_start_outside_a_cancelled_domain_does_not_shift_the_bound():
    def row(x, y):
        return 0.01 * x**2 - 5 * pyo.exp(-1e4 * (x - 7.3) ** 2) + y**2 <= -1

    model = build(2, lambda x, y: -(pyo.sqrt(x + y) ** 2), row, start=[-40, 0], bounds=(-50, 50))
    assert exposed(model, node_limit=1).bound <= -8.3


JOINED = {
    "summand": (lambda f, x, y, z: f + 0 * x * y, lambda x, y, z: z == 0),
    "factor": (lambda f, x, y, z: f + z * (x + y) - 0.1 * x - 0.1 * y, lambda x, y, z: z == 0.1),
    "row": (lambda f, x, y, z: f, lambda x, y, z: x**2 + 0 * y <= 30),
}


@pytest.mark.parametrize("name", JOINED)
def test_parts_that_only_the_spelling_joins_are_proved(name):
    objective, row = JOINED[name]

    def waves(x, y, z):
        return objective(x * pyo.sin(x) + y * pyo.sin(3 * y), x, y, z)

    results, grid = solve(build(3, waves, row, bounds=(-5, 5))), np.linspace(-5, 5, 10**6)
    least = (grid * np.sin(grid)).min() + (grid * np.sin(3 * grid)).min()
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert results.problem.lower_bound <= least == pytest.approx(results.problem.upper_bound)
