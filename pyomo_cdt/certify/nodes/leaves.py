"""The leaves of a tree, which cover its root at all times, and the bound that they give."""

from __future__ import annotations

import heapq
import math
from copy import copy
from dataclasses import dataclass, replace
from uuid import uuid4

import numpy as np

from pyomo_cdt.certify.bound import SEAL, CheckedBound, Narrowing, Sealed, certified
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.rounding import OUTWARDS


@dataclass(frozen=True, eq=False)
class Leaf(Sealed):
    """One piece of the root, which keeps its ``key`` while its box shrinks.

    Each point of the piece that beats ``cutoff`` lies in the box, and is no better than ``value``.
    The keys of the two halves of a split differ only in their last bit.
    """

    identity: int  # of the problem
    key: int
    parent: int
    lower: Array
    upper: Array
    value: float
    cutoff: float = math.inf

    @property
    def least(self) -> float:
        """The bound on the whole piece, with the points that narrowing has discarded."""
        return min(self.value, self.cutoff)

    def raised(self, bound: CheckedBound) -> Leaf:
        value = bound.on_box(self.identity, (self.lower, self.upper))
        return replace(self, value=max(self.value, value), seal=SEAL)

    def narrowed(self, narrowing: Narrowing) -> Leaf:
        lower, upper = narrowing.of(self.identity, (self.lower, self.upper))
        cutoff = min(self.cutoff, narrowing.cutoff)
        return replace(self, lower=lower, upper=upper, cutoff=cutoff, seal=SEAL)

    def split(self, j: int, cut: float) -> list[Leaf]:
        return self._halves((j, -np.inf, cut), (j, cut, np.inf))

    def split_product(self, region: Region, pair: int) -> list[Leaf]:
        """One half for each factor of a product that must be 0."""
        if region.problem.identity != self.identity:
            raise ValueError("The product is that of another problem.")
        ends = zip(*region.complementary_pairs[pair])
        return self._halves(*((j, v - OUTWARDS * abs(v), v + OUTWARDS * abs(v)) for j, v in ends))

    def _halves(self, *ranges: tuple[int, float, float]) -> list[Leaf]:
        halves = []
        for key, (j, low, high) in enumerate(ranges, 2 * uuid4().int):
            lower, upper = self.lower.copy(), self.upper.copy()
            lower[j], upper[j] = np.fmax(low, lower[j]), np.fmin(high, upper[j])
            half = replace(self, key=key, parent=self.key, lower=lower, upper=upper, seal=SEAL)
            halves.append(half)
        return halves


class Leaves:
    """A leaf goes only when it is closed, which keeps its bound, or replaced by what covers it."""

    def __init__(self, region: Region) -> None:
        self._region, self._is_subtree = region, False
        box = region.lower, region.upper
        self._start(Leaf(region.problem.identity, uuid4().int, 0, *box, -math.inf, seal=SEAL))

    def _start(self, root: Leaf) -> None:
        self.root, self._open, self._closed = root, {root.key: root}, math.inf
        self._heap = [(root.least, root.key)]  # of the open leaves, and some that have gone

    def replace(self, leaves: list[Leaf]) -> None:
        """Take a narrower form of an open leaf, or both of its halves."""
        first, keys = leaves[0], {leaf.key for leaf in leaves}
        if len(leaves) > 1 and keys != {first.key, first.key ^ 1}:
            raise ValueError("These leaves are not the two halves of one split.")
        self._exchange(first.parent if len(leaves) > 1 else first.key, leaves)

    def close(self, leaf: Leaf) -> None:
        self._closed = min(self._closed, self._open[leaf.key].least)
        self._exchange(leaf.key, [])

    def copy(self) -> Leaves:
        """The same cover, for a tree that goes its own way from here."""
        other = copy(self)
        other._open, other._heap = dict(self._open), list(self._heap)
        return other

    def below(self, leaf: Leaf) -> Leaves:
        """A subtree for a worker. Its root stays open here until ``graft`` brings it back."""
        subtree = copy(self)
        subtree._start(self._open[leaf.key])
        subtree._is_subtree = True
        return subtree

    def graft(self, subtree: Leaves) -> None:
        self._closed = min(self._closed, subtree._closed)
        self._exchange(subtree.root.key, list(subtree._open.values()))

    def _exchange(self, key: int, leaves: list[Leaf]) -> None:
        """The new leaves come in before the old one goes, so an interruption leaves no hole."""
        if key not in self._open:
            raise ValueError("These leaves do not cover an open leaf of this tree.")
        for leaf in leaves:
            heapq.heappush(self._heap, (leaf.least, leaf.key))
            self._open[leaf.key] = leaf
        if all(leaf.key != key for leaf in leaves):
            del self._open[key]
        if len(self._heap) > 2 * len(self._open):
            self._heap = sorted((leaf.least, leaf.key) for leaf in self._open.values())

    def _is_stale(self, least: float, key: int) -> bool:
        return key not in self._open or self._open[key].least != least

    def bound(self, x: Array | None) -> CheckedBound:
        """The least of all leaves. A feasible x shows which values the objective can take."""
        if self._is_subtree:
            raise ValueError("A subtree does not cover the problem.")
        heap, region, problem = self._heap, self._region, self._region.problem
        while heap and self._is_stale(*heap[0]):
            heapq.heappop(heap)
        least = min(self._closed, heap[0][0] if heap else math.inf)
        if region.objective_step and x is not None:
            value = problem.objective(np.where(problem.integer, np.round(x), x))
            least = region.rounded(min(least, value), value)
        return region.smoothing.back(certified(least, problem))
