"""Angles as unit vectors, and polar coordinates as rectangular ones."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, loaded, point, solve_new, verdict
from pyomo.common.collections import ComponentMap
from pyomo.environ import cos, sin

import pyomo_cdt
from pyomo_cdt.plugin.audit import audit
from pyomo_cdt.reductions.angles.turns import GROUND, TURN, unwrapped
from pyomo_cdt.reductions.listed import SAFEST
from pyomo_cdt.solve.outcome import Outcome, Verdict

DEGREE = math.pi / 180
FREE, POSITIVE = (None, None), (0, None)


def within(*limits):
    return lambda _, i: limits[i]


def at(model, x):
    model.x.set_values(dict(enumerate(map(float, x))), skip_validation=True)
    return ComponentMap((v, v.value) for v in model.x.values())


def carried(extraction, model, x):
    """The point of the problem for these values of the model's variables, which it takes on."""
    model.x.set_values(dict(enumerate(x)), skip_validation=True)
    return extraction.problem.complete(extraction.forward(extraction.model.start()))


def feeder(u, v, w, a, b):
    """Meters on three buses in a row, in several spellings. The first has no angle."""
    flow = v * (3 * v - w * (3 * cos(a - b) + 7 * sin(a - b)))
    back = sin(b - a + 0.2) * w * 5 * v - w * w
    head = u**2 - cos(a) * (u * v) + 4 * (u * sin(-a)) * v
    sizes = (u - 1.02) ** 2 + ((0.99 - v) / 0.5) ** 2 + (w - 0.97) ** 2
    return (flow - 0.4) ** 2 + (back + 0.3) ** 2 + (head - 0.5) ** 2 + 50 * sizes


