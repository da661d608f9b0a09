"""Find the nodes of a graph that are multiples of one another, from their values at a few points.

A modeller who writes ``(x - a) * (x - a)`` makes two expressions, and they become two nodes.
"""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.numerics.arrays import Array

SAMPLES = 4  # points; nodes whose values are in proportion at so many are so everywhere
REACH = 1e-2  # of each variable's size: how far from the fit those points lie
DIGITS = 7  # that are compared; the differences of the values have lost some of theirs
ROUNDING = 1e-12  # of the samples: what it leaves between the values of multiples at the fit


def points_near(graph: Graph, x: Array) -> Array:
    """A few random ones, as columns."""
    steps = np.random.default_rng(0).uniform(0.1, 1, (SAMPLES, graph.n))
    steps *= REACH * np.where(x == 0, 1.0, abs(x)) * np.where(x < graph.upper, 1, -1)
    return (x + steps).T


class Multiples:
    def __init__(self, graph: Graph, x: Array) -> None:
        self._graph, self._x = graph, x
        self._firsts: dict[str, list[int]] = defaultdict(list)  # by their shape
        self._known: dict[int, tuple[int, float]] = {}

    @cached_property
    def samples(self) -> Array:
        """Of every node, in a row. The last is at the fit."""
        return self._graph.values(np.c_[points_near(self._graph, self._x), self._x])

    def __call__(self, node: int) -> tuple[int, float]:
        """The first node that was asked about of which this one is a multiple, and the factor."""
        if node not in self._known:
            samples = self.samples[node].tolist()
            if (match := self.find(samples)) is None and (shape := _shape(samples)):
                self._firsts[shape].append(node)
            self._known[node] = match or (node, 1.0)
        return self._known[node]

    def find(self, samples: list[float]) -> tuple[int, float] | None:
        """The same for any function with these values, if there is such a node."""
        for node in self._firsts.get(_shape(samples), ()):
            first, second, *_, last = self.samples[node].tolist()
            factor = (samples[1] - samples[0]) / (second - first)
            # Far from the origin, only their values at the fit tell two readings apart.
            allowed = ROUNDING * abs(samples[0]) + 10 ** (1 - DIGITS) * abs(samples[-1])
            if abs(samples[-1] - factor * last) <= allowed:
                return node, factor
        return None


def _shape(samples: list[float]) -> str:
    """What all multiples have in common; empty for a function that is constant or undefined."""
    first, second, *others, _ = samples
    if not (second != first and math.isfinite(sum(samples))):
        return ""
    numbers = [first, *[other - first for other in others]]
    return " ".join([f"{number / (second - first):.{DIGITS}g}" for number in numbers])
