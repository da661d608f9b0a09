"""Quaternions and Euler angles as rotation matrices."""

import itertools
import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, point, solve_new, verdict
from pyomo.environ import cos, log, sin, sqrt
from rigid_fits import SPELLINGS, pose_chain, quaternion_matrix, rigid_fit, turn
from scipy.spatial.transform import Rotation

import pyomo_cdt
from pyomo_cdt.graph.point import Point
from pyomo_cdt.reductions.rotations.reduction import Rotations

RNG = np.random.default_rng(0)
SOURCE, NOISE = RNG.normal(size=(4, 3)), RNG.normal(0, 0.05, (4, 3))
TRUTH = Rotation.from_euler("ZYX", [2.0, -0.6, 1.1])
MOUNT = Rotation.random(random_state=1).as_matrix()
AXES = [axes for axes in itertools.product(range(3), repeat=3) if axes[0] != axes[1] != axes[2]]
PI = math.pi


def euler(a, b, c, axes=(2, 1, 0)):
    return turn(axes[0], a) @ turn(axes[1], b) @ turn(axes[2], c)


def misfit(matrix, truth=TRUTH, noise=NOISE):
    return sum(e**2 for e in (SOURCE @ matrix.T - truth.apply(SOURCE) - noise).flat)


def least(truth=TRUTH):
    """By Kabsch's method: the best rotation, and its misfit."""
    best, root = Rotation.align_vectors(truth.apply(SOURCE) + NOISE, SOURCE)
    return best, root**2


def unit(w, x, y, z, *_):
    return w**2 + x**2 + y**2 + z**2 == 1


def euler_fit(*rows, **keywords):
    return build(3, lambda *x: misfit(euler(*x)), *rows, **keywords)


def quaternion_fit(*rows, **keywords):
    return build(4, lambda *q: misfit(quaternion_matrix(*q)), unit, *rows, **keywords)


def bounded(model, *bounds):
    for variable, ends in zip(model.x.values(), bounds):
        variable.bounds = ends
    return model


def step_of(model):
    return next((s for s in extracted(model).chain.steps if isinstance(s, Rotations)), None)


def hamilton(p, q):
    (a, *u), (b, *v) = p, q
    u, v = np.array(u, object), np.array(v, object)
    return [a * b - u @ v, *(v * a + u * b + np.cross(u, v))]


def sandwich(q, p):
    return np.array(hamilton(hamilton(q, [0, *p]), [q[0], *(-c for c in q[1:])])[1:], object)


def crossed(q, p):
    v, p = np.array(q[1:], object), np.array(p, object)
    return p + 2 * np.cross(v, np.cross(v, p) + p * q[0])


def assert_same_function(model, radius=None, replaced=1):
    """At random points the problem has the model's value, and comes back to the same start."""
    rng = np.random.default_rng(1)
    for x in rng.uniform(-4, 4, (3, len(model.x))):
        x[:4] *= radius / np.linalg.norm(x[:4]) if radius else 1
        model.x.set_values(dict(enumerate(x.tolist())))
        extraction, value = extracted(model), pyo.value(model.goal)
        names = extraction.labelled().names
        assert sum(name.startswith("rotation(") for name in names) == 9 * replaced
        problem, start = extraction.problem, extraction.model.start()
        y = problem.complete(extraction.forward(start))
        assert problem.is_feasible(y)
        assert extraction.wrapper(problem.objective(y)) == pytest.approx(value, rel=1e-12)
        assert extraction.backward(y) == pytest.approx(start, abs=1e-9)


@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize("transposed", [False, True])
def test_every_convention_of_euler_angles(axes, transposed):
    order = np.random.default_rng(axes).permutation(3)

    def objective(*x):
        matrix = euler(*(x[k] for k in order), axes)
        return misfit(matrix.T if transposed else matrix)

    assert_same_function(build(3, objective))


