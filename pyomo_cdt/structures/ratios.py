"""An objective that is a sum of squared ratios of affine functions, found from the graph.

Every node below the squares gets a numerator and a denominator, each as its coefficients of
``z = (1, x)``. So ``p/q - y`` and ``(p - y q)/q`` come out alike, and an affine node is ``p/1``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import CONSTANT, POWER, PRODUCT, SUM, Stage
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.inexact import Inexact
from pyomo_cdt.numerics.rounding import allowance

MOST_COEFFICIENTS = 3_000_000  # nodes or edges times unknowns; they are dense, 100 MB at this size


class Ratios(NamedTuple):
    """Up to a constant, the objective is ``|(numerators @ z) / (denominators @ z)|^2``."""

    numerators: Inexact
    denominators: Inexact

    @property
    def is_homogeneous(self) -> bool:
        """Whether no form has a constant, so that the scale of x does not matter."""
        return not (self.numerators.size[:, 0].any() or self.denominators.size[:, 0].any())


def find_ratios(graph: Graph) -> Ratios | None:
    is_small = max(graph.size, len(graph.nodes.operands)) * (graph.n + 1) <= MOST_COEFFICIENTS
    if not (is_small and _has_only_products(graph)):
        return None
    graph = _with_squared_quotients(graph)
    nodes, weights, _ = graph.summands
    forms, (left, right) = _NodeRatios(graph), graph.first_operands(nodes, 2)
    top, bottom = forms.top, forms.bottom
    is_square = _are_equal(top[left], top[right]) & _are_equal(bottom[left], bottom[right])
    if not (is_square & (weights > 0) & forms.is_ratio[left] & forms.is_ratio[right]).all():
        return None
    return Ratios(top[left] * Inexact.rounded(np.sqrt(weights))[:, None], bottom[left])


def _has_only_products(graph: Graph) -> bool:
    kinds = graph.nodes.kind[graph.summands.nodes]
    return bool(len(kinds) and (kinds == PRODUCT).all())


def _with_squared_quotients(graph: Graph) -> Graph:
    """Each summand like ``(u*u + v*v) / q**2`` becomes ``(u/q) * (u/q) + (v/q) * (v/q)``."""
    (kind, constant, counts, operands, weight), starts = graph.nodes, graph.nodes.starts()
    editor, summands = Editor(graph.nodes), graph.summands.nodes

    def below(node: int) -> Array:
        return operands[starts[node] : starts[node] + counts[node]]

    def divisors(node: int) -> list[int]:
        """Two nodes, if this one is the reciprocal of their product."""
        if kind[node] == POWER and constant[node] == -2:
            return 2 * below(node).tolist()
        is_reciprocal = kind[node] == POWER and constant[node] == -1
        is_split = is_reciprocal and kind[below(node)[0]] == PRODUCT
        return below(below(node)[0]).tolist() if is_split else []

    is_edited, factors = False, graph.first_operands(summands, 2)
    for summand in summands[(kind[factors] == POWER).any(0)].tolist():
        above, under = below(summand) if kind[below(summand)[1]] == POWER else below(summand)[::-1]
        is_sum = kind[above] == SUM and constant[above] == 0
        terms = below(above) if is_sum else np.array([above])
        if (pair := divisors(under)) and (kind[terms] == PRODUCT).all():
            inverses = [editor.call("power", q, -1) for q in pair]
            squares = [editor.product(*map(editor.product, below(t), inverses)) for t in terms]
            weights = weight[starts[above] :][: len(terms)] if is_sum else [1.0]
            editor.replace(summand, editor.sum(list(zip(squares, weights))))
            is_edited = True
    if not is_edited:
        return graph
    return editor.graph(np.arange(graph.n), [graph.objective], [], graph.domains)


class _NodeRatios:
    """Where ``is_ratio``, a node equals ``(top @ z) / (bottom @ z)`` wherever it is defined."""

    def __init__(self, graph: Graph) -> None:
        self.top, self.bottom = (Inexact.exact(np.zeros((graph.size, graph.n + 1))) for _ in "tb")
        self.top.value[: graph.n, 1:], self.bottom.value[:, 0] = np.eye(graph.n), 1
        self.is_ratio = np.arange(graph.size) < graph.n
        rules = {CONSTANT: self._constants, SUM: self._sums, PRODUCT: self._products}
        rules[POWER] = self._reciprocals
        for stage in graph.stages:
            if stage.kind in rules:
                self.is_ratio[stage.nodes] = rules[stage.kind](stage)
                if len(stage.operands):
                    are_ratios = self.is_ratio[stage.operands]
                    self.is_ratio[stage.nodes] &= stage.reduced(np.minimum, are_ratios)

    def _constants(self, stage: Stage) -> Array:
        self.top[stage.nodes, 0] = Inexact.rounded(stage.constant)
        return np.ones(len(stage.constant), bool)

    def _reciprocals(self, stage: Stage) -> Array:
        below = stage.operands
        self.top[stage.nodes], self.bottom[stage.nodes] = self.bottom[below], self.top[below]
        return stage.constant == -1

    def _products(self, stage: Stage) -> Array:
        """One of the two numerators must be a number, and one of the two denominators."""
        (left, right), is_ratio = stage.operands.reshape(-1, 2).T, np.ones(len(stage.counts), bool)
        for forms in (self.top, self.bottom):
            is_first = _are_numbers(forms[left])
            number, other = np.where(is_first, [left, right], [right, left])
            is_ratio &= _are_numbers(forms[number])
            forms[stage.nodes] = forms[number, :1] * forms[other]
        return is_ratio

    def _sums(self, stage: Stage) -> Array:
        """The operands must share one denominator, unless they are numbers."""
        top, bottom = self.top[stage.operands], self.bottom[stage.operands]
        is_number = _are_numbers(top) & _are_numbers(bottom)
        chosen = stage.reduced(np.maximum, np.where(is_number, 0, stage.operands))
        shared = self.bottom[chosen]  # node 0 is a variable, so a sum of numbers gets 1
        of_edge = self.bottom[chosen.repeat(stage.counts)]
        top[is_number] = top[is_number, :1] / bottom[is_number, :1] * of_edge[is_number]
        terms = top * Inexact.rounded(stage.weight)[:, None]
        errors = terms.error + allowance(stage.counts.max()) * abs(terms.value)
        total = Inexact(stage.reduced(np.add, terms.value), stage.reduced(np.add, errors))
        self.top[stage.nodes] = total + shared * Inexact.rounded(stage.constant)[:, None]
        self.bottom[stage.nodes] = shared
        return stage.reduced(np.minimum, is_number | _are_equal(bottom, of_edge))


def _are_numbers(forms: Inexact) -> Array:
    return forms.size[:, 1:].sum(1) == 0


def _are_equal(forms: Inexact, others: Inexact) -> Array:
    return (forms.value == others.value).all(1)
