"""Turn the nodes of a graph into polys, stage by stage."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from pyomo_cdt.errors import NOT_SMOOTH, ModelError, name_of
from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, add_into, pruned, scaled
from pyomo_cdt.extraction.formulation import Formulation, Row, Source, Variable
from pyomo_cdt.extraction.huber import excess_of_range, huber_of_choice
from pyomo_cdt.extraction.signs import is_nonnegative
from pyomo_cdt.graph import stages
from pyomo_cdt.graph.functions import derivative
from pyomo_cdt.graph.intervals import node_ranges
from pyomo_cdt.numerics.arrays import EPS, Array

Value: TypeAlias = "float | Poly"

LARGE = 32  # keys; a larger poly is not copied if it can be helped
# Large polys that are shared are kept in full up to this many keys, and so many more for each node.
FREE_KEYS, KEYS_PER_NODE = 200_000, 5


def formulated(
    source: Source,
    variables: dict[int, Variable],
    tolerances: Sequence[float],
    checkpoint: Callable[[], None] | None,
) -> Formulation:
    """A row without limits is read for the domains of its functions, and then left out."""
    graph, walker = source.graph, _Walker(source, variables, checkpoint)
    try:
        objective, *polys = walker.polys([graph.objective, *graph.rows.tolist()])
    except (ArithmeticError, ValueError, _NotSmooth) as error:
        reason = NOT_SMOOTH if isinstance(error, _NotSmooth) else f"cannot be evaluated ({error})"
        owner, text = name_of(source.owner(walker.node)), source.text(walker.node)
        raise ModelError(f"Cannot solve {owner}: {text} {reason}.") from None
    limits = graph.low.tolist(), graph.high.tolist()
    rows = map(Row, source.components[1:], polys, *limits, tolerances)
    limited = [row for row in rows if row.low > -math.inf or row.high < math.inf]
    return Formulation(walker.algebra, source, variables, objective, limited)


class _NotSmooth(Exception):
    """A choice that is not Huber's loss."""


