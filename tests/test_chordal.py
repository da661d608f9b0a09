"""The dual in small blocks: its cliques, its check, and grids that it proves."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed
from optimal_power_flow import grid

import pyomo_cdt
from pyomo_cdt.certify.nodes.chordal import BlockChecker, Entries
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.families.family import Family
from pyomo_cdt.numerics.cliques import covering_cliques
from pyomo_cdt.numerics.conic import ConicProgram
from pyomo_cdt.relaxations.chordal import Chordal
from pyomo_cdt.relaxations.relaxation import Request
from pyomo_cdt.relaxations.sparsity import Sparsity
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.solve.part import Part

pytestmark = pytest.mark.filterwarnings("ignore:invalid value")  # a solve silences these itself


def solved(model, **options):
    results = pyo.SolverFactory("cdt").solve(model, load_solutions=False, **options)
    return str(results.solver.termination_condition), results


def ring(count):
    """Unit vectors that repel their neighbours. An odd ring's optimum is -n cos(pi / n)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), range(2))
    m.unit = pyo.Constraint(range(count), rule=lambda m, i: m.x[i, 0] ** 2 + m.x[i, 1] ** 2 == 1)
    m.goal = pyo.Objective(expr=sum(m.x[i, k] * m.x[(i + 1) % count, k] for i, k in m.x))
    return m


def chordal(model):
    problem = pyomo_cdt.extract(model)
    relaxation = Chordal(region := Region(problem), Propagator(problem, region.lattice))
    return relaxation, relaxation.propagate(problem.lower, problem.upper)


@pytest.mark.parametrize("widest", [2, 4, 7, 100])
def test_cliques_hold_every_edge_within_their_width(widest):
    first, second = np.random.default_rng(0).integers(40, size=(2, 120))
    cliques = [set(c) for c in covering_cliques(first, second, np.arange(40), widest)]
    assert max(map(len, cliques)) <= widest
    assert all(any({a, b} <= c for c in cliques) for a, b in zip(first, second) if a != b)


@pytest.mark.parametrize(("widest", "expected"), [(6, -9 * np.cos(np.pi / 9)), (2, -9.0)])
def test_wide_blocks_give_the_whole_dual_and_narrow_ones_less(widest, expected):
    relaxation, box = chordal(ring(9))
    entries = Entries(relaxation.problem, Sparsity(relaxation.problem).blocks(widest))
    checker = BlockChecker(entries, box.lower, box.upper, 0 * box.lower, False)
    program = ConicProgram(checker.matrix, checker.low, checker.high, entries.places)
    found = program.minimise(checker.cost, np.inf)
    assert expected - 1e-5 < checker.bound(found.s, found.blocks).value <= expected


@pytest.mark.parametrize("noise", [1e-6, 1e-3, 1e-1])
def test_wrong_multipliers_still_give_a_true_bound(noise):
    (relaxation, box), rng = chordal(ring(5)), np.random.default_rng(1)
    entries = Entries(relaxation.problem, Sparsity(relaxation.problem).blocks(6))
    checker = BlockChecker(entries, box.lower, box.upper, 0 * box.lower, False)
    program = ConicProgram(checker.matrix, checker.low, checker.high, entries.places)
    found, optimum = program.minimise(checker.cost, np.inf), -5 * np.cos(np.pi / 5)
    cheaper = found.s - noise * (checker.low == checker.high)
    lowered = [z - noise * np.eye(z.shape[1]) for z in found.blocks]
    shaken = [z + noise * rng.standard_normal(z.shape) for z in found.blocks]
    shrunk = (1 - noise) * found.s, [(1 - noise) * z for z in found.blocks]
    for s, blocks in [
        *itertools.product([found.s, cheaper], [found.blocks, lowered, shaken]),
        shrunk,
    ]:
        assert optimum - 200 * noise < checker.bound(s, blocks).value <= optimum
        assert checker.emptiness(s, blocks).value == -np.inf


def test_without_multipliers_each_entry_takes_its_worst_value():
    relaxation, box = chordal(build(2, lambda a, b: a * b - a * a, bounds=(-2, 2)))
    checker = BlockChecker(Entries(relaxation.problem, []), *box[:2], 0 * box.lower, False)
    assert -8 - 1e-9 < checker.bound(0 * checker.low, []).value <= -8


