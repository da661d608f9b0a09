"""The steps that raise the bound."""

from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_cdt.certify.boxes.cover import Cover
from pyomo_cdt.certify.boxes.limits import LimitedGraph, Unsuited
from pyomo_cdt.certify.boxes.separable import SeparableCover
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.certify.transfers import Smoothing
from pyomo_cdt.methods.starts import filled, is_defined, nudged
from pyomo_cdt.relaxations.semidefinite import Semidefinite
from pyomo_cdt.runtime import budgets
from pyomo_cdt.solve import stops
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.solve.part import Part
from pyomo_cdt.tree.boxes import MOST_UNKNOWNS, BoxSearch, MakeCover
from pyomo_cdt.tree.heuristics import NAME
from pyomo_cdt.tree.nodes import node_solvers
from pyomo_cdt.tree.race import Race
from pyomo_cdt.tree.search import Tree

FEW_UNKNOWNS = 4  # up to so many, all bounded, plain boxes close a gap sooner
EARLIER_SHARE = 0.5  # of the work for boxes, where another kind can follow
LARGEST_SEPARABLE = 40  # unknowns; each linear one takes a sweep of every box
LARGEST_FIT = 12  # variables; branching on a larger continuous fit seldom closes, so it is brief
MOST_OPEN = 6  # the same holds beyond this many variables that nothing confines
LARGEST_TREE = 150  # and for any problem beyond this many variables in products
LARGEST_WHOLE_SDP = 250  # variables; up to here cvxpy is quick, and its solution gives a point too
# Where a tree follows, boxes get only a share of their work: a large one if the problem has terms
# or derived variables, and a small one on plain quadratics, where the tree is at its best.
BOXES_BEFORE_TREE, BOXES_ON_QUADRATICS = 0.5, budgets.BRIEFLY / 4


def by_intervals(part: Part) -> None:
    """Interval arithmetic gives a first bound, and may show that nothing is feasible."""
    smoothing = Smoothing(part.problem)
    problem = smoothing.problem
    lacks_bound = part.wants_proof and part.gap.proved_by in ("", "interval arithmetic")
    may_be_empty = len(problem.constraints.rows) or (problem.lower > problem.upper).any()
    if may_be_empty or (lacks_bound and part.problem.is_bounded.any()):
        box = Propagator(problem, Lattice.of_integers(problem))(problem.lower, problem.upper)
        if box.is_empty or lacks_bound:
            bound = smoothing.back(box.narrowing.back(box.least))
            part.gap.raise_bound(bound, "interval arithmetic")


def sdp_is_chordal(part: Part) -> bool:
    """Whether ``method="sdp"`` is better served by our own blocks than through cvxpy."""
    is_large = part.problem.n > LARGEST_WHOLE_SDP and not part.problem.terms
    return is_large and part.context.settings.sdp_solver == "CLARABEL" and bool(part.chordal)


def by_chordal_dual(part: Part) -> None:
    """The dual in blocks, unless the tree or a family will get its bound sooner."""
    gap, x, context = part.gap, part.gap.incumbent.x, part.context
    if not part.wants_proof or (x is None and part.problem.terms):
        return
    has_better = part.is_bilinear or part.family.rounds_dual or part.guess is not None
    has_better |= part.core is not None and part.core.knows_starts
    if (has_better and part.method == "auto") or not (found := part.chordal):
        return
    chordal, box = found
    is_small = Semidefinite(chordal.region, chordal.propagate).is_strong
    if is_small and part.method == "auto" and not chordal.is_wanted:
        return
    hint = 0 * box.lower if x is None else part.region.smoothing.extend(x)
    work = budgets.CHORDAL_SHARE * context.clock.remaining / (1 + (x is None))
    work = budgets.patience(None, gap.tolerance.share, budgets.CHORDAL) if work == np.inf else work
    may_descend = context.settings.heuristics and (x is None or part.affords_many_descents)
    for bound, point in chordal.bounds(box, hint, work, context):
        gap.raise_bound(bound, "chordal dual")
        if point is not None and may_descend and not gap.is_settled:
            with context.within(budgets.DESCENT_SHARE) as own:
                end = part.family.descend(point()[: part.problem.n], own)
                part.offer(end, "chordal dual")
        if gap.is_settled:
            return
        context.clock.check()


def at_start(part: Part) -> None:
    """Take the start for a minimum, and see what its own multipliers prove."""
    part.offer(filled(part.problem, part.start), "start")


def by_family(part: Part) -> None:
    part.take(part.family.proofs(part.gap, part.context))


def _suits_plain_boxes(part: Part) -> bool:
    """Without heuristics, a canonical problem is left to the tree, which is then under test."""
    problem, settings = part.problem, part.context.settings
    is_few = 0 < (~problem.is_derived).sum() <= MOST_UNKNOWNS and not problem.integer.any()
    return is_few and settings.prove and (settings.heuristics or not problem.is_canonical)


def _suits_separation(part: Part) -> bool:
    """Whether its linear unknowns, if it has any, are worth minimising out of the boxes."""
    problem, is_free = part.problem, ~part.problem.is_derived
    is_awkward = is_free.sum() > FEW_UNKNOWNS or not problem.is_bounded[is_free].all()
    is_fit = not problem.is_canonical and is_free.sum() <= LARGEST_SEPARABLE
    return is_awkward and is_fit and part.context.settings.prove and not problem.integer.any()


