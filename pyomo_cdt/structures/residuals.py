"""A problem as a sum of losses of residuals, found from the algebra.

This view serves the search for points and the log. No bound rests on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cdt.canonical.outer import Absolute, Huber, Range, Softened, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, add_up, csr

SQUARE, ABSOLUTE, HUBER, SOFT_L1, CAUCHY = range(5)
NAMES = "squared", "absolute", "Huber", "soft L1", "Cauchy"
_LINKED = {("huber", 1.0): HUBER, ("power", 0.5): SOFT_L1, ("log", 1.0): CAUCHY}

Piece = tuple[Array, Array | float, Array | float, Array | bool, Array | int, Array | float]


@dataclass(frozen=True, eq=False)
class Residuals:
    """Residual k is ``gain * (u - target)``, where u is row k of ``rows`` or its root.

    Up to a constant the objective is ``sum weight * loss(residual)``. The absolute value aside,
    each loss is close to the square below 1 and departs from it beyond.
    """

    rows: Quadratics
    gain: Array
    target: Array
    is_root: Array
    kind: Array
    weight: Array

    def __call__(self, x: Array) -> Array:
        """At a completed point."""
        u = self.rows(x)
        return self.gain * (np.where(self.is_root, np.sqrt(np.abs(u)), u) - self.target)


def find_residuals(problem: Problem) -> Residuals | None:
    """The residuals, if the objective is nothing but losses and some of them are robust."""
    q = problem.quadratics
    if not (problem.links or any(isinstance(term, Absolute | Softened) for term in problem.terms)):
        return None
    own, costs = q.row == 0, q.linear[0].toarray().ravel()
    if (q.left != q.right)[own].any() or (q.weight[own] <= 0).any() or (costs < 0).any():
        return None
    # A piece names rows of the problem, or its forms as if they were further rows.
    pieces: list[Piece] = [(q.m + q.left[own], 1.0, 0.0, False, SQUARE, q.weight[own])]
    for term in problem.terms:
        if isinstance(term, Range):
            pieces.append((term.rows, 1.0, term.distance, True, SQUARE, term.weight))
        elif isinstance(term, Square):
            pieces.append((term.rows, 1.0, 0.0, False, SQUARE, term.weight))
        elif isinstance(term, Absolute):
            pieces.append((term.rows, term.weight, 0.0, False, ABSOLUTE, 1.0))
        elif isinstance(term, Softened):
            kind, share = (HUBER, 1.0) if isinstance(term, Huber) else (SOFT_L1, 0.5)
            weight = share * term.weight * term.reach**term.degree
            pieces.append((term.rows, 1 / term.reach, 0.0, False, kind, weight))
        else:
            return None
    for link in problem.links:
        paid = costs[link.variables] > 0
        if paid.any():
            linked = _LINKED.get((link.function, link.exponent))
            piece = _losses(q, link.rows[paid], linked, costs[link.variables[paid]])
            if piece is None:
                return None
            pieces.append(piece)
            costs[link.variables] = 0
    columns = [np.concatenate(c) for c in zip(*(np.broadcast_arrays(*p) for p in pieces))]
    if costs.any() or (columns[4] == SQUARE).all():
        return None
    return _opened(problem, *columns)


def _losses(q: Quadratics, rows: Array, kind: int | None, cost: Array) -> Piece | None:
    """Links of this kind as losses, if each of their rows is a constant and one square."""
    if kind is None or (np.bincount(q.row, minlength=q.m)[rows] != 1).any():
        return None
    product = add_up(q.row, np.arange(len(q.row), dtype=float), q.m)[rows].astype(int)
    factor, constant = q.weight[product], q.constant[rows]
    is_square = (q.left[product] == q.right[product]) & (factor > 0)
    suits = constant == 0 if kind == HUBER else constant > 0
    if not (is_square & suits).all() or q.linear[rows].count_nonzero():
        return None
    gain = np.sqrt(factor if kind == HUBER else factor / constant)
    weight = cost * np.sqrt(constant) / 2 if kind == SOFT_L1 else cost
    return q.m + q.left[product], gain, 0.0, False, kind, weight


def _opened(problem: Problem, source: Array, *columns: Array) -> Residuals:
    """Where a residual is affine in one root or one named quadratic, go to the row under it."""
    gain, target, is_root, kind, weight = columns
    q = problem.definitions
    pool = q.stack(Quadratics.affine(q.forms, q.offsets))
    under, is_rooted = problem.defined_by.copy(), np.zeros(q.n, bool)
    for link in problem.links:
        if link.exponent == 0.5:
            under[link.variables], is_rooted[link.variables] = link.rows, True
    linear = pool.linear.copy()
    linear.eliminate_zeros()
    is_single = pool.is_linear & (np.diff(linear.indptr) == 1)
    which = np.flatnonzero(is_single[source] & ~is_root)
    which = which[under[linear.indices[linear.indptr[source[which]]]] >= 0]
    entries = linear.indptr[source[which]]
    variables, factors = linear.indices[entries], linear.data[entries]
    gain[which] *= factors
    target[which] = -pool.constant[source[which]] / factors
    source[which], is_root[which] = under[variables], is_rooted[variables]
    return Residuals(_repeated(pool, source), gain, target, is_root, kind, weight)


def _repeated(q: Quadratics, rows: Array) -> Quadratics:
    """These rows, of which some may be the same."""
    count = len(q.row)
    held = csr(np.ones(count), q.row, np.arange(count), (q.m, count))[rows].tocoo()
    products = {name: getattr(q, name)[held.col] for name in ("left", "right", "weight")}
    q = replace(q, row=held.row, linear=q.linear[rows], constant=q.constant[rows], **products)
    return replace(q, data_error=0.0).take(np.arange(len(rows)))
