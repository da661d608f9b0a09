"""Turn Pyomo expressions into polys, without recursion."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as E

from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, add_into, pruned, scaled
from pyomo_cdt.extraction.losses import excess_of_range, huber_of_choice
from pyomo_cdt.extraction.pyomo_private import apply_operation
from pyomo_cdt.graph.functions import FUNCTIONS
from pyomo_cdt.numerics.arrays import EPS

Value: TypeAlias = "float | Poly"

LARGE = 32  # keys; a larger poly is remembered only once it proves to be shared
# Large polys are remembered in full up to this many keys, and so many more for each node read.
FREE_KEYS, KEYS_PER_NODE = 200_000, 5
SHORT_SUM = 4  # terms; differences of coordinates are this short, and common enough for a shortcut
PRINTED = 40  # nodes; a longer expression would swamp a message


class Unreadable(Exception):
    """What is wrong with an expression. The caller knows which component it belongs to."""


class Walker:
    """Walks the expressions of one model. Shared subexpressions are not walked again and again.

    Small results are remembered. A large one is handed to its parent, which may change it in
    place, so a long chain of sums takes linear time; if it is met again, it is then remembered.
    In a recurrence each step would hold all before it, so once the remembered polys outgrow the
    model, a shared one gets a symbol of its own.
    """

    def __init__(self, checkpoint: Callable[[], None]) -> None:
        self.algebra = Algebra(checkpoint)
        self.variables: dict[int, Any] = {}  # symbol: Pyomo variable
        self.fixed: dict[int, Any] = {}  # id: fixed Pyomo variable
        self.origins: dict[Any, Any] = {}  # atom of a function or a power: the node it came from
        self.bases: set[int] = set()  # the atoms log(x) that come from x**y
        self._values: dict[int, Value] = {}  # id of a node: its value
        self._alive: list[Any] = []  # keeps those ids from being reused
        self._met: set[int] = set()
        self._shared: set[int] = set()
        self._symbols: dict[int, int] = {}  # id of a free variable: its symbol
        self._node: Any = None  # the one being evaluated
        self._stored = 0  # keys in the large polys that were remembered
        self._parents: dict[int, list[int]] = {}  # by id, in the definitions of variables
        self._traced: set[int] = set()  # the nodes whose children know them as parents

    def substitute(self, variable: Any, value: Value, definition: Any) -> None:
        """From now on read the variable as this value, which comes from walking ``definition``.

        Only definitions may have been walked so far. Any of them can mention the variable, if
        only with a weight of zero, so what is remembered above it is dropped in all of them.
        """
        self._trace(definition)
        stale = [id(variable)]
        while stale:
            key = stale.pop()
            self._values.pop(key, None)
            self._traced.discard(key)
            stale += self._parents.pop(key, ())
        self._values[id(variable)] = value
        del self.variables[self._symbols.pop(id(variable))]
        self._shared.add(id(value))

    def _trace(self, root: Any) -> None:
        pending = [root]
        while pending:
            node = pending.pop()
            if is_operator(type(node)) and id(node) not in self._traced:
                self._traced.add(id(node))
                self.algebra.spend(len(node.args))
                for child in node.args:
                    self._parents.setdefault(id(child), []).append(id(node))
                    pending.append(child)

    def __call__(self, root: Any) -> Poly:
        """The poly of an expression. The caller must not change it."""
        self._alive.append(root)
        try:
            return _as_poly(self._walk(root))
        except (ArithmeticError, ValueError) as error:
            raise Unreadable(f"{describe(self._node)} cannot be evaluated ({error})") from None

    def constant(self, leaf: Any) -> float:
        """The value of a parameter or a fixed variable."""
        value = self._values[id(leaf)] if id(leaf) in self._values else self._leaf(leaf)
        assert not isinstance(value, dict)
        return value

    def _walk(self, root: Any) -> Value:
        """The inner loop of extraction, so it spares itself what calls it can."""
        known, rules, numbers = self._values, _RULES, native_numeric_types
        stack: list[Any] = []
        work = 1
        node = self._node = root
        children, values = iter((root,)), []
        while True:
            for child in children:
                kind = type(child)
                if kind is float:
                    values.append(child)
                elif kind in numbers:
                    values.append(float(child))
                elif id(child) in known:
                    values.append(known[id(child)])
                elif kind is E.LinearExpression and (short := self._short_sum(child.args)):
                    values.append(short)
                elif kind in rules or _learn(kind):
                    stack.append((node, children, values))
                    node, values = child, []
                    is_choice = kind is E.Expr_ifExpression
                    children = _operands(child, values) if is_choice else iter(child.args)
                    break
                else:
                    values.append(self._leaf(child))
            else:
                if not stack:
                    self.algebra.spend(work)
                    return values[0]
                self._node = node
                value = rules[type(node)](self, node, values)
                work += len(values)
                if type(value) is not dict or len(value) <= LARGE:
                    known[id(node)] = value
                else:
                    work += len(value)
                    value = self._large(node, value)
                if work > LARGE:
                    self.algebra.spend(work)
                    work = 0
                node, children, values = stack.pop()
                values.append(value)

    def _short_sum(self, terms: list[Any]) -> Poly | None:
        """A few free variables that were met before, with plain numbers; None for anything else."""
        if len(terms) > SHORT_SUM:
            return None
        poly: Poly = {}
        for term in terms:
            factor = 1.0
            if type(term) is E.MonomialTermExpression:
                factor, term = term.args
            key = ONE if type(term) is float else self._symbols.get(id(term))
            if key is None or key in poly or type(factor) not in (int, float):
                return None
            poly[key] = term if key == ONE else float(factor)
        return poly

    def _large(self, node: Any, poly: Poly) -> Poly:
        """The node's large poly, which is remembered if the node has been met before."""
        if id(node) in self._met and id(poly) not in self._shared:
            if self._stored > FREE_KEYS + KEYS_PER_NODE * len(self._values):
                self._values[id(node)] = poly = self.algebra.shared(pruned(poly))
                return poly
            self._stored += len(poly)
            self._shared.add(id(poly))
        self._met.add(id(node))
        if id(poly) in self._shared:
            self._values[id(node)] = poly
        return poly

    def _atom(self, node: Any, poly: Poly) -> Poly:
        """Note which node an atom came from, to name it if it stands in the way of a proof."""
        for key in poly:
            self.origins.setdefault(key, node)
        return poly

    def _leaf(self, leaf: Any) -> Value:
        self.algebra.spend(1)
        if leaf is None:
            raise Unreadable("a named expression in it is empty; give it an expression")
        if type(leaf) in native_types:
            return leaf  # an external function's text argument, or a truth value
        if not hasattr(leaf, "is_variable_type"):
            return float(leaf)
        value: Value
        if leaf.is_variable_type() and not leaf.fixed:
            symbol = self.algebra.new_symbol()
            self.variables[symbol], self._symbols[id(leaf)] = leaf, symbol
            value = {symbol: 1.0}
        else:
            kind = "fixed variable" if leaf.is_variable_type() else "parameter"
            number = leaf(exception=False)
            if number is None:
                raise Unreadable(f"the {kind} '{leaf}' has no value; give it one")
            value = float(number)
            if math.isnan(value) or (math.isinf(value) and leaf.is_variable_type()):
                raise Unreadable(f"the {kind} '{leaf}' is {value}; give it a finite value")
            if leaf.is_variable_type():
                self.fixed[id(leaf)] = leaf
        self._values[id(leaf)] = value
        self._alive.append(leaf)
        return value

    def _owns(self, poly: Poly) -> bool:
        return len(poly) > LARGE and id(poly) not in self._shared

    def _sum(self, node: Any, values: list[Any]) -> Value:
        total: Poly = {}
        constant = 0.0
        errors: dict[Any, float] = {}  # how far rounding can have moved a coefficient that is a sum
        for value in values:
            if type(value) is not dict:
                constant += value
                continue
            if len(value) > LARGE:
                self.algebra.spend(len(value))
                if len(value) > len(total) and self._owns(value):
                    total, value = value, total
            for key, c in value.items():
                if key not in total:
                    total[key] = c
                    continue
                before = total[key]
                total[key] = after = before + c
                error = errors.get(key, 0.0) + EPS / 2 * (abs(before) + abs(c))
                if abs(after) <= error < math.inf and key != ONE:  # 0.1 x + 0.2 x - 0.3 x
                    total[key] = error = 0.0
                errors[key] = error
        if not total:
            return constant
        if constant:
            total[ONE] = total.get(ONE, 0.0) + constant
        return total

    def _negation(self, node: Any, values: list[Any]) -> Value:
        return self._product(node, [-1.0, values[0]])

    def _product(self, node: Any, values: list[Any]) -> Value:
        a, b = values
        if type(a) is dict and type(b) is dict:
            a, b = _settled(a), _settled(b)
            if type(a) is dict and type(b) is dict:
                return self.algebra.multiply(a, b)
        if type(b) is dict:
            return {key: a * c for key, c in b.items()}
        return scaled(a, b) if type(a) is dict else a * b

    def _division(self, node: Any, values: list[Any]) -> Value:
        top, bottom = values[0], _settled(values[1])
        if type(bottom) is dict:
            return self._product(node, [top, self._atom(node, self.algebra.power(bottom, -1.0))])
        if not bottom:
            raise ZeroDivisionError("division by zero")
        return {key: c / bottom for key, c in top.items()} if type(top) is dict else top / bottom

    def _power(self, node: Any, values: list[Any]) -> Value:
        base, exponent = _settled(values[0]), values[1]
        if exponent == 2 and type(base) is dict:
            return self.algebra.square(base)
        if type(exponent := _settled(exponent)) is dict:
            logarithm = self._apply(node, "log", base) if type(base) is dict else math.log(base)
            self.bases.update(logarithm if type(logarithm) is dict else ())
            return self._apply(node, "exp", _as_poly(self._product(node, [exponent, logarithm])))
        if type(base) is not dict:
            return math.pow(base, exponent)
        if not math.isfinite(exponent):
            raise ValueError("the exponent is not finite")
        if exponent in (0, 1):
            return dict(base) if exponent else 1.0
        return self._atom(node, self.algebra.power(base, exponent))

    def _apply(self, node: Any, name: str, argument: Poly) -> Poly:
        return self._atom(node, self.algebra.function(name, argument))

    def _function(self, node: Any, values: list[Any]) -> Value:
        name, argument = node.getname(), _settled(values[0])
        if type(argument) is not dict:
            return apply_operation(node, [argument])
        if name == "sqrt":
            return self._atom(node, self.algebra.power(argument, 0.5))
        if name == "log10":
            return scaled(self._apply(node, "log", argument), 1 / math.log(10))
        return self._apply(node, name, argument) if name in FUNCTIONS else self._other(node, values)

    def _named(self, node: Any, values: list[Any]) -> Value:
        return values[0]

    def _choice(self, node: Any, values: list[Any]) -> Value:
        if len(values) == 1:  # the branch that a constant condition chose
            return values[0]
        *sides, then, otherwise = map(_settled, values)
        if len(sides) == 1:
            raise _not_smooth(node)
        polys = [_as_poly(side) for side in sides]
        if len(polys) == 2:
            excess = pruned(add_into(dict(polys[0]), polys[1], -1.0))
        else:
            excess = excess_of_range(self.algebra, *polys)
        loss = huber_of_choice(self.algebra, excess, _as_poly(then), _as_poly(otherwise))
        if loss is None:
            raise _not_smooth(node.args[0])
        poly = scaled(self._apply(node, "huber", loss.argument), loss.weight)
        return pruned({**poly, ONE: loss.constant})

    def _other(self, node: Any, values: list[Any]) -> Value:
        values = [_settled(value) for value in values]
        if dict not in map(type, values):
            return apply_operation(node, values)
        if isinstance(node, E.ExternalFunctionExpression):
            raise Unreadable(
                f"it calls the external function '{node.getname()}'; write the function as a "
                "Pyomo expression, or approximate it with pyomo.contrib.piecewise"
            )
        raise _not_smooth(node)


