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
from pyomo_cdt.methods.nlp_solvers import solve_nlp
from pyomo_cdt.methods.stationarity import sharpen
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.budgets import LOCAL_STEPS
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context

CUTS = 3  # places in the order of sizes below which variables are tried at zero
SOLVED = 1e-10  # of a row's numbers: what a local solver may leave of its violation


def snapped(point: Point) -> Point:
    """The point with variables put to zero, where that gains and no constraint can tell.

    A variable that should vanish has no last digits, so no descent brings it within the gap.
    """
    return min(
        [point, *(p for p in _zeroed(point) if _is_better(p, point, LAST_DIGITS))], key=_value
    )


def _zeroed(point: Point) -> Iterator[Point]:
    graph, x = point.graph, point.x
    terms = np.zeros(graph.size)
    adjoints(graph, point.values, np.array([graph.objective]), np.ones(1), terms)
    can_vanish = (terms[: graph.n] != 0) & (x != 0) & (graph.lower <= 0) & (graph.upper >= 0)
    sizes = np.sort(abs(x[can_vanish]))
    jumps = np.diff(np.log(sizes), append=np.inf)
    for cut in sizes[np.argsort(-jumps)[:CUTS]]:
        yield Point(graph, np.where(can_vanish & (abs(x) <= cut), 0.0, x))


def descended(point: Point, context: Context) -> Point:
    """The point after a local solve with its integers held, if that gains."""
    graph, x = point.graph, point.x
    units = np.append(abs(point.summands).sum() or 1.0, np.ones(len(graph.rows)))
    try:
        program = GraphProgram(rescaled(graph, x, np.ones(graph.n), units))
    except TooDense:
        return point
    box = np.where(graph.integer, 0, graph.lower - x), np.where(graph.integer, 0, graph.upper - x)
    if (box[0] == box[1]).all():
        return point
    end = solve_nlp(program, 0 * x, *box, context, LOCAL_STEPS, warm=True)
    sharp = end
    with context.clock.running(), suppress(OutOfTime):
        sharp = sharpen(program, end, *box)
    ends = (Point(graph, graph.project(x + y)) for y in (sharp, end))
    return next((p for p in ends if _is_better(p, point, SOLVED)), point)


def _value(point: Point) -> float:
    return point.value


def _is_better(new: Point, old: Point, share: float) -> bool:
    """And not by violating a row more than moving its numbers by this share would."""
    if not (new.value < old.value and new.is_feasible()):
        return False
    worse: Array = new.violations - old.violations
    return bool(
        (worse <= 0).all()
        or (worse <= movement(old.graph, old.values, old.graph.rows, share)).all()
    )