def test_tightening_meets_the_level_set(context):
    """Within the disc, a b <= -1/4 and a >= 0 leave a between sin 15 and cos 15 degrees."""
    model = build(2, lambda a, b: a * b, lambda a, b: a * a + b * b <= 1, bounds=(-3, 2))
    model.x[0].setlb(0)
    relaxation, box = chordal(model)
    box = relaxation.tighten(Request(box, 0 * box.lower, np.inf, -0.25, 1), context)
    assert 0.25 < box.lower[0] <= np.sin(np.pi / 12) and np.cos(np.pi / 12) <= box.upper[0] < 0.97


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_a_grid_is_proved_without_branching(method, monkeypatch):
    monkeypatch.setattr(Family, "quick_proofs", lambda *_: iter(()))
    verdict, results = solved(grid(40), method=method)
    assert verdict == "optimal" and results.solver.proof == "chordal dual"


def test_an_overloaded_grid_is_shown_to_be_infeasible(monkeypatch):
    monkeypatch.setattr(Family, "restarts_wanted", lambda *_: 0)
    model = grid(6)
    pyo.SolverFactory("cdt").solve(model)
    model.cap = pyo.Constraint(expr=model.cost.expr <= 0.99 * pyo.value(model.cost))
    assert solved(model)[0] == "infeasible"


def test_the_dual_is_solved_on_a_box_that_keeps_the_tolerance(context):
    """A proof that the box is empty would otherwise overlook such a point."""
    model = build(2, lambda a, b: a * b - b * b, lambda a, b: a * a <= 0, bounds=(-1, 1))
    part = Part(pyomo_cdt.extract(model), np.zeros(2), context, 1)
    x, (_, box) = np.full(2, 1e-5), part.chordal
    assert part.problem.is_feasible(x) and (x <= box.upper).all()


def test_branching_closes_a_gap_without_heuristics():
    """Power that is paid for its making is burnt by the relaxation, in ways that no grid can."""
    model = grid(3)
    model.cost.expr = -model.pg[0]
    best = pyo.SolverFactory("cdt").solve(model.clone(), prove=False).problem.upper_bound
    outcome = exposed(model)
    assert outcome.verdict is Verdict.OPTIMAL and outcome.nodes > 1
    assert outcome.bound <= best + 1e-6


def test_a_child_process_gives_the_same_bound(monkeypatch, context):
    monkeypatch.setattr("pyomo_cdt.relaxations.chordal.BRIEF", 0.0)
    relaxation, box = chordal(ring(7))
    [(bound, _)] = relaxation.bounds(box, 0 * box.lower, 10.0, context)
    assert bound.value == pytest.approx(-7 * np.cos(np.pi / 7), abs=1e-5)


def test_a_grid_is_refined_in_a_child_process(monkeypatch):
    pytest.importorskip("cyipopt")
    monkeypatch.setattr("pyomo_cdt.methods.nlp_solvers.LONG_STEP", 0.0)
    model = grid(40)
    assert solved(model)[0] == "optimal"


def test_bounded_variables_give_a_bound_even_if_no_block_is_affordable(monkeypatch):
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.CHORDAL", 0.0)
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.PATIENCE", 0.0)
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.RESTARTS", 0.0)
    _, results = solved(grid(40))
    assert -np.inf < results.problem.lower_bound < results.problem.upper_bound


@pytest.mark.parametrize("seed", range(3))
def test_a_tight_dual_gives_its_point_although_the_opposite_is_as_good(seed, context):
    signs = np.random.default_rng(seed).choice([-1, 1], 30)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(-1, 1))
    m.unit = pyo.Constraint(range(30), rule=lambda m, i: m.x[i] ** 2 == 1)
    pairs = [(i, (i + step) % 30) for i in range(30) for step in (1, 3)]
    m.goal = pyo.Objective(expr=-sum(int(signs[i] * signs[j]) * m.x[i] * m.x[j] for i, j in pairs))
    relaxation, box = chordal(m)
    *_, (_, point) = relaxation.bounds(box, 0 * box.lower, 10.0, context)
    assert abs(point()) == pytest.approx(1, abs=1e-3)
    assert relaxation.problem.objective(point()) == pytest.approx(-len(pairs), abs=1e-3)