EULER = {
    "degrees": lambda a, b, c, *_: misfit(euler(a * PI / 180, b * PI / 180, c * PI / 180)),
    "offsets": lambda a, b, c, *_: misfit(euler(0.3 - a, b + PI / 2, c - 2)),
    "backwards": lambda a, b, c, *_: misfit(euler(a, PI - b, c)),
    "mounted": lambda a, b, c, *_: misfit(MOUNT @ euler(a, b, c) @ MOUNT),
    "linear": lambda a, b, c, *_: (MOUNT * euler(a, b, c)).sum(),
    "turn by turn": lambda a, b, c, *p: sum(
        e**2 for e in turn(2, a) @ (turn(1, b) @ (turn(0, c) @ (p - SOURCE[0]))) - SOURCE[1]
    ),
    "sums of angles": lambda a, b, c, *_: (
        (cos(a + c) * (1 + cos(b)) + sin(a + b) - sin(a - b) - 1) ** 2 + cos(b)
    ),
}


@pytest.mark.parametrize("name", EULER)
def test_spellings_of_euler_angles(name):
    assert_same_function(build(6, EULER[name]))


QUATERNIONS = {
    "matrix": lambda q, p: quaternion_matrix(*q) @ SOURCE[0],
    "scalar last": lambda q, p: quaternion_matrix(q[3], *q[:3]).T @ SOURCE[0],
    "sandwich": lambda q, p: sandwich(q, SOURCE[0]),
    "crossed": lambda q, p: crossed(q, SOURCE[0]),
    "matrix, unknown point": lambda q, p: quaternion_matrix(*q) @ p,
    "sandwich, unknown point": lambda q, p: sandwich(q, p - SOURCE[0]),
    "crossed, unknown point": lambda q, p: crossed(q, p),
    "normalised": lambda q, p: sandwich(q, SOURCE[0]) / (q @ q),
    "projected": lambda q, p: (v := crossed(q, SOURCE[0]) + p) / sqrt(1 + v[2] ** 2),
}


@pytest.mark.parametrize("name", QUATERNIONS)
@pytest.mark.parametrize("radius", [1, 3])
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_spellings_of_a_quaternion(name, radius):
    def objective(*x):
        x = np.array(x, object)
        return sum(e**2 for e in QUATERNIONS[name](x[:4], x[4:]) - SOURCE[1])

    model = build(7, objective, lambda *x: sqrt(sum(2 * c**2 for c in x[:4])) == 2**0.5 * radius)
    assert_same_function(model, radius)


def test_products_of_rotations():
    def objective(*x):
        first, second, third = quaternion_matrix(*x[:4]), euler(*x[4:7]), euler(*x[7:], (0, 2, 0))
        return misfit(first.T @ second) + misfit(second.T @ third) + misfit(third - second)

    assert_same_function(build(10, objective, unit), 1, 3)


def changed(matrix, entry):
    matrix[0, 1] = entry
    return misfit(matrix)


def entry(a, b, c, factor):
    return cos(a) * sin(b) * sin(c) - factor * sin(a) * cos(c)


NEAR_EULER = {
    "a wrong sign": lambda a, b, c: changed(euler(a, b, c), entry(a, b, c, -1)),
    "a coefficient": lambda a, b, c: changed(euler(a, b, c), entry(a, b, c, 1 + 1e-9)),
    "a missing term": lambda a, b, c: changed(euler(a, b, c), entry(a, b, c, 0)),
    "a phase": lambda a, b, c: misfit(euler(a, b, c)) + sin(b + 1e-9),
    "an angle itself": lambda a, b, c: misfit(euler(a, b, c)) + 1e-9 * a,
    "a cosine alone": lambda a, b, c: misfit(euler(a, b, c)) + 1e-9 * cos(a),
    "a double angle": lambda a, b, c: misfit(euler(a, b, c)) + sin(2 * b),
    "two conventions": lambda a, b, c: misfit(euler(a, b, c)) + misfit(euler(b, a, c)),
    "a domain": lambda a, b, c: misfit(euler(a, b, c)) + 0 * log(cos(a)),
    "a power": lambda a, b, c: misfit(euler(a, b, c)) + sin(b) ** (2 + sin(b)),
}


