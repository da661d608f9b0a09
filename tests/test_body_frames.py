"""The squares of ``R'u + c`` become those of ``u + R c``, where R is orthogonal."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, solve
from pyomo.environ import cos, log, sin
from scipy.spatial.transform import Rotation

from pyomo_cdt.graph.point import Point
from pyomo_cdt.reductions.body_frames.reduction import BodyFrames

TILT = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
MISS = 1 + 1e-9


def is_turned(extraction):
    return any(isinstance(step, BodyFrames) for step in extraction.chain.steps)


def plane(c, s):
    return np.array([[c, -s], [s, c]])


def quaternion(w, x, y, z):
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ]
    )


def euler(*angles):
    matrices = [np.eye(3, dtype=object) for _ in angles]
    for matrix, axes, a in zip(matrices, [(0, 1), (2, 0), (1, 2)], angles):
        matrix[np.ix_(axes, axes)] = plane(cos(a), sin(a))
    return matrices[0] @ matrices[1] @ matrices[2]


def square(*entries):
    return np.array(entries).reshape(int(len(entries) ** 0.5), -1)


def unit(*v):
    return [sum(each**2 for each in v) == 1]


def orthonormal(*entries):
    r = square(*entries)
    return [r[i] @ r[j] == int(i == j) for i in range(len(r)) for j in range(i + 1)]


def on_sphere(rng, size):
    return (v := rng.standard_normal(size)) / np.linalg.norm(v)


def orthogonal(rng, size):
    return np.linalg.qr(square(*rng.standard_normal(size)))[0].ravel()


def anywhere(rng, size):
    return rng.uniform(-3, 3, size)


# The number of variables, their matrix, their equations, and a way to draw feasible values.
SPELLINGS = {
    "angle": (1, lambda a: plane(cos(a + 0.2), sin(a + 0.2)), lambda a: [], anywhere),
    "unit vector": (2, plane, unit, on_sphere),
    "longer vector": (
        2,
        plane,
        lambda c, s: [c * c + s * s == 4],
        lambda *how: 2 * on_sphere(*how),
    ),
    "2 x 2": (4, square, orthonormal, orthogonal),
    "3 x 3": (9, square, orthonormal, orthogonal),
    "quaternion": (4, quaternion, unit, on_sphere),
    "euler angles": (3, euler, lambda *_: [], anywhere),
}


def posed(name, count, objective):
    """``objective(matrices, positions)`` of some poses, and a way to give it a feasible point."""
    size, matrix, equations, draw = SPELLINGS[name]
    m = pyo.ConcreteModel()
    m.r, m.rows = pyo.Var(range(count), range(size)), pyo.ConstraintList()
    own = [[m.r[i, k] for k in range(size)] for i in range(count)]
    matrices = [matrix(*each) for each in own]
    m.t = pyo.Var(range(count), range(len(matrices[0])))
    for equation in (equation for each in own for equation in equations(*each)):
        m.rows.add(equation)
    m.goal = pyo.Objective(expr=objective(matrices, np.array([*m.t.values()]).reshape(count, -1)))

    def move(rng):
        values = [*(x for _ in own for x in draw(rng, size)), *anywhere(rng, len(m.t))]
        for variable, value in zip([*m.r.values(), *m.t.values()], values):
            variable.value = float(value)

    return m, move


def squares(v):
    return sum(each**2 for each in np.ravel(v))


def tilt(t):
    return TILT if t.shape[1] == 3 else plane(np.cos(1), np.sin(1))


def seen(r, t):
    return r[0].T @ (t[1] - t[0]) - tilt(t)[0]


OBJECTIVES = {
    "move": lambda r, t: 3 * squares(seen(r, t)),
    "transposed": lambda r, t: squares(0.3 * (r[0] @ (t[1] - 2 * t[0] + 5) + tilt(t)[1])),
    "turned": lambda r, t: squares(tilt(t).T @ seen(r, t)),
    "turn": lambda r, t: squares(r[0].T @ r[1] - tilt(t)),
    "twice": lambda r, t: sum(a**2 + 2 * (a - 1) ** 2 for a in seen(r, t)),
}


def assert_same_values(model, move, extraction):
    problem, rng = extraction.problem, np.random.default_rng(0)
    for _ in range(5):
        move(rng)
        y = problem.complete(extraction.forward(extraction.model.start()))
        assert problem.objective(y) == pytest.approx(pyo.value(model.goal), 1e-12)
        # Bounds from the problem's graph count on its agreeing off the feasible set too.
        y = problem.complete(anywhere(rng, problem.n))
        written = Point(problem.graph, y[~problem.is_derived]).value
        assert written == pytest.approx(problem.objective(y), 1e-12)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_objective_becomes_quadratic_and_keeps_its_values(name, objective):
    model, move = posed(name, 2, OBJECTIVES[objective])
    extraction = extracted(model)
    assert is_turned(extraction) and not extraction.problem.terms
    assert_same_values(model, move, extraction)


@pytest.mark.parametrize("name", ["unit vector", "3 x 3", "quaternion"])
def test_inside_a_loss(name):
    model, move = posed(name, 2, lambda r, t: log(1 + squares(seen(r, t))) + t[0, 0] ** 2)
    extraction = extracted(model)
    assert is_turned(extraction)
    assert_same_values(model, move, extraction)


def pair(c, s, x, y):
    return c * x + s * y - 1, c * y - s * x - 2


def circle(c, s, *_):
    return c**2 + s**2 == 1


def both(*v):
    return squares(pair(*v))


MISSES = {
    "unequal weights": (lambda *v: pair(*v)[0] ** 2 + MISS * pair(*v)[1] ** 2, circle),
    "a missing component": (lambda *v: pair(*v)[0] ** 2, circle),
    "slanted axes": (lambda *v: squares(np.array([[1, 0], [1e-9, 1]]) @ pair(*v)), circle),
    "two vectors": (
        lambda c, s, x, y: (
            pair(c, s, x + 1, y)[0] ** 2 + pair(c, s, MISS * x + 2 - MISS, y)[1] ** 2
        ),
        circle,
    ),
    "no rotation": (lambda c, s, x, y: squares([c * x + s * y, c * y + s * x]), circle),
    "a variable offset": (lambda *v: squares(np.array(pair(*v)) + v[2]), circle),
    "the matrix in the vector": (lambda c, s, x, y: both(c, s, x + c, y), circle),
    "an ellipse": (both, lambda c, s, *_: c**2 + MISS * s**2 == 1),
    "a disc": (both, lambda c, s, *_: c**2 + s**2 <= 1),
    "another centre": (both, lambda c, s, *_: (c - 0.5) ** 2 + s**2 == 1),
    "a sphere": (both, lambda *v: squares(v) == 1),
}


@pytest.mark.parametrize("name", MISSES)
def test_residuals_that_just_miss_stay(name):
    assert is_turned(extracted(build(4, both, circle)))
    assert not is_turned(extracted(build(4, *MISSES[name])))


@pytest.mark.parametrize("lacking", [1, 2])
@pytest.mark.parametrize("name", ["2 x 2", "3 x 3"])
def test_matrices_that_just_miss_stay(name, lacking):
    model, _ = posed(name, 2, OBJECTIVES["move"])
    model.rows[lacking].deactivate()
    assert not is_turned(extracted(model))


def test_two_components_of_three_just_miss():
    assert not is_turned(extracted(posed("3 x 3", 2, lambda r, t: squares(seen(r, t)[:2]))[0]))


def test_the_proof_needs_no_heuristics(capsys):
    """A robot sees four known landmarks. The best pose is that of Procrustes."""
    marks, sights = np.random.default_rng(0).standard_normal((2, 4, 2)) @ [1, 1j]
    overlap = np.vdot(sights - sights.mean(), marks - marks.mean())
    turn = overlap / abs(overlap)
    place = marks.mean() - turn * sights.mean()
    least = (abs(marks - place - turn * sights) ** 2).sum()

    def misfit(c, s, x, y):
        pairs = zip(marks.tolist(), sights.tolist())
        return sum(
            squares(plane(c, s).T @ [p.real - x, p.imag - y] - [d.real, d.imag]) for p, d in pairs
        )

    optimum = [turn.real, turn.imag, place.real, place.imag]
    model = build(4, misfit, circle, start=[-turn.real, -turn.imag, 0, 0])
    outcome, log_text = exposed(model, optimum, tee=True), capsys.readouterr().out
    assert "4 residual vectors turned" in log_text and "solving again" not in log_text
    assert not outcome.contradictions
    assert least * (1 - 1e-3) < outcome.bound <= least * (1 + 1e-9)


@pytest.mark.parametrize("name", ["angle", "quaternion"])
def test_a_ring_of_poses_is_proved_at_the_value_of_the_other_spelling(name):
    def ring(is_in_body):
        def objective(r, t):
            total, rng = squares(t[0]), np.random.default_rng(0)
            for i in range(len(r)):
                u, d = t[i] - t[i - 1], 0.3 * rng.standard_normal(t.shape[1])
                total += squares(r[i].T @ u - d if is_in_body else u - r[i] @ d)
                total += squares(r[i] - r[i - 1])
            return total

        return solve(posed(name, 8, objective)[0])

    body, world = ring(True), ring(False)
    assert body.solver.termination_condition == "optimal"
    assert body.problem.upper_bound == pytest.approx(world.problem.upper_bound, 1e-4)
