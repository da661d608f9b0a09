"""Kinds of model that invite a false verdict, and the defences against one."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_VALUE, build, exposed, extracted, point, rugged, solve, verdict, well

import pyomo_cdt
from pyomo_cdt.certify.bound import certified, floor_of_terms
from pyomo_cdt.certify.rays import falls_along
from pyomo_cdt.plugin.audit import audit
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.reductions.listed import SAFEST
from pyomo_cdt.relaxations.pointwise import PointBounds
from pyomo_cdt.solve.outcome import Outcome, Verdict
from pyomo_cdt.tree.gap import Gap, Tolerance
from pyomo_cdt.tree.nodes import NodeSolver


def assert_proved(model, optimum):
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(optimum, rel=1e-5)
    assert results.solver.gap <= 1e-4 * abs(optimum)


@pytest.mark.parametrize("gains", [(5, 2, 4), (2, 7, 3), (6, 6, 2)])
def test_a_root_at_zero_does_not_widen_the_gap(gains):
    def gain(*x, root=pyo.sqrt):
        return sum(g * v + (9 - g) * root(2 - v) for g, v in zip(gains, x))

    best = max(gain(*x, root=np.sqrt) for x in itertools.product(range(3), repeat=3) if sum(x) == 4)
    declared = {"domain": pyo.Integers, "bounds": (0, 2), "sense": pyo.maximize}
    assert_proved(build(3, gain, lambda *x: sum(x) == 4, **declared), best)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e8])
def test_the_gap_is_the_same_in_any_unit(unit):
    sites = unit * np.array([[0.3, -0.2], [-0.5, 0.4], [0.1, 0.7]])

    def total(a, b):
        return sum(((a - u) ** 2 + (b - v) ** 2) ** 0.5 for u, v in sites.tolist())

    model = build(2, total, bounds=(-unit, unit), sense=pyo.maximize)
    assert_proved(model, max(itertools.starmap(total, itertools.product([-unit, unit], repeat=2))))


def test_heavy_parts_that_cancel_excuse_no_light_one():
    model = build(3, lambda a, b, c: 1e9 * (a * a - b) + c, lambda a, b, c: a * a >= b)
    model.x.domain, model.x[2].domain = pyo.Binary, pyo.UnitInterval
    model.tied = pyo.Constraint(expr=model.x[2] >= model.x[1] + 0.25 * model.x[0] - 0.25)
    model.x.set_values({0: 1, 1: 1, 2: 1})
    outcome = exposed(model)
    assert outcome.verdict is not Verdict.OPTIMAL or outcome.values[0] < 1e-3


@pytest.mark.parametrize(
    "wall",
    [lambda x, y: (1 + y * y) ** 400, lambda x, y: pyo.cosh(300 * (x - y))],
    ids=["power", "valley"],
)
def test_a_steep_wall_nearby_does_not_widen_the_gap(wall):
    def floor(x, library):
        return 2 + library.sin(3 * x) + library.cos(x) / 2 + 0.05 * (x - 4) ** 2

    model = build(2, lambda x, y: wall(x, y) * floor(x, pyo), bounds=(-10, 10), start=[0, 0])
    outcome = exposed(model, node_limit=5)
    least = floor(np.linspace(-10, 10, 100_001), np).min()
    assert outcome.verdict is not Verdict.OPTIMAL or outcome.values[0] <= least * 1.001


def test_a_high_power_does_not_widen_the_gap():
    def misfit(x, level):
        times = [0.3, 0.7, 1.1, 1.9, 2.3]
        return sum(abs(level + pyo.sin(x * t) - 50 - float(np.sin(7 * t))) ** 20 for t in times)

    outcome = exposed(build(2, misfit, bounds=(0, 100), start=[85.79, 50]), node_limit=2)
    assert outcome.verdict is not Verdict.OPTIMAL or outcome.values[0] < 1e-20


@pytest.mark.parametrize("equal", [False, True])
@pytest.mark.parametrize("origin", [0, 1e3, 5e6, 1.7e9])
def test_a_row_that_is_tight_in_decimals_cuts_nothing_off(origin, equal):
    pairs = (
        [float(f"{origin + k / 10:.1f}") for k in pair]
        for pair in itertools.combinations(range(1, 10), 2)
    )
    opens, closes = min(pairs, key=lambda pair: pair[1] - pair[0] - round(pair[1] - pair[0], 1))
    model = build(3, lambda a, b, c: -(3 * a + 4 * b + 5 * c), domain=pyo.Binary, start=[0] * 3)
    model.t = pyo.Var([0, 1], bounds=(opens, closes), initialize={0: opens, 1: closes})
    spare = model.t[1] - model.t[0] - round(closes - opens, 1)
    model.window = pyo.Constraint(expr=spare == 0 if equal else spare >= 0)
    model.room = pyo.Constraint(
        expr=2 * model.x[0] + 3 * model.x[1] + 4 * model.x[2] + spare <= 6.5
    )
    assert exposed(model).values == [-8]
    assert_proved(model, -8)


def test_binaries_that_fill_a_decimal_limit_exactly():
    rows = lambda a, b, c: 0.1 * a + 0.7 * b >= 0.8 * c, lambda a, b, c: c + a >= 2
    assert_proved(build(3, lambda *x: sum((v - 2) ** 2 for v in x), *rows, domain=pyo.Binary), 3)


def test_infeasibility_needs_more_than_the_tolerance():
    for excess, expected in [(2e-9, "optimal"), (1e-4, "infeasible")]:
        model = build(2, lambda a, b: a, lambda a, b, e=excess: a + b >= 2 + e, bounds=(0, 1))
        assert verdict(model) == expected


@pytest.mark.parametrize("seed", range(12))
def test_factored_quartics(seed):
    roots = np.round(np.random.default_rng(seed).uniform(0, 4, 4), 1)
    quartic = np.poly1d(roots, r=True)
    model = build(1, lambda x: 1 + pyo.prod(x - r for r in roots.tolist()), start=[0.6])
    assert_proved(model, 1 + quartic(quartic.deriv().roots.real).min())


def test_noise_far_out_is_no_gain(context):
    problem = pyomo_cdt.extract(build(2, lambda a, b: 0.01 * a * a - 0.06 * a * b + 0.09 * b * b))
    gap = Gap(problem, Tolerance(1e-4, None))
    gap.offer(np.array([1.0, 0.3]), "start")
    for far in np.geomspace(1e7, 1e8, 50):
        gap.offer(np.array([3 * far, far]), "noise")
    assert gap.incumbent.x[0] == 1


@pytest.mark.parametrize(
    ("objective", "row", "falls"),
    [
        (lambda t: -t, lambda t: pyo.exp(-t) >= 1e-12, False),
        (lambda t: -t, lambda t: 1 / (t + 1) >= 1e-10, False),
        (lambda t: -t, lambda t: pyo.log(t + 1) <= 200, False),
        (lambda t: -t, lambda t: t**5 <= 1e305, False),
        (lambda t: -t, lambda t: pyo.sin(t) <= 0.9999999, False),
        (lambda t: -t + 1e-80 * t**2, None, False),
        (lambda t: -t + pyo.sqrt(1e70 - t), None, False),
        (lambda t: -pyo.exp(40 * pyo.tanh(t)), None, False),
        (lambda t: -t, lambda t: pyo.exp(-t) <= 2, True),
        (lambda t: -t, lambda t: t**3 - t >= -5, True),
        (lambda t: pyo.sin(t) - t, None, True),
        (lambda t: -pyo.exp(t), None, True),
        (lambda t: -pyo.log(t + 1), None, True),
        (lambda t: abs(t - 3) - 2 * t, None, True),
    ],
)
def test_a_ray_holds_outright_or_not_at_all(objective, row, falls, context):
    problem = pyomo_cdt.extract(build(1, objective, *filter(None, [row]), bounds=(0, None)))
    direction = 1.0 * ~problem.is_derived
    assert falls_along(problem, problem.complete(0.5 * direction), direction) == falls


def test_a_faint_limit_is_not_unbounded():
    model = build(1, lambda t: -t, lambda t: pyo.exp(-t / 2) >= 1e-7, start=[1], bounds=(0, None))
    assert verdict(model) != "unbounded"
    assert point(model) == pytest.approx(2 * np.log(1e7), rel=1e-3)


def test_a_refuted_bound_is_void_and_not_clamped(monkeypatch, alarms):
    monkeypatch.setattr(
        PointBounds, "bound", lambda self, *_: certified(1e3, self._smoothed.original)
    )
    results = solve(model := well())
    assert "multipliers at the point is void" in alarms.pop()
    assert pyo.value(model.goal) == pytest.approx(WELL_VALUE)
    assert results.solver.proof != "multipliers at the point"


@pytest.mark.usefixtures("without_boxes")
def test_an_empty_box_that_holds_the_incumbent_voids_the_tree(monkeypatch, alarms):
    def discard(solver, node, *_):
        return [replace(node, leaf=node.leaf.raised(certified(np.inf, solver.problem)))]

    monkeypatch.setattr(NodeSolver, "_children", discard)
    assert verdict(rugged(3, 1, bounds=(-2, 2))) == "locallyOptimal"
    assert "discards a box" in alarms.pop()


def spoil(monkeypatch, change, always):
    real = Extraction.__init__

    def extract(self, model, reductions, checkpoint):
        real(self, model, reductions, checkpoint)
        if reductions is not SAFEST or always:
            change(self.problem)

    monkeypatch.setattr(Extraction, "__init__", extract)


@pytest.mark.parametrize("always", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda problem: problem.quadratics.constant.__setitem__(0, -1),
        lambda problem: problem.constraints.high.fill(50),
        lambda problem: problem.constraints.high.fill(-50),
        lambda problem: problem.upper.fill(-1.5),
    ],
    ids=["wrong value", "lost row", "infeasible", "lost start"],
)
def test_the_audit_catches_a_changed_model(change, always, monkeypatch, alarms):
    spoil(monkeypatch, change, always)
    model = build(2, lambda a, b: -a - b, lambda a, b: a**2 + b**2 <= 8, start=[1, 1])
    results = solve(model)
    value = pyo.value(model.goal)
    assert results.problem.upper_bound == value <= -2 and pyo.value(model.rows[0].body) < 8.0001
    if always:
        assert str(results.solver.termination_condition) == "maxIterations"
        assert results.problem.lower_bound == -np.inf and "withdrawn" in alarms.pop()
    else:
        assert str(results.solver.termination_condition) == "optimal"
        assert value == pytest.approx(-4)
    alarms[:] = [alarm for alarm in alarms if "is void" not in alarm]


def test_digits_lost_in_rewriting_do_not_widen_the_gap():
    """Products that cancel in decimals, far from the origin, leave rounding of order 1."""

    def objective(a, b):
        u, v = a + 210000000.7, b + 60000000.31
        product = (0.74 * v - 1.6 * u - 0.3) * (v + 1.98)
        return (u + 1) * (u + 1.5) * u * u + sum(w * (product + 0.2) for w in (0.2, 0.3, -0.5)) + v

    limits = [(-210000003.7, -209999999.1), (-60000000.31, -59999997.81)]
    results = solve(build(2, objective, bounds=lambda _, k: limits[k]), node_limit=50)
    is_optimal = str(results.solver.termination_condition) == "optimal"
    assert not is_optimal or results.problem.upper_bound - results.problem.lower_bound < 1e-3


def test_the_default_gap_of_a_heavy_part_does_not_excuse_a_light_one():
    def objective(a, b):
        return 1e20 * (a**2 - 2) ** 2 + (b**2 - 4) ** 2 + (b - 1.9) ** 2

    model = build(2, objective, start=[2**0.5, -1.9])
    assert (
        exposed(model, node_limit=0, method="lowrank", prove=False).verdict is not Verdict.OPTIMAL
    )


@pytest.mark.parametrize("claim", [Verdict.OPTIMAL, Verdict.INFEASIBLE])
def test_a_claim_without_its_proof_is_not_passed_on(claim, context):
    extraction = extracted(build(1, lambda x: (x**2 - 4) ** 2 - x))
    points = [np.array([-2.0])] * (claim is Verdict.OPTIMAL)
    outcome = Outcome(claim, points, [2.0] * len(points), bound=2.0 if points else np.inf)
    checked = audit(extraction, outcome, [], context).outcome
    assert checked.verdict is not claim and checked.bound == -np.inf


def test_the_proof_for_another_model_is_refused(context):
    one, other = (extracted(build(1, lambda x, c=c: (x * x - 4) ** 2 + c)) for c in (0, 5))
    outcome = Outcome(Verdict.NOT_FOUND, bound=5.0, proof=floor_of_terms(other.problem))
    with pytest.raises(ValueError, match="another problem"):
        audit(one, outcome, [], context)
