"""The linear relaxation with its cuts and tightenings, and the trees that use it."""

import pickle
from dataclasses import replace

import highspy
import numpy as np
import pooling
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
import sweep_bilinear
from models import build, exposed, solve
from scipy.optimize import linprog

from pyomo_cdt import extract
from pyomo_cdt.certify.nodes.envelopes import CutPool, Envelopes
from pyomo_cdt.certify.nodes.leaves import Leaves
from pyomo_cdt.certify.nodes.linear import LinearChecker
from pyomo_cdt.certify.nodes.linearisation import Linearisation
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.families.family import Family
from pyomo_cdt.methods.alternating import Alternation
from pyomo_cdt.numerics.linear import LinearProgram, Polytope
from pyomo_cdt.relaxations.linear import Linear
from pyomo_cdt.relaxations.relaxation import Request
from pyomo_cdt.relaxations.semidefinite import Semidefinite
from pyomo_cdt.runtime.clock import Clock
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.tree.branching import Node
from pyomo_cdt.tree.gap import Gap, Tolerance
from pyomo_cdt.tree.nodes import NodeSolver, node_solvers

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a solve silences these itself


def root_of(problem):
    propagate = Propagator(problem, (region := Region(problem)).lattice)
    return region, propagate, propagate(problem.lower, problem.upper)


def full_checker(problem, box, cutoff=np.inf):
    """With every cut of the pool."""
    pool = CutPool(Linearisation(problem))
    envelopes = Envelopes(pool, np.arange(len(pool.optional.sign)))
    points = np.full(problem.n, 0.3), np.full(problem.n, -0.2)
    return pool, LinearChecker(envelopes, box, points, cutoff)


@pytest.mark.parametrize("bounds", [(-1, 2), (0.5, 1.5), (-1, None)])
def test_the_polytope_holds_every_feasible_point(bounds):
    def objective(a, b, c, d, e):
        crossed = (a + 2 * b - 1) * (c - d + 3) + (2 * e - 1) * (a + 4) + e * (b + c)
        return crossed + (a - b) ** 2 - c**2 + pyo.exp(a - d) + a * d

    rows = [
        lambda a, b, c, d, e: a + b + 2 * c + 1 == 5,
        lambda a, b, c, d, e: (0.5, a + b + 0.5, 3),
        lambda a, b, c, d, e: c - d >= -0.7,
    ]
    problem = extract(build(5, objective, *rows, bounds=bounds))
    pool, checker = full_checker(problem, root_of(problem)[2])
    assert (pool.standing.sign == 0).any() and len(pool.optional.sign) > 8
    matrix, low, high, lower, upper = checker.polytope
    order, count = [int(name[2]) for name in problem.names], 0
    for x in np.random.default_rng(0).uniform(bounds[0], bounds[1] or 5, (1500, 5)):
        x[2] = (4 - x[0] - x[1]) / 2
        if problem.is_feasible(x := x[order]):
            count, columns = count + 1, pool.linearisation.columns(x)
            assert ((low - 1e-12 <= matrix @ columns) & (matrix @ columns <= high + 1e-12)).all()
            assert ((lower <= columns) & (columns <= upper)).all()
            value = pool.linearisation.cost @ columns + pool.linearisation.constant[0]
            assert value == pytest.approx(problem.objective(x))
    assert count > 100


ROOTS = {  # the products of each row with a variable give the optimum, and envelopes alone do not
    "equation": (lambda a, b, c: a * c + b * c - 0.9 * c, lambda a, b, c: a + b == 1, 0),
    "inequality": (lambda a, b, c: 0.9 * c - a * c - b * c, lambda a, b, c: a + b <= 1, -0.1),
    "tie": (lambda a, b, c: c * (a - b) - a * c + b * c + a, lambda a, b, c: a + c >= 0.1, 0),
}


@pytest.mark.parametrize("name", ROOTS)
def test_the_root_is_tight_through_a_product_of_a_row(name, context):
    objective, row, least = ROOTS[name]
    problem = extract(build(3, objective, row, bounds=(0, 1)))
    region, propagate, box = root_of(problem)
    request = Request(box, np.zeros(3), np.inf, np.inf, 0)
    bound = Linear(region, propagate).relax(request, context).bound.value
    assert least - 1e-8 < bound <= least


