"""A quadratic in which each constraint touches one small block: pose graphs, cuts and their kin."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.manifolds.orthonormal import ManifoldChecker, OrthonormalBlocks
from pyomo_cdt.families.family import BRANCHABLE, Family, Finding, Stair
from pyomo_cdt.families.manifolds.annealing import HOT, REPLICAS
from pyomo_cdt.families.manifolds.descent import descend
from pyomo_cdt.families.manifolds.landscape import Landscape
from pyomo_cdt.families.manifolds.local import ManifoldLocal
from pyomo_cdt.methods.dual_sdp import DualSdp, SdpFailed
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.gap import Gap

FEW_BINARIES = 100  # up to so many, coordinate descent and the tree do better
STAIRS = (2, 4, 8, 20)  # columns; binaries alone need many, and go straight to the last
NEW_COLUMN = 0.3  # the typical entry of a column that is added
LIFTED_ACCURACY = 1e-6  # relative; a lifted descent ends at such a gain
SHIFT_SHARE = 0.1  # the first shift costs this share of the gap that is allowed or left
SHIFT_GROWTH, MOST_SHIFTS = 4.0, 8  # until the matrix is definite
WARM = 0.7 * HOT  # keeps the outline of a rounded relaxation


class Manifolds(Family):
    knows_starts = True
    local: ManifoldLocal

    def __init__(self, problem: Problem, frames: OrthonormalBlocks) -> None:
        super().__init__(problem)
        self.frames, self.land = frames, Landscape(frames)
        self.local = ManifoldLocal(self.land)
        self.stairs = STAIRS[-1:] if self.land.is_spin.all() else STAIRS
        kinds = (f"{len(g.index)} {_name(*g.index.shape[1:])}" for g in frames.groups)
        self.description = f"a quadratic over {' and '.join(kinds)}"
        if frames.is_floating:
            self.symmetry = "moving all the positions changes nothing"

    @classmethod
    def find(cls, problem: Problem) -> Manifolds | None:
        if problem.has_only_bounds and not (problem.integer.all() and problem.n > FEW_BINARIES):
            return None
        if (frames := OrthonormalBlocks.find(problem)) is None:
            return None
        family = cls(problem, frames)
        return family if family._fits() else None

    def _fits(self) -> bool:
        """Whether points of the manifolds are feasible, and the free variables have a minimum."""
        problem, land = self.problem, self.land
        y = land.project(np.random.default_rng(0).standard_normal((land.n, 1)))
        x = self.local.outward(y)
        free = self.frames.columns[land.is_free]
        x[free] = problem.project(x)[free]
        reach = self.frames.radius * ~land.is_free
        ends = (self.frames.centre + way * reach for way in (-1, 1))
        lower, upper = problem.lower[self.frames.columns], problem.upper[self.frames.columns]
        is_inside = ((lower <= next(ends)) & (next(ends) <= upper)) | land.is_free
        is_convex = not len(free) or land.free_inverse is not None
        is_curved = (land.hessian.diagonal()[land.is_free] > 0).all()
        return bool(is_inside.all() and problem.is_feasible(x) and is_curved and is_convex)

    def units(self) -> tuple[Array, Array]:
        """Each block's radius, and one size for all free variables, which evens the curvature."""
        land, size = self.land, np.ones(self.problem.n)
        curvature = np.abs(land.hessian.diagonal())
        if land.is_free.any() and curvature[~land.is_free].any():
            size[~self.problem.is_derived] = np.sqrt(
                curvature[~land.is_free].mean() / curvature[land.is_free].mean()
            )
        size[self.frames.columns[~land.is_free]] = self.frames.radius[~land.is_free]
        return np.zeros(self.problem.n), size

    @property
    def has_start(self) -> bool:
        return True

    def start(self, context: Context) -> Array:
        y = self.land.relaxed_start(context.rng)
        return self.local.outward(self.local.annealed(y, context, HOT))

    def restart(self, number: int, context: Context) -> Array:
        return self.local.outward(self.land.settled(context.rng.standard_normal((self.land.n, 1))))

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        """None for a large problem, where a random start is hopeless and the staircase is not."""
        is_large = self.problem.n > BRANCHABLE and x is not None
        return 0 if is_large else super().restarts_wanted(x, tree_follows)

    def descend(self, x: Array, context: Context) -> Array:
        return self.local(x, context)

    def from_samples(self, samples: Array, context: Context) -> Array | None:
        if not self.land.is_spin.all():
            return None
        starts = np.hstack([self.local.inward(x) for x in samples])
        return self.local.outward(self.local.annealed(starts[:, :1], context, 0, starts))

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        if (x := gap.incumbent.x) is None or self.land.is_spin.all():
            return
        y = self.land.settled(self.local.inward(x))
        yield "multipliers at the point", self._bound(y, gap.strict_allowance, 1, context)
        if self.problem.n <= BRANCHABLE:
            yield from super().quick_proofs(gap, context)

    def proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        yield from self.staircase(gap, context)
        if (problem := self.frames.problem).n <= BRANCHABLE and self.frames.complete is not problem:
            with suppress(SdpFailed):
                yield from self._by_complete_dual(context)

    def _by_complete_dual(self, context: Context) -> Iterator[Finding]:
        """With every implied equation, which tells a rotation from its mirror image."""
        problem = self.frames.complete
        with DualSdp(problem) as sdp:
            s, x, _ = sdp.solve(context, np.zeros(problem.n))
        yield "dual SDP", self.frames.back(repaired_bound(DualChecker(problem), s, x))
        y = (x - self.frames.centre) / self.frames.radius
        yield "sdp", self.local(self.local.outward(y[:, None]), context)

    def stair(self, z: Array | None, columns: int, gap: Gap, context: Context) -> Stair:
        land, x = self.land, gap.incumbent.x
        if z is None:
            z = land.relaxed_start(context.rng) if x is None else self.local.inward(x)
        new = land.falling_modes(z, columns - z.shape[1], context)
        new *= NEW_COLUMN / np.sqrt(np.mean(new[~land.is_free] ** 2))
        z = descend(land, land.settled(np.hstack([z, new])), context, LIFTED_ACCURACY)
        relaxed = land.value(z)
        slack = max(gap.strict_allowance, SHIFT_SHARE * (gap.incumbent.value - relaxed))
        slack = slack if np.isfinite(slack) else SHIFT_SHARE * abs(relaxed)
        return z, self._bound(z, slack, MOST_SHIFTS, context), relaxed

    def rounded(self, z: Array, columns: int, context: Context) -> Array:
        """By the first column, the principal direction, and random hyperplanes."""
        land, blocks = self.land, z[~self.land.is_free]
        normals = context.rng.standard_normal((columns, REPLICAS))
        normals[:, 0], normals[:, 1] = (
            np.eye(len(normals))[0],
            np.linalg.eigh(blocks.T @ blocks)[1][:, -1],
        )
        images = z @ (normals * np.where(normals[0] < 0, -1, 1))
        point = self.local.annealed(land.best_of(images), context, WARM, images)
        return self.local(self.local.outward(point), context)

    @cached_property
    def _frame_checker(self) -> DualChecker:
        return ManifoldChecker(self.frames.problem)

    def _bound(self, y: Array, slack: float, tries: int, context: Context) -> CheckedBound:
        """From the multipliers at y, with those of the vectors' lengths raised by a shift."""
        land, frames, problem = self.land, self.frames, self.frames.problem
        x = frames.centre + frames.radius * y[:, 0]
        s, shift = problem.slopes(problem.quadratics(x)), np.zeros(problem.m)
        own, lengths = [], []
        for group, matrix in zip(land.groups, land.multipliers(land.vectors(y), land.gradient(y))):
            i, j = np.triu_indices(matrix.shape[1])
            level = frames.radius[group.index[:, :1, 0]] ** 2
            own.append((-matrix[:, i, j] * np.where(i == j, 0.5, 1) / level).ravel())
            lengths.append(((i == j) / level).ravel())
        rows = problem.constraints.rows
        s[rows], shift[rows] = np.concatenate(own), np.concatenate(lengths)
        shift *= SHIFT_SHARE * slack / np.count_nonzero(shift)
        for _ in range(tries):
            if (bound := self._frame_checker.check(s + shift, x).bound) > NO_BOUND:
                return frames.back(bound)
            shift *= SHIFT_GROWTH
        return NO_BOUND


def _name(count: int, length: int) -> str:
    if count == 1:
        return "binaries" if length == 1 else f"vector(s) of fixed length in {length} dimensions"
    return f"orthonormal {count} x {length} block(s)"