class _Walker:
    """A large poly with one user is handed to it, so a long chain of sums takes linear time.

    In a recurrence each step would hold all before it, so once the shared polys outgrow the model,
    each gets a symbol of its own.
    """

    def __init__(
        self, source: Source, variables: dict[int, Variable], checkpoint: Callable[[], None] | None
    ) -> None:
        graph = source.graph
        self.algebra, self.source = Algebra(graph.n, checkpoint), source
        self.node = 0  # the one that is being read
        self._graph, self._variables = graph, variables
        self._values: list[Any] = [{j: 1.0} for j in range(graph.n)]
        used = np.concatenate([graph.nodes.operands, graph.rows, [graph.objective]])
        self._is_shared = (np.bincount(used, minlength=graph.size) > 1).tolist()
        self._stored = 0  # keys in the large polys that are shared

    def polys(self, roots: list[int]) -> list[Poly]:
        for stage in self._graph.stages:
            self._read(stage)
        polys = [_as_poly(self._values[root]) for root in roots]
        for poly, root in zip(polys, roots):
            self.source.note(poly, root)
        return polys

    def _read(self, stage: stages.Stage) -> None:
        """The inner loop of extraction."""
        rule, values, spend = (
            _RULES.get(stage.kind, _Walker._call),
            self._values,
            self.algebra.spend,
        )
        operands, weights, end = stage.operands.tolist(), stage.weight.tolist(), 0
        for count, constant in zip(stage.counts.tolist(), stage.constant.tolist()):
            self.node, start, end = len(values), end, end + count
            value = rule(self, constant, operands[start:end], weights[start:end])
            if type(value) is dict and len(value) > LARGE and self._is_shared[self.node]:
                self._stored += len(value)
                if self._stored > FREE_KEYS + KEYS_PER_NODE * self.node:
                    value = self.algebra.shared(pruned(value))
            values.append(value)
            spend(count)

    def _constant(self, constant: float, *_: Any) -> Value:
        return constant

    def _sum(self, constant: float, operands: list[int], weights: list[float]) -> Value:
        total: Poly = {}
        errors: dict[Any, float] = {}  # how far rounding can have moved a coefficient that is a sum
        for operand, weight in zip(operands, weights):
            value = self._values[operand]
            if type(value) is not dict:
                constant += weight * value
                continue
            if len(value) > LARGE:
                if weight == 1 and len(value) > len(total) and not self._is_shared[operand]:
                    total, value = value, total
                self.algebra.spend(len(value))
            for key, c in value.items():
                c *= weight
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

    def _product(self, _: float, operands: list[int], __: list[float]) -> Value:
        left, right = operands
        a = _settled(self._values[left])
        if left == right and type(a) is dict:
            return self.algebra.square(a)
        return self._times(a, _settled(self._values[right]))

    def _times(self, a: Any, b: Any) -> Value:
        if type(a) is dict:
            return self.algebra.multiply(a, b) if type(b) is dict else scaled(a, b)
        return scaled(b, a) if type(b) is dict else a * b

    def _call(self, exponent: float, operands: list[int], _: list[float]) -> Value:
        name = stages.KINDS[self._graph.nodes.kind[self.node]]
        return self._applied(name, _settled(self._values[operands[0]]), exponent)

    def _applied(self, name: str, argument: Any, exponent: float = 1.0) -> Value:
        if not math.isfinite(exponent):
            raise ValueError("the exponent is not finite")
        if type(argument) is not dict:
            if not math.isfinite(value := derivative(name, exponent, np.array(argument), 0)):
                raise ValueError("it has no finite value")
            return float(value)
        if name == "log10":
            return self._times(self._applied("log", argument), 1 / math.log(10))
        known = len(self.algebra.atoms)
        if name != "power":
            poly = self.algebra.function(name, argument)
        elif exponent in (0, 1):
            poly = dict(argument) if exponent else {ONE: 1.0}
        else:
            poly = self.algebra.power(argument, exponent)
        new = islice(reversed(self.algebra.atoms), len(self.algebra.atoms) - known)
        self.source.atoms.update(dict.fromkeys(new, self.node))
        return poly

    def _exponentiation(self, _: float, operands: list[int], __: list[float]) -> Value:
        """As ``exp(y log(x))``, which misses the points with x <= 0 where ``x**y`` exists."""
        base, exponent = (_settled(self._values[operand]) for operand in operands)
        if type(exponent) is not dict:
            return self._recast(self._applied("power", base, exponent))
        logarithm = self._applied("log", base)
        if isinstance(logarithm, dict):
            self.algebra.bases.update(logarithm)
            if self._least[operands[0]] < 0 and not is_nonnegative(
                self.algebra, self._variables, base
            ):
                self.algebra.signed_bases.update(logarithm)
        return self._recast(self._applied("exp", _settled(self._times(exponent, logarithm))))

    @cached_property
    def _least(self) -> Array:
        return node_ranges(self._graph)[0]

    def _choice(self, _: float, operands: list[int], __: list[float]) -> Value:
        *sides, then, otherwise = (_settled(self._values[operand]) for operand in operands)
        if dict not in map(type, sides):
            return self._recast(then if sides[0] <= sides[1] <= sides[2] else otherwise)
        low, middle, high = map(_as_poly, sides)
        if sides[0] == -math.inf:
            excess = pruned(add_into(dict(middle), high, -1.0))
        else:
            excess = excess_of_range(self.algebra, low, middle, high)
        loss = huber_of_choice(self.algebra, excess, _as_poly(then), _as_poly(otherwise))
        if loss is None:
            raise _NotSmooth
        poly = _as_poly(self._times(self._applied("huber", loss.argument), loss.weight))
        return self._recast(pruned({**poly, ONE: loss.constant}))

    def _recast(self, value: Value) -> Value:
        self.source.recast[self.node] = dict(_as_poly(value))
        return dict(value) if isinstance(value, dict) else value


_RULES: dict[int, Callable[..., Value]] = {
    stages.CONSTANT: _Walker._constant,
    stages.SUM: _Walker._sum,
    stages.PRODUCT: _Walker._product,
    stages.EXPONENTIATION: _Walker._exponentiation,
    stages.CHOICE: _Walker._choice,
}


def _settled(value: Any) -> Any:
    """The value without zero coefficients, and as a number if no symbol is left."""
    if type(value) is not dict:
        return value
    if 0 in value.values():
        value = pruned(value)
    return value if len(value) > (ONE in value) else value.get(ONE, 0.0)


def _as_poly(value: Any) -> Poly:
    return pruned(value if type(value) is dict else {ONE: float(value)})
