"""Quadratics over unit vectors, rotations and binaries, against closed forms and brute force."""

import itertools

import numpy as np
import pose_graph
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from comparison import objective
from models import exposed
from scipy.spatial.transform import Rotation

from pyomo_cdt import extract
from pyomo_cdt.certify.manifolds.orthonormal import OrthonormalBlocks
from pyomo_cdt.families.listed import family_of
from pyomo_cdt.families.manifolds.family import Manifolds
from pyomo_cdt.numerics.separators import Banded
from pyomo_cdt.numerics.symmetric import Symmetric
from pyomo_cdt.structures.equation_blocks import find_shapes

AXES = range(3)
CYCLES = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]


def dot(u, v):
    return sum(a * b for a, b in zip(u, v))


def cross(u, v):
    return [u[b] * v[c] - u[c] * v[b] for _, b, c in CYCLES]


def orthonormal(r):
    pairs = itertools.combinations_with_replacement(range(len(r)), 2)
    return [dot(r[i], r[j]) == int(i == j) for i, j in pairs]


def crossed(r, i, j, k):
    return [a == b for a, b in zip(cross(r[i], r[j]), r[k])]


SPELLINGS = {  # the equations, and the determinant that they allow
    "rows": (orthonormal, 0),
    "rows, determinant": (lambda r: [*orthonormal(r), dot(r[0], cross(r[1], r[2])) == 1], 1),
    "columns, mirrored": (lambda r: [*orthonormal(r.T), dot(r[0], cross(r[1], r[2])) == -1], -1),
    "columns, cross product": (lambda r: orthonormal(r.T) + crossed(r.T, 0, 1, 2), 1),
    "two rows, cross product": (lambda r: orthonormal(r[:2]) + crossed(r, 0, 1, 2), 1),
    "three cross products": (
        lambda r: orthonormal(r) + [rule for c in CYCLES for rule in crossed(r, *c)],
        1,
    ),
}


def blocks_model(shape, rules, seed=0):
    """Blocks of variables, which stand in a random order."""
    m = pyo.ConcreteModel()
    m.x, m.rules = pyo.Var(range(int(np.prod(shape)))), pyo.ConstraintList()
    blocks = np.empty(len(m.x), object)
    for k, place in enumerate(np.random.default_rng(seed).permutation(len(m.x))):
        blocks[k] = m.x[place]
    for block in (blocks := blocks.reshape(shape)):
        for rule in rules(block):
            m.rules.add(rule)
    return m, blocks


def nearest(target, rules):
    m, [r] = blocks_model((1, *target.shape), rules)
    m.goal = pyo.Objective(expr=sum((a - b) ** 2 for a, b in zip(r.flat, target.ravel().tolist())))
    return m


def solved(model, **options):
    results = pyo.SolverFactory("cdt").solve(model, **options)
    return str(results.solver.termination_condition), results.problem


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_nearest_rotation_is_that_of_the_singular_values(spelling, sign):
    rules, hand = SPELLINGS[spelling]
    target = sign * np.random.default_rng(1).standard_normal((3, 3))
    values = np.linalg.svd(target)[1]
    values[-1] *= -1 if hand * np.linalg.det(target) < 0 else 1
    m = nearest(target, rules)
    assert isinstance(family_of(extract(m)), Manifolds)
    assert solved(m)[0] == "optimal"
    assert objective(m) == pytest.approx(((values - 1) ** 2).sum(), rel=1e-6)


@pytest.mark.parametrize("shape", [(1, 4), (2, 2), (2, 3)])
def test_other_frames(shape):
    target = np.random.default_rng(2).standard_normal(shape)
    m = nearest(target, orthonormal)
    assert isinstance(family_of(extract(m)), Manifolds) and solved(m)[0] == "optimal"
    assert objective(m) == pytest.approx(((np.linalg.svd(target)[1] - 1) ** 2).sum(), rel=1e-6)


