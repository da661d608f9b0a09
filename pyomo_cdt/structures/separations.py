"""Points that constraints keep apart, as the centres of discs in a packing."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, add_up, csr

FEWEST_POINTS = 3  # two can only change places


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
    row, a, b = row[is_difference], a[is_difference] - 1, b[is_difference] - 1
    variables = np.union1d(a, b)
    axis = connected_components(csr(np.ones(len(a)), a, b, (n, n)), directed=False)[1][variables]
    # The variables of one point share all their rows. Whole labels add up exactly.
    labels = np.random.default_rng(0).integers(1, 2**31, len(side)).astype(float)
    signature = add_up(np.append(a, b), np.tile(labels[row], 2), n)[variables]
    counts = np.unique(axis, return_counts=True)[1]
    if len(counts) < 2 or counts.min() < max(counts.max(), FEWEST_POINTS):
        return None
    order = np.lexsort((signature, axis)).reshape(len(counts), -1).T
    return variables[order] if (signature[order] == signature[order[:, :1]]).all() else None
