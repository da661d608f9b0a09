"""Inputs that a step must refuse or keep apart, where passing them on could falsify a bound."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from models import build, extracted, verdict
from pyomo.environ import cos, exp, log, sin

from pyomo_cdt import ModelError, extract
from pyomo_cdt.certify.bound import NO_BOUND, floor_of_terms
from pyomo_cdt.certify.boxes.enclosure import Enclosure
from pyomo_cdt.certify.boxes.limits import LimitedGraph
from pyomo_cdt.certify.boxes.taylor import Expansion
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.manifolds.orthonormal import OrthonormalBlocks
from pyomo_cdt.certify.nodes.lifted import BoxChecker, Lifted, LiftedBox
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice, Region
from pyomo_cdt.certify.rank.framework import Framework
from pyomo_cdt.certify.stationarity import is_stationary
from pyomo_cdt.extraction.monomials import has_faint_part
from pyomo_cdt.graph.point import Point
from pyomo_cdt.numerics.separators import Banded
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric
from pyomo_cdt.plugin.extraction import formulation_of
from pyomo_cdt.reading.model import Model
from pyomo_cdt.structures.pins import release

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def flow(u, v, a, b):
    return (u * v * cos(a - b) - 1) ** 2


NEAR_MISSES = {
    "quadratics that agree to eight digits": lambda a, b, c, d: (
        1e6 * ((a * a + 2 * b * b - 1) * (a * a + 2.00000001 * b * b - 1))
    ),
    "a quartic beside a function": lambda a, b, c, d: a**4 - a**3 * b + b**4 + sin(c * d),
    "a meter of negative weight": lambda u, v, a, b: flow(u, v, a, b) - (u - 1) ** 2 / 9,
    "a meter of two magnitudes": lambda u, v, a, b: flow(u, v, a, b) + (u + v - 2) ** 2,
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_the_problem_has_the_values_of_the_model(name):
    extraction = extracted(build(4, NEAR_MISSES[name], bounds=(0.5, 2)))
    problem = extraction.problem
    for x in np.random.default_rng(0).uniform(0.5, 2, (5, extraction.model.graph.n)):
        value = problem.objective(problem.complete(extraction.forward(x)))
        assert value == pytest.approx(Point(extraction.model.graph, x).value, rel=1e-12)


def test_a_singular_quadratic_with_a_linear_part_has_its_exact_sign():
    for constant, kinds in (1, ["power"]), (math.nextafter(1, 0), []):
        model = build(1, lambda x, c=constant: (x * x - 2 * x + c) ** 1.5)
        assert [term.name for term in extract(model).terms] == kinds


@pytest.mark.parametrize(("slope", "is_faint"), [(1, True), (1e14, False)])
def test_a_part_is_faint_if_rounding_drowns_it_at_a_far_well(slope, is_faint):
    model = build(1, lambda x: x**4 - 2e5 * x**3 + 1e10 * x**2 - slope * x)
    formulation = formulation_of(Model(model))
    assert has_faint_part(formulation.algebra, formulation.objective, 1000) == is_faint


def test_a_positive_bound_on_a_sum_of_squares_outlives_its_variable():
    model = build(3, lambda a, b, t: t + a, lambda a, b, t: t == a**2 + b**2)
    model.x[2].setlb(1)
    problem = extract(model)
    assert problem.n == 2 and not problem.is_feasible(np.zeros(2))


def huber(extra, *rows):
    sides = (lambda x, u, v, s=s: s * (x * x - 4) <= u + v for s in (1, -1))
    model = build(3, lambda x, u, v: u * u + 2 * v + extra * u, *sides, *rows)
    model.x[2].setlb(0)
    return extract(model)


def test_a_split_keeps_the_other_rows_and_needs_its_variables_to_itself():
    problem = huber(0, lambda x, u, v: x * x <= 1)
    assert problem.n == 1 and not problem.is_feasible(np.array([2.0]))
    assert huber(5).n == 3


def test_many_variables_are_each_moved_off_the_edge_of_a_domain():
    model = build(40, lambda *x: sum(v + 0 * log(v - k) for k, v in enumerate(x)))
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(sum(range(40)))


def test_data_that_are_no_numbers_are_named():
    with pytest.raises(ModelError, match=r"rows\[0\]"):
        extract(build(1, lambda a: sin(a), lambda a: a + math.nan <= 1))
    with pytest.raises(ModelError, match="goal"):
        extract(build(200, lambda *x: sum((v * v - 1) ** 2 for v in x) + math.inf))


def test_a_function_of_an_unbounded_argument_counts_with_its_least_value():
    problem = extracted(build(1, lambda x: pyo.atan(1 / x) + x * x)).problem
    boxes = Enclosure(LimitedGraph(problem, np.ones(problem.n)), *np.array([[[-0.1]], [[0.2]]]))
    least = Expansion(boxes, np.zeros((1, 1)), np.zeros((0, 1)), 1e-9).least()[0]
    assert -1.7 < least[0] <= -math.pi / 2


@pytest.mark.parametrize(("limit", "bound"), [(-0.5, np.inf), (0.5, -np.inf)])
def test_the_objective_has_no_part_in_a_proof_of_emptiness(limit, bound):
    def objective(a, b):
        return log(exp(a * b + 9) + exp(9 - a * a))

    problem = extract(
        build(2, objective, lambda a, b: a * a + 2 * a * b + b * b <= limit, bounds=(-1, 1))
    )
    lattice = Lattice.of_integers(problem)
    box = Propagator(problem, lattice)(problem.lower, problem.upper)
    node = LiftedBox(Lifted(problem, lattice), box, np.zeros(2))
    checker = BoxChecker(node, node.own_cuts[:0])
    assert checker.emptiness(np.ones(problem.m), np.zeros(len(node.own))).value == bound


def test_multipliers_and_matrices_that_are_no_numbers_prove_nothing():
    problem = extract(build(2, lambda a, b: (a * b - 1) ** 2 + (a * b - 2) ** 2))
    assert DualChecker(problem).check_cancelling(np.array([1, np.nan, 1])) == NO_BOUND
    matrix = sp.identity(3, format="csr")
    for entry in np.nan, np.inf:
        assert Banded(matrix)(Symmetric(matrix), np.array([1, 1, entry])) is None


def test_a_border_does_not_excuse_an_indefinite_core():
    matrix = Symmetric(-np.eye(2), np.ones((1, 2)), np.eye(1))
    assert Factoriser()(matrix, np.zeros(2)) is None


def test_a_point_with_an_undefined_slope_is_not_stationary():
    graph = Model(build(1, lambda x: 2 * x**0.5 - 3 * pyo.sqrt(x), bounds=(0, 1))).graph
    assert not is_stationary(Point(graph, np.zeros(1)))


def test_a_structure_that_is_not_there_is_not_found():
    problem = extract(build(2, lambda a, b: (a * b - 1) ** 2))
    with pytest.raises(ValueError, match="no distance model"):
        Framework(problem, np.ones(2))
    assert OrthonormalBlocks.find(extract(build(2, lambda a, b: a * b))) is None
    model = build(2, lambda a, b: ((a - b) ** 2 - 1) ** 2 + (a * a - 2) ** 2)
    model.x[1].bounds = 1, 1
    assert release(extract(model)) is None


def test_a_worker_gets_the_graph_of_a_problem_with_functions():
    problem = extracted(build(1, lambda x: x * sin(x))).problem
    assert pickle.loads(pickle.dumps(problem)).graph.n == 1


def test_a_box_keeps_the_points_that_are_feasible_only_within_the_tolerance():
    rows = lambda a, b, c: a + b + c == 1, lambda a, b, c: 2 * a + b + c == 1
    model = build(3, lambda a, b, c: a * b + b * b + c * c, *rows, bounds=(0, 1))
    model.x[0].setlb(5e-9)
    lattice = Lattice.of_integers(problem := extract(model))
    box = Propagator(problem, lattice)(0 * problem.lower, problem.upper)
    box = box._replace(lower=problem.lower, upper=problem.upper)
    node = LiftedBox(Lifted(problem, lattice), box, np.zeros(3))
    checker = BoxChecker(node, node.own_cuts[:0])
    low, high = checker.confine(np.zeros(problem.m), np.zeros(len(node.own)), 9.0).inner
    assert (low <= high).all() and high[0] < 1e-6


def test_the_rounding_of_a_value_does_not_raise_a_bound_past_the_next_one():
    region = Region(extract(build(1, lambda k: k * k, domain=pyo.Integers, bounds=(-5, 5))))
    assert -1e-5 < region.rounded(-0.5, 9 + 1e-13) <= 0
    assert region.rounded(8.5, 9.0) == 9


def test_a_bound_goes_back_through_the_wrapper():
    extraction = extracted(build(2, lambda a, b: log((a * b - 1) ** 2 + (a * a - b) ** 2 + 9)))
    assert extraction.bound(floor_of_terms(extraction.problem)) == pytest.approx(math.log(9))