@pytest.mark.parametrize("name", NEAR_EULER)
def test_angles_that_just_miss_stay(name):
    def padded(objective):  # with so many unknowns that only the fit decides
        return build(7, lambda *x: objective(*x[:3]) + (sum(x[3:]) - sin(x[1])) ** 2)

    assert step_of(padded(lambda a, b, c: changed(euler(a, b, c), entry(a, b, c, 1))))
    assert not step_of(padded(NEAR_EULER[name]))


@pytest.mark.parametrize(
    "extra, row",
    [
        (lambda w, x, y, z: 1e-9 * w, unit),
        (lambda w, x, y, z: w * x * y, unit),
        (lambda w, x, y, z: (w - 1) ** 2, unit),
        (lambda w, x, y, z: abs(w), unit),
        (lambda *q: 0, lambda w, x, y, z: w**2 + x**2 + y**2 + (1 + 1e-9) * z**2 == 1),
        (lambda *q: 0, lambda w, x, y, z: w**2 + x**2 + y**2 + (z - 1e-9) ** 2 == 1),
        (lambda *q: 0, lambda w, x, y, z: w**2 + x**2 + y**2 + z**2 + 1e-9 * w * x == 1),
        (lambda *q: 0, lambda w, x, y, z: (1 - 1e-9, w**2 + x**2 + y**2 + z**2, 1)),
        (lambda *q: 0, lambda w, x, y, z: w**2 + x**2 + y**2 + z**2 == 0),
    ],
)
def test_quaternions_that_just_miss_stay(extra, row):
    assert not step_of(build(4, lambda *q: misfit(quaternion_matrix(*q)) + extra(*q), row))


def test_other_uses_keep_a_group():
    assert not step_of(quaternion_fit(lambda w, x, y, z: w + x >= 0))
    assert not step_of(euler_fit(lambda a, b, c: a - c <= 1))
    assert not step_of(quaternion_fit(domain=pyo.Integers))
    assert not step_of(euler_fit(domain=pyo.Integers))


def test_a_quadratic_in_a_quaternion_stays_a_sphere():
    assert not step_of(build(4, lambda *q: sum((MOUNT * quaternion_matrix(*q)).flat), unit))


def test_a_small_general_model_keeps_its_few_unknowns():
    def robust(*x):
        return sum(log(1 + misfit(euler(*x[k : k + 3]))) + sin(x[k + 1]) for k in (0, 3, 6))

    assert not step_of(build(9, robust))
    assert step_of(build(9, lambda *x: robust(*x) + sin(x[1]) * sin(x[4]) * sin(x[7])))


def test_a_general_fit_in_angles_stays_free_of_constraints():
    def robust(*x):
        return log(1 + misfit(euler(*x[:3])) + sum(x[3:]) ** 2) + sum(sin(t * t) for t in x[3:])

    assert not step_of(build(7, robust))
    assert step_of(build(7, lambda *x: robust(*x) + misfit(euler(*x[:3]))))


def test_a_group_that_does_not_fit_stays_beside_one_that_does():
    model = build(6, lambda *x: misfit(euler(*x[:3]) @ euler(*x[3:])) + cos(x[3]))
    assert_same_function(model)
    assert "cos(x[3])" in pyomo_cdt.extract(model).names


def test_a_function_that_drops_out_keeps_its_domain():
    model = build(3, lambda a, b, c: misfit(euler(a, b, c)) + 0 * sqrt(sin(b)))
    assert step_of(model)
    assert verdict(model) == "optimal"
    assert math.sin(model.x[1].value) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("model", [euler_fit, quaternion_fit])
