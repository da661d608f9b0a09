"""Terms that a family does not own leave it its start, and a bound with their floor added."""

import numpy as np
import pose_graph
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, solve
from planar_poses import pose_variables
from pyomo.environ import atan, cos, exp, log, sin, sqrt

from pyomo_cdt import extract
from pyomo_cdt.certify.bound import floor_of_terms
from pyomo_cdt.certify.subsets import Selection, Subset
from pyomo_cdt.families.listed import core_of, has_structure, losses_of
from pyomo_cdt.reductions.listed import RELAXING
from pyomo_cdt.solve import local_run, points

pytestmark = pytest.mark.filterwarnings("ignore:invalid value")  # a solve silences these itself

POSES, SLIP = 100, 0.3


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Ipopt then gets no start but the core's."""
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.MANY_DESCENTS", 0)


def poses(extra, angles, from_truth=False, turns_as_angles=False, sideways=None):
    """``extra(m, edge)`` gives further summands; ``edge(i, j, turn, move)`` is a pose's misfit."""
    rng = np.random.default_rng(0)
    places, headings = pose_graph.drive(POSES, rng)
    phases = np.unwrap(np.angle(headings))
    m, c, s, miss = pose_variables(places, headings, angles, from_truth)

    def edge(i, j, turn, move):
        seen = float(phases[j] - phases[i] + np.angle(turn * headings[i] / headings[j]))
        turned = (m.a[j] - m.a[i] - seen) ** 2 if turns_as_angles else miss(c[j], s[j], i, turn)
        u, v = m.x[j] - m.x[i], m.y[j] - m.y[i]
        if sideways is None:
            return turned / SLIP**2 + 400 * miss(u, v, i, move)
        ahead, aside = c[i] * u + s[i] * v - move.real, c[i] * v - s[i] * u - move.imag
        return turned / SLIP**2 + 400 * ahead**2 + sideways * aside**2

    edges = pose_graph.measure(places, headings, rng, SLIP)
    m.goal = pyo.Objective(expr=sum(edge(*e) for e in edges) + extra(m, edge))
    return m


def wall(m, _):
    m.wall = pyo.Constraint(range(0, POSES, 7), rule=lambda m, i: m.x[i] + m.y[i] <= 500)
    return 0


def prior(m, _):
    return 9 * (m.x[0] ** 2 + m.y[0] ** 2 + (m.a[0] - 0.1) ** 2 + (m.a[3] - 0.2) ** 2)


EXTRAS = {
    "false closures": lambda m, edge: sum(log(1 + edge(i, i + 41, 1j, 0j)) for i in (3, 20, 50)),
    "absolute value": lambda m, _: abs(m.x[4] - m.x[0] - 4.5) + abs(m.y[4] - m.y[0]),
    "wall": wall,
}


def check(make, share):
    best = solve(make(True), method="local").problem.upper_bound
    ends = solve(make(False), node_limit=0).problem
    assert ends.upper_bound <= best + 1e-3 * best
    assert share * best < ends.lower_bound <= best + 1e-9 * best


@pytest.mark.parametrize("angles", [False, True], ids=["vectors", "angles"])
@pytest.mark.parametrize("name", EXTRAS)
def test_a_pose_graph_with_other_terms(name, angles):
    check(lambda from_truth: poses(EXTRAS[name], angles, from_truth), 0.6)


@pytest.mark.parametrize("turns_as_angles", [False, True])
def test_a_pose_graph_with_squares_of_its_angles(turns_as_angles):
    check(lambda from_truth: poses(prior, True, from_truth, turns_as_angles), 0.95)


@pytest.mark.parametrize("angles", [False, True], ids=["vectors", "angles"])
def test_positions_follow_from_rotations_where_moves_have_unequal_weights(angles):
    check(lambda from_truth: poses(lambda m, _: 0, angles, from_truth, sideways=900), 0.1)


