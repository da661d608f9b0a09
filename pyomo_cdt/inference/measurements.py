"""Read a misfit as the residuals of measurements, each under a square or a robust loss.

This is done on the model as written. The canonical form joins equal terms, and so would count
two measurements with the same reading as one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.graph.intervals import node_ranges
from pyomo_cdt.graph.stages import ABS, KINDS, POWER, PRODUCT, SUM
from pyomo_cdt.inference.misfit import CANCELLED, Misfit
from pyomo_cdt.inference.multiples import Multiples
from pyomo_cdt.inference.quadratic_forms import ONE, NoFit, Product, Residual, as_squares
from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, csr
from pyomo_cdt.runtime.clock import check_deadline
from pyomo_cdt.structures.residuals import ABSOLUTE, CAUCHY, HUBER, SOFT_L1, SQUARE

NEGATIVE = 1e-6  # of its terms: a sum that is further below 0 cannot be one of squares
COS, LOG, LOG10, HUBER_CALL = map(KINDS.index, ("cos", "log", "log10", "huber"))


@dataclass(frozen=True)
class Measurements:
    """Residuals are weighted so that, near 0, each adds its square to the misfit.

    Those of one *group* share a loss, which departs from the square where their squares add up to
    its ``reach``. The absolute value has no such range, and is the root of that sum.
    """

    residuals: Array
    slopes: Sparse  # of each residual, by the nodes of the graph
    nodes: Array  # the one that each is chiefly made of
    group: Array
    kind: Array  # of each group
    reach: Array
    are_counted: bool  # which squares that were multiplied out cannot be

    @classmethod
    def of(cls, misfit: Misfit) -> Measurements:
        """Raises ``NoFit`` unless the misfit is a sum of squares and losses."""
        return _Reader(misfit).read()


class _Reader:
    def __init__(self, misfit: Misfit) -> None:
        self._misfit, self._values = misfit, misfit.values
        self._nodes, self._starts = misfit.graph.nodes, misfit.graph.nodes.starts()
        self._multiples = Multiples(misfit.graph, misfit.x)
        self._losses: list[tuple[int, float]] = [(SQUARE, math.inf)]  # kind and reach, by group
        self._residuals: list[tuple[int, Residual]] = []  # with their groups

    def read(self) -> Measurements:
        graph, (nodes, weights, constant) = self._misfit.graph, self._misfit.summands
        kind, (left, right) = graph.nodes.kind[nodes], graph.first_operands(nodes, 2)
        terms = weights * self._values[nodes]
        is_negative = terms.sum() + max(constant, 0) < -NEGATIVE * abs(terms).sum()
        if is_negative and ((kind == PRODUCT) | (nodes < graph.n)).all():  # as most QPs are
            raise NoFit(graph, nodes[terms.argmin()])
        is_plain = (kind == PRODUCT) & (left == right) & (weights > 0)
        is_plain &= ~np.isin(graph.nodes.kind[left], (ABS, POWER))
        products: list[Product] = []
        for node, weight in zip(nodes[~is_plain].tolist(), weights[~is_plain].tolist()):
            check_deadline()
            if self._nodes.kind[node] == COS and weight < 0:
                self._chord(0, node, -weight)
                constant += weight
            elif not (weight > 0 and self._loss(node, weight)):
                products += self._products(node, weight)
        is_chord = (kind == COS) & (weights < 0)
        if is_chord.any() and constant < CANCELLED * weights[is_chord].sum():
            raise NoFit(graph, nodes[is_chord][0])
        bases, weights = left[is_plain], weights[is_plain]
        if not all(product.is_square for product in products):  # the plain ones may belong to these
            products += map(self._product, nodes[is_plain], bases, bases, weights)
            bases, weights = bases[:0], weights[:0]
        self._add(0, [*products, Product(ONE, ONE, constant)])
        are_counted = not any(ONE == product.right != product.left for product in products)
        return self._collected(bases, np.sqrt(weights), are_counted)

    def _edges(self, node: int) -> tuple[list[int], list[float]]:
        own = slice(self._starts[node], self._starts[node] + self._nodes.counts[node])
        return self._nodes.operands[own].tolist(), self._nodes.weight[own].tolist()

    def _is_root(self, node: int) -> bool:
        return bool(self._nodes.kind[node] == POWER and self._nodes.constant[node] == 0.5)

    def _is_chord(self, product: Product) -> bool:
        is_alone = product.right == ONE != product.left and not product.factors
        return bool(is_alone and product.weight < 0 and self._nodes.kind[product.left] == COS)

    def _chord(self, group: int, node: int, weight: float) -> None:
        """``1 - cos(u)`` is twice the square of ``sin(u/2)``."""
        [angle], size = self._edges(node)[0], math.sqrt(2 * weight)
        half = self._values[angle] / 2
        residual = Residual(size * np.sin(half), [angle], [size * np.cos(half) / 2])
        self._residuals.append((group, residual))

    def _loss(self, node: int, weight: float) -> bool:
        """Take the node as a robust loss, if it is one."""
        kind = self._nodes.kind[node]
        if kind not in (ABS, LOG, LOG10, HUBER_CALL) and not self._is_root(node):
            return False
        [argument] = self._edges(node)[0]
        square = [Product(argument, argument, 1.0, node)]
        products = square if kind == ABS else self._products(argument, 1.0)
        chords = [product for product in products if self._is_chord(product)]
        spent = -sum(chord.weight for chord in chords)  # of the constant, on the 1 in each chord
        reach = sum(product.weight for product in products if product.left == ONE) - spent
        reach = reach if abs(reach) > CANCELLED * spent else 0.0
        products = [p for p in products if p.left != ONE and not self._is_chord(p)]
        is_affine = any(product.right == ONE for product in products)
        if is_affine or reach < 0 or (kind != POWER and (reach > 0) != (kind in (LOG, LOG10))):
            raise NoFit(self._misfit.graph, node)
        if kind == HUBER_CALL:
            loss, slope, reach = HUBER, weight, 1.0
        elif not reach:
            loss, slope = ABSOLUTE, weight * weight
        elif kind == POWER:
            loss, slope = SOFT_L1, weight / (2 * math.sqrt(reach))
        else:
            loss, slope = CAUCHY, weight / reach / (math.log(10) if kind == LOG10 else 1.0)
        self._losses.append((loss, slope * reach))
        self._add(len(self._losses) - 1, [p._replace(weight=slope * p.weight) for p in products])
        for chord in chords:
            self._chord(len(self._losses) - 1, chord.left, -slope * chord.weight)
        return True

    def _products(self, root: int, weight: float) -> list[Product]:
        """A node as a sum of products of two nodes, and of further factors that are positive."""
        found, pending = [], [(root, weight, tuple[int, ...]())]
        while pending:
            node, weight, factors = pending.pop()
            kind, constant = self._nodes.kind[node], self._nodes.constant[node]
            operands, weights = self._edges(node)
            if kind == SUM:
                found += [Product(ONE, ONE, weight * constant, node, factors)] * bool(constant)
                pending += [(k, weight * w, factors) for k, w in zip(operands, weights) if w]
            elif kind == POWER and constant > 0 and constant % 2 == 0:
                found.append(Product(operands[0], operands[0], weight, node, factors, constant / 2))
            elif kind != PRODUCT:
                found.append(Product(node, ONE, weight, node, factors))
            elif (product := self._product(node, operands[0], operands[1], weight)).is_square:
                if (
                    self._is_root(base := product.left)
                    and self._has_squares[self._edges(base)[0][0]]
                ):
                    pending.append((self._edges(base)[0][0], product.weight, factors))
                else:
                    found.append(product._replace(factors=factors))
            elif self._has_squares[operands[0]] or self._has_squares[operands[1]]:
                squares, factor = operands if self._has_squares[operands[0]] else operands[::-1]
                if not self._is_weight[factor]:
                    raise NoFit(self._misfit.graph, node)
                pending.append((squares, weight * self._values[factor], (*factors, factor)))
            else:
                found.append(product._replace(factors=factors))
        return found

    def _product(self, node: int, left: int, right: int, weight: float) -> Product:
        if left != right:
            (left, a), (right, b) = self._unscaled(left), self._unscaled(right)
            weight *= a * b
        if left != right:
            (first, a), (second, b) = self._multiples(left), self._multiples(right)
            if first != second:
                return Product(left, right, weight, node)
            weight *= b / a
        base = self._edges(left)[0][0] if self._nodes.kind[left] == ABS else left
        return Product(base, base, weight, node)

    def _unscaled(self, node: int) -> tuple[int, float]:
        """The x and w of ``w * x``, which spares a dense quadratic a comparison for each term."""
        nodes, start = self._nodes, self._starts[node]
        if nodes.kind[node] == SUM and nodes.counts[node] == 1 and not nodes.constant[node]:
            return int(nodes.operands[start]), float(nodes.weight[start])
        return node, 1.0

    @cached_property
    def _has_squares(self) -> Array:
        """Which nodes are sums of squares as written, perhaps times other factors."""
        graph = self._misfit.graph
        flags = np.zeros(graph.size, bool)
        for stage in graph.stages:
            if stage.kind == SUM:
                are_all = stage.reduced(np.logical_and, flags[stage.operands])
                flags[stage.nodes] = are_all & (stage.constant == 0)
            elif stage.kind == PRODUCT:
                left, right = stage.columns(2)
                are_equal = (self._multiples.samples[left] == self._multiples.samples[right]).all(1)
                flags[stage.nodes] = (left == right) | are_equal | flags[left] | flags[right]
        return flags

    @cached_property
    def _is_weight(self) -> Array:
        """Which nodes cannot be negative; and divisors, as in Pearson's ``r**2 / prediction``."""
        is_divisor = (self._nodes.kind == POWER) & (self._nodes.constant < 0)
        return is_divisor | (node_ranges(self._misfit.graph)[0] >= -SMALLEST)

    def _add(self, group: int, products: list[Product]) -> None:
        residuals = as_squares(products, self._misfit.graph, self._values, self._multiples)
        self._residuals += ((group, residual) for residual in residuals)

    def _collected(self, bases: Array, gains: Array, are_counted: bool) -> Measurements:
        """The plain squares, and then all others."""
        size, others = len(self._values), [residual for _, residual in self._residuals]
        residuals = np.append(gains * self._values[bases], [each.value for each in others])
        if not (len(residuals) and np.isfinite(residuals @ residuals)):
            raise NoFit(self._misfit.graph, self._misfit.graph.objective)
        rows = np.arange(len(others)).repeat([len(each.nodes) for each in others])
        nodes = np.array([node for each in others for node in each.nodes], int)
        slopes = [slope for each in others for slope in each.slopes]
        plain = csr(gains, np.arange(len(bases)), bases, (len(bases), size))
        kind, reach = np.array(self._losses).T
        return Measurements(
            residuals,
            sp.vstack([plain, csr(slopes, rows, nodes, (len(others), size))], "csr"),
            np.append(bases, [each.nodes[0] for each in others]).astype(int),
            np.append(0 * bases, [group for group, _ in self._residuals]).astype(int),
            kind.astype(int),
            reach,
            are_counted,
        )
