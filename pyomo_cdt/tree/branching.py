"""A node of the tree, and the rule that splits it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.nodes.region import Lattice
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.numerics.rounding import OUTWARDS

TOO_NARROW = 1e-8  # to split
VIOLATED = 1e-9  # a product that should be 0
EXACT = 1e-12  # an error that says nothing, so that the widest variable is split
FRACTION_WEIGHT = 0.1  # of a variable's distance from the lattice where its error is 0
TO_MIDDLE, LEAST_CUT = 0.25, 0.2  # how far a cut moves from the point, and the least that it takes
OVERHEAD = 500  # bytes of a node beside its arrays
FRACTIONAL = 1e-3  # distance from the lattice from which a variable is split before the others


@dataclass(order=True)
class Node:
    bound: CheckedBound
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    depth: int = field(default=0, compare=False)
    warm: dict[str, tuple[Any, ...]] = field(default_factory=dict, compare=False)  # by relaxation

    @property
    def bytes(self) -> int:
        parts = [self.lower, self.upper, *chain.from_iterable(self.warm.values())]
        return OVERHEAD + sum(np.asarray(part).nbytes for part in parts)

    def child(self, j: int, low: float, high: float) -> Node:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[j], upper[j] = max(low, lower[j]), min(high, upper[j])
        return replace(self, lower=lower, upper=upper, depth=self.depth + 1)


class Splitter:
    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self._lattice, self._candidates = lattice, problem.is_nonlinear | (lattice.step > 0)
        self._pairs = _complementary_pairs(problem)

    def __call__(self, node: Node, x: Array, errors: Array) -> list[Node]:
        """Two nodes that cover this one, or none if it is too narrow.

        x is the relaxation's point, and ``errors`` says how far off it is in each variable.
        """
        width = node.upper - node.lower
        pairs = [pair for pair in self._pairs if (width[pair[0]] > TOO_NARROW).all()]
        products = [np.abs(x[variables] - zeros).prod() for variables, zeros in pairs]
        if pairs and (max(products) > VIOLATED or np.isinf(width).any()):
            ends = zip(*pairs[np.argmax(products)])
            return [node.child(j, v - OUTWARDS * abs(v), v + OUTWARDS * abs(v)) for j, v in ends]
        usable = self._candidates & (width > TOO_NARROW * (1 + np.abs(x)))
        if not usable.any():
            return []
        origin, step = self._lattice
        place = np.where(step > 0, (x - origin) / step, 0.0)
        fraction = np.abs(place - np.round(place)) * usable
        score = errors / (largest(errors[usable]) or 1.0)
        if fraction.max() > FRACTIONAL:
            score = np.where(fraction > FRACTIONAL, 2 + (score + FRACTION_WEIGHT) * fraction, score)
        elif largest(errors[usable]) < EXACT:
            score = width
        j = int(np.where(usable, score, -1).argmax())
        low, high = node.lower[j], node.upper[j]
        if step[j]:
            cut = origin[j] + step[j] * (np.floor(place[j]) + 0.5)
            cut = np.clip(cut, low + step[j] / 2, high - step[j] / 2)
        elif np.isfinite(width[j]):  # near the point, but so that both halves shrink
            cut = x[j] + TO_MIDDLE * ((low + high) / 2 - x[j])
            cut = np.clip(cut, low + LEAST_CUT * width[j], high - LEAST_CUT * width[j])
        else:
            cut = x[j] + (float(np.isinf(high)) - float(np.isinf(low))) * (1 + abs(x[j]))
        return [node.child(j, -np.inf, cut), node.child(j, cut, np.inf)]


def _complementary_pairs(problem: Problem) -> list[tuple[Array, Array]]:
    """For each constraint ``(x_i - a)(x_j - b) = 0``: the two variables and the two values."""
    q, limits = problem.quadratics, problem.constraints
    is_zero = np.zeros(q.m, bool)
    is_zero[limits.rows] = (limits.low == limits.high) & (limits.low == q.constant[limits.rows])
    is_zero &= (np.bincount(q.row, minlength=q.m) == 1) & (np.diff(q.linear.indptr) == 0)
    pairs = []
    for k in np.flatnonzero(is_zero[q.row]):
        ends = np.array([q.left[k], q.right[k]])
        forms = q.forms[ends]
        if (np.diff(forms.indptr) == 1).all():
            pairs.append((forms.indices, -q.offsets[ends] / forms.data))
    return pairs
