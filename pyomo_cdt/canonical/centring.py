"""The origin of a scaled problem. Far from the answer, it would cost the digits that matter."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, finite, largest, scale_rows
from pyomo_cdt.numerics.symmetric import rough_least_squares

CANCELLED = 1e-9  # an offset that centring shrank by this factor is only rounding
ACCURACY = 1e-12  # since an origin may be that many times further away than a size
ROUNDS = 3  # of taking in the constraints that the centre violates
BLOWN_UP = 1e6  # times their size at the start: derived variables then drown all others


def centre_of(problem: Problem, start: Array | None = None) -> Array:
    """Where the affine forms are small, in the objective and the constraints that matter there.

    ``start`` is NaN where the user gave no value.
    """
    limits = problem.constraints
    pulls = np.ones(problem.m, bool)
    pulls[limits.rows[limits.low < limits.high]] = False
    pulls[problem.defining_rows[problem.is_derived]] = False
    for _ in range(ROUNDS):
        centre = _tamed(problem, _among_forms(problem, _with_definitions(problem, pulls)), start)
        is_met = limits.violation(problem.quadratics(centre)[limits.rows]) <= 0
        violated = limits.rows[~is_met & ~pulls[limits.rows] & (limits.low < limits.high)]
        if not len(violated):
            break
        pulls[violated] = True
    centre = _with_linear_offsets(problem, centre)
    is_kept = ~problem.is_derived if problem.links else np.ones(problem.n, bool)
    return finite(problem.complete(centre)) * is_kept


def _with_definitions(problem: Problem, rows: Array) -> Array:
    """These rows, and those that define their variables, through any depth."""
    if not problem.is_derived.any():
        return rows
    uses = problem.quadratics.incidence()[:, problem.is_derived].tocoo()
    below = problem.defining_rows[problem.is_derived][uses.col]
    graph = csr(np.ones(uses.nnz), uses.row, below, (problem.m, problem.m))
    return np.isfinite(dijkstra(graph, indices=np.flatnonzero(rows), min_only=True))


def _among_forms(problem: Problem, rows: Array) -> Array:
    q = problem.quadratics
    ends, weights = np.append(q.left, q.right), np.tile(np.abs(q.weight) * rows[q.row], 2)
    return problem.project(_fitted(q.forms, q.offsets, add_up(ends, weights, len(q.offsets))))


def _fitted(matrix: Sparse, offsets: Array, weights: Array) -> Array:
    """The x that makes ``matrix x + offsets`` least, in the weighted sum of squares."""
    if not (matrix.nnz and (weights * offsets).any()):
        return np.zeros(matrix.shape[1])
    roots = np.sqrt(weights)
    x = rough_least_squares(scale_rows(roots, matrix), -roots * offsets, ACCURACY)
    # Where the pulls on a variable cancel, what is left is rounding and no offset.
    pulls = abs(matrix).T @ (weights * np.abs(offsets))
    return np.where(np.abs(x) * (matrix.power(2).T @ weights) < CANCELLED * pulls, 0.0, x)


def _tamed(problem: Problem, centre: Array, start: Array | None) -> Array:
    """The completed centre; or the start, if a recurrence blows up at the centre."""
    if not (polynomial := problem.defined_by >= 0).any():
        return problem.complete(centre)
    plain = problem.project(np.zeros(problem.n) if start is None else finite(start))
    centre, plain = problem.complete(centre), problem.complete(plain)
    size, usual = (largest(np.nan_to_num(x[polynomial], nan=np.inf)) for x in (centre, plain))
    return (
        plain
        if size > BLOWN_UP * max(usual, largest(centre[~problem.is_derived]) ** 2, 1)
        else centre
    )


def _with_linear_offsets(problem: Problem, centre: Array) -> Array:
    """Variables in no product go where they make the arguments of the terms least."""
    q, weights = problem.quadratics, np.zeros(problem.m)
    is_linear = ~q.in_products & ~problem.is_derived
    for term in problem.terms:
        weights[term.rows] = term.weight * (term.minimiser() == 0)
    if not (is_linear.any() and weights.any()):
        return centre
    moved = centre.copy()
    moved[is_linear] += _fitted(q.linear[:, is_linear], finite(q(centre)), weights)
    return problem.project(moved)
