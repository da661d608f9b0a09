"""A second point at which quadratics take the values that they have at a first."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array

STEPS = 5  # one is exact where the rows share their quadratic part, as squared ranges do
LARGEST = 50  # variables, auxiliary ones included; the Jacobian is dense


def second_root(problem: Problem, x: Array, d: Array) -> Array | None:
    """A guess, from the direction d, for the equations and the rows under terms.

    They are the same at ``x + t d`` if ``J d + t c = 0``, where c is their quadratic part at d.
    """
    limits = problem.constraints
    rows = np.append(np.flatnonzero(problem.is_curved), limits.rows[limits.low == limits.high])
    if problem.links or problem.n > LARGEST or not len(rows):
        return None
    q = problem.quadratics.take(rows)
    jacobian = np.column_stack([q(x + e) - q(x - e) for e in np.eye(q.n)]) / 2
    if not np.isfinite(jacobian).all():
        return None
    inverse = np.linalg.pinv(jacobian)
    for _ in range(STEPS):
        d = inverse @ q.quadratic_part(d / np.linalg.norm(d))
    c = q.quadratic_part(d)
    y = x - d * (c @ jacobian @ d) / (c @ c)
    return y if np.isfinite(y).all() else None
