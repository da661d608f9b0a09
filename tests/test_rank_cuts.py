"""Rank cuts, the bounds built on them, and the proofs of noisy networks."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import sweep_networks
from instances import Network
from models import build, exposed, point, solve

import pyomo_cdt
from pyomo_cdt.certify.bound import NO_BOUND
from pyomo_cdt.certify.rank.clique_cuts import RankCuts
from pyomo_cdt.certify.rank.framework import Framework
from pyomo_cdt.certify.rank.localisation import Localisation
from pyomo_cdt.families.listed import family_of
from pyomo_cdt.families.networks.proofs import cliques
from pyomo_cdt.families.networks.proofs.rank_proof import RankProof
from pyomo_cdt.relaxations import tensions
from pyomo_cdt.solve.outcome import Verdict


def fit(places, free, pairs, errors, ranges=False, **declaration):
    """The first places are unknown and the others anchors. Returns the model and its problem."""
    count = free * places.shape[1]

    def objective(*x):
        spots = np.array(x, object).reshape(free, -1).tolist() + places[free:].tolist()
        for (i, j), error in zip(pairs, errors):
            square = sum((a - b) ** 2 for a, b in zip(spots[i], spots[j]))
            length = float(np.linalg.norm(places[i] - places[j]) * (1 + error))
            yield (pyo.sqrt(square) - length if ranges else square - length**2) ** 2

    model = build(count, lambda *x: sum(objective(*x)), **declaration)
    return model, pyomo_cdt.extract(model)


def ordered(problem, places):
    return places.ravel()[[int(name[2:-1]) for name in problem.names]]


def complete(places, free, noise, rng, **more):
    pairs = [pair for pair in itertools.combinations(range(len(places)), 2) if pair[0] < free]
    return fit(places, free, pairs, rng.normal(0, noise, len(pairs)), **more)


def changes(framework, positions):
    arms = positions[framework.ends[:, 0]] - positions[framework.ends[:, 1]]
    return (arms**2).sum(1) - (framework.arms**2).sum(1)


@pytest.mark.parametrize("thickness", [1.0, 1e-3, 0.0])
@pytest.mark.parametrize(
    ("dimension", "size", "free"), [(1, 3, 3), (2, 4, 4), (2, 7, 4), (3, 6, 6)]
)
def test_the_cut_holds_at_any_placement(dimension, size, free, thickness, context):
    rng = np.random.default_rng(size)
    places = rng.standard_normal((size, dimension))
    places[:, -1] *= thickness if dimension > 1 else 1
    problem = complete(places, free, 0, rng)[1]
    framework = Framework(problem, ordered(problem, places[:free]))
    stresses = RankCuts(framework, np.arange(size)[None]).stresses.toarray().ravel()
    start = framework.positions
    for spread, twist in itertools.product([1e-6, 1e-2, 1, 1e3], [1, -1, 0] * 30):
        moved = start.copy()
        moved[:free] += spread * rng.standard_normal((free, dimension))
        moved[: rng.integers(1, free + 1), -1] *= twist  # some are mirrored or flattened
        change = changes(framework, moved)
        assert stresses @ change <= change @ change * (1 + 1e-12) + 1e-13 * np.abs(change).sum()


def test_the_cut_is_tight(context):
    """A square can trade an axis for its twist at exactly the price that the cut asks."""
    places = np.array([[2.0, 1], [-2, 1], [-2, -1], [2, -1]])
    problem = complete(places, 4, 0, context.rng)[1]
    framework = Framework(problem, ordered(problem, places))
    twisted = framework.positions.copy()
    twisted[:, 1] *= np.sign(twisted[:, 0]) if np.ptp(twisted[:, 0]) > 3 else 1
    twisted[:, 0] *= np.sign(twisted[:, 1]) if np.ptp(twisted[:, 0]) < 3 else 1
    change = changes(framework, twisted)
    stresses = RankCuts(framework, np.arange(4)[None]).stresses.toarray().ravel()
    assert stresses @ change == pytest.approx(change @ change) and change.any()


@pytest.mark.parametrize("ranges", [False, True])
def test_the_minorant_lies_below_the_objective_and_touches_it(ranges, context):
    rng = np.random.default_rng(0)
    places = np.vstack([rng.random((3, 2)), [[0, 0], [1, 0], [0, 1]]])
    problem = complete(places, 3, 0.3, rng, ranges=ranges)[1]
    x = ordered(problem, places[:3] + 0.1)  # no minimum, so that many placements are better
    framework, family, closest = Framework(problem, x), family_of(problem), np.inf
    stress, weight, _ = framework.minorant
    for y in x + rng.normal(0, 0.15, (2000, 6)):
        if (value := problem.objective(y)) <= framework.value:
            change = changes(
                framework, np.vstack([y[family.geometry.index], framework.positions[3:]])
            )
            closest = min(closest, value - framework.value - stress @ change - weight @ change**2)
    assert -1e-14 <= closest < (0.02 if ranges else 1e-12)


def test_what_is_no_clique_or_beyond_its_budget_is_refused(context):
    rng = np.random.default_rng(1)
    places, pairs = rng.random((5, 2)), list(itertools.combinations(range(5), 2))[1:]
    problem = fit(places, 5, pairs, rng.normal(0, 1e-3, 9))[1]
    framework = Framework(problem, family_of(problem).local(ordered(problem, places), context))
    for members in ([0, 1, 2, 3, 4], [1, 1, 2, 3], [1, -1, 2, 3]):
        with pytest.raises(ValueError, match="neither measured nor known"):
            RankCuts(framework, np.array([members]))
    cuts = RankCuts(framework, cliques.around(framework, [(np.arange(5), 9)], rng))
    assert cuts.members.shape[1] == 2
    for share, holds in [(0.499, True), (0.501, False)]:  # the two cliques share three edges
        minorant = cuts.minorant(np.full(2, share))
        assert (
            framework.underestimator(minorant, minorant.stress + 1e-4).bound > NO_BOUND
        ) == holds


def test_tensions_pay_exactly_for_what_they_change(context):
    """The plain dual of one point between two anchors is tight."""
    model = build(1, lambda x: ((x - 1) ** 2 - 0.5) ** 2 + ((x + 1) ** 2 - 0.4) ** 2)
    problem = pyomo_cdt.extract(model)
    best = family_of(problem).local(np.zeros(1), context)
    tension = Framework(problem, best).minorant.stress
    elsewhere = Framework(problem, np.array([0.7]))
    assert elsewhere.underestimator(elsewhere.minorant, tension).bound.value == pytest.approx(
        problem.objective(best)
    )


@pytest.mark.parametrize("offset", [3e-3, 3e-2, 0.3])
def test_the_worse_of_two_mirror_minima_is_never_proved(offset, context):
    places = np.array([[0.4, 0.8], [0, 0], [1, 0], [2, offset], [-1, 0]])
    model, problem = fit(places, 1, [(0, k) for k in range(1, 5)], [1e-3, -5e-4, 0, 2e-4])
    best, worse = (family_of(problem).local(np.array([0.4, y]), context) for y in (0.8, -0.8))
    assert problem.objective(best) < problem.objective(worse) / 1.01
    proof = RankProof(problem, worse, 1e-4 * problem.objective(worse), context)
    assert proof.by_cuts() == NO_BOUND and list(proof.loose_points) == [0]
    assert max(bound.value for _, bound in proof.by_tensions()) <= problem.objective(best)
    model.x.set_values(dict(enumerate(worse)))
    assert exposed(model, best, node_limit=0).values[0] == pytest.approx(problem.objective(best))


def test_localisation_holds_every_better_placement_and_charges_for_its_reach(context):
    places = np.array([[0.1], [-1], [1]])
    problem = fit(places, 1, [(0, 1), (0, 2)], [-0.2, -0.2])[1]
    local = Localisation(framework := Framework(problem, np.array([0.3])))
    tension = Framework(problem, family_of(problem).local(np.zeros(1), context)).minorant.stress
    local.confine(framework.minorant, tension, np.arange(2))
    grid = np.linspace(-1, 1, 2001)
    values = np.array([problem.objective(np.array([x])) for x in grid])
    farthest = ((grid[values <= framework.value] - 0.3) ** 2).max()
    assert farthest <= local.deltas.min() <= 9 * farthest
    theta, h = np.full(2, 0.4), -np.sqrt(local.deltas.min())
    form = local.matrix(framework.minorant, 0 * tension, theta)[0].toarray().item() * h * h
    linear, excess = 2 * framework.arms.ravel() * h, h * h
    expected = 0.99 * framework.minorant.weight @ (0.6 * linear**2 - 1.5 * local.deltas * excess)
    assert form == pytest.approx(expected)
    assert local.bound(framework.minorant, framework.minorant.stress, theta).value <= values.min()


@pytest.mark.parametrize("seed", range(12))
def test_a_slice_of_the_sweep(seed):
    assert sweep_networks.judge(seed)[2] == []


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_noisy_network_is_proved_and_verified(factor):
    network = Network(150, 4, 1e-3, degree=25)
    model = network.model()
    model.misfit.expr *= factor
    for variable in model.p.values():
        variable.bounds = -1, 2
    results = solve(model)
    assert (str(results.solver.termination_condition), results.solver.proof) == (
        "optimal",
        "rank cuts",
    )
    assert results.problem.lower_bound == pytest.approx(factor * network.reference, rel=1e-4)
    assert pyomo_cdt.verify(model).status == "optimal"


@pytest.mark.parametrize("noise", [1e-5, 1e-2])
@pytest.mark.parametrize(("dimension", "anchors"), [(1, 0), (2, 1), (3, 0), (4, 2)])
def test_few_anchors_in_any_dimension(dimension, anchors, noise):
    rng = np.random.default_rng(dimension)
    places = rng.random((14 + anchors, dimension))
    model, _ = complete(
        places, 14, noise, rng, ranges=dimension % 2, start=places[:14].ravel().tolist()
    )
    solve(model, prove=False)
    assert exposed(model, point(model), node_limit=0).verdict is Verdict.OPTIMAL


def test_a_point_with_a_mirror_image_does_not_block_the_proof():
    rng = np.random.default_rng(0)
    pairs = [(0, 1), (0, 2), *(p for p in itertools.combinations(range(1, 12), 2) if p[0] < 9)]
    results = solve(fit(rng.random((12, 2)), 9, pairs, rng.normal(0, 1e-3, len(pairs)))[0])
    assert results.solver.proof == "rank cuts" and results.solver.ambiguous
    assert str(results.solver.termination_condition) == "optimal"


def with_a_point_in_no_clique(more=()):
    rng = np.random.default_rng(0)
    places = np.vstack([[0.5, 0.5], [0.1, 0.2], [0.9, 0.3], [0.4, 0.9], rng.random((12, 2))])
    others = [(i, j) for i, j in itertools.combinations(range(1, 16), 2) if j > 3 and i < 13]
    others += more
    errors = [3e-3] * 3 + list(rng.normal(0, 1e-3, len(others)))
    return fit(places, 13, [(0, 1), (0, 2), (0, 3), *others], errors)[0]


@pytest.mark.parametrize("whole", [tensions.WHOLE, 0], ids=["everywhere", "near the modes"])
def test_a_point_in_no_clique_is_localised(whole, monkeypatch):
    monkeypatch.setattr(tensions, "WHOLE", whole)
    results = solve(with_a_point_in_no_clique(), node_limit=0)
    assert str(results.solver.termination_condition) == "optimal"
    assert results.solver.proof == "rank cuts and localisation"


def test_the_log_names_the_points_that_are_poorly_tied_in(monkeypatch):
    monkeypatch.setattr("pyomo_cdt.families.networks.proofs.rank_proof.MOST_CONFINED", 0)
    results = solve(with_a_point_in_no_clique(), node_limit=0)
    assert "poorly tied in: (x[0], x[1]);" in results.solver.message
    assert results.solver.proof == "rank cuts and tensions"
    results = solve(with_a_point_in_no_clique([(0, j) for j in range(4, 9)]), node_limit=0)
    assert str(results.solver.termination_condition) == "optimal"