def test_the_proof_needs_no_heuristics(model):
    best, value = least()
    x, y, z, w = best.as_quat()
    outcome = exposed(model(), best.as_euler("ZYX") if model is euler_fit else [w, x, y, z])
    assert not outcome.contradictions
    assert value * (1 - 2e-4) <= outcome.bound <= value * (1 + 1e-9)


def test_the_answer_is_the_one_nearest_the_start():
    best, value = least()
    (a, b, c), (x, y, z, w) = best.as_euler("ZYX"), best.as_quat()
    for make, answer in [
        (euler_fit, [a, b, c]),
        (euler_fit, [a - 5 * PI, 3 * PI - b, c + PI]),
        (quaternion_fit, [w, x, y, z]),
        (quaternion_fit, [-w, -x, -y, -z]),
    ]:
        model = make(start=[v + 0.3 for v in answer])
        assert verdict(model) == "optimal"
        assert point(model) == pytest.approx(answer, abs=1e-6)
        assert pyo.value(model.goal) == pytest.approx(value)


WHOLE, HALF, FREE = (-PI, PI), (-PI / 2, PI / 2), (None, None)


@pytest.mark.parametrize(
    "make, bounds, is_exact",
    [
        (euler_fit, [WHOLE, HALF, (0, 2 * PI)], True),
        (euler_fit, [(7, None), (PI / 2, 3 * PI / 2), (None, -1)], True),
        (euler_fit, [(0, PI), WHOLE, WHOLE], True),
        (euler_fit, [WHOLE, (0, PI), WHOLE], False),
        (euler_fit, [WHOLE, (-PI / 2, PI / 2 - 1e-9), WHOLE], False),
        (euler_fit, [(-PI, PI - 1e-9), HALF, WHOLE], False),
        (euler_fit, [(0, PI), FREE, (0, PI)], False),
        (euler_fit, [(1e-9, PI), FREE, FREE], False),
        (quaternion_fit, [(-1, 1), (0, 1), (-1, 1), FREE], True),
        (quaternion_fit, [(None, 0)], True),
        (quaternion_fit, [(0, None), (0, None)], False),
        (quaternion_fit, [(1e-9, None)], False),
        (quaternion_fit, [(0, 1 - 1e-9)], False),
    ],
)
def test_bounds_that_admit_every_rotation(make, bounds, is_exact):
    extraction = extracted(model := bounded(make(), *bounds))
    assert step_of(model).is_exact == is_exact
    locks = itertools.product([0, 2, PI], [-PI / 2, PI / 2], [-1, 0])
    turns = Rotation.concatenate(
        [Rotation.random(50, random_state=0), Rotation.from_euler("ZYX", list(locks))]
    )
    for each in turns if is_exact else ():
        x = each.as_quat() if make is quaternion_fit else _angles_of(each)
        y = extraction.forward(np.array(x))
        back = extraction.backward(y)
        assert Point(extraction.model.graph, back).is_feasible(1e-12)
        assert extraction.forward(back) == pytest.approx(y, abs=1e-12)


def _angles_of(rotation):
    r = rotation.as_matrix()
    if math.hypot(r[0, 0], r[1, 0]) < 1e-9:
        return math.atan2(-r[0, 1], r[1, 1]), math.copysign(PI / 2, -r[2, 0]), 0.0
    return rotation.as_euler("ZYX")


def test_a_constraint_chooses_the_sign():
    for sign in (1, -1):
        model = quaternion_fit(lambda w, *_, sign=sign: 2 * sign * w >= 0, start=[-sign, 0, 0, 0])
        assert step_of(model).is_exact
        assert verdict(model) == "optimal"
        assert sign * model.x[0].value > 0.1


@pytest.mark.parametrize("way", [1, -1])
def test_gimbal_lock(way):
    """Only a - c or a + c is determined, and both angles move equally from their start."""
    truth = Rotation.from_euler("ZYX", [1.0, way * PI / 2, 0.0])
    model = build(3, lambda *x: misfit(euler(*x), truth, 0), start=[0.2, way, 0])
    assert verdict(model) == "optimal"
    assert point(model) == pytest.approx([0.6, way * PI / 2, -way * 0.4], abs=1e-8)


