"""The steps that look for points."""

from contextlib import suppress
from itertools import count

import numpy as np

from pyomo_cdt.families.family import BRANCHABLE, Family
from pyomo_cdt.methods.nlp_solvers import Barrier
from pyomo_cdt.methods.starts import filled, is_defined, nudged, random_start
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.runtime import budgets, workers
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve.integers import AssignmentSearch
from pyomo_cdt.solve.part import Part
from pyomo_cdt.solve.twins import seek_twins

TRIAL = 3e-2, 20  # the least gain and the most steps of a trial descent, where a full one is costly
HOPELESS = 10.0  # times the incumbent's value; a trial that ends above it is given up
TINY, TINY_STEPS, STEPS = 10, 300, 3000  # up to so many variables, restarts beat a long descent
CONFIRMATIONS = 3  # times that the best value must have come up before restarts may end early
UNCONFIRMED = 4  # times the restarts wanted, after which they end all the same
AFRESH_EVERY = 4  # one in so many restarts ignores the core, whose answer may itself mislead
FAR_OUT = 1e3  # in a scaled problem, whose minima lie near 1
FIRST_TRIES, TRIES_A_SOLUTION = 20, 10  # restarts without a new minimum, when several are wanted


def branches_first(part: Part) -> bool:
    """Whether a few nodes of the tree go before any further local solve, which needs Ipopt.

    Where the first has found no point, they may show that there is none.
    """
    problem, settings = part.problem, part.context.settings
    is_small = problem.n <= BRANCHABLE and not problem.has_only_bounds
    is_plain = part.method == "auto" and settings.node_limit is None and part.wants_proof
    is_promising = part.gap.incumbent.x is None or not problem.terms
    return is_small and is_plain and is_promising and not part.is_bilinear


def from_start(part: Part) -> None:
    """A local solve from the user's start, and from a little off where it ends."""
    problem, family, local, context = part.problem, part.family, part.family.local, part.context
    x = filled(problem, part.start)
    if not is_defined(problem, x):
        x = nudged(problem, x, context)
        part.gap.offer(x, "start", is_rough=True)
    elif local.is_by_ipopt and not part.has_start:  # at the centre, products may have no slope
        x = nudged(problem, x, context)
    if family.is_costly:
        x = local.newton.minimise(problem, x, context, *TRIAL)
        if problem.objective(x) > HOPELESS * part.gap.incumbent.value:
            return
    end, may_share = x, local.is_by_ipopt and part.affords_many_descents
    with context.within(budgets.DESCENT_SHARE if may_share else 1.0) as own:
        if problem.has_only_bounds or problem.integer.any():
            end = family.descend(x, own)
        else:
            steps = TINY_STEPS if problem.n <= TINY and problem.is_canonical else STEPS
            end = local.refine(x, own, steps, Barrier.COLD)
    part.ends.append(part.offer(end, "local solve", is_minimum=False))
    from_beside(part, end)


def from_local_run(part: Part, end: Array) -> None:
    """The end of ``method="local"``. Of equally good points, the user expects this one."""
    before = part.gap.incumbent.x
    value = part.offer(end, "local solve", is_minimum=False, wins_ties=part.has_start)
    part.ends.append(value)
    if part.gap.incumbent.x is not before and not part.fit_search:
        from_beside(part, end)


def from_beside(part: Part, end: Array) -> None:
    """A descent may end at a saddle, which one from a little off leaves."""
    is_needless = part.gap.is_settled or part.family.rounds_dual or branches_first(part)
    if not is_needless and part.gap.incumbent.escape is None:
        with part.context.within(budgets.RESTART_SHARE) as own:
            end = part.family.local(nudged(part.problem, end, own), own)
        part.offer(end, "local solve")


def from_neighbours(part: Part) -> None:
    AssignmentSearch(part).run()


def from_structure(part: Part) -> None:
    family, context = part.family, part.context
    part.ends.append(part.offer(family.descend(family.start(context), context), "lowrank"))


def from_dual(part: Part) -> None:
    """Without ``prove``: the points that the family's proofs round to, unless the first is best."""
    part.take(part.family.quick_proofs(part.gap, part.context))
    if not part.gap.is_settled:
        part.take(part.family.proofs(part.gap, part.context))


def from_guess(part: Part) -> None:
    """From the answer to a relaxation of the model."""
    assert part.guess is not None
    part.ends.append(part.offer(part.family.descend(part.guess, part.context), "relaxation"))


