"""A sum of squares and ranges from below, in the changes D of its rows from one point."""

from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.outer import Range
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.rounding import ROUNDING, allowance


class Minorant(NamedTuple):
    """``P >= P* + sum stress D + weight D^2``, for some stresses within ``error`` of these."""

    stress: Array
    weight: Array
    error: Array

    def price(self, tension: Array) -> float:
        """What it costs to put ``tension D`` in the place of each summand."""
        if not (self.weight > 0).all():
            return np.inf
        return float(((np.abs(tension - self.stress) + self.error) ** 2 / (4 * self.weight)).sum())


def minorant_at(problem: Problem, x: Array) -> tuple[Minorant, float, float]:
    """For the rows after the first, at points no worse than x; and two ends that hold ``P*``."""
    q, error, value = problem.quadratics(x), problem.rounding(x), problem.objective(x)
    error_bound = problem.error_bound(x) + allowance(problem.m) * abs(value)
    slopes, curvatures = problem.slopes(q), problem.curvatures(q)
    weights = curvatures / 2
    for term in problem.terms:
        if isinstance(term, Range):  # its curvature falls, but no term can exceed the whole
            longest = term.level(np.full(len(term.rows), value + error_bound - q[0]))[1] ** 0.5
            length = np.sqrt(q[term.rows] + error[term.rows])
            weights[term.rows] = term.weight * term.distance / length / (length + longest) ** 2
    errors = 2 * curvatures * error + ROUNDING * np.abs(slopes)
    return (
        Minorant(slopes[1:], weights[1:] * (1 - ROUNDING), errors[1:]),
        value - error_bound,
        value + error_bound,
    )
