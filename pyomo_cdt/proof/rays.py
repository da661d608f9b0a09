"""Unboundedness, shown by a ray that stays feasible while the objective falls without end."""

from collections.abc import Iterator

import numpy as np

from pyomo_cdt.canonical.problem import ROUNDING, Problem
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.numerics.linear import LinearProgram

LENGTHS = 10.0 ** np.arange(61)  # far enough for any data, near enough for a quartic to be finite
FALLEN = 1e9  # how far the scaled objective must fall, beyond what rounding could explain


def falling_ray(problem: Problem, x: Array, escape: Array | None) -> Array | None:
    """Such a direction from the feasible x: along the linear variables, or towards a point."""
    return next((d for d in _directions(problem, x, escape) if _falls_along(problem, x, d)), None)


def _directions(problem: Problem, x: Array, escape: Array | None) -> Iterator[Array]:
    q, limits = problem.quadratics, problem.constraints
    least = np.where(np.isfinite(problem.lower) | problem.is_derived, 0.0, -1.0)
    most = np.where(np.isfinite(problem.upper) | problem.is_derived, 0.0, 1.0)
    linear = ~q.in_products & (q.linear[0].toarray().ravel() != 0) & (least < most)
    if linear.any():
        low, high = np.zeros(q.m), np.zeros(q.m)  # rows under an outer function must not move
        low[limits.rows] = np.where(np.isfinite(limits.low), 0, -np.inf)
        high[limits.rows] = np.where(np.isfinite(limits.high), 0, np.inf)
        cone = LinearProgram(q.linear[1:], low[1:], high[1:], *((least, most) * ~q.in_products))
        d = cone.minimise(q.linear[0].toarray().ravel(), 10.0).x
        if d is not None and d.any():
            yield d
    if escape is not None:
        d = np.where(problem.is_derived, 0.0, escape - x)
        d /= largest(d)
        for digits in (0, 2, 5, 17):
            yield np.round(d, digits).clip(least, most)


def _certain(values: Array, sizes: Array) -> Array:
    """The values, with 0 for those that are only rounding."""
    return np.where(np.abs(values) > ROUNDING * sizes, values, 0.0)


def _rows_allow(problem: Problem, x: Array, d: Array) -> bool:
    """Whether each constraint's leading coefficient along the ray points away from its limits.

    Far out, rounding would hide a linear growth behind a quadratic one that cancels.
    """
    q, limits = problem.quadratics, problem.constraints
    u, du = q.forms @ x + q.offsets, _certain(q.forms @ d, q.absolute.forms @ np.abs(d))
    cross, square = u[q.left] * du[q.right] + du[q.left] * u[q.right], du[q.left] * du[q.right]
    cross, square = (_certain(q.by_row(p), q.absolute.by_row(np.abs(p))) for p in (cross, square))
    line = _certain(q.linear @ d, q.absolute.linear @ np.abs(d))
    growth = np.where(square != 0, square, _certain(cross + line, np.abs(cross) + np.abs(line)))
    growth[q.incidence() @ (1.0 * problem.is_derived) > 0] = 0  # those rows are no quadratics in t
    growth = growth[limits.rows]
    return not np.isfinite(np.where(growth > 0, limits.high, limits.low))[growth != 0].any()


def _falls_along(problem: Problem, x: Array, d: Array) -> bool:
    q, limits = problem.quadratics, problem.constraints
    whole = np.abs(d[problem.integer & (d != 0)])
    if len(whole):  # the ray must pass through whole points
        d = d / whole.min()
        if (d != np.round(d))[problem.integer].any():
            return False
    if not _rows_allow(problem, x, d):
        return False
    ceiling, start = np.inf, problem.objective(x)  # the least value seen, rounding included
    for length in LENGTHS:
        point = problem.complete(x + length * d)
        values, error = q(point), problem.rounding(point)
        value = problem.objective(point)
        if value == -np.inf:
            break
        if not (limits.violation(values[limits.rows]) <= limits.weight + error[limits.rows]).all():
            return False
        doubt = sum(
            np.abs(problem.row_values(values + sign * error) - problem.row_values(values)).sum()
            for sign in (1, -1)
        )
        if not np.isfinite(value) or (ceiling < start - FALLEN and value - doubt > ceiling):
            return False
        ceiling = min(ceiling, value + doubt)
    return bool(ceiling < start - FALLEN)
