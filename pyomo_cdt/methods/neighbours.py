"""Assignments of the integer variables that lie next to a given one."""

from collections.abc import Iterator

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context

MOST_PAIRS = 20_000  # that are drawn; few of them meet the rows that tie integers together


def neighbours(problem: Problem, x: Array, context: Context) -> Iterator[Array]:
    """In a random order: x with one integer moved by 1, and then with two.

    Those that break a constraint on integers alone are left out.
    """
    limits, rng, whole = problem.constraints, context.rng, np.flatnonzero(problem.integer)
    is_plain = (problem.quadratics.incidence() @ (1.0 * ~problem.integer))[limits.rows] == 0
    columns, steps = np.tile(whole, 2), np.repeat([1.0, -1.0], len(whole))
    moved = x[columns] + steps
    moves = np.flatnonzero((problem.lower[columns] <= moved) & (moved <= problem.upper[columns]))
    count = len(moves)
    first, second = np.divmod(rng.choice(count**2, min(count**2, MOST_PAIRS), replace=False), count)
    pairs = moves[np.column_stack([first, second])]
    pairs = pairs[columns[pairs[:, 0]] < columns[pairs[:, 1]]]
    pairs = pairs[np.argsort(abs(steps[pairs].sum(1)), kind="stable")]  # exchanges go first
    for chosen in (*rng.permutation(moves)[:, None], *pairs):
        context.clock.check()
        y = x.copy()
        y[columns[chosen]] += steps[chosen]
        if (limits.violation(problem.quadratics(y)[limits.rows]) <= limits.weight)[is_plain].all():
            yield y
