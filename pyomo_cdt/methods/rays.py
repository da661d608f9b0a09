"""Directions in which the objective may fall without end."""

from collections.abc import Iterator

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.rays import falls_along
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.numerics.linear import LinearProgram, Polytope
from pyomo_cdt.runtime.clock import Clock

DIGITS = (0, 2, 5, 17)  # to which a descent's heading is rounded: exact rays are mostly simple


def has_falling_ray(problem: Problem, x: Array, escape: Array, clock: Clock) -> bool:
    """From the feasible x: along the linear variables, or towards where a descent has run."""
    return any(
        falls_along(problem, x, d) for d in _directions(problem, x, escape, clock) if d.any()
    )


def _directions(problem: Problem, x: Array, escape: Array, clock: Clock) -> Iterator[Array]:
    q, limits = problem.quadratics, problem.constraints
    least = np.where(np.isfinite(problem.lower) | problem.is_derived, 0.0, -1.0)
    most = np.where(np.isfinite(problem.upper) | problem.is_derived, 0.0, 1.0)
    cost = q.linear[0].toarray().ravel()
    if (~q.in_products & (cost != 0) & (least < most)).any():
        low, high = np.zeros(q.m), np.zeros(q.m)  # rows under an outer function must not move
        low[limits.rows] = np.where(np.isfinite(limits.low), 0, -np.inf)
        high[limits.rows] = np.where(np.isfinite(limits.high), 0, np.inf)
        cone = Polytope(q.linear[1:], low[1:], high[1:], *((least, most) * ~q.in_products))
        if (d := LinearProgram(cone).minimise(cost, clock).x) is not None:
            yield d
    d = np.where(problem.is_derived, 0.0, escape - x)
    for digits in DIGITS:
        yield np.round(d / largest(d), digits).clip(least, most)
