"""The bound of a sum of losses: each is least where the squares inside it vanish."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.certify.nodes.propagation import Propagator
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.graph.function_ranges import FunctionRange
from pyomo_cdt.numerics.rounding import allowance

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
