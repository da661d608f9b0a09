"""A node of the tree, and the rule that splits it."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from pyomo_cdt.certify.nodes.leaves import Leaf
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.numerics.arrays import Array, largest

TOO_NARROW = 1e-8  # a variable with a narrower range is not split
VIOLATED = 1e-9  # a product that should be 0 is split once it exceeds this
EXACT = 1e-12  # smaller errors of a relaxation say nothing, so the widest variable is split
FRACTION_WEIGHT = 0.1  # the distance from the lattice counts this much where the error is 0
TO_MIDDLE, LEAST_CUT = 0.25, 0.2  # how far a cut moves from the point, and the least that it takes
OVERHEAD = 1000  # bytes of a node beside its arrays
FRACTIONAL = 1e-3  # distance from the lattice from which a variable is split before the others


@dataclass
class Node:
    """A leaf, with what the search remembers about it."""

    leaf: Leaf
    depth: int = 0
    warm: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # by relaxation

    def __lt__(self, other: Node) -> bool:
        return self.leaf.value < other.leaf.value

    @property
    def bytes(self) -> int:
        parts = [self.leaf.lower, self.leaf.upper, *chain.from_iterable(self.warm.values())]
        return OVERHEAD + sum(np.asarray(part).nbytes for part in parts)


class Splitter:
    def __init__(self, region: Region) -> None:
        self._region = region
        self._candidates = region.problem.is_nonlinear | (region.lattice.step > 0)

    def __call__(self, leaf: Leaf, x: Array, errors: Array) -> list[Leaf]:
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
            return leaf.split_product(self._region, max(products, key=products.__getitem__))
        usable = self._candidates & (width > TOO_NARROW * (1 + np.abs(x)))
        if not usable.any():
            return []
        origin, step = self._region.lattice
        place = np.where(step > 0, (x - origin) / step, 0.0)
        fraction = np.abs(place - np.round(place)) * usable
        score = errors / (largest(errors[usable]) or 1.0)
        if fraction.max() > FRACTIONAL:
            score = np.where(fraction > FRACTIONAL, 2 + (score + FRACTION_WEIGHT) * fraction, score)
        elif largest(errors[usable]) < EXACT:
            score = width
        j = int(np.where(usable, score, -1).argmax())
        low, high = leaf.lower[j], leaf.upper[j]
        if step[j]:
            cut = origin[j] + step[j] * (np.floor(place[j]) + 0.5)
            cut = np.clip(cut, low + step[j] / 2, high - step[j] / 2)
        elif np.isfinite(width[j]):  # near the point, but so that both halves shrink
            cut = x[j] + TO_MIDDLE * ((low + high) / 2 - x[j])
            cut = np.clip(cut, low + LEAST_CUT * width[j], high - LEAST_CUT * width[j])
        else:
            cut = x[j] + (float(np.isinf(high)) - float(np.isinf(low))) * (1 + abs(x[j]))
        return leaf.split(j, cut)
