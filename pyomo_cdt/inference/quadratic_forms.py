"""Write a sum of products of nodes as a sum of squares, as for correlated errors in ``r' W r``."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import SUM
from pyomo_cdt.inference.multiples import Multiples
from pyomo_cdt.numerics.arrays import Array, csr

ONE = -1  # stands for the node whose value is 1
SINGULAR = 1e-11  # an eigenvalue below this, of a form with a unit diagonal, is rounding
WIDEST = 3000  # nodes that products may join; their eigenvectors then take some seconds


class NoFit(Exception):
    """The objective is not a sum of squares and losses, as this node shows."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, int(node)


class Product(NamedTuple):
    """``weight * (left * right)**power``. The weight includes the values of further ``factors``."""

    left: int
    right: int
    weight: float
    source: int = 0  # the node that it was read from
    factors: tuple[int, ...] = ()
    power: float = 1.0

    @property
    def is_square(self) -> bool:
        return self.left == self.right and self.weight >= 0


class Residual(NamedTuple):
    value: float
    nodes: list[int]
    slopes: list[float]


def as_squares(
    products: list[Product], graph: Graph, values: Array, multiples: Multiples
) -> Iterator[Residual]:
    """One residual for each square that stands alone, and as many as their rank for the others."""
    constant = sum(p.weight for p in products if p.left == ONE)
    products = [p for p in products if p.weight and p.left != ONE]
    joined = [p for p in products if not p.is_square]
    for product in joined:
        if product.factors or product.power != 1:
            raise NoFit(graph, product.source)
    entries = list(_entries(joined, graph, multiples))
    used = {node for entry in entries for node in entry[:2]}
    for p in products:
        if p.is_square and used and not p.factors and p.power == 1 and multiples(p.left)[0] in used:
            node, factor = multiples(p.left)
            entries.append(Product(node, node, p.weight * factor**2, p.source))
        elif p.is_square:
            yield _root(p, values)
    if entries:
        entries.append(Product(ONE, ONE, constant * (ONE in used)))
        yield from _by_eigenvectors(entries, graph, values)


def _root(square: Product, values: Array) -> Residual:
    base, power, gain = values[square.left], square.power, math.sqrt(square.weight)
    value = gain * base**power
    slopes = [gain * power * base ** (power - 1), *(value / 2 / values[k] for k in square.factors)]
    return Residual(value, [square.left, *square.factors], slopes)


def _entries(products: list[Product], graph: Graph, multiples: Multiples) -> Iterator[Product]:
    """With one node for all its multiples, and with factors such as a row of ``W r`` opened."""
    nodes, starts = graph.nodes, graph.nodes.starts()
    factors = {multiples(node)[0] for p in products for node in p[:2] if node != ONE}

    @cache
    def opened(node: int) -> list[tuple[int, float]]:
        if node == ONE:
            return [(ONE, 1.0)]
        own = slice(starts[node], starts[node] + nodes.counts[node] * (nodes.kind[node] == SUM))
        terms, rest = [], multiples.samples[node].copy()
        for operand, weight in zip(nodes.operands[own].tolist(), nodes.weight[own].tolist()):
            if (match := multiples(operand))[0] in factors:
                terms.append((match[0], weight * match[1]))
                rest -= weight * multiples.samples[operand]
        if len(terms) == own.stop - own.start and not nodes.constant[node]:
            return terms or [multiples(node)]
        last = multiples.find(rest.tolist())  # Pyomo merges a term of weight 1 into the sum
        return [*terms, last] if last and last[0] in factors else [multiples(node)]

    for left, right, weight, source, *_ in products:
        for i, a in opened(left):
            yield from (Product(i, j, weight * a * b, source) for j, b in opened(right))


def _by_eigenvectors(entries: list[Product], graph: Graph, values: Array) -> Iterator[Residual]:
    left, right, weights, sources = map(np.array, list(zip(*entries))[:4])
    nodes, ends = np.unique(np.append(left, right), return_inverse=True)
    half = csr(weights / 2, ends[: len(left)], ends[len(left) :], (len(nodes),) * 2)
    form, values = sp.csr_matrix(half + half.T), np.append(values, 1.0)
    form.eliminate_zeros()
    labels = connected_components(form, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    form, nodes, end = form[order][:, order], nodes[order], 0
    for size in np.bincount(labels).tolist():
        start, end = end, end + size
        own = nodes[start:end]
        if (root := _factor(form[start:end, start:end]) if size <= WIDEST else None) is None:
            is_suspect = np.isin(left, own[own != ONE]) & ((left != right) | (weights < 0))
            raise NoFit(graph, sources[is_suspect.argmax()])
        for row in root:
            kept = np.argsort(-abs(row * values[own]) * (own != ONE) + (own == ONE))
            if len(kept := kept[own[kept] != ONE]):
                yield Residual(row @ values[own], own[kept].tolist(), row[kept].tolist())


def _factor(form: sp.csr_matrix) -> Array | None:
    """R with ``R'R = form`` and no more rows than needed; None unless it is semidefinite."""
    matrix = form.toarray()
    if not (np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
        return None if matrix.any() else matrix[:0]
    sizes = np.sqrt(matrix.diagonal())
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    kept = eigenvalues > SINGULAR
    root = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * sizes
    return root if eigenvalues[0] >= -SINGULAR else None
