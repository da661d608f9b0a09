"""The step that searches a small fit from many starts at once."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_cdt.methods.fit_search import FitSearch
from pyomo_cdt.methods.incumbent import SAME_VALUE, is_near
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets
from pyomo_cdt.solve.part import Part

CONFIRMATIONS = 8  # starts that must have ended at the best value, since more of them cost little
HOPELESS = 2.0  # times the best value; a local solve seldom brings a worse end below that


def from_many_starts(part: Part) -> None:
    """Rounds of starts, until the best value is confirmed."""
    gap, clock = part.gap, part.context.clock
    end = clock.work + budgets.patience(None, gap.tolerance.share, budgets.MANY_STARTS)
    while part.hits < CONFIRMATIONS and not gap.is_settled and clock.work < end and part.fit_search:
        one_round(part, part.fit_search)


def one_round(part: Part, search: FitSearch) -> None:
    points, excess = search(part.start, part.context)
    take_round(part, points, excess[:, 0], search.is_exact, search.noise)


def take_round(
    part: Part, points: Iterable[Array], excess: Array, is_exact: bool, noise: float = 0.0
) -> None:
    """The ends of the first few starts, and how far each of all the starts ended above the best.

    An end that may be a rival, which is within the share ``noise`` of the best, is refined too.
    """
    problem, least, offered = part.problem, np.inf, list[Array]()
    for x, above in zip(points, excess):
        if above < np.inf and not any(is_near(problem, x, y) for y in offered):
            offered.append(x := problem.complete(x))
            is_hopeless = problem.objective(x) > (HOPELESS + noise) * abs(least)
            if not (is_hopeless or (is_exact and problem.is_feasible(x))):
                with part.context.within(budgets.RESTART_SHARE) as own:
                    x = part.family.descend(x, own)
            least = min(least, part.offer(x, "many starts"))
    part.ends += (least + excess).tolist()


class Round(NamedTuple):
    """What ``take_round`` needs for each of many parts, in the units of their unscaled problem."""

    points: Array
    excess: Array
    is_exact: bool


def round_of_parts(whole: Part, search: FitSearch) -> Round:
    """One round on all the parts at once. The whole gets the best end of each."""
    (points, excess), scaled = search(whole.start, whole.context), whole.scaled
    own, best = np.flatnonzero(~whole.problem.is_derived), points[0].copy()
    is_first_worse = excess[0] > SAME_VALUE
    best[own] = np.where(is_first_worse[search.labels], points[1, own], points[0, own])
    whole.offer(best, "many starts")
    return Round(scaled.outward(points), excess * scaled.unit, search.is_exact)
