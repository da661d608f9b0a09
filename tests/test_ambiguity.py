"""Rivals and flat directions get a warning. Copies of the answer get none."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, point, solve, solve_new
from pyomo.environ import cos, exp, log, sin, sqrt
from scipy import optimize
from scipy.spatial.transform import Rotation

T = np.linspace(0, 6, 25)
NOISE = np.random.default_rng(0).normal(0, 0.02, len(T))


def squares(residuals):
    return sum(r**2 for r in residuals)


def curve(function, truth, start=None, **declaration):
    y = function(np, T, *truth) + NOISE

    def misfit(*x):
        return squares(function(pyo, t, *x) - z for t, z in zip(T.tolist(), y.tolist()))

    return build(len(truth), misfit, start=start or truth, **declaration)


def nearly_in_line(bend, count=1, origin=0.0, loss=squares):
    """Fixes from five anchors, of which only the first fix's lie nearly in a line."""
    rng, m, residuals = np.random.default_rng(0), build(2 * count, None), []
    for k in range(count):
        anchors = np.c_[[0, 5, 10, 3, 8], (4 if k else bend) * np.array([0, 1, 0, -1, 1])]
        ranges = np.linalg.norm(anchors - [4, 3], axis=1) + rng.normal(0, 0.05, 5)
        x, y = m.x[2 * k], m.x[2 * k + 1]
        pairs = zip((anchors + origin).tolist(), ranges.tolist())
        residuals += [sqrt((x - a) ** 2 + (y - b) ** 2) - d for (a, b), d in pairs]
    m.goal = pyo.Objective(expr=loss(residuals))
    return m


@pytest.mark.parametrize(("count", "origin"), [(1, 0), (1, 5e6), (40, 0)])
def test_the_mirror_image_is_a_rival_only_if_it_fits_within_the_noise(count, origin):
    m = nearly_in_line(0.02, count, origin)
    results, best = solve_new(m), pyo.value(m.goal)
    m.x[1].value = 2 * origin - m.x[1].value
    solve(m, method="local")
    words = f"within the noise, at {pyo.value(m.goal):.6g} against {best:.6g}, and differs in x[1]"
    assert results.extra_info.ambiguous and results.extra_info.ambiguity.endswith(words)
    assert f"Warning: another minimum fits {words}." in results.solver_log
    assert not solve(nearly_in_line(1.0, count, origin)).solver.ambiguous


@pytest.mark.parametrize(
    "loss", [lambda r: sqrt(squares(r)), lambda r: sum(log(1 + (e / 0.2) ** 2) for e in r)]
)
def test_a_rival_under_other_objectives(loss):
    assert "another minimum" in solve(nearly_in_line(0.02, loss=loss)).solver.ambiguity
    assert not solve(nearly_in_line(1.0, loss=loss)).solver.ambiguous


def test_a_loosely_tied_point_of_a_network_has_a_rival():
    points = np.array([[1, 1], [2, 1.005], [3, 1], [2, 2.5], [0, 0], [4, 0], [2, -2]])
    edges = [(i, j) for i in range(3) for j in (4, 5, 6)] + [(0, 1), (1, 2), (0, 3), (1, 3), (2, 3)]
    errors = np.random.default_rng(0).normal(0, 0.01, len(edges)).tolist()

    def misfit(*x):
        p = np.vstack([np.reshape(x, (4, 2)), points[4:]])
        lengths = (np.linalg.norm(points[i] - points[j]) + e for (i, j), e in zip(edges, errors))
        return squares(sqrt(squares(p[i] - p[j])) - d for (i, j), d in zip(edges, lengths))

    assert "and differs in x[7]" in solve(build(8, misfit)).solver.ambiguity


def rigid_body(spelling):
    m = build({"quaternion": 7, "euler": 6}[spelling], None)
    x = list(m.x.values())
    if spelling == "quaternion":
        m.unit = pyo.Constraint(expr=squares(x[3:]) == 1)
        w, v = x[3], np.array(x[4:], object)
        return m, lambda p: p + 2 * np.cross(v, np.cross(v, p) + w * p) + x[:3]

    def moved(p):
        for k, angle in enumerate(x[3:]):
            a, b, p = p[k - 2], p[k - 1], np.array(p, object)
            p[k - 2], p[k - 1] = a * cos(angle) - b * sin(angle), a * sin(angle) + b * cos(angle)
        return p + x[:3]

    return m, moved


def marker(spelling, depth):
    """The corners of a flat square, seen by a camera."""
    corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0], [0.3, 0, 0]]) / 2
    seen = Rotation.from_rotvec([0.4, 0.2, 0.3]).apply(corners) + np.array([0.5, 0.3, depth])
    rays = seen[:, :2] / seen[:, 2:] + np.random.default_rng(0).normal(0, 3e-4, (5, 2))
    m, moved = rigid_body(spelling)
    m.x[2].bounds, m.x[2].value = (1, None), 10
    pairs = zip(map(moved, corners), rays)
    m.goal = pyo.Objective(expr=1e6 * sum(squares(p[:2] / p[2] - ray) for p, ray in pairs))
    return m


@pytest.mark.parametrize("spelling", ["quaternion", "euler"])
def test_a_flat_markers_flipped_pose_is_a_rival_from_afar_and_aliases_are_not(spelling):
    assert solve(marker(spelling, 40), prove=False).solver.ambiguity.startswith("another minimum")
    found = solve_new(marker(spelling, 4), prove=False, solutions=2).extra_info
    assert not found.ambiguous and all(v > 10 * found.objectives[0] for v in found.objectives[1:])


