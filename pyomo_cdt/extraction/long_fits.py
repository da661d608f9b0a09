"""A direct way from the graph of a long least-squares objective to the arrays of its problem.

It takes a model without constraints whose summands are squares of quadratics, squared misfits of
ranges, and products of affine forms. Nothing may cancel, overflow or be undefined, so no reduction
could apply and no message is needed. Any other model goes through polys.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_cdt.canonical.outer import UNCONSTRAINED, Outer, Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.extraction.algebra import LARGEST_LEAD
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import POWER, PRODUCT, SUM, VARIABLE
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, ranges

FEWEST_TERMS = 200  # below this, the walker is as fast
MOST_COPIES = 10  # times the graph's edges; beyond, shared sums are better met once, by the walker
CANCELLED = 1e-6  # of its parts; in a smaller sum, the order of adding them could matter


class _Irregular(Exception):
    """The model needs the walker."""


class _Sums(NamedTuple):
    """Sum k is ``constant[k]`` plus the nodes that it owns, each times its weight."""

    constant: Array
    owner: Array
    node: Array
    weight: Array

    def counts(self, which: Array | slice = np.s_[:]) -> Array:
        """How many of these entries each sum owns."""
        return np.bincount(self.owner[which], minlength=len(self.constant))


def long_fit(graph: Graph, checkpoint: Callable[[], None]) -> Problem | None:
    if len(graph.rows) or len(graph.summands.nodes) < FEWEST_TERMS:
        return None
    try:
        quadratics, outers = _Fit(graph, checkpoint).arrays()
    except _Irregular:
        return None
    domains = graph.lower, graph.upper, graph.integer
    return Problem(quadratics, outers, UNCONSTRAINED, *domains, np.full(graph.n, -1))


def _require(condition: Any) -> None:
    if not condition:
        raise _Irregular


class _Fit:
    def __init__(self, graph: Graph, checkpoint: Callable[[], None]) -> None:
        self._graph, self._nodes, self._checkpoint = graph, graph.nodes, checkpoint
        self._starts = graph.nodes.starts()

    def _opened(self, nodes: Array) -> _Sums:
        """Some nodes as sums of nodes that are no sums, each in its written order."""
        kind, offsets, counts, operands, weights = self._nodes
        constant, owner, weight = np.zeros(len(nodes)), np.arange(len(nodes)), np.ones(len(nodes))
        while (is_sum := kind[nodes] == SUM).any():
            self._checkpoint()
            sums, repeats = nodes[is_sum], np.where(is_sum, counts[nodes], 1)
            _require(repeats.sum() <= MOST_COPIES * len(operands))
            constant += add_up(owner[is_sum], weight[is_sum] * offsets[sums], len(constant))
            edges = ranges(self._starts[sums], counts[sums])
            nodes, owner = nodes.repeat(repeats), owner.repeat(repeats)
            weight, is_new = weight.repeat(repeats), is_sum.repeat(repeats)
            nodes[is_new] = operands[edges]
            weight[is_new] *= weights[edges]
        _require(np.isfinite(constant).all() and np.isfinite(weight).all())
        return _Sums(constant, owner, nodes, weight)

    def _factors(self, products: Array) -> tuple[Array, Array]:
        _require((self._nodes.kind[products] == PRODUCT).all())
        starts = self._starts[products]
        return self._nodes.operands[starts], self._nodes.operands[starts + 1]

    def arrays(self) -> tuple[Quadratics, tuple[Outer, ...]]:
        kind, whole = self._nodes.kind, self._opened(np.array([self._graph.objective]))
        left, right = self._factors(whole.node)
        bases = self._opened(left)
        is_term = bases.counts(kind[bases.node] != VARIABLE) > 0
        _require((left == right)[is_term].all())
        arguments, weight, distance = self._ranges(bases, left, whole.weight)
        rows, rest = self._opened(arguments[is_term]), np.flatnonzero(~is_term)
        rows = _Sums(
            np.append(whole.constant, rows.constant),
            np.append(0 * rest, rows.owner + 1),
            np.append(whole.node[rest], rows.node),
            np.append(whole.weight[rest], rows.weight),
        )
        return self._quadratics(rows), _outers(weight[is_term], distance[is_term])

    def _ranges(self, bases: _Sums, arguments: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Each summand's argument, weight and distance. That of a square is 0."""
        is_root = self._nodes.kind[bases.node] == POWER
        roots, which, slope = (
            column[is_root] for column in (bases.node, bases.owner, bases.weight)
        )
        _require((self._nodes.constant[roots] == 0.5).all() and (bases.counts()[which] == 1).all())
        arguments, weight, distance = arguments.copy(), weight.copy(), np.zeros(len(weight))
        arguments[which] = self._nodes.operands[self._starts[roots]]
        weight[which] *= slope**2
        distance[which] = -bases.constant[which] / slope
        _require(_is_positive(distance[which]))
        return arguments, weight, distance

    def _quadratics(self, rows: _Sums) -> Quadratics:
        n, is_product = self._graph.n, self._nodes.kind[rows.node] != VARIABLE
        ends = np.column_stack(self._factors(rows.node[is_product]))
        is_new = np.column_stack([np.ones(len(ends), bool), ends[:, 0] != ends[:, 1]])
        forms, offsets, lead = self._forms(ends[is_new])
        self._checkpoint()
        distinct, form = _distinct(forms, offsets)
        self._checkpoint()
        first, second = np.cumsum(is_new).reshape(-1, 2).T - 1
        left, right, weight = rows.node.copy(), np.full(len(rows.node), -1), rows.weight
        left[is_product] = np.minimum(form[first], form[second])
        right[is_product] = np.maximum(form[first], form[second])
        weight[is_product] *= lead[first] * lead[second]
        had_products, kept = rows.counts(is_product) > 0, _collect(rows.owner, left, right, weight)
        self._checkpoint()
        products, lines = kept[right[kept] >= 0], kept[right[kept] < 0]
        forms, left, right = forms[distinct], left[products], right[products]
        linear = csr(weight[lines], rows.owner[lines], rows.node[lines], (len(rows.constant), n))
        # Weights of zero have taken away no form or variable, and lowered no row's degree.
        _require(_covers(len(distinct), left, right) and _covers(n, forms.indices, linear.indices))
        _require(np.array_equal(had_products, rows.counts(products) > 0))
        _require(rows.counts(kept)[1:].all())
        own = rows.owner[products], left, right, weight[products]
        return Quadratics(forms, offsets[distinct], *own, linear, rows.constant)

    def _forms(self, nodes: Array) -> tuple[Sparse, Array, Array]:
        """Affine nodes as forms whose first coefficient is 1, their offsets, and their factors."""
        sums = self._opened(nodes)
        _require((sums.node < self._graph.n).all())
        forms = csr(sums.weight, sums.owner, sums.node, (len(nodes), self._graph.n))
        forms.sort_indices()
        _require(forms.nnz == len(sums.weight))  # so that no variable came twice
        lead = forms.data[forms.indptr[:-1]]
        _require(((abs(lead) > 1 / LARGEST_LEAD) & (abs(lead) < LARGEST_LEAD)).all())
        forms.data /= np.repeat(lead, np.diff(forms.indptr))
        offsets = sums.constant / lead + 0.0  # which leaves one kind of zero
        _require(np.isfinite(offsets).all() and _is_positive(abs(forms.data)))
        return forms, offsets, lead


