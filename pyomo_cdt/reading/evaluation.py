"""Expressions evaluated by Pyomo's own operations, as a check on the graph that was read from them.

Unlike ``pyo.value``, it leaves the model untouched, meets a shared subexpression once, and computes
in double precision whatever the type of the data.
"""

import math
from collections.abc import Iterable
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.expr import Expr_ifExpression

from pyomo_cdt.reading.pyomo_private import apply_operation


class Evaluator:
    """Values of expressions; NaN where Pyomo raises an error or leaves the real numbers."""

    def __init__(self, variables: Iterable[Any], values: Iterable[float]) -> None:
        self._known: dict[int, Any] = dict(zip(map(id, variables), values))
        self._roots: list[Any] = []  # keeps the ids of known nodes from being used again

    def __call__(self, root: Any) -> float:
        known, stack = self._known, list[Any]()
        self._roots.append(root)
        node, children, values = root, iter((root,)), list[Any]()
        while True:
            for child in children:
                if type(child) in native_types:
                    values.append(float(child) if type(child) in native_numeric_types else child)
                elif id(child) in known:
                    values.append(known[id(child)])
                elif hasattr(child, "args"):
                    stack.append((node, children, values))
                    node, children, values = child, iter(child.args), []
                    break
                else:  # a parameter, a fixed variable, or a variable in a branch that is not taken
                    number = child(exception=False)
                    values.append(number if isinstance(number, str) else _real(number))
            else:
                if not stack:
                    return float(values[0])
                known[id(node)] = value = _applied(node, values)
                node, children, values = stack.pop()
                values.append(value)


def _real(number: Any) -> float:
    return math.nan if number is None else float(number)


def _applied(node: Any, values: list[Any]) -> float:
    try:
        value = apply_operation(node, values)
    except (ArithmeticError, ValueError, TypeError):  # the last for a complex number
        return math.nan
    if isinstance(node, Expr_ifExpression):
        return value if values[0] == values[0] else math.nan
    # NaN to the power 0 is 1, and it compares as false, where Pyomo would have raised an error.
    return math.nan if value in (0, 1) and any(each != each for each in values) else value
