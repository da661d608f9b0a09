"""Find the nodes of a graph that are multiples of one another, from their values at a few points.

A modeller who writes ``(x - a) * (x - a)`` makes two expressions, and they become two nodes.
"""

from functools import cached_property

import numpy as np

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.numerics.arrays import Array

SAMPLES = 4  # points; nodes whose values are in proportion at so many are so everywhere
REACH = 1e-2  # of each variable's size: how far from the fit those points lie
DIGITS = 7  # that are compared; the differences of the values have lost some of theirs


class Multiples:
    def __init__(self, graph: Graph, x: Array) -> None:
        self._graph, self._x = graph, x
        self._first: dict[str, int] = {}  # the first node that was met with each shape
        self._known: dict[int, tuple[int, float]] = {}

    @cached_property
    def samples(self) -> Array:
        """Of every node, in a row."""
        graph, x = self._graph, self._x
        steps = np.random.default_rng(0).uniform(0.1, 1, (SAMPLES, graph.n))
        steps *= REACH * np.where(x == 0, 1.0, abs(x)) * np.where(x < graph.upper, 1, -1)
        return graph.values((x + steps).T)

    def __call__(self, node: int) -> tuple[int, float]:
        """The first node that was asked about of which this one is a multiple, and the factor."""
        if node not in self._known:
            samples = self.samples[node].tolist()
            if (shape := _shape(samples)) is not None:
                self._first.setdefault(shape, node)
            self._known[node] = self.find(samples) or (node, 1.0)
        return self._known[node]

    def find(self, samples: list[float]) -> tuple[int, float] | None:
        """The same for any function with these values, if there is such a node."""
        if (node := self._first.get(_shape(samples) or "")) is None:
            return None
        return node, (samples[1] - samples[0]) / (self.samples[node, 1] - self.samples[node, 0])


def _shape(samples: list[float]) -> str | None:
    """What all multiples have in common; None for a function that is constant or undefined."""
    first, second, *others = samples
    if not (second != first and np.isfinite(sum(samples))):
        return None
    numbers = (number / (second - first) for number in (first, *(s - first for s in others)))
    return " ".join(f"{number:.{DIGITS}g}" for number in numbers)