def _is_positive(values: Array) -> bool:
    return bool(((values > 0) & (values < np.inf)).all())


def _outers(weight: Array, distance: Array) -> tuple[Outer, ...]:
    _require(_is_positive(weight))
    squares, roots = np.flatnonzero(distance == 0), np.flatnonzero(distance)
    outers = Square(squares + 1, weight[squares]), Range(roots + 1, weight[roots], distance[roots])
    return tuple(sorted((o for o in outers if len(o.rows)), key=lambda outer: outer.rows[0]))


def _covers(count: int, *numbers: Array) -> bool:
    return bool(np.bincount(np.concatenate(numbers), minlength=count).all())


def _collect(owner: Array, left: Array, right: Array, weight: Array) -> Array:
    """Add the weights of equal entries to the first of them. Returns those that are not zero."""
    kept = np.flatnonzero(weight)
    pairs = (left.astype(np.int64) * (right.max(initial=0) + 2) + right + 1)[kept]
    order = np.lexsort((pairs, owner[kept]))
    is_first = (np.diff(owner[kept][order], prepend=-1) != 0) | (
        np.diff(pairs[order], prepend=-1) != 0
    )
    group, first, weights = np.cumsum(is_first) - 1, kept[order[is_first]], weight[kept[order]]
    totals, sizes = (add_up(group, each, len(first)) for each in (weights, abs(weights)))
    _require((abs(totals) > CANCELLED * sizes).all())  # which no infinite or NaN total is
    weight[first] = totals
    return np.sort(first)


def _distinct(forms: Sparse, offsets: Array) -> tuple[Array, Array]:
    """The first of each set of equal forms, and each form's place among those."""
    entries = _mixed(forms.data.view(np.uint64) + _mixed(forms.indices.astype(np.uint64) + 1))
    keys = np.add.reduceat(entries, forms.indptr[:-1]) + _mixed(offsets.view(np.uint64))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    is_first = (original := first[which]) == np.arange(len(keys))
    copies, originals = np.flatnonzero(~is_first), original[~is_first]
    _require(not (forms[copies] != forms[originals]).nnz)
    _require((offsets[copies] == offsets[originals]).all())
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[original]


def _mixed(bits: Array) -> Array:
    """A hash of 64-bit words. The factor is odd, so that it loses none of them."""
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits
