"""First and second derivatives of a vector of quadratics.

With F the forms, the Jacobian is ``(dq/du) F + linear``, and ``G(s) = sum s_k A_k = F'W(s)F``.
Small or dense problems go through BLAS. Sparse ones stay sparse: long forms and long rows go to
the border of a ``Symmetric`` and are never multiplied out.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, Matrix, Sparse, dense, row_of_entries, scale_rows
from pyomo_cdt.numerics.patterns import Assembler, OuterProducts
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric, envelope_work

ALWAYS_DENSE = 100  # variables; below this, sparse bookkeeping costs more than it saves
NEVER_DENSE = 4000  # variables; above this, a dense matrix takes over 100 MB
WIDE, FULL = 1 / 8, 1 / 4  # of n and of n^2; so many such rows, or products, fill the Hessian
LONG = 200  # entries; the outer product of a longer row is kept factored
MOST_PLANNED = 4e6  # entries in the lists of a plan; past this, sparse products take less memory


class _Plan:
    """The Jacobian and the Hessian as sums over lists of entries that are made once."""

    def __init__(self, q: Quadratics, by_form: Assembler, middle: Assembler, curved: Array) -> None:
        self._q, self._curved = q, np.flatnonzero(curved)
        chosen = q.forms[by_form.columns]
        self._source, self._factor = row_of_entries(chosen), chosen.data
        rows = np.append(by_form.rows[self._source], row_of_entries(q.linear))
        columns = np.append(chosen.indices, q.linear.indices)
        self._jacobian = Assembler(rows, columns, q.linear.shape)
        self._own = OuterProducts(q.forms, middle.rows, middle.columns)

    def jacobian(self, by_form: Sparse) -> Sparse:
        values = by_form.data[self._source] * self._factor
        return self._jacobian(np.append(values, self._q.linear.data))

    @cached_property
    def _plain(self) -> Assembler:
        return Assembler(self._own.rows, self._own.columns, (self._q.n,) * 2)

    @cached_property
    def _full(self) -> tuple[OuterProducts, Assembler]:
        outer = OuterProducts(self._jacobian.pattern, self._curved, self._curved)
        entries = np.append(self._own.rows, outer.rows), np.append(self._own.columns, outer.columns)
        return outer, Assembler(*entries, (self._q.n,) * 2)

    def hessian(self, middle: Sparse, jacobian: Sparse, second: Array | None) -> Sparse:
        values = self._own(self._q.forms.data, middle.data)
        if second is None:
            return self._plain(values)
        outer, assemble = self._full
        return assemble(np.append(values, outer(jacobian.data, second[self._curved])))


class Derivatives:
    def __init__(
        self,
        quadratics: Quadratics,
        curved: Array | None = None,
        is_dense: bool | None = None,
        like: Derivatives | None = None,
    ) -> None:
        """``curved`` marks the rows on which a Hessian's ``second`` may be other than zero.

        ``like`` has the same products with other coefficients, and lends its patterns.
        """
        self.quadratics = q = quadratics
        self._curved = np.zeros(q.m, bool) if curved is None else curved
        count = len(q.offsets)
        row, weight = np.tile(q.row, 2), np.tile(q.weight, 2)
        this, other = np.append(q.left, q.right), np.append(q.right, q.left)
        # dq/du is linear in u, and W in s.
        self._by_form: Assembler = like._by_form if like else Assembler(row, this, (q.m, count))
        self._from_forms = self._by_form.data_map(weight, other, count)
        self._middle: Assembler = like._middle if like else Assembler(this, other, (count, count))
        self._from_multipliers = self._middle.data_map(weight, row, q.m)
        self._is_square = self._middle.rows == self._middle.columns
        self.is_dense = self._suits_blas() if is_dense is None else is_dense
        self._forms: Matrix = dense(q.forms) if self.is_dense else q.forms
        self._linear = dense(q.linear) if self.is_dense else q.linear
        self._transposes = q.forms.T.tocsr(), q.linear.T.tocsr()

    @cached_property
    def long_forms(self) -> Array:
        return np.diff(self.quadratics.forms.indptr) > LONG

    @cached_property
    def row_lengths(self) -> Array:
        return np.diff(self.quadratics.incidence().indptr)

    def _suits_blas(self) -> bool:
        n = self.quadratics.n
        if n <= ALWAYS_DENSE or n > NEVER_DENSE:
            return n <= ALWAYS_DENSE
        lengths = np.append(self.row_lengths[self._curved], np.diff(self.quadratics.forms.indptr))
        many_long = (lengths > WIDE * n).sum() > WIDE * n
        return bool(many_long or len(self._middle.rows) > FULL * n * n)

    @cached_property
    def _plan(self) -> _Plan | None:
        if self.is_dense or self.long_forms.any() or (self.row_lengths[self._curved] > LONG).any():
            return None
        lengths, middle = np.diff(self.quadratics.forms.indptr) * 1.0, self._middle
        entries = lengths[middle.rows] @ lengths[middle.columns]
        if entries + (self.row_lengths[self._curved] ** 2.0).sum() > MOST_PLANNED:
            return None
        return _Plan(self.quadratics, self._by_form, middle, self._curved)

    @cached_property
    def _of_first_row(self) -> Array:
        return self._from_multipliers @ np.eye(1, self.quadratics.m).ravel()

    def jacobian(self, x: Array) -> Matrix:
        u = self._forms @ x + self.quadratics.offsets
        by_form = self._by_form.filled(self._from_forms @ u)
        return self._plan.jacobian(by_form) if self._plan else by_form @ self._forms + self._linear

    def gradient(self, x: Array, s: Array) -> Array:
        """The gradient of ``s'q(x)``."""
        return self.gradient_by_forms(self._forms @ x + self.quadratics.offsets, s)

    def gradient_by_forms(self, u: Array, s: Array) -> Array:
        """The same where the forms have the values u."""
        pull = self._middle.filled(self._from_multipliers @ s) @ u
        return self._transposes[0] @ pull + self._transposes[1] @ s

    def hessian(
        self,
        s: Array,
        jacobian: Matrix = None,
        second: Array | None = None,
        convexified: bool = False,
    ) -> Symmetric:
        """``G(s)``, plus ``J' diag(second) J`` if those are given.

        ``convexified`` leaves out the squares of negative weight, and the products of different
        forms in every row but the first: Gauss-Newton with the safe part of G.
        """
        data = self._from_multipliers @ s
        if convexified:
            data = np.where(self._is_square, data.clip(0), s[0] * self._of_first_row)
        middle = self._middle.filled(data)
        if self.is_dense:
            core = self._forms.T @ (middle @ self._forms)
            if second is not None:
                core += jacobian.T @ scale_rows(second, jacobian)
            return Symmetric(core)
        if self._plan is not None:
            return Symmetric(self._plan.hessian(middle, jacobian, second))
        return self._sparse_hessian(middle, jacobian, second)

    def _sparse_hessian(self, middle: Sparse, jacobian: Sparse, second: Array | None) -> Symmetric:
        short, borders, blocks = self._forms, [], []
        if self.long_forms.any():
            short = scale_rows(1.0 * ~self.long_forms, short)
            short.eliminate_zeros()
            coupling = middle[self.long_forms]
            own, crossed = dense(coupling[:, self.long_forms]), coupling @ short
            borders.append(dense(self._forms[self.long_forms]))
            if crossed.nnz:
                borders.append(dense(crossed))
                own = np.block([[own, np.eye(len(own))], [np.eye(len(own)), 0 * own]])
            blocks.append(own)
        core = short.T.tocsr() @ (middle @ short)
        if second is not None:
            long = (self.row_lengths > LONG) & (second != 0)
            if long.any():
                borders.append(dense(jacobian[long]))
                blocks.append(np.diag(second[long]))
            rows = np.flatnonzero(~long & (second != 0))
            jacobian = jacobian[rows]
            core = core + jacobian.T.tocsr() @ scale_rows(second[rows], jacobian)
        if not borders:
            return Symmetric(core)
        return Symmetric(core, np.vstack(borders), dense(sp.block_diag(blocks)))

    @cached_property
    def absolute(self) -> Derivatives:
        """The derivatives of the rows with all coefficients positive, where nothing cancels."""
        return Derivatives(self.quadratics.absolute, self._curved, self.is_dense, self)

    def pattern(self) -> Sparse:
        """The pattern that holds the core of every Hessian."""
        source, ones = self if self._plan else self.absolute, np.ones(self.quadratics.m)
        jacobian = source.jacobian(np.ones(self.quadratics.n))
        core = source.hessian(ones, jacobian, 1.0 * self._curved).core
        pattern = sp.csr_matrix(core, copy=True)
        pattern.data[:] = 1  # a plan stores every entry, whatever cancels
        return pattern

    def factoriser(self, most_work: float) -> Factoriser | None:
        """A factoriser for such Hessians, or None if one would take too many operations."""
        if self.is_dense:
            return Factoriser()
        return sparse_factoriser(self.pattern(), most_work)


def sparse_factoriser(pattern: Sparse, most_work: float) -> Factoriser | None:
    affordable = pattern.shape[0] ** 3 <= 3 * most_work or envelope_work(pattern) <= most_work
    return Factoriser(pattern) if affordable else None