def _around_core(family: Family, core_start: Array, context: Context) -> Array:
    """The minimum from the core's answer and random values for the other variables.

    Those are held until the core has adapted to them. Set free at once they would adapt to the
    core instead, as the switch of a loop closure does, and every start would end alike.
    """
    problem, is_other = family.problem, np.isnan(core_start)
    x = problem.project(np.where(is_other, random_start(problem, context), core_start))
    if is_defined(problem, x):
        x = family.local.holding(x, is_other, context)
    return family.descend(x, context)


def _restart(
    family: Family, number: int, core_start: Array | None, context: Context
) -> tuple[Array, float]:
    x = np.zeros(family.problem.n)
    with context.clock.running(), suppress(OutOfTime):
        if core_start is None or (number + 1) % AFRESH_EVERY == 0:
            x = family.restarted(number, context)
        else:
            x = _around_core(family, core_start, context)
    return x, context.clock.work


def restarts(part: Part) -> None:
    """New starts while they pay: until the best value is confirmed, or the work is in vain."""
    family, gap, incumbent, context = part.family, part.gap, part.gap.incumbent, part.context
    tree_follows = part.method == "auto" and part.wants_proof
    tree_follows &= part.problem.n <= BRANCHABLE or part.is_bilinear
    is_slow = not part.problem.has_only_bounds and context.clock.work > budgets.RESTARTS
    is_slow |= family.local.is_by_ipopt and not part.affords_many_descents and part.is_guided
    if not family.restarts_wanted(incumbent.x, tree_follows) or (
        is_slow and incumbent.x is not None
    ):
        return  # from a random start, a slow Ipopt would take longer still
    idle, work = 0, 0.0
    budget = budgets.patience(None, gap.tolerance.share, budgets.RESTARTS)
    share = 1.0 if part.problem.has_only_bounds or family.has_start else budgets.RESTART_SHARE
    is_quiet = context.executor is not None
    tasks = (
        (family, k, part.core_start, context.branch(context.floored(share), is_quiet))
        for k in count()
    )
    for number, (x, spent) in enumerate(workers.each(_restart, tasks, context), 1):
        best, before = incumbent.x, incumbent.value
        part.ends.append(value := part.offer(x, "restart"))
        if best is not None and not gap.is_settled:
            better, worse = (x, best) if value < before else (best, x)
            if (child := family.crossed(better, worse, context)) is not None:
                part.offer(child, "restart")
        context.clock.work += spent
        context.log.progress("restarts", f"{number} starts, {part.status()}")
        if incumbent.value < before - part.same_minimum:
            idle, work = 0, 0.0
        else:
            idle, work = idle + 1, work + spent
        wanted = family.restarts_wanted(incumbent.x, tree_follows)
        enough = (
            wanted if part.hits >= CONFIRMATIONS else min(budgets.MOST_IDLE, UNCONFIRMED * wanted)
        )
        if gap.is_settled or idle >= enough or work > budget:
            return


def polish(part: Part) -> None:
    """The best point may have come straight from a relaxation, or stopped on its way out."""
    incumbent, gap = part.gap.incumbent, part.gap
    is_vertex = part.is_bilinear and gap.width <= incumbent.tie  # with nothing left to gain
    if incumbent.x is not None and incumbent.is_rough and not is_vertex:
        part.offer(part.family.local(incumbent.x, part.context), "local solve")
    x = incumbent.x
    if x is not None and not gap.is_closed and largest(x[~part.problem.is_derived]) > FAR_OUT:
        part.try_ray(2 * x)


def other_minima(part: Part) -> None:
    """Look for the further minima that were asked for, and for twins of the best one."""
    problem, gap, incumbent, context = part.problem, part.gap, part.gap.incumbent, part.context
    if incumbent.x is not None:
        seek_twins(part, part.family.twins(incumbent.x, context))
    wanted, idle = context.settings.solutions, 0
    while wanted > 1 and idle < FIRST_TRIES + TRIES_A_SOLUTION * wanted:
        before = [value for value, _ in gap.pool.minima[:wanted]]
        part.offer(part.family.descend(random_start(problem, context), context), "restart")
        after = [value for value, _ in gap.pool.minima[:wanted]]
        has_gained = len(after) > len(before) or sum(after) < sum(before) - wanted * incumbent.tie
        idle = 0 if has_gained else idle + 1
