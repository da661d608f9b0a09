"""Read Pyomo expressions into the nodes of a graph.

They are read level by level, a few thousand at a time, so that the loops run inside ``map`` and
NumPy and there is no recursion. Each distinct object that is met is an *item*. What holds no free
variable is evaluated by Pyomo's own operations, in double precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import chain, compress, count, repeat
from operator import attrgetter, eq
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as E

from pyomo_cdt.extraction.pyomo_private import apply_operation
from pyomo_cdt.extraction.walker import describe
from pyomo_cdt.graph import stages
from pyomo_cdt.graph.building import NEW, Builder
from pyomo_cdt.graph.functions import FUNCTIONS
from pyomo_cdt.graph.graph import Nodes
from pyomo_cdt.numerics.arrays import Array, add_up

BATCH = 2048  # expressions or terms; their nodes stay in the processor's cache between levels
REMEMBERED = 200_000  # nodes of earlier batches that a later one finds again, and does not copy
OPERANDS_BETWEEN_CHECKS = 50_000  # some hundredths of a second

# What an item is. Those from SUM on have operands.
NUMBER, LEAF, SUM, NEGATION, PRODUCT, QUOTIENT, RECIPROCAL, POWER, FUNCTION, CHOICE, OTHER = range(
    11
)
_HAS_OPERANDS = bytes(code >= SUM for code in range(256))


class Unreadable(Exception):
    """What is wrong with an expression. The caller knows which component it belongs to."""


def not_smooth(node: Any) -> Unreadable:
    return Unreadable(
        f"{describe(node)} is not smooth; model it with integer variables, or with pyomo.gdp "
        "and TransformationFactory('gdp.bigm')"
    )


class _Reciprocal:
    """The second factor of a quotient."""

    def __init__(self, quotient: Any) -> None:
        self.quotient, self.args = quotient, quotient.args[1:]


class _Codes(dict[type, int]):
    """What the items of each type are, found out as types are met."""

    OPERATORS = (
        (E.SumExpression, SUM),
        (E.NegationExpression, NEGATION),
        (E.ProductExpression, PRODUCT),
        (E.DivisionExpression, QUOTIENT),
        (_Reciprocal, RECIPROCAL),
        (E.PowExpression, POWER),
        (E.UnaryFunctionExpression, FUNCTION),
        (E.Expr_ifExpression, CHOICE),
        (E.ExpressionBase, OTHER),
        (object, SUM),  # a named expression is the sum of its one operand
    )

    def __missing__(self, kind: type) -> int:
        if kind in native_types or not (hasattr(kind, "args") or kind is _Reciprocal):
            self[kind] = NUMBER if kind in native_numeric_types else LEAF
        else:
            self[kind] = next(code for base, code in self.OPERATORS if issubclass(kind, base))
        return self[kind]


_CODES = _Codes()


class Reader:
    """Reads the expressions of one model into its ``builder``."""

    def __init__(self, checkpoint: Callable[[], None]) -> None:
        self.builder, self._checkpoint = Builder(checkpoint), checkpoint
        self.variables: list[Any] = []  # the free ones
        self.fixed: dict[int, Any] = {}  # by their id
        self.pieces: list[tuple[Any, int]] = []  # of long sums, each with its reference
        self.origins: list[tuple[Array, list[Any]]] = []  # references to calls, and their nodes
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
        if (is_call := is_added & (nodes.kind > stages.PRODUCT)).any():
            self.origins.append((references[is_call], list(map(_written, items.chosen(is_call)))))
        if len(self._known) < REMEMBERED:
            is_added &= items.codes != RECIPROCAL  # which does not outlive the batch
            self._known.update(zip(map(id, items.chosen(is_added)), references[is_added].tolist()))
        return references[roots]

    def _flattened(self, expressions: list[Any]) -> tuple[_Items, Array]:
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
            kinds = bytes(map(_CODES.__getitem__, map(type, new)))
            operators = list(compress(new, kinds.translate(_HAS_OPERANDS)))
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
        items = _Items(objects, np.frombuffer(codes, np.uint8), counts, edges)
        items.known[item_of[list(known)]] = list(known.values())
        return items, roots

    def _operands(self, node: Any) -> Any:
        code = _CODES[type(node)]
        if code == QUOTIENT:
            return node.args[0], _Reciprocal(node)
        if code == CHOICE:
            return self._branches(node)
        if code == SUM and len(node.args) > BATCH:
            return self._pieces(node)
        return node.args

    def _pieces(self, node: Any) -> list[Any]:
        """Shorter sums that add up to a long one. They are read at once, each as a batch."""
        if id(node) not in self._long_sums:
            terms = node.args
            pieces = [E.SumExpression(terms[k : k + BATCH]) for k in range(0, len(terms), BATCH)]
            for piece in pieces:
                [reference] = self._read([piece]).tolist()
                self._known[id(piece)] = reference
                self.pieces.append((piece, reference))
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
                if _CODES[type(node)] >= SUM:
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


def _written(item: Any) -> Any:
    return item.quotient if isinstance(item, _Reciprocal) else item


class _Items:
    """The distinct objects in some expressions. ``operands`` lists each one's in turn."""

    def __init__(self, objects: list[Any], codes: Array, counts: list[int], operands: Array):
        self.objects, self.codes, self._operands = objects, codes, operands
        self._counts = np.zeros(len(codes), int)
        self._counts[codes >= SUM] = counts
        self._starts = np.cumsum(self._counts) - self._counts
        self._owners = np.arange(len(codes)).repeat(self._counts)
        self.known = np.full(len(codes), NEW)  # the reference of one that is in the graph already
        self.values = np.zeros(len(codes))  # of the constants
        self.values[codes == NUMBER] = self.chosen(codes == NUMBER)

    def chosen(self, which: Array) -> list[Any]:
        return list(compress(self.objects, which.tobytes()))

    def nodes(self) -> Nodes:
        """One for each item, with constants folded into the sums and powers that use them."""
        is_constant, values, size = self._folded(), self.values, len(self.codes)
        counts, owners, operands = self._counts, self._owners, self._operands.copy()
        codes = np.where(is_constant | (self.known != NEW), NUMBER, self.codes)
        codes[(codes == CHOICE) & (counts == 1)] = SUM
        kind, constant = _KINDS[codes], np.where(codes == RECIPROCAL, -1.0, values)
        weight = np.where(codes[owners] == NEGATION, -1.0, 1.0)
        is_folded = is_constant[operands] & (kind <= stages.PRODUCT)[owners]

        sums = is_folded & (codes == SUM)[owners]
        constant += add_up(owners[sums], values[operands[sums]], size)
        factors = np.flatnonzero(is_folded & (kind == stages.PRODUCT)[owners])
        others = 2 * self._starts[owners[factors]] + 1 - factors
        kind[owners[factors]], weight[others] = stages.SUM, values[operands[factors]]

        powers = np.flatnonzero(codes == POWER)
        powers = powers[is_constant[operands[self._starts[powers] + 1]]]
        bases = self._starts[powers]
        exponents = values[operands[bases + 1]]
        is_square, is_linear = exponents == 2, (exponents == 0) | (exponents == 1)
        kind[powers] = np.select([is_square, is_linear], [stages.PRODUCT, stages.SUM], stages.POWER)
        constant[powers] = np.select([is_square, is_linear], [0, 1 - exponents], exponents)
        weight[bases] = exponents != 0
        operands[bases + 1], is_folded[bases + 1] = operands[bases], ~is_square

        for k in np.flatnonzero((codes == FUNCTION) | (codes == OTHER)).tolist():
            kind[k], constant[k] = _call(self.objects[k])
        kept = ~is_folded
        return Nodes(
            kind, constant, np.bincount(owners[kept], None, size), operands[kept], weight[kept]
        )

    def _folded(self) -> Array:
        """Evaluate the operators that hold no free variable, and say which items are constants."""
        is_constant = (self.codes < SUM) & (self.known == NEW)
        while True:
            ready = np.bincount(self._owners[is_constant[self._operands]], None, len(self.codes))
            new = np.flatnonzero((ready == self._counts) & ~is_constant & (self.known == NEW))
            if not len(new):
                return is_constant
            self.values[new], is_constant[new] = list(map(self._evaluated, new.tolist())), True

    def _evaluated(self, k: int) -> float:
        node, code, start = self.objects[k], self.codes[k], self._starts[k]
        values = self.values[self._operands[start : start + self._counts[k]]].tolist()
        try:
            if code in (SUM, CHOICE):
                return sum(values)
            if code == RECIPROCAL:
                return 1 / values[0]
            if code == QUOTIENT:
                return (
                    values[0] / self.values[self._operands[self._starts[self._operands[start + 1]]]]
                )
            if code == POWER:
                return math.pow(*values)
            return apply_operation(
                node, [_text(a) if v != v else v for a, v in zip(node.args, values)]
            )
        except (ArithmeticError, ValueError) as error:
            reason = "division by zero" if code == RECIPROCAL else error
            raise Unreadable(f"{describe(_written(node))} cannot be evaluated ({reason})") from None


_KINDS = np.full(OTHER + 1, stages.CONSTANT)
_KINDS[[SUM, NEGATION]], _KINDS[[PRODUCT, QUOTIENT]] = stages.SUM, stages.PRODUCT
_KINDS[[RECIPROCAL, FUNCTION, OTHER]] = stages.POWER
_KINDS[POWER], _KINDS[CHOICE] = stages.EXPONENTIATION, stages.CHOICE


def _text(argument: Any) -> Any:
    """An operand that is no number, as an external function may have."""
    return E.value(argument)


def _call(node: Any) -> tuple[int, float]:
    """The kind of node for a function, and its exponent if it is a power."""
    if isinstance(node, E.ExternalFunctionExpression):
        raise Unreadable(
            f"it calls the external function '{node.getname()}'; write the function as a "
            "Pyomo expression, or approximate it with pyomo.contrib.piecewise"
        )
    if (name := node.getname()) == "sqrt":
        return stages.POWER, 0.5
    if name not in FUNCTIONS:
        raise not_smooth(node)
    return stages.KINDS.index(name), 1.0