def test_multiples_of_a_row_allow_for_its_tolerance():
    """A point that misses the row by its tolerance misses the row's multiples by more."""
    rows = [lambda a, b, c: a + b == 1, lambda a, b, c: a * c + b * c <= 1e3]
    problem = extract(build(3, lambda a, b, c: a * b, *rows, bounds=(-50, 50)))
    problem = replace(problem, constraints=replace(problem.constraints, weight=np.full(2, 1e-3)))
    pool, checker = full_checker(problem, root_of(problem)[2])
    checker.loosen()
    x = np.array([{"x[0]": 0.5, "x[1]": 0.5009, "x[2]": 49.0}[name] for name in problem.names])
    rows = checker.polytope.matrix @ pool.linearisation.columns(x)
    assert problem.is_feasible(x)
    assert ((checker.polytope.low <= rows) & (rows <= checker.polytope.high)).all()


@pytest.mark.parametrize("bounds", [(0, None), (None, 3), (None, None), (0, 2**20)])
def test_a_multiple_of_an_equation_holds_however_far_its_variable_goes(bounds):
    """A tree's boxes widen the equation by its tolerance, which the variable then magnifies."""
    model = build(3, lambda a, b, c: c - a * c - b * c, lambda a, b, c: a + b == 1, bounds=(0, 1))
    model.x[2].bounds = bounds
    problem = extract(model)
    box = root_of(problem)[1](problem.lower, problem.upper, tolerant=True)
    pool, checker = full_checker(problem, box)
    matrix, low, high, *_ = checker.polytope
    for far in -(2.0**20), 2.0**20:
        if problem.is_feasible(x := np.where(np.array(problem.names) == "x[2]", far, 0.5)):
            rows = matrix @ pool.linearisation.columns(x)
            assert ((low - 1e-6 <= rows) & (rows <= high + 1e-6)).all()


def test_a_slow_fall_along_an_unbounded_variable_is_not_called_optimal():
    def objective(a, b, c):
        return 1e3 * (c - a * c - b * c) - 1e-6 * c + a * b

    model = build(3, objective, lambda a, b, c: a + b == 1, bounds=(0, 1))
    model.x[2].setub(None)
    assert exposed(model, node_limit=10).bound == -np.inf


def test_reduced_costs_and_tightening_narrow_exactly_as_far_as_the_cutoff_allows():
    rows = [lambda a, b, c: a + b + c >= 2, lambda a, b, c: b - c <= 1]
    problem = extract(build(3, lambda a, b, c: 3 * a + b + c + 5, *rows, bounds=(0, 4)))
    pool, checker = full_checker(problem, root_of(problem)[2], cutoff=8.0)
    program, cost = LinearProgram(checker.polytope), pool.linearisation.cost
    assert checker.bound(program.minimise(cost, Clock())[1], False).value == pytest.approx(7)
    assert 0.5 <= checker.narrowing.inner[1][0] < 0.5 + 1e-5
    checker.cut_off()
    program.change(checker.polytope)
    for j, sign in [(1, -1.0), (2, 1.0), (2, -1.0)]:
        unit = sign * np.eye(3)[j]
        exact = linprog(unit, [[-1, -1, -1], [0, 1, -1], [3, 1, 1]], [-2, 1, 3], bounds=(0, 4)).fun
        checker.move_end(j, sign, program.minimise(unit, Clock(), True)[1], False)
        assert exact - 1e-5 < sign * checker.narrowing.inner[sign < 0][j] <= exact


def test_narrowing_keeps_a_point_that_is_feasible_within_its_tolerance(context):
    """Otherwise a tree could narrow such a model down to nothing, and call it infeasible."""
    rows = [lambda a, b, c: a + b <= 1, lambda a, b, c: a - b <= 0, lambda a, b, c: c - b <= 0.2]
    problem = extract(build(3, lambda a, b, c: -a * c - b * c, *rows, bounds=(0, 2)))
    problem = replace(problem, constraints=replace(problem.constraints, weight=np.full(3, 1e-3)))
    [solver] = node_solvers(Family(problem), Region(problem))[:1]
    context.settings = replace(context.settings, heuristics=False)
    gap, node = Gap(problem, Tolerance(1e-4, None)), Node(Leaves(solver.region).root)
    gap.offer = lambda *_, **__: np.inf
    for _ in range(2):  # the second visit tightens
        [node, *_] = solver.process(node, gap, context)
    for point in [0.5008, 0.5, 0], [0, 1.0008, 1.2015]:
        x = np.array([point[int(name[2])] for name in problem.names])
        assert problem.is_feasible(x) and (x <= node.leaf.upper).all()
    assert node.leaf.upper[problem.names.index("x[0]")] < 0.51


