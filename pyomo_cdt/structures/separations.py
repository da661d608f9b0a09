"""Points that constraints keep apart, as the centres of discs in a packing."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, selection
from pyomo_cdt.structures.points import find_points

FEWEST_POINTS = 3  # two points can only change places


def find_separated(problem: Problem) -> Array | None:
    """The variable of each coordinate, by points, from squares that may be multiplied out."""
    q, limits, n = problem.quadratics, problem.constraints, problem.n
    is_one_sided = np.isfinite(limits.low) != np.isfinite(limits.high)
    is_used = is_one_sided & ~q.is_linear[limits.rows]
    if is_used.sum() < FEWEST_POINTS:
        return None
    side = np.where(np.isfinite(limits.low), 1.0, -1.0)[is_used]
    matrices = q.take(limits.rows[is_used]).times(side).expanded().tocsr()
    entries = matrices.tocoo()
    a, b = np.divmod(entries.col, n + 1)
    is_cross = (a > 0) & (a < b) & (entries.data < 0)
    if not is_cross.any():
        return None
    row, a, b, cross = (part[is_cross] for part in (entries.row, a, b, entries.data))
    is_difference = np.ones(len(row), bool)
    for end in a, b:
        is_difference &= np.isclose(matrices[row, end * (n + 2)].A1, -cross, atol=0)
    differences = selection(a - 1, n) - selection(b - 1, n)
    index = find_points(differences[is_difference], row[is_difference])
    return None if index is None or index.shape[1] < 2 or len(index) < FEWEST_POINTS else index