# The objective, the bounds, and whether it is of degree two in phasors under its squares.
SPELLINGS = {
    "shifts": (lambda a, b: sin(a + 0.3) - 2 * cos(1 - b) + cos(a) * sin(b), [FREE] * 2, True),
    "sums": (lambda a, b: (cos(a - b + 1) - 0.2) ** 2 + sin(a + b), [FREE] * 2, True),
    "multiples": (lambda a, b: sin(3 * a) + cos(2 * a - b) + sin(-5 * b), [FREE] * 2, False),
    "degrees": (lambda a, b: sin(DEGREE * (a - b)) + cos(a * math.pi / 90), [FREE] * 2, True),
    "chords": (
        lambda a, b: (
            ((sin(a) - 1) ** 2 + 2 * cos(a - b + 1) - 3 * sin(b - a)) ** 2
            + pyo.exp(cos(b - a - 2) - (sin(a) - 1) ** 2)
        ),
        [FREE] * 2,
        True,
    ),
    "halves": (lambda a: sin(a) + cos(1.5 * a), [FREE], False),
    "feeder": (feeder, [POSITIVE] * 3 + [FREE] * 2, True),
    "lone": (lambda r, a: (r * cos(a) - 1) ** 2 + r * sin(a) + r, [(0, 3), FREE], True),
    "signed": (lambda r, a: (r * cos(a) - 1) ** 2 + (r + 1) ** 2, [FREE] * 2, True),
    "cubed": (lambda r, a: r**3 * cos(a) + r * r * sin(2 * a), [(0, 3), FREE], False),
    "short": (lambda r, a: r * cos(2 * a) + r * sin(a), [(0, 3), FREE], False),
    "shared": (lambda r, s, a: r * cos(a) + s * sin(a), [(0, 3), (0, 3), FREE], True),
    "under exp": (lambda r, a: pyo.exp(r * sin(a)) + abs(r * cos(a) - 1), [(0, 3), FREE], True),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_identities_agree_with_pyomo_there_and_back(name):
    objective, limits, is_quadratic = SPELLINGS[name]
    model = build(len(limits), objective, bounds=within(*limits))
    extraction, rng = extracted(model), np.random.default_rng(0)
    problem = extraction.problem
    assert not problem.links and problem.is_derived.any() != is_quadratic
    for _ in range(10):
        x = [rng.uniform(-9, 9) if pair == FREE else rng.uniform(0.1, 3) for pair in limits]
        y = carried(extraction, model, x)
        assert problem.objective(y) == pytest.approx(pyo.value(model.goal), rel=1e-11, abs=1e-11)
        assert problem.is_feasible(y)
        loaded(extracted(model), y)  # each angle comes back in the turn of its start
        assert point(model) == pytest.approx(x)


def test_polar_meters_are_squares_and_ranges_in_named_coordinates(capsys):
    model = build(5, feeder, bounds=within(*[(0.5, 2)] * 3, FREE, FREE))
    problem = pickle.loads(pickle.dumps(pyomo_cdt.extract(model)))
    assert {term.name: len(term.rows) for term in problem.terms} == {"square": 3, "range": 3}
    assert dict(zip(problem.names, zip(problem.lower, problem.upper))) == {
        "x[0]": (0.5, 2),
        **{f"x[{v}]*{f}(x[{v + 2}])": (-2, 2) for v in (1, 2) for f in ("cos", "sin")},
    }
    assert problem.constraints.low.tolist() == [0.25] * 2
    assert problem.constraints.high.tolist() == [4] * 2
    pyomo_cdt.explain(model)
    assert "Reductions: 2 polar pairs made rectangular" in capsys.readouterr().out
    assert extracted(model, SAFEST).problem.links


def test_headings_give_the_problem_of_unit_vectors():
    def misfit(x, c, s):
        return (x - 2 * c + 3 * s - 1) ** 2 + 4 * (s - 0.6) ** 2

    turned = pyomo_cdt.extract(build(2, lambda x, a: misfit(x, cos(a), sin(a))))
    written = pyomo_cdt.extract(build(3, misfit, lambda x, c, s: c**2 + s**2 == 1))
    assert turned.names == ("x[0]", "cos(x[1])", "sin(x[1])")
    assert len(turned.quadratics.left) == len(written.quadratics.left)
    x = np.array([0.3, -2.0, 5.0])
    assert turned.quadratics(x) == pytest.approx(written.quadratics(x))


@pytest.mark.parametrize("width", [0, 1e-4, 0.3, 1, math.pi, 4, 6])
@pytest.mark.parametrize("polar", [False, True])
def test_rows_admit_exactly_the_arc(width, polar):
    low, high = 2.0, 2.0 + width
    model = build(
        4,
        lambda u, v, a, b: u * v * cos(a - b) + (u * sin(a) if polar else sin(a) + sin(b)),
        lambda u, v, a, b: 2 * a - 2 * b <= 2 * high,
        lambda u, v, a, b: b + 1 <= a + 1 - low,
        bounds=within((0.5, 2), (0.5, 2), FREE, FREE),
    )
    extraction = extracted(model)
    assert len(extraction.chain.steps[0].magnitudes) == 2 * polar
    inside = np.linspace(low, high, 7)
    outside = np.linspace(high + 1e-3, low + TURN - 1e-3, 7)
    for difference in [*inside, *outside]:
        y = carried(extraction, model, [0.7, 1.6, difference - 1, -1])
        assert extraction.problem.is_feasible(y) == (difference <= high)


@pytest.mark.parametrize("limits", [FREE, (0.5, 1.5), (-1, 3), (20, 20.2), (7, None), (-30, -20)])
def test_a_wave_is_proved_against_brute_force(limits):
    def wave(a, functions=pyo):
        return functions.sin(2 * a + 0.4) + 0.6 * functions.cos(a - 1)

    low = 0 if limits[0] is None else limits[0]
    grid = np.linspace(low, limits[1] or low + TURN, 10**6)
    least = wave(grid, np).min()
    model = build(1, wave, bounds=limits, start=[limits[0] or 100])
    outcome = exposed(model, [grid[wave(grid, np).argmin()]])
    assert not outcome.contradictions and least - 1e-3 <= outcome.bound <= least + 1e-9
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(least, abs=1e-6)
    assert abs(point(model)[0] - 100) <= math.pi if limits == FREE else point(model)[0] >= low


def test_an_arm_reaches_its_target_in_degrees():
    def miss(a, b):
        x = 2 * cos(DEGREE * a) + cos(DEGREE * (a + b))
        y = 2 * sin(DEGREE * a) + sin(DEGREE * (a + b))
        return (x + 1) ** 2 + (y + 2) ** 2

    model = build(2, miss, bounds=within((0, 360), (0, 170)), start=[10, 10])
    assert verdict(model) == "optimal"
    assert point(model) == pytest.approx([270 - 2 * math.atan(0.5) / DEGREE, 90], abs=1e-3)


def test_a_magnitude_of_either_sign_meets_its_reading():
    def misfit(r, a):
        return (r * cos(a) - 3) ** 2 + (r * sin(a) + 4) ** 2 + (r - 6) ** 2

    model = build(2, misfit, start=[-5, 2])
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(0.5)


def test_a_chain_is_unwrapped_along_its_limits():
    steps = [lambda *a, k=k: (0, a[k + 1] - a[k], 2) for k in range(5)]

    def objective(*a):
        return -cos(a[0]) - sum(cos(a[k + 1] - a[k] - 2.5) for k in range(5))

    model = build(6, objective, *steps, start=[0] * 6, bounds=within(*[(-20, 20)] * 5, (-9, 0)))
    assert verdict(model) == "optimal"
    assert point(model) == pytest.approx(2 * np.arange(6) - 2 * TURN, abs=1e-4)


def test_turns_are_found_whenever_some_meet_the_limits():
    rng = np.random.default_rng(1)
    for _ in range(200):
        truth = dict(enumerate(rng.uniform(-15, 15, 6))) | {GROUND: 0.0}
        pairs = [tuple(rng.choice(list(truth), 2, replace=False).tolist()) for _ in range(8)]
        limits = {(a, b): truth[a] - truth[b] + rng.uniform(0, 9, 2) * [-1, 1] for a, b in pairs}
        phases = {a: truth[a] % TURN for a in range(6)}
        found = unwrapped(phases, dict.fromkeys(phases, 0.0), limits) | {GROUND: 0.0}
        for (a, b), (low, high) in limits.items():
            assert low - 1e-3 <= found[a] - found[b] <= high + 1e-3
        assert all(math.cos(found[a] - truth[a]) == pytest.approx(1) for a in phases)


def ring(gain):
    """Three differences that would each be a third of a turn, if they could wind."""
    steps = [lambda *a, k=k: (-2.2, a[k] - a[k - 1], 2.2) for k in range(3)]
    return build(3, lambda *a: gain(a) - cos(a[0]), *steps, start=[0.1, 0.2, 0.3])


def test_a_winding_point_is_refused_and_its_bound_kept():
    model = ring(lambda a: -sum(cos(a[k] - a[k - 1] - TURN / 3) for k in range(3)))
    results = solve_new(model)
    x = point(model)
    assert np.abs(x - np.roll(x, 1)).max() <= 2.2 + 1e-6
    assert results.objective_bound == pytest.approx(-4, abs=1e-3)
    assert results.incumbent_objective > -3 and results.solution_status.name == "feasible"


def test_a_ray_of_the_relaxation_is_no_ray_of_the_model(context):
    steps = [lambda *a, k=k: (2, a[k] - a[(k + 1) % 3], 2.2) for k in range(3)]
    model = build(4, lambda a, b, c, t: cos(a) + cos(b) + cos(c) - t, *steps)
    assert exposed(model, node_limit=3).verdict not in (Verdict.UNBOUNDED, Verdict.OPTIMAL)
    # Nor is it when the ray sets out from a point that does not wind.
    extraction = extracted(ring(lambda a: sin(a[1]) + sin(a[2])))
    ray = Outcome(Verdict.UNBOUNDED, [extraction.forward(extraction.model.start())], [0.0])
    assert audit(extraction, ray, [], context).outcome.verdict is Verdict.UNSETTLED


@pytest.mark.usefixtures("without_boxes")
def test_an_angle_that_also_occurs_plainly_gets_a_bound():
    model = build(1, lambda a: sin(3 * a) + (a - 1.2) ** 2, bounds=(0, 3))
    assert pyomo_cdt.extract(model).links  # which is still the model, and no relaxation
    grid = np.linspace(0, 3, 10**6)
    results = solve_new(model)
    least = (np.sin(3 * grid) + (grid - 1.2) ** 2).min()
    assert results.incumbent_objective == pytest.approx(least)
    by_chord = (np.sin(3 * grid) + (2 - 2 * np.cos(3 * grid - 3.6)) / 9).min()
    assert results.objective_bound == pytest.approx(by_chord, abs=1e-3)
    assert results.solution_status.name == "feasible"
    assert verdict(build(1, lambda a: a - cos(a), bounds=(0, 1))) == "optimal"
    assert verdict(build(1, lambda a: a**2, lambda a: sin(a) >= 2)) == "infeasible"


def test_duals_are_those_of_the_angles():
    model = build(2, lambda a, b: -sin(a - b) - cos(b), lambda a, b: (-0.5, a - b, 0.5))
    duals = solve_new(model).solution_loader.get_duals()
    assert duals[model.rows[0]] == pytest.approx(-math.cos(0.5), rel=1e-4)


def test_a_domain_that_dropped_out_still_holds():
    model = build(1, lambda a: cos(a - 1) + 0 * pyo.sqrt(sin(a)))
    assert verdict(model) == "optimal"
    assert pyo.value(cos(model.x[0] - 1)) == pytest.approx(math.cos(math.pi - 1), abs=1e-6)


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: sin(a * b),
        lambda a, b: sin(a) + cos(2.000001 * a) + b,
        lambda a, b: sin(a) + pyo.tanh(b),
        lambda a, b: sin(40 * a) + sin(a) + b,
    ],
)
def test_what_would_not_be_canonical_is_left_alone(objective):
    assert pyomo_cdt.extract(build(2, objective)).names[0] == "x[0]"


def test_whole_numbers_are_no_angles():
    model = build(1, sin, domain=pyo.Integers, bounds=(0, 9))
    assert pyomo_cdt.extract(model).names[0] == "x[0]"