@pytest.mark.parametrize("spelling", [*SPELLINGS, "planar", "planar, mirrored"])
def test_every_restated_equation_holds_on_the_user_s_set(spelling):
    def planar(r):
        return [*orthonormal(r), r[0, 0] * r[1, 1] - r[0, 1] * r[1, 0] == hand]

    rules, hand = SPELLINGS.get(spelling, (planar, -1 if "mirrored" in spelling else 1))
    size = 2 if rules is planar else 3
    rng = np.random.default_rng(3)
    m, [r] = blocks_model((1, size, size), rules)
    m.goal = pyo.Objective(expr=sum((a - 2) ** 2 for a in r.flat))
    frames = OrthonormalBlocks.find(problem := extract(m))
    for sign in [hand] if hand else [1, -1]:
        point = np.linalg.qr(rng.standard_normal((size, size)))[0]
        point[0] *= sign * np.sign(np.linalg.det(point))
        values = {variable.name: value for variable, value in zip(r.flat, point.flat)}
        assert frames.complete.is_feasible(
            np.array([values[problem.names[k]] for k in frames.columns])
        )
    assert len(frames.complete.constraints.rows) == size * (size + 1) + size**2 * abs(hand)


@pytest.mark.parametrize(
    ("shape", "rules"),
    [
        ((3, 3), lambda r: orthonormal(r)[:-1]),
        ((3, 3), lambda r: [rule for k, rule in enumerate(orthonormal(r)) if k != 1]),
        ((3, 3), lambda r: [*orthonormal(r)[:-1], dot(r[2], r[2]) == 1 + 1e-9]),
        ((1, 3), lambda r: [dot(r[0], r[0]) + 1e-9 * r[0, 0] ** 2 == 1]),
        ((1, 3), lambda r: [dot(r[0], r[0]) <= 1]),
        ((1, 3), lambda r: [pyo.inequality(1, dot(r[0], r[0]), 2)]),
    ],
    ids=["no length", "no angle", "too long", "ellipsoid", "ball", "shell"],
)
def test_what_is_not_implied_is_not_assumed(shape, rules):
    assert OrthonormalBlocks.find(extract(nearest(np.ones(shape), rules))) is None


def test_a_length_that_is_only_limited_is_not_implied_by_a_block():
    def shapes(rule):
        return find_shapes(extract(nearest(np.ones((1, 3)), lambda r: [rule(dot(r[0], r[0]))])))

    assert len(shapes(lambda length: length == 1)) == 1
    assert shapes(lambda length: pyo.inequality(1, length, 2)) is None


def test_a_sphere_may_have_any_centre_and_radius():
    m = nearest(
        np.array([[5.0, 2.0]]), lambda r: [3 * (r[0, 0] - 2) ** 2 + 3 * (r[0, 1] + 2) ** 2 == 12]
    )
    assert isinstance(family_of(extract(m)), Manifolds)
    assert solved(m)[0] == "optimal" and objective(m) == pytest.approx(9)


def spatial_graph(count, spelling, noise, anchored=True, unit=1.0):
    rng = np.random.default_rng(4)
    m, r = blocks_model((count, 3, 3), SPELLINGS[spelling][0])
    m.t = pyo.Var(range(count), AXES)
    turns, places = Rotation.random(count, random_state=4).as_matrix(), rng.random((count, 3))
    terms = [(r[0, a, b] - turns[0, a, b]) ** 2 for a in AXES for b in AXES] * anchored
    for i, j in [(i, (i + k) % count) for i in range(count) for k in (1, 3)]:
        slip = Rotation.from_rotvec(noise * rng.standard_normal(3)).as_matrix()
        turn = (turns[i].T @ turns[j] @ slip).T.tolist()
        move = (turns[i].T @ (places[j] - places[i]) + noise * rng.standard_normal(3)).tolist()
        terms += [(r[j, a, b] - dot(r[i, a], turn[b])) ** 2 for a in AXES for b in AXES]
        terms += [((m.t[j, a] - m.t[i, a]) / unit - dot(r[i, a], move)) ** 2 for a in AXES]
    m.goal = pyo.Objective(expr=sum(terms))
    return m