def test_a_nearly_empty_polytope_gives_no_bound_above_an_accepted_point(context):
    """Only the tolerance lets c be 0, and a bound that ignored it would be near 1."""
    rows = [lambda a, b, c: a + b <= 1, lambda a, b, c: a + b + 1e-4 * c >= 1 + 1e-4]
    problem = extract(build(3, lambda a, b, c: c, *rows, bounds=(0, 2)))
    problem = replace(problem, constraints=replace(problem.constraints, weight=np.full(2, 1e-4)))
    region, propagate, box = root_of(problem)
    relaxed = Linear(region, propagate).relax(Request(box, np.zeros(3), np.inf, np.inf, 0), context)
    assert problem.is_feasible(np.array([0.50003 * (name != "x[2]") for name in problem.names]))
    assert -np.inf < relaxed.bound.value <= 0


@pytest.mark.parametrize(("excess", "is_empty"), [(2e-3, False), (0.1, True)])
def test_an_eliminated_equation_keeps_its_tolerance(excess, is_empty, context):
    """The sum may miss 1 by a thousandth, which lets the product exceed its limit."""
    rows = [lambda a, b: a + b == 1, lambda a, b: 4 * a * b >= 1 + excess]
    problem = extract(build(2, lambda a, b: a, *rows, bounds=(0, 1)))
    weight = np.array([1.1e-3, 1e-9])
    problem = replace(problem, constraints=replace(problem.constraints, weight=weight))
    region, propagate, _ = root_of(problem)
    box = propagate(problem.lower, problem.upper, tolerant=True)
    request = Request(box, np.zeros(2), np.inf, np.inf, 0)
    bound = Semidefinite(region, propagate).relax(request, context).bound.value
    assert problem.is_feasible(np.full(2, 0.50051)) != is_empty
    assert (bound == np.inf) == is_empty


def small_pool(seed):
    return pooling.pooling(3, 2, 3, 2, np.random.default_rng(seed))


def best_of_shares(model, steps=21):
    """Each tank has two feeds, so a grid over two shares and a linear program for each suffice."""
    problem, best = extract(model), np.inf
    is_share = np.array(["share" in name for name in problem.names])
    tank = np.array([int(name[-2]) for name in problem.names])[is_share]
    is_first = np.array([k == tank.tolist().index(t) for k, t in enumerate(tank)])
    rows, limits = problem.constraints.rows, problem.constraints
    for shares in np.ndindex(steps, steps):
        x, own = np.zeros(problem.n), np.array(shares)[tank] / (steps - 1)
        x[is_share] = np.where(is_first, own, 1 - own)
        base = problem.quadratics(x)
        slopes = np.transpose([problem.quadratics(x + e) - base for e in np.eye(len(x))[~is_share]])
        bounds = np.column_stack([problem.lower, problem.upper])[~is_share]
        end = linprog(slopes[0], slopes[rows], limits.high - base[rows] + 1e-12, bounds=bounds)
        best = min(best, end.fun)
    return best


@pytest.mark.parametrize("seed", range(4))
def test_a_pooling_problem_is_proved_without_a_search(seed):
    grid = best_of_shares(small_pool(seed), 13)
    outcome = exposed(small_pool(seed))
    assert outcome.verdict is Verdict.OPTIMAL and not outcome.contradictions
    assert outcome.bound <= grid + 1e-9 and outcome.values[0] >= grid - 0.1 * abs(grid) - 1e-9


