"""Evaluate the terms of a long sum together, level by level. Nothing here knows of extraction."""

from collections.abc import Callable
from itertools import compress, repeat
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as E

from pyomo_cdt.extraction.pyomo_private import apply_operation, operand_counts, operands
from pyomo_cdt.numerics.arrays import EPS, Array, add_up

DEEPEST = 16  # levels; a residual has half as many
MOST_NODES = 100  # for each term; more suggests shared parts, which are better met one at a time

OPERATIONS: dict[type, Callable[..., Array]] = {
    E.ProductExpression: np.multiply,
    E.MonomialTermExpression: np.multiply,
    E.DivisionExpression: np.divide,
    E.NegationExpression: np.negative,
    E.PowExpression: lambda base, power: base * base if (power == 2).all() else base**power,
}


class Batch:
    """``leaves`` has values by the id of a variable. ``jitter`` rounds each result at random."""

    def __init__(self, leaves: dict[int, Any], jitter: np.random.Generator | None) -> None:
        self._leaves, self._jitter, self._room = leaves, jitter, 0

    def __call__(self, terms: list[Any]) -> list[float] | None:
        """Their values; None if a term is large, or some part of one is no finite number."""
        self._room = MOST_NODES * len(terms)
        try:
            with np.errstate(all="ignore"):
                return self._values(terms, 0).tolist()
        except (ArithmeticError, ValueError, TypeError):
            return None

    def _values(self, nodes: list[Any], depth: int) -> Array:
        types = list(map(type, nodes))
        if types.count(types[0]) == len(types):
            return self._of_kind(types[0], nodes, depth)
        code = {kind: k for k, kind in enumerate(dict.fromkeys(types))}
        codes = np.fromiter(map(code.__getitem__, types), int, len(types))
        values = np.empty(len(nodes))
        for kind, k in code.items():
            which = codes == k
            values[which] = self._of_kind(kind, list(compress(nodes, which.tobytes())), depth)
        return values

    def _of_kind(self, kind: type, nodes: list[Any], depth: int) -> Array:
        if kind in native_numeric_types:
            values = np.array(nodes, float)
        elif hasattr(kind, "args"):
            values = self._jittered(self._applied(kind, nodes, depth))
        else:
            given = map(self._leaves.get, map(id, nodes), repeat(np.nan))
            values = np.fromiter(given, float, len(nodes))
            others = np.flatnonzero(np.isnan(values))  # parameters and fixed variables
            if len(others):
                if any(id(nodes[k]) in self._leaves for k in others.tolist()):
                    raise ArithmeticError
                held = [nodes[k](exception=False) for k in others.tolist()]
                values[others] = self._jittered(np.array(held, float))
        if not np.isfinite(values).all():
            raise ArithmeticError
        return values

    def _applied(self, kind: type, nodes: list[Any], depth: int) -> Array:
        sizes = np.fromiter(operand_counts(nodes), int, len(nodes))
        self._room -= int(sizes.sum())
        if self._room < 0 or depth > DEEPEST or not sizes.all():
            raise OverflowError
        children, size = operands(nodes), int(sizes[0])
        if (sizes == size).all() and size <= len(nodes):  # a column tends to be of one kind
            columns = [self._values(children[k::size], depth + 1) for k in range(size)]
            if kind in OPERATIONS:
                return OPERATIONS[kind](*columns)
            flat = np.column_stack(columns).ravel()
        else:
            flat = self._values(children, depth + 1)
        if issubclass(kind, E.SumExpression):
            return add_up(np.repeat(np.arange(len(nodes)), sizes), flat, len(nodes))
        values, ends = flat.tolist(), np.cumsum(sizes).tolist()
        arguments = map(values.__getitem__, map(slice, [0, *ends], ends))
        return np.fromiter(map(apply_operation, nodes, arguments), float, len(nodes))

    def _jittered(self, values: Array) -> Array:
        if self._jitter is None:
            return values
        is_exact = values == 1  # and perhaps a truth value
        return values * (1 + ~is_exact * self._jitter.choice((-EPS, EPS), len(values)))
