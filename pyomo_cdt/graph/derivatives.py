"""Sparse first and second derivatives of a graph.

The gradient of any weighted sum of nodes takes one sweep backwards. One sweep forwards gives D,
the gradient of every node, in a pattern that is worked out once. The Hessian is then ``D'CD``,
where C holds the second derivatives of each operation, weighted as in the backward sweep.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import Stage, Sums
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, ranges
from pyomo_cdt.numerics.patterns import Assembler, OuterProducts

MOST_ENTRIES = 3e7  # in the lists of a sweep, or of a Hessian; each takes some tens of bytes
MOST_PLANNED = 2e5  # entries in the list of a Hessian; past this, matrix products are faster
FULL = 0.2  # of the gradients' entries; where more are stored, dense products are faster


class TooDense(Exception):
    """The derivatives would not fit in memory."""


def _chained(slopes: Array, others: Array) -> Array:
    """Their products. An infinite slope counts for nothing where the other factor is 0."""
    products = slopes * others
    if math.isnan(np.vdot(products, products)):  # the quickest test for any NaN
        products[(slopes == 0) | (others == 0)] = 0
    return products


def adjoints(
    graph: Graph, values: Array, nodes: Array, weights: Array, sizes: Array | None = None
) -> Array:
    """The derivative of a weighted sum of some nodes by every node, at one point.

    To ``sizes`` are added, for each node, the sizes of the terms that make up its derivative.
    """
    total = add_up(nodes, weights, graph.size)
    if sizes is not None:
        sizes += add_up(nodes, abs(weights), graph.size)
    for stage in reversed(graph.stages):
        terms = _chained(stage.slopes(values), total[stage.nodes].repeat(stage.counts))
        np.add.at(total, stage.operands, terms)
        if sizes is not None:
            np.add.at(sizes, stage.operands, abs(terms))
    return total


class _Step(NamedTuple):
    """One stage's entries of D: each ``target`` gains the slope of ``edge`` times ``source``."""

    entries: slice
    edge: Array
    source: Array
    target: Array

    @property
    def is_direct(self) -> bool:
        """Whether each entry has one term. The terms are then in the order of the entries."""
        return len(self.target) == self.entries.stop - self.entries.start


class GraphDerivatives:
    """The patterns of one graph's derivatives, which are filled at any point."""

    def __init__(self, graph: Graph, most_entries: float = 0.0) -> None:
        """``most_entries`` may allow more than ``MOST_ENTRIES``."""
        self.graph, n, listed = graph, max(graph.n, 1), 0
        starts, columns = np.arange(graph.size + 1), np.arange(graph.n)
        self._sweep: list[tuple[Stage, _Step]] = []
        self._matrices: dict[int, Sparse] = {}
        for stage in graph.stages:
            first, count = starts[stage.nodes.start], len(stage.counts)
            lengths = starts[stage.operands + 1] - starts[stage.operands]
            if (listed := listed + lengths.sum()) > max(most_entries, MOST_ENTRIES):
                raise TooDense
            source = ranges(starts[stage.operands], lengths)
            edge = np.arange(len(lengths)).repeat(lengths)
            owner = np.arange(count, dtype=np.int64).repeat(stage.counts)[edge]
            keys, target = np.unique(owner * n + columns[source], return_inverse=True)
            if (last := first + len(keys)) > len(columns):
                columns = np.resize(columns, 2 * last)
            columns[first:last] = keys % n
            ends = np.searchsorted(keys, np.arange(1, count + 1, dtype=np.int64) * n)
            starts[stage.nodes.start + 1 : stage.nodes.stop + 1] = first + ends
            if len(keys) == len(target):
                edge[target], source[target] = edge.copy(), source.copy()
                target = np.arange(len(keys))
            self._sweep.append((stage, _Step(slice(first, last), edge, source, target)))
        entries = np.ones(starts[-1]), columns[: starts[-1]], starts
        self.pattern = sp.csr_matrix(entries, (graph.size, graph.n))

    def gradients(self, values: Array, errors: Callable[[int], Array] | None = None) -> Array:
        """The entries of D, in the order of ``pattern``; for a batch, with a column a point.

        At one point, ``errors`` may give relative errors for so many terms of the chain rule.
        """
        data = np.empty((self.pattern.nnz, *values.shape[1:]))
        data[: self.graph.n] = 1
        for k, (stage, step) in enumerate(self._sweep):
            if data.ndim > 1 and isinstance(stage, Sums):
                data[step.entries] = self._matrix(k) @ data[: step.entries.start]
                continue
            terms = _chained(stage.slopes(values).take(step.edge, 0), data.take(step.source, 0))
            if errors is not None:
                terms *= 1 + errors(len(terms))
            if not step.is_direct:
                terms = (
                    self._matrix(k) @ terms if data.ndim > 1 else np.bincount(step.target, terms)
                )
            data[step.entries] = terms
        return data

    def _matrix(self, k: int) -> Sparse:
        """It gives a stage's entries: from the earlier ones for sums, and else from its terms."""
        if k not in self._matrices:
            stage, (entries, edge, source, target) = self._sweep[k]
            if isinstance(stage, Sums):  # a weight of 0 is left out, since an entry may be infinite
                weights, width = stage.weight[edge], entries.start
            else:
                weights, source, width = np.ones(len(edge)), np.arange(len(edge)), len(edge)
            kept, height = np.flatnonzero(weights), entries.stop - entries.start
            kept = kept[target[kept].argsort(kind="stable")]
            starts = np.searchsorted(target[kept], np.arange(height + 1))
            self._matrices[k] = sp.csr_matrix(
                (weights[kept], source[kept], starts), (height, width)
            )
        return self._matrices[k]

    def entries_of(self, nodes: Array) -> tuple[Array, Array]:
        """The places in D of these nodes' gradients, and how many each has."""
        starts = self.pattern.indptr
        counts = starts[nodes + 1] - starts[nodes]
        return ranges(starts[nodes], counts), counts

    def jacobian(self, gradients: Array, nodes: Array) -> Sparse:
        """The gradient of each of these nodes, in a row."""
        places, counts = self.entries_of(nodes)
        entries = gradients[places], self.pattern.indices[places], np.append(0, counts.cumsum())
        return sp.csr_matrix(entries, (len(nodes), self.graph.n))

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self)


