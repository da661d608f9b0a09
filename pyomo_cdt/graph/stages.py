"""The operations of a graph. A stage applies one of them to many nodes in one NumPy call.

``values`` has one row for each node of the graph, and for a batch one column for each point. An
*edge* joins a node to one of its operands.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from pyomo_cdt.graph.functions import FUNCTIONS, derivative
from pyomo_cdt.numerics.arrays import Array, Sparse, signed_parts

KINDS = ("variable", "constant", "sum", "product", "exponentiation", "choice", "power", *FUNCTIONS)
VARIABLE, CONSTANT, SUM, PRODUCT, EXPONENTIATION, CHOICE, POWER = range(7)
ABS = KINDS.index("abs")

SecondDerivative = tuple[Array, Array, Array]  # two operands of each node, and the derivative


def per_point(numbers: Array, values: Array) -> Array:
    """One number a node, shaped so that it serves every point of a batch."""
    return numbers if values.ndim == 1 else numbers[:, None]


@dataclass(frozen=True, eq=False)
class Stage:
    """Consecutive nodes of one kind, whose operands all come before them."""

    kind: int
    nodes: slice
    constant: Array  # of each node: a value, the offset of a sum, or an exponent
    counts: Array  # of each node's operands
    operands: Array  # of each edge
    weight: Array  # of each edge; only sums use it

    def values(self, values: Array) -> Array:
        """Those of its own nodes. NaN stands for undefined, and spreads to every user."""
        raise NotImplementedError

    def slopes(self, values: Array) -> Array:
        """For each edge, the derivative of the node by the operand."""
        raise NotImplementedError

    def curvatures(self, values: Array) -> list[SecondDerivative]:
        """The second derivatives that can be other than zero, a mixed one in both orders."""
        return []

    def magnitudes(self, values: Array) -> Array:
        """The size of the numbers that each node's operation rounds."""
        return abs(values[self.nodes])

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.counts, dtype=self.counts.dtype) - self.counts

    def reduced(self, operation: np.ufunc, terms: Array) -> Array:
        """For each node, the sum, the minimum or the like of a number for each of its edges."""
        return operation.reduceat(terms, self._starts)

    def columns(self, count: int) -> Array:
        """The first operands, the second and so on, where every node has so many."""
        return self.operands.reshape(-1, count).T


class Constants(Stage):
    def values(self, values: Array) -> Array:
        return per_point(self.constant, values)

    def slopes(self, values: Array) -> Array:
        return values[:0]


class Sums(Stage):
    """Weighted sums with an offset."""

    @cached_property
    def matrix(self) -> Sparse:
        """The weights, with a column for each earlier node. An operand may occur twice in a row."""
        entries = self.weight.copy(), self.operands.copy()
        starts = np.append(self._starts, len(self.operands))
        return sp.csr_matrix((*entries, starts), (len(self.counts), self.nodes.start))

    def values(self, values: Array) -> Array:
        if values.ndim == 1:
            return self.reduced(np.add, self.weight * values.take(self.operands)) + self.constant
        sums = self.matrix @ values[: self.nodes.start]
        sums += self.constant[:, None]
        return sums

    @cached_property
    def signed_parts(self) -> tuple[Sparse, Sparse]:
        return signed_parts(self.matrix)

    @cached_property
    def absolute(self) -> Sparse:
        """The sizes of the weights, which do not cancel."""
        return self.signed_parts[0] - self.signed_parts[1]

    def slopes(self, values: Array) -> Array:
        return per_point(self.weight, values)

    def magnitudes(self, values: Array) -> Array:
        terms = per_point(self.weight, values) * values[self.operands]
        return self.reduced(np.add, abs(terms)) + per_point(abs(self.constant), values)


class Products(Stage):
    """Of two operands, which are the same for a square."""

    def values(self, values: Array) -> Array:
        factors = values.take(self.operands, 0)
        return factors[0::2] * factors[1::2]

    def slopes(self, values: Array) -> Array:
        return values.take(self._other_factors, 0)

    @cached_property
    def _other_factors(self) -> Array:
        return self.operands.reshape(-1, 2)[:, ::-1].ravel()

    def curvatures(self, values: Array) -> list[SecondDerivative]:
        (left, right), ones = self.columns(2), np.ones(len(self.counts))
        return [(left, right, ones), (right, left, ones)]


class Calls(Stage):
    """One of ``FUNCTIONS``, or powers with constant exponents."""

    @property
    def function(self) -> str:
        return KINDS[self.kind]

    def _derivative(self, arguments: Array, order: int) -> Array:
        return derivative(self.function, per_point(self.constant, arguments), arguments, order)

    def values(self, values: Array) -> Array:
        arguments = values.take(self.operands, 0)
        return _defined(self._derivative(arguments, 0), arguments)

    def slopes(self, values: Array) -> Array:
        return self._derivative(values.take(self.operands, 0), 1)

    def curvatures(self, values: Array) -> list[SecondDerivative]:
        return [(self.operands, self.operands, self._derivative(values[self.operands], 2))]


class Exponentiations(Stage):
    """``a**b`` where the exponent is no constant."""

    def values(self, values: Array) -> Array:
        a, b = values[self.columns(2)]
        return _defined(a**b, a + b)

    def slopes(self, values: Array) -> Array:
        a, b = values[self.columns(2)]
        return _by_edge(b * a ** (b - 1), xlogy(values[self.nodes], a))

    def curvatures(self, values: Array) -> list[SecondDerivative]:
        (base, exponent), (a, b) = self.columns(2), values[self.columns(2)]
        mixed = a ** (b - 1) * (1 + b * np.log(a))
        return [
            (base, base, b * (b - 1) * a ** (b - 2)),
            (exponent, exponent, values[self.nodes] * np.log(a) ** 2),
            (base, exponent, mixed),
            (exponent, base, mixed),
        ]


class Choices(Stage):
    """The fourth operand where the first three are in rising order, and otherwise the fifth."""

    def _holds(self, values: Array) -> Array:
        low, middle, high = values[self.columns(5)[:3]]
        return (low <= middle) & (middle <= high)

    def values(self, values: Array) -> Array:
        operands = values[self.columns(5)]
        chosen = np.where(self._holds(values), operands[3], operands[4])
        return np.where(np.isnan(operands).any(0), np.nan, chosen)

    def slopes(self, values: Array) -> Array:
        holds = 1.0 * self._holds(values)
        return _by_edge(*[0 * holds] * 3, holds, 1 - holds)


def stage_type(kind: int) -> type[Stage]:
    return _TYPES.get(kind, Calls)


_TYPES: dict[int, type[Stage]] = {
    CONSTANT: Constants,
    SUM: Sums,
    PRODUCT: Products,
    EXPONENTIATION: Exponentiations,
    CHOICE: Choices,
}


def _defined(results: Array, arguments: Array) -> Array:
    """NaN where Python would raise an error: at a pole, on overflow, or after an earlier one."""
    return np.where(np.isfinite(results) & ~np.isnan(arguments), results, np.nan)


def _by_edge(*slopes: Array) -> Array:
    """Slopes by the first operands, by the second and so on, in the order of the edges."""
    return np.stack(slopes, 1).reshape(-1, *slopes[0].shape[1:])
