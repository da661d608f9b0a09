"""Verdicts against brute force and closed forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import sweep
from models import WELL_VALUE, WELL_X, build, cut, point, rugged, solve, verdict, well

import pyomo_cdt
from pyomo_cdt.relaxations import semidefinite
from pyomo_cdt.tree import search


@pytest.mark.parametrize("seed", [*range(40), 3297, 3337])
def test_a_slice_of_the_soundness_sweep(seed):
    _, found, fault = sweep.judge(seed, {"node_limit": 150})
    assert fault is None
    assert found


@pytest.mark.parametrize("first_order", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_max_cut_against_enumeration(seed, first_order, monkeypatch):
    monkeypatch.setattr(semidefinite, "INTERIOR", 4 if first_order else 99)
    model, weights = cut(13, seed)
    sides = np.array(list(itertools.product([0, 1], repeat=13)))
    best = (((sides[:, :, None] - sides[:, None]) ** 2) * weights).sum((1, 2)).max()
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal"
    assert pyo.value(model.goal) == best
    assert best <= results.problem.upper_bound <= best * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_box_qp_against_all_its_faces(seed):
    rng = np.random.default_rng(seed)
    q, c = (half := rng.standard_normal((7, 7))) + half.T + np.eye(7), rng.standard_normal(7)
    best = np.inf
    for face in map(np.array, itertools.product([0.0, 1.0, 0.5], repeat=7)):
        free = face == 0.5
        face[free] = np.linalg.solve(q[free][:, free], -c[free] - q[free][:, ~free] @ face[~free])
        if ((face >= 0) & (face <= 1)).all():
            best = min(best, face @ q @ face / 2 + c @ face)
    model = build(
        7, lambda *x: np.array(x, object) @ (q / 2 @ np.array(x, object) + c), bounds=(0, 1)
    )
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(best)


def test_general_integers_without_bounds():
    def objective(a, b):
        return (a**2 + b**2 - 90) ** 2 + (a - 2 * b - 0.7) ** 2

    model = build(2, objective, domain=pyo.Integers)
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(objective(*np.mgrid[-20:21, -20:21]).min())


def test_a_knapsack_goes_through_linear_relaxations():
    worth, size = np.random.default_rng(0).integers(5, 40, (2, 12)).tolist()
    choices = np.array(list(itertools.product([0, 1], repeat=12)))

    def total(weights, x):
        return sum(w * v for w, v in zip(weights, x))

    row, goal = (lambda *x: total(size, x) <= 100), (lambda *x: total(worth, x))
    model = build(12, goal, row, sense=pyo.maximize, domain=pyo.Binary)
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == (choices @ worth)[choices @ size <= 100].max()


def test_complementarity_with_unbounded_variables():
    rows = lambda a, b, c: a * b == 0, lambda a, b, c: c - a + 2 * b == 1
    model = build(3, lambda a, b, c: (a - 1) ** 2 + (b - 2) ** 2 + c / 9, *rows, bounds=(0, None))
    assert verdict(model) == "optimal"
    assert point(model) == pytest.approx([0, 0.5, 0], abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        build(2, lambda a, b: a, lambda a, b: a + b >= 3, lambda a, b: a + b <= 2),
        build(2, lambda a, b: a, lambda a, b: a**2 + b**2 <= 1, lambda a, b: a + b >= 1.5),
        build(2, lambda a, b: a, lambda a, b: a**2 + b**2 == 3, domain=pyo.Integers),
        build(2, None, lambda a, b: a + b == 1, lambda a, b: 2 * a + 2 * b == 3),
        build(1, lambda a: a**2, lambda a: (0.2, a, 0.8), domain=pyo.Integers),
        build(2, lambda a, b: a**2 + 0 * b, bounds=(1, 0)),
    ],
)
def test_infeasible_models_keep_their_values(model):
    model.x[0].set_value(7, skip_validation=True)
    assert verdict(model) == "infeasible"
    assert model.x[0].value == 7


@pytest.mark.usefixtures("without_boxes")
def test_infeasibility_is_not_claimed_without_a_certificate():
    model = build(1, lambda a: a**2, lambda a: pyo.tanh(a) >= 2)
    assert verdict(model) == "noSolution"


@pytest.mark.parametrize(
    "model",
    [
        build(1, lambda a: a),
        build(1, lambda a: a**3, start=[1]),
        build(2, lambda a, b: (a - b) ** 2 - a),
        build(2, lambda a, b: (a**2 - 1) ** 2 - b**2),
        build(2, lambda a, b: -a, lambda a, b: a - b <= 1, lambda a, b: a + b >= 4),
        build(1, lambda a: 1 - a**2, domain=pyo.Integers),
    ],
)
@pytest.mark.parametrize("ipopt", [True, False])
def test_unbounded_models(model, ipopt, monkeypatch):
    if not ipopt:
        monkeypatch.setattr("pyomo_cdt.methods.nlp_solvers._cyipopt", lambda: None)
    assert verdict(model) == "unbounded"


def test_a_far_minimum_is_not_unbounded():
    model = build(1, lambda a: 1e-20 * a**2 - a)
    assert verdict(model) == "optimal"
    assert model.x[0].value == pytest.approx(5e19)


def test_no_objective_and_nothing_free():
    model = build(2, None, lambda a, b: a**2 + b**2 == 25, lambda a, b: a * b == 12)
    assert verdict(model) == "optimal"
    assert sorted(np.abs(point(model))) == pytest.approx([3, 4])
    model.goal = pyo.Objective(expr=model.x[0] ** 2)
    model.x[0].fix(3), model.x[1].fix(4)
    results = solve(model)
    assert (results.problem.lower_bound, results.problem.upper_bound) == (9, 9)
    model.x[1].fix(5)
    assert verdict(model) == "infeasible"
    assert verdict(pyo.ConcreteModel()) == "optimal"


@pytest.mark.parametrize("copies", [3, 15])
def test_independent_parts_add_up(copies):
    model, total = pyo.ConcreteModel(), 0.0
    for k in range(copies):
        alone = rugged(2, k, bounds=(-2, 2))
        total += solve(alone).problem.upper_bound
        model.add_component(f"part{k}", part := rugged(2, k, bounds=(-2, 2)))
        part.goal.deactivate()
    model.goal = pyo.Objective(expr=sum(b.goal.expr for b in model.component_objects(pyo.Block)))
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(total, rel=1e-6)
    assert total * (1 - 1e-4) <= results.problem.lower_bound <= total * (1 + 1e-9)


def test_effort_options(monkeypatch):
    exact = solve(rugged(3, 1, bounds=(-2, 2)))
    for options in ({"rel_gap": 0.3}, {"abs_gap": 0.3 * exact.problem.upper_bound}):
        loose = solve(rugged(3, 1, bounds=(-2, 2)), **options)
        assert str(loose.solver.termination_condition) == "optimal"
        assert loose.solver.nodes < exact.solver.nodes and loose.solver.relative_gap <= 0.3
    limited = solve(rugged(3, 1, bounds=(-2, 2)), node_limit=3)
    assert (str(limited.solver.termination_condition), limited.solver.nodes) == ("maxIterations", 3)
    assert (
        limited.problem.lower_bound
        < exact.problem.upper_bound
        <= limited.problem.upper_bound + 1e-9
    )
    unproved = solve(rugged(3, 1, bounds=(-2, 2)), prove=False)
    assert (str(unproved.solver.termination_condition), unproved.solver.nodes) == (
        "locallyOptimal",
        0,
    )
    monkeypatch.setattr(search, "MOST_BYTES", 1500)  # so that the search goes depth first
    cramped = solve(rugged(3, 1, bounds=(-2, 2)))
    assert cramped.problem.lower_bound == pytest.approx(exact.problem.upper_bound, rel=1e-4)


def test_verify_changes_nothing_and_gives_its_four_answers():
    model = well()
    answer = pyomo_cdt.verify(model)
    assert (answer.status, answer.value, model.x[0].value) == ("improvable", 2, -2)
    assert not model.x[0].stale
    assert answer.better_point[model.x[0]] == pytest.approx(WELL_X)
    assert answer.better_value == pytest.approx(WELL_VALUE)
    model.x[0].value = WELL_X + 1e-5
    assert pyomo_cdt.verify(model).status == "optimal"
    model.x[0].setub(1)
    assert pyomo_cdt.verify(model).status == "infeasible"
    model = rugged(3, 1, bounds=(-2, 2))
    with pytest.raises(pyomo_cdt.ModelError, match=r"x\[0\]' has no value"):
        pyomo_cdt.verify(model)
    solve(model, prove=False)
    answer = pyomo_cdt.verify(model, node_limit=1)
    assert answer.status == "unknown" and 0 < answer.gap <= answer.value