@pytest.mark.parametrize("spelling", ["rows, determinant", "columns, cross product"])
def test_a_spatial_graph_has_one_minimum_whatever_holds_it(spelling):
    values = []
    for anchored, unit in [(True, 1.0), (False, 1.0), (True, 1e3)]:
        m = spatial_graph(12, spelling, 0.1, anchored, unit)
        assert len(find_shapes(extract(m))) == 1
        assert solved(m)[0] == "optimal"
        values.append(objective(m))
    assert values == pytest.approx([values[0]] * 3, rel=1e-6)


def test_positions_that_are_not_mere_differences_keep_their_origin():
    m, [[u]] = blocks_model((1, 1, 2), orthonormal)
    m.t = pyo.Var(range(2))
    m.goal = pyo.Objective(
        expr=(m.t[0] - m.t[1] - u[0]) ** 2 + (m.t[0] - 2 * m.t[1] - u[1] - 5) ** 2 + (u[0] - 3) ** 2
    )
    assert not OrthonormalBlocks.find(extract(m)).is_floating
    assert solved(m)[0] == "optimal" and objective(m) == pytest.approx(4)


def test_a_twisted_ring_is_not_proved_and_comes_undone():
    count = 40
    m, u = blocks_model((count, 1, 2), orthonormal)
    pull = (u[0, 0, 0] - 2) ** 2
    m.goal = pyo.Objective(expr=pull + sum(d**2 for d in (u - np.roll(u, 1, 0)).flat))
    for k, [[c, s]] in enumerate(u):
        c.value, s.value = np.cos(2 * np.pi * k / count), np.sin(2 * np.pi * k / count)
    straight = {id(c): 1.0 for [[c, _]] in u}
    outcome = exposed(m, [straight.get(id(v), 0.0) for v in m.x.values()], method="lowrank")
    assert not outcome.contradictions and outcome.bound <= 1 + 1e-9
    assert outcome.values[0] == pytest.approx(1) and outcome.bound == pytest.approx(1, rel=1e-4)


def test_a_bound_on_a_position_is_kept():
    m = spatial_graph(6, "rows", 0.05)
    m.t[0, 0].setlb(3)
    m.t[1, 0].setub(-3)
    solved(m, prove=False)
    assert (m.t[0, 0].value, m.t[1, 0].value) == pytest.approx((3, -3))


def test_a_ring_gets_its_best_cut_and_the_semidefinite_bound():
    """Pairs on alternate sides cut 3 edges in 4. By symmetry the bound is an eigenvalue."""
    count, m = 300, pyo.ConcreteModel()
    m.x = pyo.Var(range(count), domain=pyo.Binary)
    edges = [(i, (i + k) % count) for i in range(count) for k in (1, 2)]
    m.cut = pyo.Objective(expr=sum((m.x[i] - m.x[j]) ** 2 for i, j in edges), sense=pyo.maximize)
    angles = 2 * np.pi * np.arange(count) / count
    relaxed = count / 2 * (2 - np.cos(angles) - np.cos(2 * angles)).max()
    problem = solved(m, method="lowrank")[1]
    assert objective(m) >= 0.99 * 1.5 * count
    assert relaxed <= problem.upper_bound <= 1.003 * relaxed


def test_the_banded_factorisation_tells_the_sign_of_the_least_eigenvalue():
    rng = np.random.default_rng(5)
    half = sp.csr_matrix(rng.standard_normal((60, 60)) * (rng.random((60, 60)) < 0.05))
    matrix, b = sp.csr_matrix(half + half.T), rng.standard_normal(60)
    least, factorise = np.linalg.eigvalsh(matrix.toarray())[0], Banded(matrix)
    assert factorise(Symmetric(matrix), np.full(60, -least - 1e-9)) is None
    assert factorise(Symmetric(matrix), np.full(60, -least + 1e-9)) is not None
    x = factorise(Symmetric(matrix), np.full(60, 1 - least))(b)
    assert matrix @ x + (1 - least) * x == pytest.approx(b)


def test_the_example(tmp_path):
    result, truth = pose_graph.main(tmp_path / "picture.png", count=150)
    assert result.verdict == "optimal" and pose_graph.path_error(result.ours, truth) < 1
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