@pytest.mark.parametrize("follows", [True, False])
def test_only_variables_that_occur_linearly_follow(follows):
    def more(m, _):
        return sum((m.x[i] * (m.c[i] if follows else m.y[i]) - 1) ** 2 for i in m.x)

    assert has_structure(extract(poses(more, False, sideways=900))) == follows


@pytest.mark.parametrize("has_start", [True, False])
def test_a_core_does_not_replace_the_local_run_from_the_users_start(has_start, monkeypatch):
    runs, local_end = [], local_run.local_end
    monkeypatch.setattr(local_run, "local_end", lambda *given: runs.append(1) or local_end(*given))
    solve(poses(EXTRAS["false closures"], False, has_start), prove=False)
    assert len(runs) == has_start


def network(from_truth, anchors):
    rng, m = np.random.default_rng(1), pyo.ConcreteModel()
    places = rng.random((30, 2))
    m.p = pyo.Var(range(30), range(2))
    for (i, axis), value in np.ndenumerate(places):
        m.p[i, axis].value = float(value) if from_truth or i < anchors else None
        m.p[i, axis].fixed = i < anchors
    steps = {(i, j): complex(*places[i] - places[j]) for i in range(anchors, 30) for j in range(i)}
    steps, terms = {pair: z for pair, z in steps.items() if abs(z) < 0.6}, []
    for k, ((i, j), z) in enumerate(steps.items()):
        u, v = (m.p[i, axis] - m.p[j, axis] for axis in range(2))
        terms.append((sqrt(u**2 + v**2) - rng.normal(abs(z), 1e-4)) ** 2 / 1e-8)
        if k % 60 == 7:
            z *= complex(np.exp(0.01j * rng.normal()))
            terms.append(atan((v * z.real - u * z.imag) / (u * z.real + v * z.imag)) ** 2 / 1e-4)
    m.goal = pyo.Objective(expr=sum(terms))
    return m


@pytest.mark.parametrize("anchors", [0, 4])
def test_a_network_with_a_few_bearings(anchors):
    check(lambda from_truth: network(from_truth, anchors), 0.9)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_network_is_not_reweighted_for_squares_that_it_cannot_own():
    model = network(False, 0)
    model.goal.expr += log(1 + (model.p[0, 0] - 1) ** 2 + model.p[0, 1] ** 2)
    assert core_of(extract(model)).knows_starts and losses_of(extract(model)) is None


OTHERS = {  # a further summand, and its floor
    "loss": (lambda x: 2 * log(1 + (x[0] - x[1]) ** 2) + 5, 5),
    "wave": (lambda x: 3 * sin(x[0] * x[1]), -3),
    "slope within bounds": (lambda x: 2 * x[2] - x[0] * x[1], -15),
    "exponentials": (lambda x: log(exp(x[0]) + exp(x[1])), -np.inf),
}


@pytest.mark.parametrize("name", OTHERS)
def test_the_two_sides_add_up_to_the_objective_and_the_floor_is_tight(name):
    other, least = OTHERS[name]
    model = build(3, lambda *x: (x[0] ** 2 + x[1] ** 2 - 4) ** 2 + other(x), bounds=(-3, 3))
    problem = extract(model)
    rows = np.arange(problem.m) > 0  # of these, it must refuse all but the square's
    subset = Subset(problem, Selection(rows, np.zeros(len(problem.quadratics.row), bool)))
    assert least - 1e-6 <= subset.floor <= least
    assert subset.back(floor_of_terms(subset.problem)).on(problem) <= least
    for x in np.random.default_rng(0).uniform(-3, 3, (50, problem.n)):
        own = subset.problem.objective(x[subset.columns])
        assert own == pytest.approx((x[subset.columns[:2]] @ x[subset.columns[:2]] - 4) ** 2)
        assert own + subset.floor <= problem.objective(problem.complete(x))


