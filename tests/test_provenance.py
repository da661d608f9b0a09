"""A bound holds for its own problem and box, and the checker alone moves or joins bounds."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from models import build, well

from pyomo_cdt import extract
from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.certify.bound import NO_BOUND, certified, narrowed
from pyomo_cdt.certify.manifolds.orthonormal import OrthonormalBlocks
from pyomo_cdt.certify.nodes.leaves import Leaves
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.certify.transfers import Decomposition, Penalty, Scaling, Smoothing
from pyomo_cdt.relaxations.linear import Linear
from pyomo_cdt.relaxations.relaxation import Request
from pyomo_cdt.solve.driver import Driver
from pyomo_cdt.tree.gap import Gap, Tolerance


@pytest.fixture
def problem():
    return extract(build(2, lambda a, b: a * a + a * b + b * b + a, bounds=(-1, 2)))


@pytest.fixture
def leaves(problem):
    return Leaves(Region(problem))


def inside(problem, side):
    """The problem's box, with one end moved in by the least that a float can."""
    box = [problem.lower.copy(), problem.upper.copy()]
    box[side][1] = np.nextafter(box[side][1], 0)
    return tuple(box)


def proved(leaf, value, problem):
    return leaf.raised(certified(value, problem, leaf.lower, leaf.upper))


def test_a_gap_takes_only_a_bound_for_the_whole_of_its_problem(problem):
    gap = Gap(problem, Tolerance(0, None))
    for wrong in replace(problem), extract(well()):
        with pytest.raises(ValueError, match="another problem"):
            gap.raise_bound(certified(-9, wrong), "step")
    for side in 0, 1:
        with pytest.raises(ValueError, match="smaller box"):
            gap.raise_bound(certified(-9, problem, *inside(problem, side)).at_most(-10), "step")
    gap.raise_bound(NO_BOUND, "step")
    for value, same in enumerate([copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))], -9):
        gap.raise_bound(certified(value, same, problem.lower, problem.upper), "step")
        assert gap.bound.value == value


def test_nothing_sealed_can_be_edited(problem, leaves):
    box = problem.lower, problem.upper
    for sealed in certified(0, problem), narrowed(problem, box, box, 0), leaves.root:
        with pytest.raises(TypeError, match="Only"):
            replace(sealed)


def test_a_bound_goes_back_only_from_the_problem_that_was_derived():
    problem = extract(build(3, lambda a, b, c: 900 * abs(a * b) + c, lambda *x: sum(x) == 1))
    sphere = extract(build(2, lambda a, b: a * b + a, lambda a, b: a * a + b * b == 1))
    scaling, blocks = Scaling(problem, None, np.zeros(3), False), OrthonormalBlocks.find(sphere)
    assert scaling.scaled.unit != 1
    for way, derived, original, unit in [
        (smoothing := Smoothing(problem), smoothing.problem, problem, 1),
        (penalty := Penalty(problem), penalty.problem, problem, 1),
        (scaling, scaling.scaled.problem, problem, scaling.scaled.unit),
        (blocks, blocks.problem, sphere, 1),
    ]:
        assert way.back(certified(3, derived)).on(original) == 3 * unit
        for wrong in certified(3, replace(derived)), certified(3, derived, np.zeros(derived.n)):
            with pytest.raises(ValueError):
                way.back(wrong)


def test_parts_add_up_only_if_each_is_counted_once():
    problem = extract(build(3, lambda a, b, c: 7 + a * a + b * b + c * c))
    parts = Decomposition(problem)
    one, two, three = (certified(10**k, parts.part(k)[1]) for k in range(3))
    both = certified(16, parts.union(np.array([True, True, False]), 5.0)[1])
    assert parts.total([one, two, three]).on(problem) == parts.total([both, three]).value == 118
    assert parts.total([one, two]) == parts.total([one, two, NO_BOUND]) == NO_BOUND
    assert parts.total([certified(np.inf, parts.part(0)[1])]).on(problem) == np.inf
    stranger = certified(100, Decomposition(problem).part(2)[1])
    for wrong in stranger, certified(100, parts.part(2)[1], np.zeros(1)), two:
        with pytest.raises(ValueError):
            parts.total([one, two, wrong])