class Hessian:
    """Fills the lower triangle, whose entries are at ``rows`` and ``columns``."""

    def __init__(self, derivatives: GraphDerivatives) -> None:
        self._derivatives, graph = derivatives, derivatives.graph
        pattern, ones = derivatives.pattern, np.ones(graph.size)
        pairs = [second[:2] for stage in graph.stages for second in stage.curvatures(ones)]
        left, right = np.hstack([np.zeros((2, 0), int), *pairs])
        lengths = np.diff(pattern.indptr) * 1.0
        if min(listed := lengths[left] @ lengths[right], graph.n**2) > MOST_ENTRIES:
            raise TooDense
        self._planned: tuple[OuterProducts, Array, Assembler] | None = None
        if listed <= MOST_PLANNED:
            products = OuterProducts(pattern, left, right)
            kept = np.flatnonzero(products.rows >= products.columns)
            assemble = Assembler(products.rows[kept], products.columns[kept], (graph.n,) * 2)
            self._planned = products, kept, assemble
            self.rows, self.columns = assemble.rows, assemble.columns
            return
        self._used, ends = np.unique(np.append(left, right), return_inverse=True)
        self._ends = ends[: len(left)], ends[len(left) :]
        self._is_dense = lengths[self._used].sum() > FULL * graph.n * len(self._used)
        whole = self._product(pattern.data, np.ones(len(left)))
        self.rows, self.columns = sp.tril(whole).nonzero()

    def _product(self, gradients: Array, seconds: Array) -> Sparse:
        jacobian = self._derivatives.jacobian(gradients, self._used)
        jacobian = jacobian.toarray() if self._is_dense else jacobian
        return jacobian.T @ (csr(seconds, *self._ends, (len(self._used),) * 2) @ jacobian)

    def __call__(self, values: Array, gradients: Array, weights: Array) -> Array:
        """Of the sum of nodes whose ``adjoints`` are these weights."""
        seconds = [
            _chained(second, weights[stage.nodes])
            for stage in self._derivatives.graph.stages
            for _, _, second in stage.curvatures(values)
        ]
        middle = np.concatenate([np.zeros(0), *seconds])
        if self._planned is None:
            return np.asarray(self._product(gradients, middle)[self.rows, self.columns]).ravel()
        products, kept, assemble = self._planned
        return assemble(products(gradients, middle)[kept]).data
