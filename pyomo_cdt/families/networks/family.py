"""Fits of squared norms of points, and among them networks of distances."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import count

import numpy as np

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.certify.subsets import Selection
from pyomo_cdt.families.family import COPIES, FEW_RESTARTS, Family, Finding
from pyomo_cdt.families.networks.derivatives import LocalByBlocks
from pyomo_cdt.families.networks.motions import rigid_symmetry
from pyomo_cdt.families.networks.proofs import gram_sdp
from pyomo_cdt.families.networks.proofs.rank_proof import RankProof
from pyomo_cdt.families.networks.repairs.consensus import mended
from pyomo_cdt.families.networks.repairs.folds import EXACT, Repairer
from pyomo_cdt.families.networks.repairs.pieces import GAIN, Pieces
from pyomo_cdt.families.networks.starts.embedding import build_up, classical_scaling
from pyomo_cdt.families.networks.starts.lifting import lifted_column
from pyomo_cdt.families.networks.starts.unfolding import unfolded
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.methods.starts import nudged
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry, find_geometry
from pyomo_cdt.tree.gap import Gap

HUGE = 3000  # points; a larger network is lifted only where it turns out to be folded
EVEN_FIT = 80  # points; with fewer, the median misfit says too little about the noise
STRAY = 500  # variables of a huge network to each folded point that is left to repair alone
DOUBTFUL_RESTARTS = 9  # without a gain, where a fold shows or could hide
PLAIN_DUAL_GAP = 0.2  # the plain dual of a noisy network leaves more, so below this it cannot help
MOST_REPAIRS = 5  # each of which a failed proof points to
COMBINING = 30.0  # work after which a sparse network gets no further layout
IDLE_LAYOUTS, IDLE_IF_FOLDED = 3, 7  # without a gain; more while some misfit stands out
FEW_FLIPS, FLIPS = 6, 20  # without a gain: in each new layout, and in the best one


class NormFit(Family):
    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        super().__init__(problem)
        self.geometry = geometry
        self._proof: RankProof | None = None  # of the last point that was tried
        kind = "distances among" if geometry.is_distances else "norms of"
        self.description = f"{kind} {geometry.points} point(s) in {geometry.dimension} dimension(s)"
        if geometry.is_floating:
            self.description += ", free to move and turn"
        self.symmetry = rigid_symmetry(geometry)

    @classmethod
    def find(cls, problem: Problem) -> NormFit | None:
        if (geometry := find_geometry(problem)) is None:
            return None
        return (Network if geometry.is_distances and geometry.points > 1 else NormFit)(
            problem, geometry
        )

    @classmethod
    def owned(cls, problem: Problem) -> Selection | None:
        """The fits of sums of squares, as far as they have the commonest number of those."""
        if (chosen := super().owned(problem)) is None:
            return None
        q, is_fit = problem.quadratics, np.zeros(problem.m, bool)
        for term in problem.terms:
            is_fit[term.rows] = isinstance(term, Square | Range)
        rows = chosen.rows & is_fit & q.is_convex & (abs(q.linear) @ np.ones(q.n) == 0)
        if not rows.any():
            return None
        axes = np.bincount(q.row, minlength=q.m)
        return chosen._replace(rows=rows & (axes == np.bincount(axes[rows]).argmax()))

    def copies(self, x: Array, context: Context) -> list[Array]:
        geometry, places = self.geometry, x[self.geometry.index]
        if not geometry.is_floating:
            return []
        normal = context.rng.standard_normal((COPIES, geometry.dimension, geometry.dimension))
        left, _, right = np.linalg.svd(normal)
        middle = places.mean(0)
        return [geometry.variables(middle + (places - middle) @ turn) for turn in left @ right]

    @cached_property
    def repairer(self) -> Repairer:
        return Repairer(self.problem, self.geometry)

    def units(self) -> tuple[Array, Array] | None:
        """One centre and one size for all points."""
        geometry = self.geometry
        if not (geometry.is_distances and geometry.lengths.any()):
            return None
        anchors = -geometry.offsets[geometry.to_anchor]
        middle = anchors.mean(0) if len(anchors) else np.zeros(geometry.dimension)
        centre = geometry.variables(np.broadcast_to(middle, geometry.index.shape))
        return centre, np.full(len(centre), np.sqrt(np.mean(geometry.lengths**2)))

    def column(self) -> Quadratics:
        return lifted_column(self.geometry)

    def twins(self, x: Array, context: Context) -> list[Array]:
        return [
            -x,
            *(self.repairer.mirror_images(x, context) if self.geometry.is_distances else ()),
        ]

    def proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        problem, geometry, x = self.problem, self.geometry, gap.incumbent.x
        fits = problem.m <= gram_sdp.MOST_ROWS and geometry.points <= gram_sdp.MOST_POINTS
        is_plain = fits and context.settings.method != "auto"  # asked for the dual itself
        if x is not None and geometry.is_distances and not is_plain:
            with suppress(np.linalg.LinAlgError):
                yield from self._by_rank(x, gap, context)
            if gap.width < PLAIN_DUAL_GAP * gap.incumbent.value or not fits:
                return
        if x is None or not fits:
            yield from self.staircase(gap, context)
        else:
            s = gram_sdp.GramSdp(problem, geometry, x).multipliers(context)
            yield "dual SDP", repaired_bound(self.checker, s, x)

    def _by_cuts(self, x: Array, gap: Gap, context: Context) -> Iterator[Finding]:
        tried = np.inf if self._proof is None else self.problem.objective(self._proof.x)
        if gap.incumbent.value < tried - gap.incumbent.tie:
            proof = RankProof(self.problem, x, gap.strict_allowance, context)
            bound, self._proof = proof.by_cuts(), proof  # one that is cut short is tried again
            yield "rank cuts", bound
            self.weak_variables = self.geometry.index[self._proof.loose_points]

    def _by_rank(self, x: Array, gap: Gap, context: Context) -> Iterator[Finding]:
        """Where the cuts fail, a better minimum may lie. Failing that, the gap is narrowed."""
        for _ in range(MOST_REPAIRS):
            yield from self._by_cuts(x, gap, context)
            assert self._proof is not None and gap.incumbent.x is not None
            better = self.repairer.around(x, self._proof.loose_points, self.local.newton, context)
            if not self.problem.objective(better) < gap.incumbent.value - gap.incumbent.leeway:
                break
            yield "repair", better
            x = gap.incumbent.x
        yield from self._proof.by_tensions() if self._proof is not None else ()


class Network(NormFit):
    knows_starts = True

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        super().__init__(problem, geometry)
        self.is_costly = geometry.points > HUGE
        if self.is_costly:
            self.local = LocalByBlocks(problem, geometry)

    def start(self, context: Context) -> Array:
        x = self.geometry.variables(classical_scaling(self.geometry, context))
        return nudged(self.problem, x, context) if self.is_costly else self.squeezed(x, context)

    @cached_property
    def _pieces(self) -> Pieces | None:
        """For a sparse network that is too large for plain restarts to get every piece right."""
        is_sparse = self.repairer.is_loose and EVEN_FIT <= self.geometry.points <= HUGE
        return Pieces(self.repairer, self.local.newton) if is_sparse else None

    def _combined(self, pieces: Pieces, context: Context) -> Array:
        """The best pieces of several layouts, each mirrored where that gains."""
        objective, enough = self.problem.objective, context.clock.work + COMBINING
        x = self.geometry.variables(build_up(self.geometry, context))
        best, idle = pieces.settled(x, context), 0
        with suppress(OutOfTime):
            # Unfolding supposes that unmeasured pairs lie far apart, which a molecule belies.
            if objective(best) > EXACT:
                x = pieces.settled(unfolded(self.geometry, False, context), context)
                best = min(best, x, key=objective)
            for number in count(1):
                before = objective(best)
                if before < EXACT or context.clock.work > enough:
                    break
                x = pieces.settled(unfolded(self.geometry, number % 3 > 0, context), context)
                x = pieces.flipped(x, FEW_FLIPS, context)
                best, x = sorted((best, x), key=objective)
                best = pieces.flipped(pieces.grafted(best, x, context), FLIPS, context)
                idle = 0 if objective(best) < (1 - GAIN) * before else idle + 1
                if idle >= (IDLE_IF_FOLDED if self.repairer.folded(best) else IDLE_LAYOUTS):
                    break
        return best

    def restart(self, number: int, context: Context) -> Array:
        if not number and self._pieces is not None:
            return self._combined(self._pieces, context)
        if number % 2:
            return self.lifted_restart(number, context)
        return self.geometry.variables(build_up(self.geometry, context))

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        """None for a network of some size that fits its distances closely and evenly."""
        repairer, strays = self.repairer, self.is_costly * self.problem.n // STRAY
        if repairer.is_loose or (x is not None and repairer.folded(x) > strays):
            return DOUBTFUL_RESTARTS
        if x is None or self.geometry.points < EVEN_FIT:
            return FEW_RESTARTS
        return FEW_RESTARTS if not self.is_costly and repairer.is_noisy(x) else 0

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        """The cuts ignore the variables' bounds, so where one binds the plain dual comes first."""
        x, problem = gap.incumbent.x, self.problem
        if (
            x is None
            or context.settings.method != "auto"
            or ((x <= problem.lower) | (x >= problem.upper)).any()
        ):
            yield from super().quick_proofs(gap, context)
        elif self.repairer.folded(x) <= problem.n // STRAY:
            with suppress(np.linalg.LinAlgError):
                yield from self._by_cuts(x, gap, context)

    def descend(self, x: Array, context: Context) -> Array:
        return self.repairer.repair(self.local(x, context), self.local.newton, context)

    def without_outliers(
        self, robust: Problem, x: Array, newton: Newton, context: Context
    ) -> Array:
        return mended(robust, self.geometry, x, newton, context)

    def crossed(self, x: Array, other: Array, context: Context) -> Array:
        if self._pieces is not None:
            x = self.local(self._pieces.grafted(x, other, context), context)
        return self.repairer.crossed(x, other, self.local.newton, context)
