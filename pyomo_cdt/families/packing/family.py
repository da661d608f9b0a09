"""Packings have very many local minima, and the good ones lie a few moves from each other."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.families.family import FEW_RESTARTS, Family, Finding
from pyomo_cdt.families.packing.penalty import Overlaps
from pyomo_cdt.methods.starts import random_start
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.separations import find_separated
from pyomo_cdt.tree.gap import Gap

BATCH, WALKERS = 60_000, (4, 64)  # entries of Jacobians at once, and the range of layouts
MOST_ENTRIES = 200_000  # in a dense Jacobian, about 55 discs; beyond that Ipopt is cheaper
ROUNDS, PARENTS = 6, 5  # each round of moves starts from the best fifth of the layouts
FIRST_ROUNDS = 1  # the first start has few, so that a feasible point comes early
SPOTS = 30  # random places, of which the emptiest is a hole; with few, it is not always the same
SHAKE = 0.4  # a shake moves a point by this share of the typical distance to its nearest neighbour


class Packing(Family):
    def __init__(self, problem: Problem, index: Array) -> None:
        super().__init__(problem)
        self.index = index
        self.description = f"{len(index)} points kept apart in {index.shape[1]} dimensions"

    @classmethod
    def find(cls, problem: Problem) -> Packing | None:
        is_plain = not (problem.terms or problem.links or problem.integer.any())
        if not is_plain or problem.m * problem.n > MOST_ENTRIES:
            return None
        return None if (index := find_separated(problem)) is None else cls(problem, index)

    def units(self) -> tuple[Array, Array]:
        """One centre and one size for all points, so that they can change places."""
        fitted, index = scale(self.problem), self.index
        fitted.centre[index] = fitted.centre[index].mean(0)
        fitted.size[index] = np.median(fitted.size[index])
        return fitted.centre, fitted.size

    @cached_property
    def _penalty(self) -> Overlaps:
        return Overlaps(self.problem)

    def _moved(self, x: Array, move: int, context: Context) -> Array:
        """x with two points swapped, with one put into a hole, or with all shaken."""
        rng, positions, x = context.rng, x[self.index], x.copy()
        i, j = rng.choice(len(positions), 2, replace=False)
        if move == 0:
            positions[[i, j]] = positions[[j, i]]
        elif move == 1:
            spots = rng.uniform(positions.min(0), positions.max(0), (SPOTS, positions.shape[1]))
            positions[i] = spots[cdist(spots, positions).min(1).argmax()]
        else:
            nearest = np.median(np.sort(cdist(positions, positions))[:, 1])
            positions = rng.normal(positions, SHAKE * nearest)
        x[self.index] = positions
        return x

    @property
    def has_start(self) -> bool:
        """Without one, Ipopt would begin with all points in one place, and take long to leave."""
        return True

    def start(self, context: Context) -> Array:
        return self._best_layout(FIRST_ROUNDS, context)

    def proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        """The dual of a packing is weak, so it is only computed on request."""
        if context.settings.method == "lowrank":
            yield from self.staircase(gap, context)

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        return FEW_RESTARTS

    def restart(self, number: int, context: Context) -> Array:
        return self._best_layout(ROUNDS, context)

    def _best_layout(self, rounds: int, context: Context) -> Array:
        """The best of many layouts, of which the better ones are moved about, round after round."""
        penalty, rng = self._penalty, context.rng
        count = int(np.clip(BATCH // penalty.entries, *WALKERS))
        starts = np.array([random_start(self.problem, context) for _ in range(count)])
        layouts, values = penalty.minimise(starts, context)
        for _ in range(0 if context.clock.expired else rounds):
            parents = rng.choice(np.argsort(values)[: 1 + count // PARENTS], count)
            moved = [self._moved(layouts[k], int(rng.integers(3)), context) for k in parents]
            for k, x, value in zip(parents, *penalty.minimise(np.array(moved), context)):
                if value < values[k]:
                    layouts[k], values[k] = x, value
        return layouts[values.argmin()]
