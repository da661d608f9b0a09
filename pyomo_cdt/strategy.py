"""What each method tries, in order. A plan ends as soon as its gap is closed."""

from collections.abc import Callable, Iterator
from functools import partial

from pyomo_cdt import duals
from pyomo_cdt.families.boxes import coordinates
from pyomo_cdt.search import Search

Plan = Iterator[tuple[str, Callable[[], None]]]

BRANCHABLE = 64  # variables; a tree over so few is likely to finish, and finds points itself


def first_look(search: Search) -> Plan:
    """The cheapest ways to a good point."""
    tools = search.tools
    if (search.has_start and not search.is_huge_network) or not tools.lifts_well:
        yield "local solve", search.from_start
    if search.problem.terms and tools.geometry is None and not search.problem.integer.any():
        yield "lowrank", search.from_recognised_part
    if tools.lifts_well:
        yield "lowrank", search.from_structure
    if search.has_start and search.is_huge_network:
        yield "local solve", search.from_start


def find(search: Search) -> Plan:
    """Look for the global minimum. Each new best point is checked by its own multipliers."""
    problem, tools = search.problem, search.tools
    yield "intervals", search.check_intervals
    if not search.record.uses_heuristics:
        yield "start", search.check_start
        return
    if search.method == "sdp":
        yield "sdp", partial(duals.dual_sdp, search)
    elif search.method == "saddle":
        yield "saddle", partial(duals.saddle, search)
    elif search.method == "lowrank":
        yield "lowrank", search.from_structure
    if search.method == "auto":  # also when the SDP solver has just failed
        yield from first_look(search)
    elif search.has_start or search.record.x is None:
        yield "local solve", search.from_start
    if search.method in ("sdp", "saddle"):
        return
    if search.has_start and problem.has_only_bounds and not problem.integer.any():
        yield "local solve", search.from_start_by_ipopt
    tree_follows = search.method == "auto" and search.wants_proof and problem.n <= BRANCHABLE
    few = tools.is_network or coordinates.suits(problem) or (tree_follows and not tools.lifts_well)
    if not search.looks_unfolded:
        yield "restarts", partial(search.restarts, 3 if few else 10)


def prove(search: Search) -> Plan:
    """Close the gap, or find a first feasible point, or show that there is none."""
    method, problem, record = search.method, search.problem, search.record
    needed = search.wants_proof or (problem.is_canonical and record.x is None)
    if not needed or record.diverges:
        return
    has_geometry = search.tools.geometry is not None
    too_large_to_branch = search.tools.lifts_well and problem.n > BRANCHABLE
    if method == "lowrank" or (method == "auto" and (has_geometry or too_large_to_branch)):
        yield "dual", partial(duals.dual, search)
    if method == "auto" and has_geometry:
        yield "localising", partial(duals.localisation, search)
    if method == "auto" or record.x is None:
        yield "branching", partial(duals.branching, search)


def survey(search: Search) -> Plan:
    """What is wanted even when the gap is closed."""
    if search.record.uses_heuristics:
        yield "polish", search.polish
        yield "ray", search.try_ray
        yield "other minima", search.other_minima
