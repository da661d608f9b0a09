"""Finish a point on the model as written, where a rewritten form has left it short of a minimum."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyomo_cdt.certify.tolerance import LAST_DIGITS
from pyomo_cdt.graph.derivatives import TooDense, adjoints
from pyomo_cdt.graph.editing import rescaled
from pyomo_cdt.graph.point import Point
from pyomo_cdt.graph.program import GraphProgram
from pyomo_cdt.graph.rounding import movement
from pyomo_cdt.methods.nlp_solvers import Barrier, solve_nlp
from pyomo_cdt.methods.stationarity import sharpen
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.budgets import LOCAL_STEPS
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context

CUTS = 3  # places in the order of sizes below which variables are tried at zero
SOLVED = 1e-10  # of a row's numbers: what a local solver may leave of its violation


def zeroed(point: Point) -> Iterator[Point]:
    """The point with its smallest variables put to zero, where no constraint can tell.

    A variable that should vanish has no last digits, so no descent brings it within the gap.
    """
    graph, x = point.graph, point.x
    terms = np.zeros(graph.size)
    adjoints(graph, point.values, np.array([graph.objective]), np.ones(1), terms)
    can_vanish = (terms[: graph.n] != 0) & (x != 0) & (graph.lower <= 0) & (graph.upper >= 0)
    sizes = np.sort(abs(x[can_vanish]))
    jumps = np.diff(np.log(sizes), append=np.inf)
    for cut in sizes[np.argsort(-jumps)[:CUTS]]:
        if _is_as_feasible(
            other := Point(graph, x * ~(can_vanish & (abs(x) <= cut)) + 0.0), point, LAST_DIGITS
        ):
            yield other


def descended(point: Point, context: Context) -> Iterator[Point]:
    """Where a local solve leads, with the integers held."""
    graph, x = point.graph, point.x
    units = np.append(abs(point.summands).sum() or 1.0, np.ones(len(graph.rows)))
    try:
        program = GraphProgram(rescaled(graph, x, np.ones(graph.n), units))
    except TooDense:
        return
    box = np.where(graph.integer, 0, graph.lower - x), np.where(graph.integer, 0, graph.upper - x)
    if (box[0] == box[1]).all():
        return
    end = solve_nlp(program, 0 * x, *box, context, LOCAL_STEPS, Barrier.WARM)
    sharp = end
    with context.clock.running(), suppress(OutOfTime):
        sharp = sharpen(program, end, *box)
    ends = (Point(graph, graph.project(x + y)) for y in (sharp, end))
    yield from (end for end in ends if _is_as_feasible(end, point, SOLVED))


def _is_as_feasible(new: Point, old: Point, share: float) -> bool:
    """Whether no row is violated more than before, but for this share of its numbers."""
    if not new.is_feasible():
        return False
    worse: Array = new.violations - old.violations
    return bool(
        (worse <= 0).all()
        or (worse <= movement(old.graph, old.values, old.graph.rows, share)).all()
    )
