"""The bound of a sum of losses: each is least where the squares inside it vanish."""

import numpy as np

from pyomo_cdt.canonical.links import Link
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.numerics.arrays import Array, add_up, row_of_entries
from pyomo_cdt.numerics.rounding import allowance

DEEPEST = 4  # functions within functions that are followed
RISING = ("log", "atan", "tanh", "asinh", "sinh", "huber")  # wherever they are defined


def floor_of_losses(problem: Problem) -> CheckedBound:
    """0 for a sum of ``abs(r)``, ``log(1 + r**2)`` or ``sqrt(1 + r**2) - 1``, whatever r is."""
    if not problem.links:
        return NO_BOUND
    least, rounding = np.full(problem.n, -np.inf), allowance(problem.n)
    for _ in range(DEEPEST):
        rows = _row_floors(problem, least, rounding)
        for link in problem.links:
            values = _link_floors(link, rows[link.rows])
            least[link.variables] = np.where(
                np.isfinite(values), values - rounding * np.abs(values), -np.inf
            )
    own = _row_floors(problem, least, rounding)[0]
    return certified(own + sum(term.floor for term in problem.terms))


def _row_floors(problem: Problem, least: Array, rounding: float) -> Array:
    q = problem.quadratics
    slopes, rows = q.linear.data, row_of_entries(q.linear)
    parts = np.where(slopes > 0, slopes * least[q.linear.indices], np.where(slopes, -np.inf, 0.0))
    error = rounding * (add_up(rows, np.abs(parts), q.m) + np.abs(q.constant)) + q.data_error
    return np.where(q.is_convex, add_up(rows, parts, q.m) + q.constant - error, -np.inf)


def _link_floors(link: Link, u: Array) -> Array:
    is_power = link.function == "power" and link.exponent > 0
    if link.function in ("abs", "cosh") or (is_power and link.exponent % 2 != 1):
        return link.value(np.maximum(u, 0.0))  # even, or undefined below 0
    return link.value(u) if is_power or link.function in RISING else np.full(len(u), -np.inf)
