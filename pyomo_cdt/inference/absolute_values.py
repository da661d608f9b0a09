"""Absolute values that are written for a linear programming solver, with variables of their own.

Each of these has the least value ``|r|``::

    t        over t >= r and t >= -r
    p + n    over p, n >= 0 and r == p - n

With those variables at 0, a row less its limit is r, up to a factor.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_cdt.graph.derivatives import GraphDerivatives
from pyomo_cdt.graph.editing import Editor, holding
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.inference.multiples import points_near
from pyomo_cdt.numerics.arrays import Array, largest

EQUAL = 1e-9  # the relative difference that rounding can leave between two spellings of a number


class _Use(NamedTuple):
    """A variable that is linear wherever it occurs, and has a positive price in the objective."""

    variable: int
    price: float
    rows: list[int]
    factors: Array


def with_absolute_values(graph: Graph, x: Array) -> tuple[Graph, list[int]]:
    """And the variables that these replace, which then occur nowhere."""
    values = graph.values(points_near(graph, x))
    limits = np.where(np.isfinite(graph.low), graph.low, graph.high)
    excess, uses = values[graph.rows] - limits[:, None], list(_uses(graph, x, values))
    found = [[use] for use in uses if _is_above_both_signs(graph, use, excess, values)]
    found += _parts(graph, uses)
    if not found:
        return graph, []
    editor, terms = Editor(graph.nodes), [(graph.objective, 1.0)]
    for (_, price, (row, *_), factors), *_ in found:
        residual = editor.sum([(graph.rows[row], 1.0)], -limits[row])
        terms.append((editor.call("abs", residual), price / abs(factors[0])))
    replaced = [use.variable for group in found for use in group]
    kept = np.setdiff1d(np.arange(len(limits)), [row for group in found for row in group[0].rows])
    roots, everything = [editor.sum(terms), *graph.rows[kept]], np.arange(graph.n)
    graph = editor.graph(everything, roots, graph.limits[kept], graph.domains)
    return holding(graph, np.zeros(graph.n), np.isin(everything, replaced)), replaced


def _uses(graph: Graph, x: Array, values: Array) -> Iterator[_Use]:
    nodes, weights, _ = graph.summands
    is_priced = (nodes < graph.n) & (weights > 0)
    own, derivatives = nodes[is_priced], GraphDerivatives(graph)
    roots = np.append(graph.rows, graph.objective)
    here, there = (
        derivatives.jacobian(derivatives.gradients(values[:, k]), roots).tocsc()[:, own]
        for k in range(2)
    )
    for k, (j, price) in enumerate(zip(own.tolist(), weights[is_priced].tolist())):
        slopes = here.data[entries := slice(*here.indptr[k : k + 2])]
        is_linear = _are_equal(slopes, there.data[entries]) and _are_equal(slopes[-1], price)
        if is_linear and slopes.all() and not graph.integer[j] and x[j] < graph.upper[j]:
            yield _Use(j, price, here.indices[entries][:-1].tolist(), slopes[:-1])


def _is_above_both_signs(graph: Graph, use: _Use, excess: Array, values: Array) -> bool:
    """Whether it is the t above. ``excess`` is that of each row over its limit, at some points."""
    j, _, rows, factors = use
    if len(rows) != 2 or graph.lower[j] > 0:
        return False
    are_lower_limits = np.isinf(np.where(factors > 0, graph.high[rows], graph.low[rows])).all()
    first, second = excess[rows] / factors[:, None] - values[j]
    return bool(are_lower_limits) and _are_equal(first, -second, largest(values[j]))


def _parts(graph: Graph, uses: list[_Use]) -> Iterator[list[_Use]]:
    """Each p with its n."""
    by_equation = defaultdict(list)
    for use in uses:
        row = use.rows[0] if len(use.rows) == 1 else None
        if row is not None and graph.low[row] == graph.high[row] and graph.lower[use.variable] == 0:
            by_equation[row].append(use)
    for pair in by_equation.values():
        prices = [use.price / use.factors[0] for use in pair]
        if len(pair) == 2 and _are_equal(prices[0], -prices[1]):
            yield pair


def _are_equal(one: Array | float, other: Array | float, size: float = 0.0) -> bool:
    return largest(np.subtract(one, other)) <= EQUAL * (largest(np.asarray(one)) + size)
