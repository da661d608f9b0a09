"""A quadratic in which each constraint touches one small block: pose graphs, cuts and their kin."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.manifolds.orthonormal import OrthonormalBlocks
from pyomo_cdt.certify.subsets import Selection
from pyomo_cdt.families.family import BRANCHABLE, COPIES, Family, Finding, Stair
from pyomo_cdt.families.manifolds.annealing import HOT, REPLICAS
from pyomo_cdt.families.manifolds.landscape import Landscape
from pyomo_cdt.families.manifolds.local import ManifoldLocal
from pyomo_cdt.families.manifolds.ownership import owned_by_blocks
from pyomo_cdt.families.manifolds.relaxation import LowRankRelaxation
from pyomo_cdt.methods.dual_sdp import DualSdp, SdpFailed
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.gap import Gap

FEW_BINARIES = 100  # up to so many, coordinate descent and the tree do better
STAIRS = (3, 4, 6, 10, 20)  # columns; binaries alone need many, and go straight to the last
QUICK_COSTS = np.array([0.1, 0.8])  # of the allowed gap, for a shift that covers rounding
IDLE_ROUNDINGS = 8  # by random hyperplanes without a gain, after which more seldom help
ROUNDING_WORK, ROUNDING_SHARE = 0.1, 0.1  # for those roundings: at least, and of a time limit
WARM = 0.7 * HOT  # keeps the outline of a rounded relaxation


class Manifolds(Family):
    knows_starts = True
    local: ManifoldLocal

    def __init__(self, problem: Problem, frames: OrthonormalBlocks) -> None:
        super().__init__(problem)
        self.frames, self.land = frames, Landscape(frames)
        self.local, self._relaxation = ManifoldLocal(self.land), LowRankRelaxation(self.land)
        self.stairs = STAIRS[-1:] if self.land.is_spin.all() else STAIRS
        self._lifted: Array | None = None  # the point of the last stair
        self.rounds_dual = problem.n > BRANCHABLE and not self.land.is_spin.all()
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

    @classmethod
    def owned(cls, problem: Problem) -> Selection | None:
        return owned_by_blocks(problem)

    def _fits(self) -> bool:
        """Whether points of the manifolds are feasible, and the free variables have a minimum."""
        problem, land = self.problem, self.land
        y = land.project(np.random.default_rng(0).standard_normal((land.n, 1)))
        x = self.local.outward(y)
        free = self.frames.columns[land.is_free]
        x[free] = problem.project(x)[free]
        whole = self.frames.directions.problem
        reach = self.frames.radius * ~land.is_free
        ends = (self.frames.centre + way * reach for way in (-1, 1))
        lower, upper = whole.lower[self.frames.columns], whole.upper[self.frames.columns]
        is_inside = ((lower <= next(ends)) & (next(ends) <= upper)) | land.is_free
        is_convex = not len(free) or land.free_inverse is not None
        is_curved = (land.hessian.diagonal()[land.is_free] > 0).all()
        return bool(is_inside.all() and problem.is_feasible(x) and is_curved and is_convex)

    def units(self) -> tuple[Array, Array]:
        """Each block's radius, and one size for all free variables, which evens the curvature."""
        land, whole, n = self.land, self.frames.directions.problem, self.problem.n
        size = np.ones(whole.n)
        curvature = np.abs(land.hessian.diagonal())
        if land.is_free.any() and curvature[~land.is_free].any():
            size[~whole.is_derived] = np.sqrt(
                curvature[~land.is_free].mean() / curvature[land.is_free].mean()
            )
        size[self.frames.columns[~land.is_free]] = self.frames.radius[~land.is_free]
        return np.zeros(n), size[:n]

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

    def copies(self, x: Array, context: Context) -> list[Array]:
        """Where nothing fixes the frame, each turned copy is a null vector of the Lagrangian."""
        land = self.land
        if land.slope.any() or not land.can_factorise:
            return []
        lagrangian, y = self._relaxation.lagrangian, land.settled(self.local.inward(x))
        guesses = context.rng.standard_normal((land.n, COPIES // 2))
        modes = lagrangian.falling_modes(lagrangian.at(y, context.clock), guesses)
        return [self.local.outward(land.best_of(mode[:, None])) for mode in modes.T]

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        if (x := gap.incumbent.x) is None or self.land.is_spin.all():
            return
        y = self.land.settled(self.local.inward(x))
        yield (
            "multipliers at the point",
            self._relaxation.bound(y, gap.strict_allowance * QUICK_COSTS),
        )
        if self.problem.n <= BRANCHABLE:
            yield from super().quick_proofs(gap, context)

    def proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        yield from self.staircase(gap, context)
        if self.rounds_dual:
            yield from self._further_roundings(gap, context)
        if (problem := self.frames.problem).n <= BRANCHABLE and self.frames.complete is not problem:
            with suppress(SdpFailed):
                yield from self._by_complete_dual(context)

    def _further_roundings(self, gap: Gap, context: Context) -> Iterator[Finding]:
        """A loose relaxation mixes several minima, such as a beacon and its mirror image."""
        z, clock, idle = self._lifted, context.clock, 0
        limit = context.settings.time_limit or 0.0
        end = clock.work + max(ROUNDING_WORK, ROUNDING_SHARE * limit * gap.tolerance.share)
        while z is not None and z.shape[1] > 1 and idle < IDLE_ROUNDINGS and clock.work < end:
            y = self.land.best_of(z @ context.rng.standard_normal((z.shape[1], 1)))
            before = gap.incumbent.value - gap.incumbent.leeway
            yield "lowrank", self.local(self.local.outward(y), context)
            idle = 0 if gap.incumbent.value < before else idle + 1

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
            z = land.relaxed_start(context.rng) if x is None else land.settled(self.local.inward(x))
        self._lifted, bound, value = self._relaxation.solve(z, columns, gap, context)
        return self._lifted, bound, value

    def rounded(self, z: Array, columns: int, context: Context) -> Array:
        """By the first column, the principal direction, and random hyperplanes."""
        land, blocks = self.land, z[~self.land.is_free]
        normals = context.rng.standard_normal((z.shape[1], REPLICAS))
        normals[:, 0] = np.eye(len(normals))[0]
        normals[:, 1] = np.linalg.eigh(blocks.T @ blocks)[1][:, -1]
        images = z @ (normals * np.where(normals[0] < 0, -1, 1))
        point = self.local.annealed(land.best_of(images), context, WARM, images)
        return self.local(self.local.outward(point), context)


def _name(count: int, length: int) -> str:
    if count == 1:
        return "binaries" if length == 1 else f"vector(s) of fixed length in {length} dimensions"
    return f"orthonormal {count} x {length} block(s)"
