"""Read many small expressions at once, level by level, into arrays.

This is the walker's arithmetic for sums, products, squares and roots, without an object for each
node. Whatever else it meets is ``Irregular``, and is left to the walker.
"""

from __future__ import annotations

from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as E

from pyomo_cdt.extraction.pyomo_private import operand_counts, operands
from pyomo_cdt.extraction.walker import Walker, is_operator
from pyomo_cdt.numerics.arrays import Array, add_up

VARIABLE, ROOT = -1, -2  # in place of a right factor
DEEPEST = 16  # levels; a residual has half as many
MOST_NODES = 100  # for each expression; more suggests shared parts, which the walker meets once


class Irregular(Exception):
    """The expressions need the walker."""


class Table(NamedTuple):
    """Polynomial k is ``constant[k]`` plus the entries that it owns, each times its weight.

    An entry is the product of the filed polynomials ``left`` and ``right``, or the ``ROOT`` of
    ``left``, or the ``VARIABLE`` of that number. The entries of one owner are in written order.
    """

    constant: Array
    owner: Array
    left: Array
    right: Array
    weight: Array

    @classmethod
    def numbers(cls, values: Array) -> Table:
        none = np.zeros(0, int)
        return cls(values, none, none, none, np.zeros(0))

    @classmethod
    def joined(cls, tables: list[Table]) -> Table:
        starts = np.cumsum([0] + [len(table.constant) for table in tables])
        moved = [t._replace(owner=t.owner + start) for t, start in zip(tables, starts)]
        return cls(*map(np.concatenate, zip(*moved)))

    def counts(self, which: Array | slice = np.s_[:]) -> Array:
        """How many of these entries each polynomial owns."""
        return np.bincount(self.owner[which], minlength=len(self.constant))

    def take(self, which: Array) -> Table:
        """Some distinct polynomials, in the given order."""
        place = np.full(len(self.constant), -1)
        place[which] = np.arange(len(which))
        owner = place[self.owner]
        kept = np.flatnonzero(owner >= 0)
        kept = kept[np.argsort(owner[kept], kind="stable")]
        return Table(self.constant[which], owner[kept], *(column[kept] for column in self[2:]))