def two_decays(lib, t, a, b, c, d):
    return a * lib.exp(-b * t) + c * lib.exp(-d * t)


def two_peaks(lib, t, a, b, c, d, e, f):
    return a * lib.exp(-(((t - b) / c) ** 2)) + d * lib.exp(-((t - e) ** 2) / (2 * f**2))


def horn():
    """It is quadratic in its quaternion, which therefore stays."""
    matrix = np.random.default_rng(0).normal(size=(6, 4))
    return build(4, lambda *q: squares(matrix @ q), lambda *q: squares(q) == 1)


COPIES = {
    "labels": lambda: curve(two_decays, [3, 0.5, 2, 3]),
    "labels of rates": lambda: curve(lambda f, t, b, d: two_decays(f, t, 1, b, 1, d), [0.5, 3]),
    "widths": lambda: curve(lambda f, t, a, b, c: two_peaks(f, t, a, b, c, 0, 0, 1), [3, 2, 0.7]),
    "phase": lambda: curve(lambda f, t, a, w, p: a * f.cos(w * t + p), [2, 1.3, 0.4]),
    "degrees": lambda: curve(lambda f, t, p: f.sin(t + p * np.pi / 180) * f.exp(-t), [40]),
    "quaternion": horn,
}


@pytest.mark.parametrize("name", COPIES)
def test_copies_get_no_warning_and_use_up_no_solution(name):
    assert not solve(COPIES[name](), prove=False).solver.ambiguous
    found = solve_new(COPIES[name](), prove=False, solutions=2).extra_info
    assert not found.ambiguous and all(v > 1.01 * found.objectives[0] for v in found.objectives[1:])


def test_of_all_copies_the_answer_is_the_one_beside_the_start():
    m = curve(two_decays, [3, 0.5, 2, 3], start=[1, 4, 1, 0.2])
    solve(m, prove=False)
    expected = optimize.curve_fit(
        lambda *x: two_decays(np, *x), T, two_decays(np, T, 3, 0.5, 2, 3) + NOISE, [1, 4, 1, 0.2]
    )[0]
    assert point(m) == pytest.approx(expected, 1e-4)


def arm(x, y):
    def misfit(a, b):
        return (cos(a) + cos(a + b) - x) ** 2 + (sin(a) + sin(a + b) - y) ** 2 + (exp(0 * a) - 1)

    return build(2, misfit, start=[0.1, 0.2])


def diagonal(x, y):
    ranges = np.hypot(1 - np.arange(4), 3 - np.arange(4)) + NOISE[:4]
    return sum(log(1 + (sqrt((x - k) ** 2 + (y - k) ** 2) - d) ** 2) for k, d in enumerate(ranges))


TWINS = {
    "signs": lambda: build(2, lambda x, y: (x**2 - 1) ** 2 + (x * y + 1) ** 2),
    "roots of a sum and product": lambda: build(
        2, None, lambda x, y: x + y == 5, lambda x, y: x * y == 6
    ),
    "two angles of one sine": lambda: build(
        1, lambda a: (sin(a) - 0.5) ** 2 + 0 * exp(a), bounds=(0, 3)
    ),
    "elbows": lambda: arm(1.0, 0.8),
    "elbows about an axis": lambda: arm(1.5, 0.0),
    "anchors on a diagonal": lambda: build(2, diagonal),
    "a sphere in three dimensions": lambda: build(
        3, lambda *x: -((x[0] + x[1]) ** 2), lambda *x: squares(x) == 1
    ),
    "other binaries": lambda: build(
        4, lambda *x: (sum(x) - 2) ** 2, lambda *x: x[0] + x[1] == 1, domain=pyo.Binary
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_what_is_only_symmetric_is_no_copy(name):
    results = solve_new(m := TWINS[name](), solutions=2, prove=False)
    first = point(m)
    results.solution_loader.solution(1).load_vars()
    assert results.extra_info.ambiguous and abs(np.cos(point(m) - first) - 1).max() > 0.1


def test_a_flat_direction_is_named():
    m = curve(lambda f, t, a, b, c, d: a * f.exp(-b * t) + c + d, [3, 0.5, 0.1, 0.2])
    words = "the misfit is flat in some direction; equal minima differ in x[2], x[3]"
    assert solve(m, prove=False).solver.ambiguity == words


def test_a_flat_valley_that_leads_to_infinity_is_still_a_minimum():
    m = curve(lambda f, t, a, b, c: a * c * f.exp(-b * t), [3, 0.5, 1], start=[1, 1, 1])
    results = solve(m).solver
    assert str(results.termination_condition) == "locallyOptimal" and "flat" in results.ambiguity


@pytest.mark.parametrize("spelling", ["quaternion", "euler"])
def test_a_shift_that_no_measurement_sees_is_named_and_nothing_else(spelling):
    m, moved = rigid_body(spelling)
    rng, turn = np.random.default_rng(0), Rotation.from_rotvec([0.3, -1, 0.5])
    points, view = rng.normal(size=(8, 3)), np.array([[1.0, 0, 0], [0, 1, 1]])
    seen = turn.apply(points) @ view.T + rng.normal(0, 0.01, (8, 2))
    m.goal = pyo.Objective(expr=sum(squares(view @ moved(p) - s) for p, s in zip(points, seen)))
    assert solve(m).solver.ambiguity.endswith("direction; equal minima differ in x[1], x[2]")


def test_circles_that_touch_have_one_point_although_its_slopes_are_dependent():
    def misfit(x, y):
        return (x**2 + y**2 - 1) ** 2 + ((x - 3) ** 2 + y**2 - 4) ** 2

    assert not solve(build(2, misfit, start=[1, 0])).solver.ambiguous