def test_the_floor_counts_in_the_bound_without_a_search():
    """Five unit vectors in a ring repel each other, and a wave is least where they are."""

    def ring(*x):
        vectors = np.reshape(x, (5, 2))
        return (vectors * np.roll(vectors, 1, 0)).sum() - 2 * cos(x[0] ** 2 - 1)

    turns, least = 0.8 * np.pi * np.arange(5), 5 * np.cos(0.8 * np.pi) - 2
    optimum = np.column_stack([np.cos(turns), np.sin(turns)]).ravel()
    rows = [lambda *x, k=k: x[2 * k] ** 2 + x[2 * k + 1] ** 2 == 1 for k in range(5)]
    outcome = exposed(build(10, ring, *rows, start=[0.6, 0.8] * 5), optimum)
    assert not outcome.contradictions and outcome.proved_by == "recognised terms"
    assert least - 1e-3 < outcome.bound <= least


def test_a_summand_without_a_floor_leaves_no_bound():
    model = poses(lambda m, _: 1e-3 * (m.x[3] - m.x[0]) * sin(m.y[3] ** 2), False)
    assert core_of(extract(model)).knows_starts
    assert solve(model).problem.lower_bound == -np.inf


CHORDS = {  # whether the square becomes a chord
    "prior": (lambda a, b: (a - 2) ** 2 + sin(b), None, True),
    "turn": (lambda a, b: (3 * b - 3 * a + 1) ** 2 + cos(b), None, True),
    "sum": (lambda a, b: (a + b - 1) ** 2 + cos(b), None, False),
    "other rates": (lambda a, b: (1.01 * b - a) ** 2 + cos(b), None, False),
    "concave": (lambda a, b: -((a - 2) ** 2) + sin(b), None, False),
    "slope beside it": (lambda a, b: (a - 2) ** 2 + 9 * a + sin(b), None, False),
    "narrow bounds": (lambda a, b: (a - 9) ** 2 + sin(b), (0, 1), False),
}


@pytest.mark.parametrize("name", CHORDS)
def test_a_chord_is_below_its_square_and_meets_it_at_zero(name):
    other, bounds, is_chord = CHORDS[name]
    extraction = extracted(build(2, lambda a, b: sin(a) + other(a, b), bounds=bounds), RELAXING)
    problem, graph = extraction.problem, extraction.model.graph
    assert (problem.n == 4) == is_chord and not extraction.is_exact
    samples = np.random.default_rng(0).uniform(*bounds or (-7, 7), (3000, 2))
    values = [problem.objective(problem.complete(extraction.forward(x))) for x in samples]
    losses = graph.values(samples.T)[graph.objective] - values
    assert -1e-12 < losses.min() < 1e-7


@pytest.mark.parametrize("angles", [False, True], ids=["vectors", "angles"])
def test_an_interruption_after_the_core_is_solved_keeps_its_point(monkeypatch, angles):
    from_structure = points.from_structure

    def interrupted(piece):
        from_structure(piece)
        piece.context.clock.interrupt.set()

    def kink(m, _):
        return 1e-3 * abs(m.x[4] - m.x[0])

    best = solve(poses(kink, angles, True), method="local").problem.upper_bound
    monkeypatch.setattr(points, "from_structure", interrupted)
    results = solve(poses(kink, angles), load_solutions=False)
    assert results.solver.termination_condition == "userInterrupt"
    assert results.problem.upper_bound < 1.1 * best


@pytest.mark.parametrize("angles", [False, True], ids=["vectors", "angles"])
def test_an_integer_in_the_other_terms_leaves_the_start_and_the_bound(angles):
    def laps(m, _):
        m.laps = pyo.Var(within=pyo.Integers, bounds=(-3, 3))
        return 1e-3 * (m.x[4] - m.x[0] - m.laps) ** 2

    least = solve(poses(lambda m, _: 0, angles, True), method="local").problem.upper_bound
    ends = solve(poses(laps, angles), node_limit=0).problem
    assert 0.95 * least < ends.lower_bound <= ends.upper_bound <= least + 0.1


def test_terms_in_integers_are_no_core():
    model = build(2, lambda x, y: (x**2 + y**2 - 4) ** 2 + sin(x * y), bounds=(-3, 3))
    assert core_of(extract(model)) is not None
    model.x[0].domain = pyo.Integers
    assert core_of(extract(model)) is None
