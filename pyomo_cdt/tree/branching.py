"""A node of the tree, and the rule that splits it."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyomo_cdt.certify.nodes.leaves import Leaf
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.numerics.arrays import Array, largest

TOO_NARROW = 1e-8  # a variable with a narrower range is not split
VIOLATED = 1e-9  # a product that should be 0 is split once it exceeds this
EXACT = 1e-12  # smaller errors of a relaxation say nothing, so the widest variable is split
FRACTION_WEIGHT = 0.1  # the distance from the lattice counts this much where the error is 0
TO_MIDDLE, LEAST_CUT = 0.25, 0.2  # how far a cut moves from the point, and the least that it takes
FEW_STEPS = 10  # of an integer; a range with more is cut as if it were continuous
LEAST_PROMISE = 0.05  # a gain is divided by no less, or one lucky split would rule the later ones
WIDEST = 10.0  # times its width at the first split; a free variable counts as this wide
OVERHEAD = 1000  # bytes of a node beside its arrays
FRACTIONAL = 1e-3  # distance from the lattice from which a variable is split before the others


class Split(NamedTuple):
    variable: int
    side: int  # 0 for the lower half
    promise: float  # the variable's score before past gains were counted in
    bound: float  # of the leaf that was split


@dataclass
class Node:
    """A leaf, with what the search remembers about it."""

    leaf: Leaf
    depth: int = 0
    warm: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # by relaxation
    split: Split | None = None  # that made it

    def __lt__(self, other: Node) -> bool:
        return self.leaf.value < other.leaf.value

    @property
    def bytes(self) -> int:
        parts = [self.leaf.lower, self.leaf.upper, *chain.from_iterable(self.warm.values())]
        return OVERHEAD + sum(getattr(part, "nbytes", 0) for part in parts)


class Splitter:
    """It splits where the relaxation is far off, the range wide, and past splits have gained.

    Those gains are *pseudo-costs*: the share of the gap that each half closed, for its promise.
    """

    def __init__(self, region: Region) -> None:
        self._region, self._first_widths = region, np.zeros(0)
        self._candidates = region.problem.is_nonlinear | (region.lattice.step > 0)
        self._gains, self._counts = np.zeros((2, 2, region.problem.n))

    def learn(self, split: Split, bound: float, target: float) -> None:
        """From the bound that one half has got."""
        if 0 < (room := target - split.bound) < np.inf:
            place = split.side, split.variable
            self._gains[place] += (min(bound, target) - split.bound) / room / split.promise
            self._counts[place] += 1

    def _pseudo_costs(self) -> Array:
        """Each counts the mean of all as one more observation."""
        mean = self._gains.sum() / max(self._counts.sum(), 1) or 1.0
        return np.sqrt(((self._gains + mean) / (self._counts + 1)).prod(0))

    def __call__(self, leaf: Leaf, x: Array, errors: Array) -> list[tuple[Leaf, Split | None]]:
        """The two halves of a leaf, or none if it is too narrow.

        x is the relaxation's point, and ``errors`` says how far off it is in each variable.
        """
        width = leaf.upper - leaf.lower
        products = {
            k: np.abs(x[variables] - zeros).prod()
            for k, (variables, zeros) in enumerate(self._region.complementary_pairs)
            if (width[variables] > TOO_NARROW).all()
        }
        if products and (max(products.values()) > VIOLATED or np.isinf(width).any()):
            pair = max(products, key=products.__getitem__)
            return [(half, None) for half in leaf.split_product(self._region, pair)]
        usable = self._candidates & (width > TOO_NARROW * (1 + np.abs(x)))
        if not usable.any():
            return []
        origin, step = self._region.lattice
        place = np.where(step > 0, (x - origin) / step, 0.0)
        fraction = np.abs(place - np.round(place)) * usable
        if not len(self._first_widths):
            self._first_widths = np.where(np.isfinite(width) & (width > 0), width, 1.0)
        promise = errors / (largest(errors[usable]) or 1.0)
        promise *= np.minimum(width / self._first_widths, WIDEST)
        score = promise * self._pseudo_costs()
        score /= largest(score[usable]) or 1.0
        if fraction.max() > FRACTIONAL:
            score = np.where(fraction > FRACTIONAL, 2 + (score + FRACTION_WEIGHT) * fraction, score)
        elif largest(errors[usable]) < EXACT:
            score = width
        j = int(np.where(usable, score, -1).argmax())
        low, high = leaf.lower[j], leaf.upper[j]
        # A cut through a whole point, or beside one end of a product's factor, leaves a sliver.
        is_rounded = fraction[j] > FRACTIONAL and not self._region.problem.is_nonlinear[j]
        if step[j] and (is_rounded or not FEW_STEPS * step[j] < width[j] < np.inf):
            cut = x[j]
        elif np.isfinite(width[j]):  # near the point, but so that both halves shrink
            cut = x[j] + TO_MIDDLE * ((low + high) / 2 - x[j])
            cut = np.clip(cut, low + LEAST_CUT * width[j], high - LEAST_CUT * width[j])
        else:
            cut = x[j] + (float(np.isinf(high)) - float(np.isinf(low))) * (1 + abs(x[j]))
        if step[j]:
            cut = origin[j] + step[j] * (np.floor((cut - origin[j]) / step[j]) + 0.5)
            cut = np.clip(cut, low + step[j] / 2, high - step[j] / 2)
        splits = (Split(j, side, max(promise[j], LEAST_PROMISE), leaf.value) for side in (0, 1))
        return list(zip(leaf.split(j, cut), splits))