def _not_smooth(node: Any) -> Unreadable:
    return Unreadable(
        f"{describe(node)} is not smooth; model it with integer variables, or with pyomo.gdp "
        "and TransformationFactory('gdp.bigm')"
    )


def _operands(choice: Any, values: list[Any]) -> Iterator[Any]:
    """Those of an ``Expr_if``, with the sides of an inequality in place of the inequality.

    The caller appends each one's value to ``values``. If the condition proves constant, only the
    branch that it chooses follows and is left there, since the other one may be undefined.
    """
    condition, then, otherwise = choice.args
    is_inequality = isinstance(condition, E.InequalityExpression | E.RangedExpression)
    yield from condition.args if is_inequality else (condition,)
    sides = [_settled(value) for value in values]
    if dict in map(type, sides):
        yield from (then, otherwise)
    else:
        holds = apply_operation(condition, sides) if is_inequality else sides[0]
        values.clear()
        yield then if holds else otherwise


_RULES: dict[type, Callable[[Walker, Any, list[Any]], Value]] = {}  # filled as types are met


def is_operator(kind: type) -> bool:
    return hasattr(kind, "args") and kind not in native_types


def _learn(kind: type) -> bool:
    """Find the rule for a type of node; False if it is a leaf."""
    if not is_operator(kind):
        return False
    rules = [
        (E.SumExpression, Walker._sum),
        (E.ProductExpression, Walker._product),
        (E.PowExpression, Walker._power),
        (E.NegationExpression, Walker._negation),
        (E.DivisionExpression, Walker._division),
        (E.UnaryFunctionExpression, Walker._function),
        (E.Expr_ifExpression, Walker._choice),
        (E.ExpressionBase, Walker._other),
    ]
    _RULES[kind] = next((rule for base, rule in rules if issubclass(kind, base)), Walker._named)
    return True


def _settled(value: Any) -> Any:
    """The value without zero coefficients, and as a number if no symbol is left."""
    if type(value) is not dict:
        return value
    if 0 in value.values():
        value = pruned(value)
    return value if len(value) > (ONE in value) else value.get(ONE, 0.0)


def _as_poly(value: Any) -> Poly:
    return pruned(value if type(value) is dict else {ONE: float(value)})


def describe(node: Any) -> str:
    """An expression as Pyomo prints it, or its outermost operator if it is long."""
    pending = [node]
    for _ in range(PRINTED):
        if not pending:
            return str(node)
        top = pending.pop()
        pending += top.args if is_operator(type(top)) else ()
    return f"{node.getname()}(...)"
