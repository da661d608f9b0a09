"""Read Pyomo expressions into the nodes of a graph.

They are read level by level, a few thousand at a time, so that the loops run inside ``map`` and
NumPy and there is no recursion. Each distinct object that is met is an *item*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import chain, compress, count, pairwise, repeat
from operator import attrgetter, eq
from typing import Any

import numpy as np
from pyomo.core import expr as E

from pyomo_cdt.graph.building import NEW, Builder
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.reading.items import (
    CHOICE,
    CODES,
    HAS_OPERANDS,
    LEAF,
    QUOTIENT,
    RECIPROCAL,
    SUM,
    Items,
    Reciprocal,
    Unreadable,
    describe,
    not_smooth,
)

BATCH = 2048  # expressions or terms; their nodes stay in the processor's cache between levels
SHORT_PIECES, SHORT = 4, 64  # of a long sum, and their terms, for Pyomo to evaluate as a sample
REMEMBERED = 200_000  # nodes of earlier batches that a later one finds again, and does not copy
OPERANDS_BETWEEN_CHECKS = 50_000  # some hundredths of a second


class Reader:
    """Reads the expressions of one model into its ``builder``."""

    def __init__(self, checkpoint: Callable[[], None]) -> None:
        self.builder, self._checkpoint = Builder(checkpoint), checkpoint
        self.variables: list[Any] = []  # the free ones
        self.fixed: dict[int, Any] = {}  # by their id
        self.pieces: list[tuple[Any, int]] = []  # short ones of long sums, with references
        self._variables: dict[int, int] = {}  # references, by id
        self._known: dict[int, int] = {}  # the same for operators
        self._alive: list[Any] = []  # keeps those ids from being used again
        self._long_sums: dict[int, list[Any]] = {}  # their pieces, by id

    def __call__(self, expressions: list[Any]) -> Array:
        """A reference for each."""
        self._alive.append(expressions)
        batches = (expressions[k : k + BATCH] for k in range(0, len(expressions), BATCH))
        return np.concatenate([np.zeros(0, int), *map(self._read, batches)])

    def _read(self, expressions: list[Any]) -> Array:
        items, roots = self._flattened(expressions)
        is_leaf = items.codes == LEAF
        leaves = items.chosen(is_leaf)
        items.known[is_leaf] = list(map(self._variables.get, map(id, leaves), repeat(NEW)))
        for k in np.flatnonzero(is_leaf & (items.known == NEW)).tolist():
            if _is_free(leaf := items.objects[k]):
                self.variables.append(leaf)
                items.known[k] = self._variables[id(leaf)] = -len(self.variables)
            else:
                items.values[k] = self._constant(leaf)
        nodes = items.nodes()
        references = self.builder.add(nodes, items.known, roots)
        is_added = (references != NEW) & (nodes.counts > 0)
        if len(self._known) < REMEMBERED:
            is_added &= items.codes != RECIPROCAL  # which does not outlive the batch
            self._known.update(zip(map(id, items.chosen(is_added)), references[is_added].tolist()))
        return references[roots]

    def _flattened(self, expressions: list[Any]) -> tuple[Items, Array]:
        """The items of some expressions, and which of them are the expressions themselves."""
        seen: dict[int, int] = {}  # by id, the first of the operands that is this object
        objects, codes, counts, firsts = list[Any](), bytearray(), list[int](), list[int]()
        level, checked, known = expressions, -math.inf, dict[int, int]()
        while level:
            if len(firsts) - checked > OPERANDS_BETWEEN_CHECKS:
                self._checkpoint()
                checked = len(firsts)
            first = list(map(seen.setdefault, map(id, level), count(len(firsts))))
            new = list(compress(level, map(eq, first, count(len(firsts)))))
            kinds = bytes(map(CODES.__getitem__, map(type, new)))
            operators = list(compress(new, kinds.translate(HAS_OPERANDS)))
            operands = list(map(attrgetter("args"), operators))
            is_plain = QUOTIENT not in kinds and CHOICE not in kinds
            is_plain &= max(map(len, operands), default=0) <= BATCH
            if not is_plain:
                operands = list(map(self._operands, operators))
            if not self._known.keys().isdisjoint(map(id, operators)):
                for k, key in enumerate(map(id, operators)):
                    if key in self._known:
                        operands[k], known[seen[key]] = (), self._known[key]
            objects += new
            codes += kinds
            counts += map(len, operands)
            firsts += first
            level = list(chain.from_iterable(operands))
        places = np.array(firsts)
        item_of = np.cumsum(places == np.arange(len(places))) - 1
        roots, edges = np.split(item_of[places], [len(expressions)])
        items = Items(objects, np.frombuffer(codes, np.uint8), counts, edges)
        items.known[item_of[list(known)]] = list(known.values())
        return items, roots

    def _operands(self, node: Any) -> Any:
        code = CODES[type(node)]
        if code == QUOTIENT:
            return node.args[0], Reciprocal(node)
        if code == CHOICE:
            return self._branches(node)
        if code == SUM and len(node.args) > BATCH:
            return self._pieces(node)
        return node.args

    def _pieces(self, node: Any) -> list[Any]:
        """Shorter sums that add up to a long one. They are read at once, each as a batch."""
        if id(node) not in self._long_sums:
            terms = node.args
            short = np.linspace(0, max(len(terms) - SHORT, 0), SHORT_PIECES).astype(int)
            cuts = np.union1d(np.arange(0, len(terms), BATCH), [short, short + SHORT]).tolist()
            pieces = [E.SumExpression(terms[a:b]) for a, b in pairwise(cuts)]
            for piece in pieces:
                [reference] = self._read([piece]).tolist()
                self._known[id(piece)] = reference
                self.pieces += [(piece, reference)] * (piece.nargs() <= SHORT)
            self._long_sums[id(node)] = pieces
        return self._long_sums[id(node)]

    def _branches(self, choice: Any) -> tuple[Any, ...]:
        """The branch that data alone decide on, or else the operands of ``stages.Choices``."""
        condition, then, otherwise = choice.args
        if self.is_constant(condition):
            try:
                return (then if E.value(condition) else otherwise,)
            except (ArithmeticError, ValueError, TypeError) as error:
                raise Unreadable(f"{describe(condition)} cannot be evaluated ({error})") from None
        if isinstance(condition, E.RangedExpression):
            return (*condition.args, then, otherwise)
        if not isinstance(condition, E.InequalityExpression):
            raise not_smooth(choice)
        left, right = condition.args
        if condition.strict:
            return -math.inf, right, left, otherwise, then
        return -math.inf, left, right, then, otherwise

    def is_constant(self, expression: Any) -> bool:
        """Whether it holds no free variable. Data that are missing are named on the way."""
        pending, seen = [expression], set()
        while pending:
            if id(node := pending.pop()) not in seen:
                seen.add(id(node))
                if CODES[type(node)] >= SUM:
                    pending += node.args
                elif _is_free(node):
                    return False
                else:
                    self._constant(node)
        return True

    def _constant(self, leaf: Any) -> float:
        """The value of a parameter, a fixed variable or a unit."""
        if leaf is None:
            raise Unreadable("a named expression in it is empty; give it an expression")
        if not hasattr(leaf, "is_variable_type"):
            return math.nan if isinstance(leaf, str) else float(leaf)
        kind = "fixed variable" if leaf.is_variable_type() else "parameter"
        if (number := leaf(exception=False)) is None:
            raise Unreadable(f"the {kind} '{leaf}' has no value; give it one")
        if isinstance(number, str):
            return math.nan  # text, which only an external function takes
        if math.isnan(number) or (math.isinf(number) and leaf.is_variable_type()):
            raise Unreadable(f"the {kind} '{leaf}' is {number}; give it a finite value")
        if leaf.is_variable_type():
            self.fixed[id(leaf)] = leaf
        return float(number)


def _is_free(leaf: Any) -> bool:
    return hasattr(leaf, "is_variable_type") and leaf.is_variable_type() and not leaf.fixed
