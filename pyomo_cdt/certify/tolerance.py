"""How wide a gap may be and still count as closed."""

import numpy as np

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.point import Point
from pyomo_cdt.graph.rounding import has_whole_objective, movement

LAST_DIGITS = 1e-13  # the last three of a float's sixteen
VANISHING = 1e-6  # the widest default gap where every summand is zero and so has no last digits
SOLVER_DIGITS = 1e-8  # the relative accuracy to which another solver finds an exact fit
INVISIBLE = 1e-4  # the share of a value not near zero that the default gap may amount to


def default_gap(point: Point, at_zero: float = 0.0, share: float = LAST_DIGITS) -> float:
    """How far the objective's summands can move when all numbers move in their last digits.

    None counts for more than twice its own size, so that a heavy one which is near zero cannot
    excuse a light one. Where all of them vanish, the gap may be ``at_zero``.
    """
    nodes, weights, constant = point.graph.summands
    sizes, moves = (
        abs(point.summands),
        abs(weights) * movement(point.graph, point.values, nodes, share),
    )
    gap = float(np.minimum(2 * sizes, moves).sum())
    if not constant and (sizes <= moves).all():
        gap = max(gap, min(at_zero, VANISHING))
    return gap if np.isfinite(gap) else 0.0


def solvers_gap(point: Point) -> float:
    """What is left of an exact fit whose point or data have only the digits of a usual solver."""
    return min(default_gap(point, share=SOLVER_DIGITS), VANISHING)


def rounded(graph: Graph, value: float) -> float:
    """A computed value or bound of the objective, as the nearest whole number if it takes no other.

    A bound could be rounded upwards, but the least error in it would then raise it by a whole unit.
    """
    return float(np.round(value)) + 0.0 if has_whole_objective(graph) else value


def applicable(default: float, value: float) -> float:
    """What counts of the default gap: all of it only if it cannot tell the value from zero."""
    return default if abs(value) <= default else min(default, INVISIBLE * abs(value))
