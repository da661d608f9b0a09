"""The distinct objects in some Pyomo expressions, and the nodes of a graph that they become.

What holds no free variable is evaluated by Pyomo's own operations, in double precision.
"""

import math
from itertools import compress, product
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as E
from pyomo.core.expr.numvalue import NumericConstant

from pyomo_cdt.errors import NOT_SMOOTH
from pyomo_cdt.graph import stages
from pyomo_cdt.graph.building import NEW
from pyomo_cdt.graph.functions import FUNCTIONS
from pyomo_cdt.graph.graph import Nodes
from pyomo_cdt.graph.printing import DEEPEST, LONGEST, TERMS
from pyomo_cdt.numerics.arrays import Array, add_up
from pyomo_cdt.reading.pyomo_private import apply_operation

# What an item is. Those from SUM on have operands.
NUMBER, LEAF, SUM, NEGATION, PRODUCT, QUOTIENT = range(6)
RECIPROCAL, POWER, FUNCTION, CHOICE, OTHER = range(6, 11)
HAS_OPERANDS = bytes(code >= SUM for code in range(256))


class Unreadable(Exception):
    """What is wrong with an expression. The caller knows which component it belongs to."""


def not_smooth(node: Any) -> Unreadable:
    return Unreadable(f"{describe(node)} {NOT_SMOOTH}")


class Reciprocal:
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
        (Reciprocal, RECIPROCAL),
        (E.PowExpression, POWER),
        (E.UnaryFunctionExpression, FUNCTION),
        (E.Expr_ifExpression, CHOICE),
        (E.ExpressionBase, OTHER),
        (object, SUM),  # a named expression is the sum of its one operand
    )

    def __missing__(self, kind: type) -> int:
        if kind in native_types or not (hasattr(kind, "args") or kind is Reciprocal):
            self[kind] = NUMBER if kind in native_numeric_types else LEAF
        else:
            self[kind] = next(code for base, code in self.OPERATORS if issubclass(kind, base))
        return self[kind]


CODES = _Codes()


class Items:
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
            if code == QUOTIENT:  # by the divisor itself, since its reciprocal is rounded
                reciprocal = self._operands[start + 1]
                return values[0] / self.values[self._operands[self._starts[reciprocal]]]
            if code == POWER:
                return math.pow(*values)
            return apply_operation(
                node, [E.value(a) if v != v else v for a, v in zip(node.args, values)]
            )
        except (ArithmeticError, ValueError) as error:
            reason = "division by zero" if code == RECIPROCAL else error
            written = describe(node.quotient if code == RECIPROCAL else node)
            raise Unreadable(f"{written} cannot be evaluated ({reason})") from None


_KINDS = np.full(OTHER + 1, stages.CONSTANT)
_KINDS[[SUM, NEGATION]], _KINDS[[PRODUCT, QUOTIENT]] = stages.SUM, stages.PRODUCT
_KINDS[[RECIPROCAL, FUNCTION, OTHER]] = stages.POWER
_KINDS[POWER], _KINDS[CHOICE] = stages.EXPONENTIATION, stages.CHOICE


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


def describe(node: Any) -> str:
    """An expression as Pyomo prints it. A long one has dots for later terms and inner parts."""
    for depth, terms in product(range(DEEPEST, 0, -1), TERMS):
        if len(text := str(_abridged(node, depth, terms))) <= LONGEST:
            break
    return text


class _Dots(NumericConstant):
    def to_string(self, *_: Any, **__: Any) -> str:
        return "..."


def _abridged(node: Any, depth: int, terms: int) -> Any:
    """A copy with only so many levels, and so many terms of each sum."""
    if CODES[type(node)] < SUM:
        return node
    if not depth:
        return _Dots(1)
    if node.is_named_expression_type():
        return _abridged(node.expr, depth, terms)
    if isinstance(node, E.SumExpression):
        shown = [_abridged(term, depth - 1, terms) for term in node.args[:terms]]
        return E.SumExpression(shown + [_Dots(1)] * (node.nargs() > terms))
    operands = tuple(_abridged(operand, depth - 1, terms) for operand in node.args)
    if isinstance(node, E.ProductExpression):  # a monomial would multiply its new operands out
        return E.ProductExpression(operands)
    return node.create_node_with_local_data(operands)