def test_narrow_bounds_that_hold_the_answer(capsys):
    model = bounded(euler_fit(), (1, 3), (-1, 0), (1, 2))
    assert verdict(model, tee=True) == "optimal"
    assert "solving again" not in capsys.readouterr().out
    assert point(model) == pytest.approx(least()[0].as_euler("ZYX"), abs=1e-6)


@pytest.mark.parametrize(
    "make, bounds",
    [(euler_fit, [(0, 1), (-1, 0), (1, 2)]), (quaternion_fit, [(0.8, 1)])],
    ids=["angles", "quaternion"],
)
def test_narrow_bounds_that_cut_the_answer_off(make, bounds, monkeypatch, capsys):
    model, plain = bounded(make(), *bounds), bounded(make(), *bounds)
    ours = verdict(model, tee=True, rel_gap=1e-2)
    assert "solving again with fewer reductions" in capsys.readouterr().out
    monkeypatch.setattr(Rotations, "find", lambda formulation: None)
    assert ours == verdict(plain, rel_gap=1e-2) == "optimal"
    assert point(model) == pytest.approx(point(plain), abs=1e-6)
    assert pyo.value(model.goal) > 2 * least()[1]


def test_narrow_bounds_in_a_slow_model_keep_the_group():
    assert step_of(euler_fit(lambda a, b, c: cos(b) * cos(c) <= 0.5))
    assert not step_of(euler_fit(lambda a, b, c: cos(b) * cos(c) <= 0.5, bounds=(-1, 1)))


def test_the_dual_of_the_length_is_that_of_the_model_as_written():
    def at(level):
        model = build(
            4,
            lambda *q: misfit(quaternion_matrix(*q)),
            lambda *q: sum(c**2 for c in q) == level,
        )
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        assert verdict(model) == "optimal"
        return pyo.value(model.goal), model.dual[model.rows[0]]

    slope = (at(1.1 + 1e-5)[0] - at(1.1 - 1e-5)[0]) / 2e-5
    assert at(1.1)[1] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("make", [euler_fit, quaternion_fit])
def test_the_other_entry_points(make, capsys):
    pyomo_cdt.explain(model := make())
    assert "replaced by a rotation matrix" in capsys.readouterr().out
    assert re.fullmatch(r"rotation\(x\[\d\]\)\[2,1\]", pyomo_cdt.extract(model).names[7])
    assert verdict(model, method="local") in ("locallyOptimal", "optimal")
    assert pyo.value(model.goal) == pytest.approx(least()[1])
    assert pyomo_cdt.verify(model).status == "optimal"
    model.x[1].value *= -1
    assert pyomo_cdt.verify(model).status == "improvable"


def test_a_fixed_variable_leaves_no_group():
    model = euler_fit()
    model.x[1].fix(least()[0].as_euler("ZYX")[1])
    assert not step_of(model)
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(least()[1])


def test_several_solutions_are_different_rotations():
    def objective(*q):
        r = quaternion_matrix(*q)
        return -(r[0, 0] ** 2) - r[1, 1] ** 2 - 0.1 * r[0, 0] - 0.2 * r[1, 1]

    loader, values = solve_new(model := build(4, objective, unit), solutions=4).solution_loader, []
    for k in loader.get_solution_ids():
        loader.solution(k).load_vars()
        values.append(pyo.value(model.goal))
    assert values == pytest.approx([-2.3, -2.1, -1.9, -1.7])


@pytest.mark.parametrize("make, count", [(rigid_fit, 10), (pose_chain, 15)])
def test_all_spellings_have_one_proved_minimum(make, count):
    models = [make(count, spelling) for spelling in SPELLINGS]
    assert [verdict(model, node_limit=0) for model in models] == ["optimal"] * 3
    assert [pyo.value(m.misfit) for m in models] == pytest.approx([pyo.value(models[0].misfit)] * 3)
