"""A node of the tree, and the rule that splits it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.proof.cuts import NO_CUTS
from pyomo_cdt.proof.intervals import OUTWARDS, Lattice
from pyomo_cdt.proof.rounds import WarmStart
from pyomo_cdt.proof.structure import complementary_pairs

TOO_NARROW = 1e-8  # to split
FRACTIONAL = 1e-3  # distance from the lattice from which a variable is split before the others


@dataclass(order=True)
class Node:
    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    depth: int = field(default=0, compare=False)
    cuts: Array = field(default_factory=lambda: NO_CUTS, compare=False)
    warm: WarmStart | None = field(default=None, compare=False)

    @property
    def bytes(self) -> int:
        parts = [self.lower, self.upper, self.cuts, *(self.warm or ())]
        return 500 + sum(np.asarray(part).nbytes for part in parts)

    def child(self, j: int, low: float, high: float) -> Node:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[j], upper[j] = max(low, lower[j]), min(high, upper[j])
        return replace(self, lower=lower, upper=upper, depth=self.depth + 1)


class Splitter:
    def __init__(self, problem: Problem, lattice: Lattice, curved: Array) -> None:
        self._lattice, self._candidates = lattice, curved | (lattice.step > 0)
        self._pairs = complementary_pairs(problem)

    def __call__(self, node: Node, x: Array, errors: Array) -> list[Node]:
        """Two nodes that cover this one, or none if it is too narrow.

        x is the relaxation's point, and ``errors`` says how far off it is in each variable.
        """
        width = node.upper - node.lower
        pairs = [pair for pair in self._pairs if (width[pair[0]] > TOO_NARROW).all()]
        products = [np.abs(x[variables] - zeros).prod() for variables, zeros in pairs]
        if pairs and (max(products) > 1e-9 or np.isinf(width).any()):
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
            score = np.where(fraction > FRACTIONAL, 2 + (score + 0.1) * fraction, score)
        elif largest(errors[usable]) < 1e-12:
            score = width
        j = int(np.where(usable, score, -1).argmax())
        low, high = node.lower[j], node.upper[j]
        if step[j]:
            cut = origin[j] + step[j] * (np.floor(place[j]) + 0.5)
            cut = np.clip(cut, low + step[j] / 2, high - step[j] / 2)
        elif np.isfinite(width[j]):  # near the point, but so that both halves shrink
            cut = (3 * x[j] + (low + high) / 2) / 4
            cut = np.clip(cut, low + width[j] / 5, high - width[j] / 5)
        else:
            cut = x[j] + (float(np.isinf(high)) - float(np.isinf(low))) * (1 + abs(x[j]))
        return [node.child(j, -np.inf, cut), node.child(j, cut, np.inf)]
