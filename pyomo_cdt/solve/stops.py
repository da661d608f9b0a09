"""Why the proofs of a part stopped with its gap open."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.solve.outcome import Cause, Stop
from pyomo_cdt.solve.part import Part
from pyomo_cdt.tree.boxes import MOST_UNKNOWNS, BoxSearch
from pyomo_cdt.tree.race import Race
from pyomo_cdt.tree.trend import Trend

# With bounds, a proof is likely in up to so many unknowns.
FEW_FOR_BOXES, FEW_WITH_LINEAR = 4, 6  # by boxes: the nonlinear ones, and all those of a fit
FEW_IN_FITS, FEW_IN_PRODUCTS = 8, 30  # by a tree: the nonlinear ones of a fit, and of anything else
TELLING = 1.0  # work; a search that a limit ends sooner may not have got going
STILL = 0.01  # of the gap; a bound that has gained less has not moved
TRIAL = 10.0  # the reach of bounds that are tried out, in scaled units, in which values are near 1


def note(part: Part, stop: Stop) -> None:
    """Any one proof would do, so the part keeps the most hopeful stop."""
    part.stop = stop if part.stop is None else min(part.stop, stop, key=Stop.hopelessness)


def after_boxes(part: Part, search: BoxSearch, pace: float) -> None:
    """``pace`` is the work that the search gets for each second of ``time_limit``."""
    axes, earlier = search.cover.axes, part.stop
    if not len(search.unconfined):
        stop = Stop(Cause.STALLED) if search.is_over else _by_trend(part, search.trend, pace)
        is_stuck = stop.cause in (Cause.SLOW, Cause.STALLED)
        if is_stuck and len(search.unbounded) and axes <= FEW_FOR_BOXES:
            stop = Stop(Cause.UNCONFINED, search.unbounded.tolist())
        note(part, stop)
    elif earlier is None and axes > FEW_FOR_BOXES:
        note(part, Stop(Cause.TOO_OPEN, unknowns=axes))
    # Boxes that leave out a fit's linear unknowns come first, and ask for fewer bounds. They stall
    # where such an unknown's factor can vanish or overflow. Only if that happens within the bounds
    # of the other unknowns does it need bounds of its own.
    elif earlier is None or (earlier.cause is Cause.STALLED and axes <= FEW_WITH_LINEAR):
        needed = _fewest(search.unconfined, lambda some: search.is_confined_by(some, TRIAL))
        note(part, Stop(Cause.UNCONFINED, needed))


def without_boxes(part: Part) -> None:
    """For a part outside the canonical form, which no tree will take on."""
    problem = part.problem
    unknowns, cause = int((~problem.is_derived).sum()), Cause.TOO_LONG
    if problem.integer.any():
        cause = Cause.INTEGERS
    elif unknowns > MOST_UNKNOWNS:
        cause = Cause.TOO_MANY
    elif any(link.is_partial for link in problem.links):
        cause = Cause.SIGNED_BASE
    part.stop = part.stop or Stop(cause, unknowns=unknowns)


def without_tree(part: Part) -> None:
    part.stop = part.stop or Stop(Cause.TOO_LARGE, unknowns=part.problem.n)


def after_tree(part: Part, race: Race, pace: float) -> None:
    """Missing bounds come before the trend, since a tree stalls once it reaches such a node."""
    if part.gap.is_closed:
        return
    problem, has_bound = part.problem, part.gap.bound.value > -np.inf
    stop = Stop(Cause.STALLED) if race.is_futile else _by_trend(part, race.trend, pace)
    factors = np.flatnonzero(problem.quadratics.in_products & ~problem.is_derived)
    is_few = len(factors) <= (FEW_IN_FITS if problem.terms else FEW_IN_PRODUCTS)
    may_need_bounds = part.stop is None or part.stop.cause is Cause.TOO_OPEN
    if may_need_bounds and (is_few or not has_bound) and len(loose := _loose(part, factors, [])):
        if not is_few:
            stop = Stop(Cause.TOO_OPEN, unknowns=len(factors))
        elif race.leader.is_unbounded_in(loose):
            stop = Stop(Cause.UNCONFINED, _fewest(loose, lambda s: not len(_loose(part, loose, s))))
    note(part, stop)


def _by_trend(part: Part, trend: Trend, pace: float) -> Stop:
    gap, spent = part.gap, trend.works[-1]
    limit = part.context.settings.node_limit
    if (work := trend.work_to_close(gap)) < np.inf:
        return Stop(Cause.CLOSING, time_limit=work / pace, growth=work / spent)
    is_cut_short = part.context.clock.expired or (limit is not None and part.nodes >= limit)
    if is_cut_short and spent < TELLING:
        return Stop(Cause.UNTRIED)
    has_moved = trend.bounds[-1] >= gap.bound.value and trend.rise(2) > STILL * gap.width
    return Stop(Cause.SLOW if has_moved else Cause.STALLED)


def _fewest(variables: Array, suffice: Callable[[list[int]], bool]) -> list[int]:
    """Without those that bounds on the others confine."""
    needed: list[int] = variables.tolist()
    for j in reversed(variables.tolist()):
        if len(needed) > 1 and suffice(others := [k for k in needed if k != j]):
            needed = others
    return needed


def _loose(part: Part, variables: Array, bounded: list[int]) -> Array:
    """Those that the constraints do not confine, even with trial bounds on some."""
    problem, x = part.region.problem, part.gap.incumbent.x
    lower, upper = problem.lower.copy(), problem.upper.copy()
    centre = np.clip(0.0, lower, upper)[bounded] if x is None else x[bounded]
    lower[bounded] = np.maximum(lower[bounded], centre - TRIAL)
    upper[bounded] = np.minimum(upper[bounded], centre + TRIAL)
    box = Propagator(problem, part.region.lattice)(lower, upper, part.gap.cutoff)
    return variables[~box.is_bounded[variables]]
