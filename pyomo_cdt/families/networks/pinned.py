"""Networks that fixed coordinates or bounds hold in place: solved released, then moved there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound, floor_of_terms
from pyomo_cdt.certify.rank.released import Releasing
from pyomo_cdt.families.family import Family, Finding
from pyomo_cdt.families.networks.family import PLAIN_DUAL_GAP, Network
from pyomo_cdt.families.networks.motions import Motions
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry, find_geometry
from pyomo_cdt.structures.pins import Release, release
from pyomo_cdt.tree.gap import Gap

Proofs = Callable[[Gap, Context], Iterator[Finding]]


class Pinned(Family):
    """Here x is a point of the problem, and y one of the released problem, in the same units."""

    knows_starts = True

    def __init__(self, released: Release, geometry: Geometry) -> None:
        problem, index = released.original, geometry.index
        super().__init__(problem)
        self.released, self.geometry = released, geometry
        self._releasing = Releasing(released)
        self._inner_bound = floor_of_terms(released.problem)  # the best on the released problem
        self.inner = Network(released.problem, geometry)
        self.lower, self.upper = released.extend(problem.lower), released.extend(problem.upper)
        self.motions = Motions(geometry.network[1], self.lower[index], self.upper[index])
        self.is_costly, self.description = self.inner.is_costly, self.inner.description
        if pins := int(np.isfinite(released.pins).sum()):
            self.description = f"{self.description.split(',')[0]}, {pins} coordinate(s) fixed"
        if not pins:
            self.symmetry = self.inner.symmetry
        elif pins < self.motions.freedom:
            self.symmetry = "the fixed coordinates leave the whole free to move or turn"

    @classmethod
    def find(cls, problem: Problem) -> Pinned | None:
        plain = find_geometry(problem)
        if plain is not None and not (problem.lower == problem.upper).any():
            has_bounds = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
            if not (has_bounds and plain.is_distances):
                return None
            limits = problem.lower[plain.index], problem.upper[plain.index]
            if not Motions(plain.network[1], *limits).exist:
                return None
        released = release(problem)
        if released is None or (geometry := find_geometry(released.problem)) is None:
            return None
        with suppress(ValueError):  # what the recogniser had to guess was wrong
            return cls(released, geometry)
        return None

    @cached_property
    def held(self) -> Network:
        """The released network with the pins as bounds, for when no motion meets them."""
        return Network(
            replace(self.released.problem, lower=self.lower, upper=self.upper), self.geometry
        )

    def units(self) -> tuple[Array, Array] | None:
        """The network's, so that the released problem needs no scaling of its own."""
        if (units := self.inner.units()) is None:
            return None
        geometry, (centre, size) = self.geometry, units
        if geometry.is_floating:
            pins = self.released.pins[geometry.index]
            counts, nearest = np.isfinite(pins).sum(0), centre.clip(self.lower, self.upper)
            middle = finite(pins).sum(0) / counts.clip(1)
            middle = np.where(counts, middle, nearest[geometry.index].mean(0))
            centre = geometry.variables(np.broadcast_to(middle, pins.shape))
        return self.released.restrict(centre), np.full(self.problem.n, size[0])

    def _moved(self, y: Array) -> tuple[Array, bool]:
        positions, is_met = self.motions(y[self.geometry.index])
        return self.geometry.variables(positions), is_met

    def _placed(self, y: Array) -> Array:
        return self.problem.project(self.released.restrict(self._moved(y)[0]))

    def _settled(self, y: Array, context: Context, *others: Array) -> Array:
        """A local minimum from one of the released problem, or from the others if it misfits."""
        y, is_met = self._moved(y)
        if not is_met:
            ends = (self.held.descend(start, context) for start in (y, *others))
            y = min(ends, key=self.held.problem.objective)
        return self.local(self.released.restrict(y), context)

    def start(self, context: Context) -> Array:
        return self._placed(self.inner.start(context))

    def restart(self, number: int, context: Context) -> Array:
        if number % 4 == 3:  # the pins may say more than where the whole lies
            return self.released.restrict(self.held.lifted_restart(number, context))
        return self._placed(self.inner.restart(number, context))

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        y = None if x is None else self.released.extend(x)
        return self.inner.restarts_wanted(y, tree_follows)

    def descend(self, x: Array, context: Context) -> Array:
        y = self.released.extend(x)
        return self._settled(self.inner.descend(y, context), context, y)

    def crossed(self, x: Array, other: Array, context: Context) -> Array:
        parents = self.released.extend(x), self.released.extend(other)
        return self._settled(self.inner.crossed(*parents, context), context)

    def twins(self, x: Array, context: Context) -> list[Array]:
        """The network's, and the mirror image along each axis."""
        y, geometry = self.released.extend(x), self.geometry
        mirrors = 1 - 2 * np.eye(geometry.dimension)
        images = [geometry.variables(y[geometry.index] * signs) for signs in mirrors]
        return [self._placed(twin) for twin in (*self.inner.twins(y, context), *images)]

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        yield from self._passed_on(self.inner.quick_proofs, gap, context)
        if self._binds(gap, context):
            yield from super().quick_proofs(gap, context)

    def proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        yield from self._passed_on(self.inner.proofs, gap, context)
        if gap.width >= PLAIN_DUAL_GAP * gap.incumbent.value and self._binds(gap, context):
            yield from super().proofs(gap, context)

    def _binds(self, gap: Gap, context: Context) -> bool:
        """Whether releasing gains so much that no bound on the released problem closes the gap."""
        if (x := gap.incumbent.x) is None:
            return True
        y = self.inner.local(self.released.extend(x), context)
        return self.released.problem.objective(y) < gap.target

    def _passed_on(self, proofs: Proofs, gap: Gap, context: Context) -> Iterator[Finding]:
        """The network's findings. Its bounds hold here, since it has only more freedom."""
        if gap.incumbent.x is None:
            return
        own = Gap(self.released.problem, replace(gap.tolerance, origin=0.0))
        own.offer(self.inner.local(self.released.extend(gap.incumbent.x), context), "start")
        own.raise_bound(self._inner_bound.at_most(own.incumbent.value), "earlier steps")
        for step, found in proofs(own, context):
            self._name_weak_points()
            if isinstance(found, CheckedBound):
                own.raise_bound(found, step)
                self._inner_bound = max(self._inner_bound, found)
                yield step, self._releasing.back(found)
            else:
                own.offer(found, step)
                yield step, self._settled(found, context)
            if own.is_settled and not gap.is_closed and own.incumbent.value < gap.target:
                break  # the pins bind, and the released problem has no more to say
        self._name_weak_points()

    def _name_weak_points(self) -> None:
        """A fixed coordinate has no variable, so another of the same point stands in for it."""
        variable = np.full(len(self.lower), -1)
        variable[self.released.places] = self.released.free
        weak = variable[self.inner.weak_variables]
        self.weak_variables = np.where(weak < 0, weak.max(1, keepdims=True), weak)
