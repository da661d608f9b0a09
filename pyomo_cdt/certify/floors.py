"""Bounds that need no search: the least that each summand of the objective can be."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.certify.boxes.limits import objective_offset
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.graph.function_ranges import FunctionRange
from pyomo_cdt.graph.intervals import node_ranges
from pyomo_cdt.numerics.rounding import ROUNDING, allowance

DEEPEST = 4  # functions within functions are followed this deep


def floor_of_losses(problem: Problem) -> CheckedBound:
    """0 for a sum of ``abs(r)``, ``log(1 + r**2)`` or ``sqrt(1 + r**2) - 1``, whatever r is."""
    if not problem.links:
        return NO_BOUND
    propagator = Propagator(problem, Lattice.of_integers(problem))
    lower, upper = np.full(problem.n, -np.inf), np.full(problem.n, np.inf)
    # The usual allowance of intervals is wider than the gap that an exact fit must close.
    rounding, error = allowance(problem.n), problem.quadratics.data_errors
    # x**y is held as an exponential, yet can be negative if x can.
    is_partial = any(link.is_partial for link in problem.links)
    links = [link for link in problem.links if not (is_partial and link.function == "exp")]
    for _ in range(DEEPEST):
        low, high = propagator.upwards((lower, upper), rounding)[1].span
        for link in links:
            argument = (low - error)[link.rows], (high + error)[link.rows]
            values = FunctionRange(link.function, link.exponent, *argument)
            lower[link.variables], upper[link.variables] = values.least, values.most
    own = propagator.upwards((lower, upper), rounding)[1].span[0][0] - error[0]
    return certified(own + sum(term.floor for term in problem.terms), problem)


def floor_as_written(problem: Problem) -> CheckedBound:
    """0 for a sum of nonnegative products, which the problem's own rows may have multiplied out."""
    if any(link.is_partial for link in problem.links) or (graph := problem.graph) is None:
        return NO_BOUND
    if np.isfinite(least := node_ranges(graph)[0][graph.objective]):
        for level in (0.0, 1.0):  # most products vanish at 0, and so does their rounding
            x = problem.complete(problem.project(np.full(problem.n, level)))
            if np.isfinite(offset := objective_offset(problem, graph, x)):
                return certified(least + offset - ROUNDING * abs(least + offset), problem)
    return NO_BOUND
