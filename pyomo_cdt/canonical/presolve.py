"""Drop constraints that bounds or other constraints already express. No variable changes."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import SMALLEST, Array, dense, finite, largest, scale_rows
from pyomo_cdt.numerics.rounding import DATA_ROUNDING

DENSE_ENTRIES = 4e6  # the largest block of equalities that is searched for dependent rows
DEPENDENT = 1e-12  # distance from the span of the others below which a unit row is redundant
CANCELLED = 1e-2  # a difference this much smaller than its terms has lost digits that matter
WHOLE = 1e-9  # a bound this close to a whole number counts as that number


def presolve(problem: Problem) -> Problem:
    """Turn rows of one variable into bounds, and drop satisfied constants and dependent rows."""
    q, limits = problem.quadratics, problem.constraints
    lower, upper = problem.lower.copy(), problem.upper.copy()
    entries = np.where(q.is_linear, np.diff(q.linear.indptr), -1)[limits.rows]
    dropped = (entries == 0) & (limits.violation(q.constant[limits.rows]) <= limits.weight)
    for k in np.flatnonzero(entries == 1):
        place, constant = q.linear.indptr[limits.rows[k]], q.constant[limits.rows[k]]
        j, slope = q.linear.indices[place], q.linear.data[place]
        ends = np.array([limits.low[k], limits.high[k]])
        if (np.abs(ends - constant) < CANCELLED * abs(constant)).any():
            continue  # as a bound it would lose the rounding of its data
        low, high = np.sort((ends - constant) / slope)
        if problem.integer[j]:
            rounding = DATA_ROUNDING * (largest(finite(ends)) + abs(constant))
            slack = min(WHOLE, limits.weight[k] / abs(slope)) + rounding / abs(slope)
            low, high = np.ceil(low - slack), np.floor(high + slack)
        low, high = max(low, lower[j]), min(high, upper[j])
        if low <= high and limits.low[k] <= limits.high[k] and not problem.is_derived[j]:
            lower[j], upper[j], dropped[k] = low, high, True
    lower = np.where(problem.integer, np.ceil(lower - WHOLE), lower)
    upper = np.where(problem.integer, np.floor(upper + WHOLE), upper)
    equalities = np.flatnonzero((entries > 1) & (limits.low == limits.high))
    equalities = equalities[~np.isin(limits.rows[equalities], problem.defined_by)]
    dropped[equalities[_dependent(problem, equalities)]] = True
    problem = replace(problem, lower=lower, upper=upper)
    if not dropped.any():
        return problem
    return problem.keep_rows(np.setdiff1d(np.arange(q.m), limits.rows[dropped]))


def _dependent(problem: Problem, equalities: Array) -> Array:
    """Which of these linear equalities follow from the others, right-hand sides included."""
    q, rows = problem.quadratics, problem.constraints.rows[equalities]
    block = q.linear[rows]
    columns = np.unique(block.indices)
    if len(rows) < 2 or len(rows) * len(columns) > DENSE_ENTRIES:
        return np.zeros(0, int)
    matrix = dense(block[:, columns])
    matrix = np.column_stack([matrix, problem.constraints.low[equalities] - q.constant[rows]])
    matrix /= np.abs(matrix).max(0).clip(SMALLEST)
    matrix = scale_rows(1 / np.linalg.norm(matrix, axis=1), matrix)
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    return order[int((np.abs(triangle.diagonal()) > DEPENDENT).sum()) :]
