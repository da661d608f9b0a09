"""Nodes of a graph as text, for messages."""

from collections.abc import Callable
from itertools import product

import numpy as np

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import (
    CHOICE,
    CONSTANT,
    EXPONENTIATION,
    KINDS,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
)

LONGEST = 55  # characters; a longer text leaves out later terms, and then inner expressions
DEEPEST, TERMS = 5, (4, 2, 1)  # the levels that are ever shown, and choices for the terms of a sum
ADDED, MULTIPLIED, WHOLE = range(3)  # how tightly a text holds together


class Printer:
    """``name`` gives that of a variable."""

    def __init__(self, graph: Graph, name: Callable[[int], str]) -> None:
        self._nodes, self._name = graph.nodes, name
        self._terms = TERMS[0]
        self._starts = graph.nodes.starts()

    def __call__(self, node: int) -> str:
        for depth, self._terms in product(range(DEEPEST, 0, -1), TERMS):
            if len(text := self._text(node, depth)[0]) <= LONGEST:
                break
        return text

    def _inner(self, node: int, depth: int, needed: int = ADDED) -> str:
        text, tightness = self._text(node, depth - 1)
        return text if tightness >= needed else f"({text})"

    def _text(self, node: int, depth: int) -> tuple[str, int]:
        nodes, start = self._nodes, self._starts[node]
        kind, constant = nodes.kind[node], nodes.constant[node]
        edges = slice(start, start + nodes.counts[node])
        operands = nodes.operands[edges].tolist()
        if kind == VARIABLE:
            return self._name(node), WHOLE
        if kind == CONSTANT:
            return f"{constant:g}", WHOLE if constant >= 0 else ADDED
        if not depth:
            return "...", WHOLE
        if kind == SUM:
            return self._sum(operands, nodes.weight[edges].tolist(), constant, depth)
        if kind == CHOICE:
            sides = [each for each in operands[:3] if nodes.constant[each] > -np.inf]
            return " <= ".join(self._inner(side, depth + 1) for side in sides), ADDED
        if kind > POWER or (kind == POWER and constant == 0.5):
            name = "sqrt" if kind == POWER else KINDS[kind]
            return f"{name}({self._inner(operands[0], depth)})", WHOLE
        first = self._inner(operands[0], depth, WHOLE)
        if kind == POWER:
            return f"1/{first}" if constant == -1 else f"{first}**{constant:g}", MULTIPLIED
        if kind == EXPONENTIATION:
            return f"{first}**{self._inner(operands[1], depth, WHOLE)}", MULTIPLIED
        assert kind == PRODUCT
        if operands[0] == operands[1]:
            return f"{first}**2", MULTIPLIED
        left, right = (self._inner(each, depth, MULTIPLIED) for each in operands)
        if left == right == "...":
            return left, WHOLE
        return left + (right[1:] if right.startswith("1/") else f"*{right}"), MULTIPLIED

    def _sum(
        self, operands: list[int], weights: list[float], offset: float, depth: int
    ) -> tuple[str, int]:
        terms = []
        for operand, weight in zip(operands[: self._terms], weights):
            factor = {1: "", -1: "-"}.get(weight, f"{weight:g}*")  # type: ignore[call-overload]
            text = factor + self._inner(operand, depth, MULTIPLIED if factor else ADDED)
            terms.append(text.replace("*1/", "/"))
        terms += ["..."] * (len(operands) > self._terms) + [f"{offset:g}"] * bool(offset)
        return " + ".join(terms).replace("+ -", "- "), ADDED if len(terms) > 1 else MULTIPLIED