@pytest.mark.parametrize("seed", range(1, 5))
def test_no_cut_or_narrowing_loses_the_optimum_of_a_larger_pool(seed):
    def model():
        m = pooling.pooling(5, 2, 4, 3, np.random.default_rng(seed))
        m.x = pyo.Reference([*m.share.values(), *m.flow.values()])
        return m

    solved = model()
    assert solve(solved).solver.termination_condition == "optimal"
    outcome = exposed(model(), [v.value for v in solved.x.values()])
    assert outcome.verdict is Verdict.OPTIMAL and not outcome.contradictions
    assert outcome.values[0] == pytest.approx(-pyo.value(solved.profit), 2e-4, 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_slice_of_the_sweep(seed):
    assert sweep_bilinear.judge(seed) == ("OPTIMAL", [])


def test_a_tank_needs_no_bounds_on_its_quality():
    """Haverly's first problem, whose best profit is 400."""

    def profit(a, b, x, y, cx, cy, p):
        return 9 * (x + cx) + 15 * (y + cy) - 6 * a - 16 * b - 10 * (cx + cy)

    rows = [
        lambda a, b, x, y, cx, cy, p: a + b == x + y,
        lambda a, b, x, y, cx, cy, p: 3 * a + b == p * (x + y),
        lambda a, b, x, y, cx, cy, p: p * x + 2 * cx <= 2.5 * (x + cx),
        lambda a, b, x, y, cx, cy, p: p * y + 2 * cy <= 1.5 * (y + cy),
        lambda a, b, x, y, cx, cy, p: x + cx <= 100,
        lambda a, b, x, y, cx, cy, p: y + cy <= 200,
    ]
    results = solve(build(7, profit, *rows, sense=pyo.maximize, bounds=(0, None)))
    assert results.solver.termination_condition == "optimal"
    assert results.problem.lower_bound == pytest.approx(400)


def test_alternation_turns_any_point_into_a_feasible_one():
    problem = extract(pooling.pooling(5, 2, 4, 3, np.random.default_rng(2)))
    alternate, rng = Alternation.find(problem), np.random.default_rng(0)
    ends = [alternate(rng.uniform(problem.lower, problem.upper), Clock()) for _ in range(6)]
    found = [problem.project(x) for x in ends if x is not None]
    assert len(found) >= 3 and all(map(problem.is_feasible, found))
    assert min(map(problem.objective, found)) < 0


def test_a_basis_survives_a_change_of_rows_but_not_a_pickle():
    problem = extract(small_pool(0))
    pool, checker = full_checker(problem, root_of(problem)[2])
    program, cost, cold, warm = (
        LinearProgram(checker.polytope),
        pool.linearisation.cost,
        Clock(),
        Clock(),
    )
    x, basis = program.minimise(cost, cold).x, program.basis
    program.minimise(-cost, Clock())
    program.change(checker.polytope, basis)
    assert program.minimise(cost, warm).x == pytest.approx(x) and warm.work < cold.work
    program.change(checker.polytope, pickle.loads(pickle.dumps(basis)))
    assert cost @ program.minimise(cost, Clock()).x == pytest.approx(cost @ x)


def dense_quadratic():
    weights = np.random.default_rng(0).integers(-9, 10, (30, 30)).tolist()

    def objective(*x):
        return sum(w * a * b for row, a in zip(weights, x) for w, b in zip(row, x))

    return build(30, objective, bounds=(0, 1))


def sparse_concave():
    rng = np.random.default_rng(2)
    rows = [
        lambda *x, a=a: sum(a * x) <= 40
        for a in rng.integers(0, 9, (15, 30)) * (rng.random((15, 30)) < 0.3)
    ]
    costs = rng.uniform(0.5, 1, (30, 2)).tolist()
    return build(
        30,
        lambda *x: -sum(a * v + b * v * v / 9 for (a, b), v in zip(costs, x)),
        *rows,
        bounds=(0, 20),
    )


@pytest.mark.parametrize(
    ("model", "winner"), [(dense_quadratic, "Semidefinite"), (sparse_concave, "Linear")]
)
def test_each_kind_of_model_gives_most_work_to_its_relaxation(model, winner, monkeypatch):
    process, works = NodeSolver.process, {}

    def counted(solver, node, gap, context):
        name, before = type(solver.main).__name__, context.clock.work
        children = process(solver, node, gap, context)
        works[name] = works.get(name, 0) + context.clock.work - before
        return children

    monkeypatch.setattr(NodeSolver, "process", counted)
    assert solve(model()).solver.termination_condition == "optimal"
    assert max(works, key=works.get) == winner


def test_a_solve_that_fails_is_charged_no_steps(context):
    """HiGHS then gives whatever was in its memory for their number."""

    class Failing(highspy.Highs):
        def getInfoValue(self, _):
            return highspy.HighsStatus.kWarning, 10**9

    ones = np.ones(1)
    program = LinearProgram(Polytope(sp.csr_matrix([[1.0]]), -ones, ones, -ones, ones))
    program._highs.__class__ = Failing
    program.minimise(ones, context.clock)
    assert 0 < context.clock.work < 0.01


def test_a_wide_integer_is_not_split_one_value_at_a_time():
    model = build(2, lambda a, b: (a * b - 8009 * 14009) ** 2, domain=pyo.Integers, bounds=(2, 6e4))
    assert str(solve(model, node_limit=3000).solver.termination_condition) == "optimal"
    assert sorted(variable.value for variable in model.x.values()) == [8009, 14009]