def _covers(part: Part) -> list[MakeCover]:
    """The kinds of boxes that may suit it, with those that need the fewest bounds first."""
    separable = partial(SeparableCover, zero=-part.scaled.origin[~part.problem.is_derived])
    kinds: list[MakeCover] = [separable] if _suits_separation(part) else []
    return [*kinds, Cover] if _suits_plain_boxes(part) else kinds


def by_boxes(part: Part) -> None:
    part.stop = None  # the searches begin here, and an earlier round of them is out of date
    if kinds := _covers(part):
        _by_each_kind(part, kinds)
    if not part.problem.is_canonical:
        stops.without_boxes(part)


def _by_each_kind(part: Part, kinds: list[MakeCover]) -> None:
    """The kinds of boxes share one graph, unless the incumbent moves."""
    problem, context, gap = part.problem, part.context, part.gap
    start, built_at = filled(problem, part.start), None
    if gap.incumbent.x is None and not is_defined(problem, start):
        start = nudged(problem, start, context)
    share = 1.0
    if problem.is_canonical:
        is_quadratic = not (problem.terms or problem.is_derived.any())
        share = BOXES_ON_QUADRATICS if is_quadratic else BOXES_BEFORE_TREE
    for kind in kinds:
        with suppress(Unsuited):
            if (x := start if gap.incumbent.x is None else gap.incumbent.x) is not built_at:
                limited, built_at = LimitedGraph(problem, x, tolerant=gap.incumbent.x is None), x
            search = BoxSearch(gap, limited, lambda y: part.family.descend(y, context), kind)
            _search_boxes(part, search, share if kind is kinds[-1] else EARLIER_SHARE * share)
        if gap.is_closed or gap.incumbent.diverges or part.ending is Verdict.NODE_LIMIT:
            return
        context.clock.check()


def _search_boxes(part: Part, search: BoxSearch, share: float) -> None:
    """The search gets this share of the work for boxes."""
    context, settings, own = part.context, part.context.settings, part.gap.tolerance.share
    work = share * budgets.patience(settings.time_limit, own, budgets.BOXES)
    limit = np.inf if settings.node_limit is None else settings.node_limit - part.nodes
    if not len(part.unconfined):  # an earlier kind of boxes asks for fewer bounds
        part.unconfined = search.unconfined
    try:
        part.take(search.findings(work, limit, context))
    finally:
        part.nodes += search.batches
        if not part.gap.is_closed:
            stops.after_boxes(part, search, share * budgets.pace(own))
    if search.batches >= limit and not part.gap.is_closed:
        part.ending = Verdict.NODE_LIMIT


def _is_hopeless(part: Part) -> bool:
    """Whether a tree must soon show that it is closing the gap, since it seldom does."""
    problem = part.problem
    is_fit = problem.terms and not problem.integer.any()
    is_open = len(part.unconfined) > MOST_OPEN
    return (
        bool(is_fit and (problem.n > LARGEST_FIT or is_open))
        or problem.is_nonlinear.sum() > LARGEST_TREE
    )


def _share_of_patience(part: Part) -> float:
    return budgets.BRIEFLY if part.gap.incumbent.x is not None and _is_hopeless(part) else 1.0


def note_waiting_tree(part: Part) -> None:
    """Time has run out before a tree could go on from its first nodes."""
    if part.race is not None:
        pace = _share_of_patience(part) * budgets.pace(part.gap.tolerance.share)
        stops.after_tree(part, part.race, pace)


def by_first_nodes(part: Part) -> None:
    """A few nodes prove most small constrained models sooner than restarts would end."""
    gap, limit = part.gap, part.context.settings.time_limit
    by_branching(part, budgets.FIRST_NODES)
    if part.is_bilinear and part.race is not None and np.isfinite(part.race.bound):
        by_branching(part, budgets.BILINEAR_SHARE * budgets.patience(limit, gap.tolerance.share))


def by_branching(part: Part, most_work: float = np.inf) -> None:
    problem, gap, context = part.problem, part.gap, part.context
    if part.race is None:
        solvers = node_solvers(part.family, part.region)
        is_promising = problem.integer.any() or solvers[0].main.is_strong
        if gap.incumbent.x is not None and not is_promising:
            if most_work == np.inf:
                stops.without_tree(part)
            return
        part.race = Race([Tree.of(solver, gap) for solver in solvers], gap)
    race, patience = part.race, budgets.patience(context.settings.time_limit, gap.tolerance.share)
    race.nodes, share = part.nodes, _share_of_patience(part)
    try:
        race.search(share * patience, most_work, context, part.status)
    finally:
        part.nodes, part.race = race.nodes, race if most_work < np.inf else None
        if part.race is None or race.hit_node_limit:
            stops.after_tree(part, race, share * budgets.pace(gap.tolerance.share))
    part.has_descended |= part.is_bilinear and gap.incumbent.found_by == NAME  # by linear programs
    part.ending = Verdict.NODE_LIMIT if race.hit_node_limit else None