class Tabulator:
    """Variables are numbered as they come; ``written_order`` sorts them as the walker would."""

    def __init__(self, walker: Walker) -> None:
        self._walker = walker
        self.variables: list[Any] = []
        self._numbers: dict[int, int] = {}  # by the id of a variable
        self._met: list[tuple[Array, Array]] = []  # numbers, and where in the text they stand
        self._order: list[Array] = []
        self._filed: list[Table] = []
        self._room = 0

    def __call__(self, expressions: list[Any]) -> tuple[Table, Table]:
        """Their polynomials, and the filed ones to which the entries of both refer."""
        count, known = len(expressions), len(self.variables)
        self._filed, self._met, self._room = [Table.numbers(np.zeros(0))], [], MOST_NODES * count
        table = self._read(expressions, np.arange(count) + np.array([[0.0], [1.0]]), 0)
        first = np.full(len(self.variables) - known, np.inf)
        for numbers, places in self._met:
            np.minimum.at(first, numbers[numbers >= known] - known, places[numbers >= known])
        self._order.append(known + np.argsort(first, kind="stable"))
        return table, Table.joined(self._filed)

    def written_order(self) -> Array:
        return np.concatenate(self._order)

    def _read(self, nodes: list[Any], spans: Array, depth: int) -> Table:
        """A node's span is an interval that lies after those of all nodes written before it."""
        self._walker.algebra.spend(len(nodes))
        types = list(map(type, nodes))
        kinds = dict.fromkeys(types) if types.count(types[0]) < len(types) else {types[0]: None}
        if len(kinds) == 1:
            return self._of_kind(types[0], nodes, spans, depth)
        code = {kind: k for k, kind in enumerate(kinds)}
        codes = np.fromiter(map(code.__getitem__, types), int, len(types))
        constant, parts = np.empty(len(nodes)), []
        for kind, k in code.items():
            which = np.flatnonzero(is_kind := codes == k)
            some = list(compress(nodes, is_kind.tobytes()))
            part = self._of_kind(kind, some, spans.take(which, axis=1), depth)
            constant[which] = part.constant
            parts.append((which[part.owner], *part[2:]))
        columns = list(map(np.concatenate, zip(*parts)))
        order = np.argsort(columns[0], kind="stable")
        return Table(constant, *(column[order] for column in columns))

    def _of_kind(self, kind: type, nodes: list[Any], spans: Array, depth: int) -> Table:
        if kind in native_numeric_types:
            return Table.numbers(np.array(nodes, float))
        if not is_operator(kind):
            return self._leaves(nodes, spans[0])
        sizes = np.fromiter(operand_counts(nodes), int, len(nodes))
        self._room -= int(sizes.sum())
        if self._room < 0 or depth > DEEPEST or not sizes.all():
            raise Irregular
        children, width = operands(nodes), (spans[1] - spans[0]) / sizes
        if issubclass(kind, E.SumExpression) and sizes.min() < sizes.max():
            parent = np.repeat(np.arange(len(nodes)), sizes)
            rank = np.arange(len(parent)) - (np.cumsum(sizes) - sizes)[parent] + [[0], [1]]
            parts = self._read(children, spans[0, parent] + rank * width[parent], depth + 1)
            constant = add_up(parent, parts.constant, len(nodes))
            return Table(constant, parent[parts.owner], *parts[2:])
        rule = next((rule for base, rule in _RULES if issubclass(kind, base)), Tabulator._sum)
        if rule is None or (rule is Tabulator._root and {n.getname() for n in nodes} != {"sqrt"}):
            raise Irregular
        size = int(sizes[0])
        columns = [
            self._read(children[k::size], spans[0] + [[k], [k + 1]] * width, depth + 1)
            for k in range(size)
        ]
        table = rule(self, *columns)
        if not np.isfinite(table.constant).all():  # the walker knows what to say of it
            raise Irregular
        return table

    def _leaves(self, leaves: list[Any], places: Array) -> Table:
        known, constant = self._numbers, np.zeros(len(leaves))
        numbers = np.fromiter(map(known.get, map(id, leaves), repeat(-1)), int, len(leaves))
        for k in np.flatnonzero(numbers < 0).tolist():
            leaf = leaves[k]
            if not hasattr(leaf, "is_variable_type"):
                raise Irregular
            if not leaf.is_variable_type() or leaf.fixed:
                constant[k] = self._walker.constant(leaf)
                continue
            if id(leaf) not in known:
                known[id(leaf)] = len(known)
                self.variables.append(leaf)
            numbers[k] = known[id(leaf)]
        free = np.flatnonzero(numbers >= 0)
        self._met.append((numbers[free], places[free]))
        count = len(free)
        return Table(constant, free, numbers[free], np.full(count, VARIABLE), np.ones(count))

    def _file(self, table: Table, which: Array) -> Array:
        start = sum(len(each.constant) for each in self._filed)
        self._filed.append(table if len(which) == len(table.constant) else table.take(which))
        return start + np.arange(len(which))

    def _sum(self, *parts: Table) -> Table:
        """A named expression is the sum of its one operand."""
        constant = sum((part.constant for part in parts[1:]), parts[0].constant)
        varying = [part[1:] for part in parts if len(part.owner)] or [parts[0][1:]]
        if len(varying) == 1:
            return Table(constant, *varying[0])
        return Table(constant, *map(np.concatenate, zip(*varying)))

    def _negation(self, a: Table) -> Table:
        return a._replace(constant=-a.constant, weight=-a.weight)

    def _product(self, a: Table, b: Table) -> Table:
        if not len(a.owner):
            return b._replace(
                constant=a.constant * b.constant, weight=a.constant[b.owner] * b.weight
            )
        both = (a.counts() > 0) & (b.counts() > 0)
        which, parts = np.flatnonzero(both), []
        for one, other in (a, b), (b, a):
            kept = ~both[one.owner]
            weight = one.weight * other.constant[one.owner]
            parts.append([column[kept] for column in (*one[1:4], weight)])
        parts.append([which, self._file(a, which), self._file(b, which), np.ones(len(which))])
        return Table(a.constant * b.constant * ~both, *map(np.concatenate, zip(*parts)))

    def _division(self, a: Table, b: Table) -> Table:
        if len(b.owner):
            raise Irregular
        return a._replace(constant=a.constant / b.constant, weight=a.weight / b.constant[a.owner])

    def _power(self, base: Table, exponent: Table) -> Table:
        which, powers = np.flatnonzero(varies := base.counts() > 0), exponent.constant
        is_square = powers[which] == 2
        if len(exponent.owner) or not (is_square | (powers[which] == 0.5)).all():
            raise Irregular
        constant, filed = np.zeros(len(powers)), self._file(base, which)
        constant[~varies] = base.constant[~varies] ** powers[~varies]
        return Table(constant, which, filed, np.where(is_square, filed, ROOT), np.ones(len(which)))

    def _root(self, a: Table) -> Table:
        return self._power(a, Table.numbers(np.full(len(a.constant), 0.5)))


_RULES: list[tuple[type, Any]] = [
    (E.SumExpression, Tabulator._sum),
    (E.ProductExpression, Tabulator._product),
    (E.PowExpression, Tabulator._power),
    (E.NegationExpression, Tabulator._negation),
    (E.DivisionExpression, Tabulator._division),
    (E.UnaryFunctionExpression, Tabulator._root),
    (E.ExpressionBase, None),
]
