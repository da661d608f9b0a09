"""Distance models: their structure, starts, repair and bounds."""

import numpy as np
import pyomo.environ as pyo
import pytest
from instances import Network, long_sum
from models import build, solve, verdict
from peers import cvxpy_dual

import pyomo_cdt
from pyomo_cdt.families.listed import scaled_family
from pyomo_cdt.families.networks.starts.embedding import build_up
from pyomo_cdt.methods import newton
from pyomo_cdt.structures.distances import find_geometry


def shuffled_cloud(count, dimension, seed, spoil=lambda k, a: 1.0):
    """Exact distances with no anchors; variables and coordinates come in a random order."""
    rng = np.random.default_rng(seed)
    truth, index = (
        rng.random((count, dimension)),
        rng.permutation(count * dimension).reshape(count, -1),
    )

    def objective(*x):
        pairs = [(i, j) for i in range(count) for j in range(max(0, i - dimension - 2), i)]
        return sum(
            (
                sum(
                    spoil(k, a) * (x[index[i, a]] - x[index[j, a]]) ** 2
                    for a in rng.permutation(dimension)
                )
                - ((truth[i] - truth[j]) ** 2).sum()
            )
            ** 2
            for k, (i, j) in enumerate(pairs)
        )

    return build(count * dimension, objective), index


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_points_are_found_in_any_order_of_variables(dimension, context):
    model, index = shuffled_cloud(25, dimension, 0)
    problem = pyomo_cdt.extract(model)
    geometry = find_geometry(problem)
    points = {frozenset(problem.names[j] for j in row) for row in geometry.index}
    assert points == {frozenset(f"x[{j}]" for j in row) for row in index}
    assert geometry.is_floating
    assert problem.objective(geometry.variables(build_up(geometry, context))) < 1e-8
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal" and results.solver.ambiguous


def test_one_unequal_weight_is_no_geometry():
    model, _ = shuffled_cloud(8, 2, 0, spoil=lambda k, a: 1.001 if (k, a) == (5, 1) else 1.0)
    assert find_geometry(pyomo_cdt.extract(model)) is None


@pytest.mark.parametrize(("sensors", "noise"), [(60, 0.0), (150, 1e-3), (100, 0.05)])
def test_the_minimum_next_to_the_truth_is_found(sensors, noise):
    network = Network(sensors, 4, noise)
    model = network.model()
    assert verdict(model, prove=False) == ("locallyOptimal" if noise else "optimal")
    assert network.is_solved_by(pyo.value(model.misfit))


def test_a_side_constraint_does_not_hide_the_geometry():
    network = Network(80, 4, 1e-3)
    model = network.model()
    model.aside = pyo.Constraint(expr=model.p[0, "x"] + model.p[1, "y"] <= 5)
    solve(model, prove=False)
    assert network.is_solved_by(pyo.value(model.misfit))


@pytest.mark.parametrize("most_work", [newton.MOST_WORK, 0], ids=["factorised", "iterative"])
def test_repair_opens_a_fold(most_work, context):
    network = Network(120, 4, 1e-3, seed=1)
    problem = pyomo_cdt.extract(network.model())
    scaled, family = scaled_family(problem)
    places = network.places[:120].copy()
    places[:, 0] = 0.25 + np.abs(places[:, 0] - 0.25)
    x = [places[int(name[2:-3]), "xy".index(name[-2])] for name in problem.names]
    descent = newton.Newton(scaled.problem, most_work)
    folded = descent.minimise(scaled.problem, scaled.inward(np.array(x)), context, 1e-10)
    assert problem.objective(scaled.outward(folded)) > 10 * network.reference
    mended = family.repairer.repair(folded, descent, context)
    assert network.is_solved_by(problem.objective(scaled.outward(mended)))


def test_dual_bounds_against_cvxpy():
    network = Network(30, 4, 1e-3)
    expected = cvxpy_dual(network.model())[0]
    assert solve(network.model(), method="lowrank").problem.lower_bound == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize("constrained", [False, True])
def test_a_long_sum_among_thousands_of_variables(constrained):
    model, minimum = long_sum(5000)
    if constrained:  # which sends it through Ipopt
        model.aside = pyo.Constraint(expr=model.x[0] + model.x[1] <= 9)
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx(minimum, rel=1e-8)
