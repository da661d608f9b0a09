"""The search for a twin: a different point that is as good as the best, or nearly."""

from collections.abc import Iterable

from pyomo_cdt.inference.weighting import within_noise
from pyomo_cdt.methods.incumbent import is_near
from pyomo_cdt.methods.secants import second_root
from pyomo_cdt.methods.starts import is_defined, random_start
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.solve.fits import one_round
from pyomo_cdt.solve.part import Part

SMALL = 12  # unknowns, as of a pose with its matrix; up to so many, some restarts only seek twins
TRIES = 4  # the number of those restarts
WORK = 0.5  # after this many estimated seconds, no further one begins


def seek_twins(part: Part, images: Iterable[Array]) -> None:
    """Try the images that a family proposes for the best point, and then a few restarts.

    The first restart is from where a second root should be. Twins end up in the part's pool.
    """
    problem, gap, incumbent, context = part.problem, part.gap, part.gap.incumbent, part.context
    if (best := incumbent.x) is None:
        return
    terms = sum(len(term.rows) for term in problem.terms)
    noise = within_noise(terms - problem.n) * incumbent.value if terms > problem.n else 0.0
    for image in images:
        image = problem.complete(problem.project(image))
        if (value := problem.objective(image)) <= incumbent.value + incumbent.tie:
            gap.offer(image, "symmetry", is_minimum=True)
        elif value <= incumbent.value + noise and not is_near(problem, image, best):
            part.offer(part.family.local(image, context), "symmetry")
    wanted = _restarts_wanted(part)
    if wanted and part.is_written_fit and (search := part.fit_search):
        if len(part.ends) < search.count:
            one_round(part, search)
        return
    end = context.clock.work + WORK
    for number in range(wanted):
        if (x := incumbent.x) is None or context.clock.work > end or gap.twins:
            return
        start = random_start(problem, context)
        if number == 0 and (guess := second_root(problem, x, start - x)) is not None:
            start = problem.project(guess)
        if is_defined(problem, start):
            part.offer(part.family.descend(start, context), "restart")


def _restarts_wanted(part: Part) -> int:
    """None if several minima were asked for, since the search for those has its own."""
    problem, q = part.problem, part.problem.quadratics
    is_small = (~problem.is_derived).sum() <= SMALL and part.gap.tolerance.share == 1
    needs_dive = problem.integer.any() and not problem.has_only_bounds
    if not is_small or needs_dive or part.context.settings.solutions > 1:
        return 0
    # Ipopt makes each try dear, and equal minima are rare where an objective chooses among points.
    has_objective = q.linear.indptr[1] or not q.is_linear[0]
    return TRIES // 2 if has_objective and not (problem.has_only_bounds or problem.terms) else TRIES
