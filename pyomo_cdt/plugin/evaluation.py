"""The model as written, evaluated by Pyomo's own operations at values that it does not hold.

Nothing here knows of extraction. Unlike ``pyo.value``, it leaves the model untouched and meets a
shared subexpression once.
"""

import math
import random
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import Expr_ifExpression, SumExpression

from pyomo_cdt.extraction.pyomo_private import apply_operation
from pyomo_cdt.numerics.arrays import EPS
from pyomo_cdt.plugin.batches import Batch
from pyomo_cdt.runtime.collector import collector_paused

REMEMBERED = 200_000  # nodes; with more, memory is freed between the terms of a sum
LONG_SUM, BATCH = 200, 2048  # terms: enough to repay arrays, and few enough to stay in the cache
TRIALS = 3  # with jittered numbers, to estimate rounding
SPREAD = 8.0  # times the largest change in those trials bounds the rounding error


class Evaluator:
    """Values of expressions; NaN where Pyomo raises an error or leaves the real numbers."""

    def __init__(self, values: ComponentMap, jitter: random.Random | None = None) -> None:
        self._values, self._jitter = values, jitter
        self._leaves = {id(variable): self._jittered(x) for variable, x in values.items()}
        self._nodes: dict[int, Any] = {}
        self._roots: list[Any] = []  # keeps the ids of remembered nodes from being reused
        self._trials: list[Evaluator] = []

    def _jittered(self, value: Any) -> Any:
        if self._jitter is None or value in (0, 1):  # exact, and perhaps a truth value
            return value
        return value * (1 + self._jitter.choice((-EPS, EPS)))

    def rounding(self, expression: Any) -> float:
        """How far rounding, of the data and of each operation, can move an expression."""
        self._trials = self._trials or [
            Evaluator(self._values, random.Random(seed)) for seed in range(TRIALS)
        ]
        value = self(expression)
        changes = (abs(trial(expression) - value) for trial in self._trials)
        return SPREAD * max(filter(math.isfinite, changes), default=0.0)

    def _batched(self, terms: list[Any]) -> list[Any]:
        """The terms, with their values in place of those that can be evaluated together."""
        rng = None if self._jitter is None else np.random.default_rng(self._jitter.getrandbits(32))
        evaluate = Batch(self._leaves, rng)
        found: list[Any] = []
        with collector_paused():
            for k in range(0, len(terms), BATCH):
                values = evaluate(terms[k : k + BATCH])
                if values is None:
                    return found + terms[k:]
                found += values
        return found

    def __call__(self, root: Any) -> float:
        leaves, nodes, jitter = self._leaves, self._nodes, self._jitter
        self._roots.append(root)
        stack: list[Any] = []
        node, children, values = root, iter((root,)), []
        while True:
            for child in children:
                if type(child) in native_types:
                    values.append(child)
                elif (key := id(child)) in leaves:
                    values.append(leaves[key])
                elif key in nodes:
                    values.append(nodes[key])
                elif hasattr(child, "args"):
                    if len(nodes) > REMEMBERED and len(stack) <= 1:
                        nodes.clear()
                    stack.append((node, children, values))
                    node, operands, values = child, child.args, []
                    if len(operands) >= LONG_SUM and isinstance(node, SumExpression):
                        operands = self._batched(list(operands))
                    children = iter(operands)
                    break
                else:  # a parameter, a fixed variable, or one that the objective's value ignores
                    number = child(exception=False)
                    values.append(math.nan if number is None else self._jittered(number))
            else:
                if not stack:
                    return float(values[0])
                value = _applied(node, values)
                nodes[id(node)] = value = value if jitter is None else self._jittered(value)
                node, children, values = stack.pop()
                values.append(value)


def _applied(node: Any, values: list[Any]) -> float:
    try:
        value = apply_operation(node, values)
    except (ArithmeticError, ValueError, TypeError):  # the last for a complex number
        return math.nan
    # NaN to the power 0 is 1, and it compares as false, where Pyomo would have raised an error.
    hides_nan = value in (0, 1) or type(node) is Expr_ifExpression
    return math.nan if hides_nan and any(each != each for each in values) else value
