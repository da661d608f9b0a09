"""What is tried on each part, in order."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.solve import core, fits, graduation, named_methods, points, proofs
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.solve.part import Part
from pyomo_cdt.tree.boxes import MOST_UNKNOWNS

Condition = Callable[[Part], bool]

ONE_POINT = 3  # the most variables of a fit that is taken to place one point in space


class Step(NamedTuple):
    name: str  # in the log
    take: Callable[[Part], None]
    methods: str = "auto lowrank sdp saddle"  # those that take it
    when: Condition = lambda _: True
    goes_first: Condition = lambda _: False  # before the other steps of its phase

    def applies(self, part: Part) -> bool:
        return part.method in self.methods.split() and self.when(part)


def _starts_early(part: Part) -> bool:
    return (part.has_start and not part.family.is_costly) or not part.family.has_start


def _is_searched(part: Part) -> bool:
    """Whether many starts at once have left nothing for single ones to do."""
    return part.hits >= points.CONFIRMATIONS and part.is_written_fit


def _needs_descent(part: Part) -> bool:
    return _starts_early(part) and not any(value < np.inf for value in part.ends)


def _needs_core_first(part: Part) -> bool:
    """Ipopt from a poor start may leave no time for a good one."""
    return _needs_core(part) and _has_strong_core(part)


def _needs_core(part: Part) -> bool:
    is_open = part.guess is None and not (part.pieces or _is_searched(part))
    is_open &= part.affords_many_descents or not _graduates_first(part)
    return is_open and part.core is not None and (part.core.share > 0 or not part.family.has_start)


def _needs_graduation(part: Part) -> bool:
    return part.guess is None and part.losses is not None


def _graduates_first(part: Part) -> bool:
    """Where losses cover a whole structure, the user's start is the better guide to outliers."""
    return _has_strong_core(part) and _needs_graduation(part)


def _graduates_later(part: Part) -> bool:
    return _needs_graduation(part) and not _has_strong_core(part)


def _has_strong_core(part: Part) -> bool:
    return part.core is not None and part.core.knows_starts


def _suits_core_bound(part: Part) -> bool:
    """Boxes prove a small problem outright."""
    is_large = (~part.problem.is_derived).sum() > MOST_UNKNOWNS
    is_wanted = part.context.settings.prove and part.guess is None  # a relaxation has its own
    return is_wanted and is_large and _has_strong_core(part)


def _lacks_point(part: Part) -> bool:
    return part.gap.incumbent.x is None


def _fits_one_point(part: Part) -> bool:
    """Boxes then take less time than setting up a dual."""
    return part.problem.n <= ONE_POINT and bool(part.problem.terms)


def _has_unprovable_integers(part: Part) -> bool:
    return bool(part.problem.integer.any()) and not (part.problem.is_canonical and part.wants_proof)


def _needs_dual_for_points(part: Part) -> bool:
    return part.family.rounds_dual and not part.wants_proof


def _branches_at_once(part: Part) -> bool:
    return part.is_bilinear and part.wants_proof and part.context.settings.node_limit is None


def _suits_tree(part: Part) -> bool:
    return part.problem.is_canonical and (part.method == "auto" or _lacks_point(part))


FIRST_LOOK = [
    Step("local solve", points.from_guess, "auto", lambda part: part.guess is not None),
    Step(graduation.NAME, graduation.from_losses, "auto", _graduates_first),
    Step("lowrank", core.from_core, "auto", _needs_core_first),
    Step("local solve", points.from_start, "auto", _needs_descent),
    Step("lowrank", core.from_core, "auto", _needs_core),
    Step("lowrank", points.from_structure, "auto", lambda part: part.family.has_start),
    Step("local solve", points.from_start, "auto", lambda p: p.has_start and not _starts_early(p)),
]
PHASES = {
    # The cheapest ways to a good point, for many small parts all at once.
    "first look": [step._replace(methods="auto lowrank") for step in FIRST_LOOK],
    # Look for the global minimum. Each new best point is tried with its own multipliers.
    "find": [
        Step("intervals", proofs.by_intervals),
        Step("sdp", named_methods.dual_sdp, "sdp", lambda part: not proofs.sdp_is_chordal(part)),
        Step("saddle", named_methods.saddle, "saddle"),
        Step("lowrank", points.from_structure, "lowrank"),
        Step("many starts", fits.from_many_starts, "auto", lambda p: p.is_written_fit),
        Step("branching", proofs.by_first_nodes, "auto", _branches_at_once),
        *FIRST_LOOK,
        Step(
            "local solve",
            points.from_start,
            "lowrank sdp saddle",
            lambda p: p.has_start or _lacks_point(p),
        ),
        Step("chordal dual", proofs.by_chordal_dual, "auto"),
        Step("chordal dual", proofs.by_chordal_dual, "sdp", proofs.sdp_is_chordal),
        Step("branching", proofs.by_first_nodes, "auto", points.branches_first),
    ],
    # Go on looking where the first points are not proved.
    "search": [
        Step("many starts", fits.from_many_starts, "auto", lambda p: not p.is_written_fit),
        Step(graduation.NAME, graduation.from_losses, "auto", _graduates_later),
        Step("restarts", points.restarts, "auto lowrank", lambda part: not _is_searched(part)),
        Step("dual", points.from_dual, "auto", _needs_dual_for_points),
        Step("neighbours", points.from_neighbours, "auto", _has_unprovable_integers),
    ],
    # The same without heuristics, for debugging.
    "check": [
        Step("intervals", proofs.by_intervals),
        Step("start", proofs.at_start),
        Step("chordal dual", proofs.by_chordal_dual, "auto"),
    ],
    # Close the gap, or find a first feasible point, or show that there is none.
    "prove": [
        Step("dual", core.by_core, "auto", _suits_core_bound),
        Step("dual", proofs.by_family, "auto lowrank", lambda part: part.problem.is_canonical),
        Step("boxes", proofs.by_boxes, "auto", goes_first=_fits_one_point),
        Step("branching", proofs.by_branching, when=_suits_tree),
    ],
    # What is wanted even when the gap is closed.
    "survey": [Step("polish", points.polish), Step("other minima", points.other_minima)],
}


def is_done(phase: str, part: Part) -> bool:
    gap = part.gap
    if phase == "survey":
        return gap.is_unbounded or _lacks_point(part)
    if phase == "prove":
        is_needed = part.context.settings.prove or _lacks_point(part)
        has_stalled = part.ending in (Verdict.LOCAL, Verdict.NODE_LIMIT)
        return gap.is_closed or has_stalled or not is_needed or gap.incumbent.diverges
    # A start that is within the gap is still taken to the minimum beside it.
    return gap.is_settled and (part.has_descended or gap.bound.value == np.inf)


def follow(phase: str, part: Part) -> Part:
    """Take the steps of a phase until it has done its job or the part's time is up."""
    gap, clock, ending = part.gap, part.context.clock, part.ending
    with clock.running(), suppress(OutOfTime):
        for step in sorted(PHASES[phase], key=lambda step: not step.goes_first(part)):
            if not is_done(phase, part) and step.applies(part):
                clock.check()
                before = gap.incumbent.value, gap.bound, clock.work
                step.take(part)
                if before != (gap.incumbent.value, gap.bound, clock.work):
                    part.context.log.line(step.name, part.status())
    if phase == "survey":
        part.ending = ending
    elif clock.expired:
        part.ending = Verdict.TIME_LIMIT
        proofs.note_waiting_tree(part)
    elif part.ending is not Verdict.NODE_LIMIT:
        part.ending = Verdict.LOCAL if phase == "prove" and not gap.is_closed else None
    return part