def test_the_outcome_has_the_proof_for_the_problem_as_given(context):
    problem = extract(build(2, lambda a, b: 5 + (a * a - 4) ** 2 + 1e3 * (b - 1) ** 2 + 1e3 * b))
    outcome = Driver(problem, np.full(2, np.nan), 1, context, None, Wrapper()).solve()
    assert outcome.proof.on(problem) == outcome.bound == pytest.approx(755)


def test_a_leaf_goes_only_for_both_halves_of_one_split(problem, leaves):
    left, right = leaves.root.split(0, 0.5)
    assert left.upper[0] == right.lower[0] == 0.5
    strangers = Leaves(Region(problem)).root.split(0, 0.5)
    for wrong in [left], [left, left], [left, leaves.root.split(0, 0.6)[1]], strangers:
        with pytest.raises(ValueError):
            leaves.replace(wrong)
    leaves.replace([left, right])
    leaves.replace([proved(left, 3, problem)])
    leaves.close(left)
    assert leaves.bound(None) == NO_BOUND
    for value, least in (2, 2), (4, 3):
        leaves.replace([proved(right, value, problem)])
        assert leaves.bound(None).on(problem) == least


@pytest.mark.parametrize("side", [0, 1])
def test_a_leaf_takes_nothing_that_was_proved_on_less(problem, leaves, side):
    box, less = (problem.lower, problem.upper), inside(problem, side)
    for other, outer in (problem, less), (replace(problem), box):
        with pytest.raises(ValueError):
            leaves.root.raised(certified(0, other, *outer))
        with pytest.raises(ValueError):
            leaves.root.narrowed(narrowed(other, outer, less, 0))
        with pytest.raises(ValueError):
            narrowed(problem, box, box, 0).then(narrowed(other, outer, less, 0))


def test_a_box_that_a_cutoff_empties_proves_only_the_cutoff(problem, leaves):
    box = Propagator(problem, Region(problem).lattice)(problem.lower, problem.upper, -50.0)
    leaves.replace([leaves.root.narrowed(box.narrowing).raised(box.least)])
    assert box.is_empty and leaves.bound(None).value == box.narrowing.back(box.least).value == -50
    with pytest.raises(ValueError):
        box.least.on(problem)


def test_a_subtree_counts_only_once_it_is_back(problem, leaves):
    left, right = (proved(half, 1, problem) for half in leaves.root.split(0, 0.5))
    leaves.replace([left, proved(right, 9, problem)])
    subtree = pickle.loads(pickle.dumps(leaves.below(left)))
    subtree.replace(quarters := [proved(q, k, problem) for k, q in enumerate(left.split(1, 0), 2)])
    subtree.close(quarters[0])
    with pytest.raises(ValueError, match="subtree"):
        subtree.bound(None)
    assert leaves.bound(None).value == 1
    leaves.graft(subtree)
    assert leaves.bound(None).value == 2
    with pytest.raises(ValueError):
        leaves.graft(subtree)


def test_a_product_is_split_only_for_its_own_problem(leaves):
    region = Region(extract(build(2, lambda a, b: a + b, lambda a, b: a * b == 0, bounds=(-1, 2))))
    halves = Leaves(region).root.split_product(region, 0)
    assert sorted((half.upper - half.lower).tolist() for half in halves) == [[0, 3], [3, 0]]
    with pytest.raises(ValueError):
        leaves.root.split_product(region, 0)


@pytest.mark.parametrize("tolerances, is_empty", [(1.9, False), (2.1, True)])
def test_a_ray_must_beat_the_feasibility_tolerance(tolerances, is_empty, context):
    """Two rows contradict each other, and each may be violated by one tolerance."""
    rows = lambda a, b: a + b >= 0, lambda a, b: a + b <= -1
    problem = extract(build(2, lambda a, b: a, *rows, bounds=(-1e3, 1e3)))
    limits = replace(problem.constraints, weight=np.full(2, 1 / tolerances))
    region = Region(problem := replace(problem, constraints=limits))
    propagate = Propagator(problem, region.lattice)
    request = Request(propagate(problem.lower, problem.upper), np.zeros(2), np.inf, np.inf, 0)
    bound = Linear(region, propagate).relax(request, context).bound
    assert not request.box.is_empty and (bound.value == np.inf) == is_empty and bound > NO_BOUND
