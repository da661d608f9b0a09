"""A problem as linear functions of more columns: x, products, and one for each outer term.

A *factor* is an affine function whose range on a box is known: a variable, a form of several
variables, or the body of a linear constraint. A product of two factors is a sum of the *monomials*
``x_i x_j``, unless it has a column of its own.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, entry_pairs, scale_rows, selection
from pyomo_cdt.numerics.intervals import Span

SHORT = 24  # monomials; a longer product brings in none, nor does a square of several variables
MOST_MULTIPLES = 300_000  # entries in the products of linear constraints with variables


class Linearisation:
    """Column ``n + k`` is the product of the factors ``pairs[:, k]``. The terms' columns come last.

    Row k of the problem is ``rows[k] @ columns + constant[k]``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, q, n = problem, problem.quadratics, problem.n
        limits, lengths = problem.constraints, np.diff(q.forms.indptr)
        # The problem's forms are factors too, though those of one variable have no products.
        self.linear_rows = limits.rows[q.is_linear[limits.rows]]
        self.first_row = n + len(lengths)  # the factor of the first linear constraint
        self.factors = sp.vstack([sp.identity(n), q.forms, q.linear[self.linear_rows]], "csr")
        self.offsets = np.concatenate([np.zeros(n), q.offsets, q.constant[self.linear_rows]])
        left, right, sizes = n + q.left, n + q.right, lengths[q.left] * lengths[q.right]
        is_opened = sizes <= np.where(left == right, 1, SHORT)
        self._keys = self._monomial_keys(left[is_opened], right[is_opened])
        self.multiples = self._multiples()
        self._keys = np.union1d(self._keys, self._monomial_keys(*self.multiples))
        count, is_own = len(self.offsets), sizes > 1
        own, which = np.unique(_key(left, right, count)[is_own], return_inverse=True)
        self.monomials = len(self._keys)
        self.pairs = np.hstack([np.divmod(self._keys, max(n, 1)), np.divmod(own, count)])
        self.terms = sum(len(term.rows) for term in problem.terms)
        self.width = n + self.pairs.shape[1] + self.terms
        self.wide_factors = _widened(self.factors, self.width)
        plain, constant = self.products(left[~is_own], right[~is_own])
        weights = csr(
            q.weight[~is_own], q.row[~is_own], np.arange(len(constant)), (q.m, len(constant))
        )
        columns = n + self.monomials + which
        self.rows = _widened(q.linear, self.width) + weights @ plain
        self.rows += csr(q.weight[is_own], q.row[is_own], columns, (q.m, self.width))
        self.constant = q.constant + weights @ constant
        self.cost = self.rows[0].toarray().ravel()
        self.cost[self.width - self.terms :] = 1

    def _monomial_keys(self, first: Array, second: Array) -> Array:
        _, i, j = entry_pairs(self.factors, first, second)
        return np.unique(_key(self.factors.indices[i], self.factors.indices[j], self.problem.n))

    def _multiples(self) -> Array:
        """Linear constraints and variables, as pairs of factors whose monomials are all there.

        An equation may bring in one new monomial, which it then defines.
        """
        problem, n = self.problem, self.problem.n
        i, j = np.divmod(self._keys, max(n, 1))
        meets = csr(np.ones(2 * len(i)), np.append(i, j), np.append(j, i), (n, n)).sign()
        bodies = abs(self.factors[self.first_row :]).sign()
        present, lengths = (bodies @ meets).tocoo(), np.diff(bodies.indptr)
        limits = problem.constraints
        is_equation = (limits.low == limits.high)[problem.quadratics.is_linear[limits.rows]]
        lacking = lengths[present.row] - present.data
        kept = np.flatnonzero((lacking <= is_equation[present.row]) & (present.data > 1))
        kept = kept[np.argsort(lengths[present.row[kept]], kind="stable")]
        kept = kept[lengths[present.row[kept]].cumsum() <= MOST_MULTIPLES]
        return np.array([self.first_row + present.row[kept], present.col[kept]], int)

    def products(self, first: Array, second: Array) -> tuple[Sparse, Array]:
        """These products of factors in the monomials, which must exist; and their constants."""
        factors, n = self.factors, self.problem.n
        owner, i, j = entry_pairs(factors, first, second)
        keys = _key(factors.indices[i], factors.indices[j], n)
        places = np.searchsorted(self._keys, keys)
        if (np.append(self._keys, -1)[places] != keys).any():
            raise ValueError("A product needs a monomial that has no column.")
        rows = csr(factors.data[i] * factors.data[j], owner, n + places, (len(first), self.width))
        rows += scale_rows(self.offsets[second], self.wide_factors[first])
        rows += scale_rows(self.offsets[first], self.wide_factors[second])
        return rows, self.offsets[first] * self.offsets[second]

    def ties(self) -> tuple[Sparse, Array, Array]:
        """Rows that are 0, between products and their monomials; and those products."""
        lengths, own = np.diff(self.factors.indptr), np.arange(self.monomials, self.pairs.shape[1])
        own = own[lengths[self.pairs[0, own]] * lengths[self.pairs[1, own]] <= SHORT]
        owner, i, j = entry_pairs(self.factors, *self.pairs[:, own])
        keys = _key(self.factors.indices[i], self.factors.indices[j], self.problem.n)
        own = np.delete(own, owner[~np.isin(keys, self._keys)])
        rows, constant = self.products(*self.pairs[:, own])
        return rows - selection(self.problem.n + own, self.width), constant, own

    def columns(self, x: Array) -> Array:
        factors, q = self.factors @ x + self.offsets, self.problem.quadratics
        terms = [term.value(q(x)[term.rows]) for term in self.problem.terms]
        return np.concatenate([x, factors[self.pairs].prod(0), *terms])

    def spans(self, box: Box) -> Span:
        """The range of each factor at the feasible points of a box."""
        low, high = (
            np.concatenate([box[side], box.forms[side], box.rows[side][self.linear_rows]])
            for side in (0, 1)
        )
        return low, high


def _key(first: Array, second: Array, count: int) -> Array:
    return np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)


def _widened(matrix: Sparse, width: int) -> Sparse:
    return sp.csr_matrix((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))
