"""A vector of quadratics, kept as weighted products of affine forms.

    u = forms x + offsets
    q_k(x) = sum of weight * u[left] * u[right] over the products of row k + linear_k x + constant_k

Nothing is multiplied out, so ``(a'x)**2`` costs one vector and ``(x - 5812400)**2`` keeps its
digits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import (
    Array,
    Sparse,
    add_up,
    csr,
    scale_rows,
    selection,
)
from pyomo_cdt.numerics.patterns import symmetric_rows


@dataclass(frozen=True, eq=False)
class Quadratics:
    forms: Sparse
    offsets: Array
    row: Array
    left: Array
    right: Array
    weight: Array
    linear: Sparse
    constant: Array
    data_error: Array | float = 0.0  # how far the rounding of the data may have moved each row

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The second stored format calls ``data_error`` otherwise, and the first lacks it."""
        vars(self).update(state)
        vars(self).setdefault("data_error", vars(self).pop("blur", 0.0))

    @classmethod
    def affine(cls, linear: Sparse, constant: Array) -> Quadratics:
        none, empty = np.zeros(0, int), np.zeros(0)
        forms = sp.csr_matrix((0, linear.shape[1]))
        return cls(forms, empty, none, none, none, empty, sp.csr_matrix(linear), constant)

    @classmethod
    def products(cls, forms: Sparse, first: Array, second: Array) -> Quadratics:
        """The rows ``(forms x + first) * (forms x + second)``."""
        count, rows = len(first), np.arange(len(first))
        twice, offsets = sp.vstack([forms, forms], format="csr"), np.append(first, second)
        affine = sp.csr_matrix(forms.shape), np.zeros(count)
        return cls(twice, offsets, rows, rows, count + rows, np.ones(count), *affine)

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.linear.shape[1]

    @property
    def m(self) -> int:
        """The number of rows."""
        return self.linear.shape[0]

    def __call__(self, x: Array) -> Array:
        u = self.forms @ x + self.offsets
        return self.by_row(u[self.left] * u[self.right]) + self.linear @ x + self.constant

    def by_row(self, products: Array) -> Array:
        """Weigh a value for each product, and add them up by row."""
        return add_up(self.row, self.weight * products, self.m)

    def quadratic_part(self, h: Array) -> Array:
        """``h'A_k h / 2`` for each row."""
        u = self.forms @ h
        return self.by_row(u[self.left] * u[self.right])

    @cached_property
    def absolute(self) -> Quadratics:
        """The same rows with every coefficient replaced by its size."""
        names = ("forms", "offsets", "weight", "linear", "constant")
        return replace(self, **{name: abs(getattr(self, name)) for name in names})

    def magnitudes(self, x: Array) -> Array:
        """Sizes that, times a few epsilons, bound the rounding error of each row at x."""
        size = self.absolute
        u = np.abs(self.forms @ x + self.offsets)
        reach = size.forms @ np.abs(x) + size.offsets
        products = u[self.left] * reach[self.right] + reach[self.left] * u[self.right]
        return size.by_row(products) + size.linear @ np.abs(x) + size.constant

    @property
    def data_errors(self) -> Array:
        """``data_error``, with one element for each row."""
        return np.broadcast_to(self.data_error, self.m)

    @cached_property
    def is_linear(self) -> Array:
        return np.bincount(self.row, minlength=self.m) == 0

    @cached_property
    def is_convex(self) -> Array:
        """Which rows have only squares of positive weight as their products."""
        other = (self.left != self.right) | (self.weight < 0)
        return np.bincount(self.row[other], minlength=self.m) == 0

    @cached_property
    def traces(self) -> Array:
        """``tr(A_k) / 2`` for each row."""
        return self.by_row(self.forms[self.left].multiply(self.forms[self.right]) @ np.ones(self.n))

    @cached_property
    def in_products(self) -> Array:
        """Which variables appear in some product."""
        used = self.forms[np.union1d(self.left, self.right)]
        return np.bincount(used.indices, minlength=self.n) > 0

    def row_forms(self) -> Sparse:
        """The pattern of which row uses which form."""
        rows, forms = np.tile(self.row, 2), np.concatenate([self.left, self.right])
        return csr(np.ones(len(rows)), rows, forms, (self.m, len(self.offsets)))

    def incidence(self) -> Sparse:
        """The pattern of which row uses which variable."""
        return self.row_forms() @ self.absolute.forms + self.absolute.linear

    def take(self, rows: Array) -> Quadratics:
        """Some distinct rows, in the given order."""
        place = np.full(self.m, -1)
        place[rows] = np.arange(len(rows))
        kept = np.flatnonzero(place[self.row] >= 0)
        ends = np.concatenate([self.left[kept], self.right[kept]])
        used, ends = np.unique(ends, return_inverse=True)
        products = place[self.row[kept]], ends[: len(kept)], ends[len(kept) :], self.weight[kept]
        affine = self.linear[rows], self.constant[rows], self.data_errors[rows]
        return Quadratics(self.forms[used], self.offsets[used], *products, *affine)

    def substitute(self, shift: Array, matrix: Sparse) -> Quadratics:
        """The same rows as functions of y, where ``x = shift + matrix y``."""
        return replace(
            self,
            forms=sp.csr_matrix(self.forms @ matrix),
            offsets=self.offsets + self.forms @ shift,
            linear=sp.csr_matrix(self.linear @ matrix),
            constant=self.constant + self.linear @ shift,
        )

    def widen(self, n: int) -> Quadratics:
        """The same rows over n variables, the new ones last."""
        return self.substitute(np.zeros(self.n), selection(np.arange(self.n), n))

    def times(self, factors: Array) -> Quadratics:
        weight, linear = self.weight * factors[self.row], scale_rows(factors, self.linear)
        constant, data_error = self.constant * factors, self.data_error * np.abs(factors)
        return replace(self, weight=weight, linear=linear, constant=constant, data_error=data_error)

    def plus_linear(self, linear: Sparse) -> Quadratics:
        return replace(self, linear=sp.csr_matrix(self.linear + linear))

    def plus_squares(self, forms: Sparse, offsets: Array, weight: Array) -> Quadratics:
        """With the weighted squares of further forms added to the first row."""
        new = len(self.offsets) + np.arange(len(offsets))
        return replace(
            self,
            forms=sp.vstack([self.forms, forms], format="csr"),
            offsets=np.append(self.offsets, offsets),
            row=np.append(self.row, 0 * new),
            left=np.append(self.left, new),
            right=np.append(self.right, new),
            weight=np.append(self.weight, weight),
        )

    def stack(self, other: Quadratics) -> Quadratics:
        """These rows, then the other's."""
        count = len(self.offsets)
        return Quadratics(
            sp.vstack([self.forms, other.forms], format="csr"),
            np.concatenate([self.offsets, other.offsets]),
            np.concatenate([self.row, other.row + self.m]),
            np.concatenate([self.left, other.left + count]),
            np.concatenate([self.right, other.right + count]),
            np.concatenate([self.weight, other.weight]),
            sp.vstack([self.linear, other.linear], format="csr"),
            np.concatenate([self.constant, other.constant]),
            np.concatenate([self.data_errors, other.data_errors]),
        )

    def expanded(self) -> Sparse:
        """Row k is the symmetric ``Q_k``, flattened, with ``q_k = z'Q_k z`` for ``z = (1, x)``."""
        count, rows = len(self.offsets), np.arange(self.m)
        table = [[self.offsets[:, None], self.forms], [self.constant[:, None], self.linear]]
        forms = sp.vstack([*map(sp.hstack, table), sp.eye(1, self.n + 1)], format="csr")
        left, right = (
            np.append(self.left, count + rows),
            np.append(self.right, count + self.m + 0 * rows),
        )
        weight, row = np.append(self.weight, np.ones(self.m)), np.append(self.row, rows)
        return symmetric_rows(forms, left, right, weight, row, self.m)
