"""The proof of one placement: rank cuts, then tensions, then localisation. See docs/bounds.md."""

from collections.abc import Iterator

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.rank.clique_cuts import RankCuts
from pyomo_cdt.certify.rank.framework import Framework
from pyomo_cdt.certify.rank.localisation import Localisation
from pyomo_cdt.certify.rank.minorant import Minorant
from pyomo_cdt.families.networks.proofs import cliques
from pyomo_cdt.families.networks.proofs.shares import first_shares, moved_shares
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.modes import Softness, weighted
from pyomo_cdt.relaxations.tensions import Structure, definite_tensions
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

FEW_SEEDS, MANY_SEEDS = 2, 24  # edges at a point from which cliques grow: as a rule, and in doubt
DOUBTFUL = 0.7  # of the median degree; a point with fewer edges lies at a rim
SMALL = 300  # points; in so few, every one gets many seeds
MODERATE, TOUCHED = 3000, 1e-4  # so too in so many once a try fails; in more, those a mode touches
SPARE = 1e-6  # of each weight stays unspent, and pays for rounding
TAUT = 0.25  # of the allowed gap goes to a tension on every edge, which lifts exactly flat modes
# Rounding in the cuts can drown that tension, and slight noise needs only slight cuts.
ROUNDING_SHIFT, SLIGHTER = 1e-11, (1.0, 3e-2, 1e-3, 3e-5)
MOST_ROUNDS, WINDOW, PROGRESS = 25, 4, 0.8  # shares move while so many rounds leave less than this
STIRRED = 0.05  # of a mode's largest squared move: a point that moves more takes part in it
# The weight that the cuts leave for tensions, and the overshoot. The first pair gives the best
# bound. The others cost more and confine better.
ATTEMPTS = ((0.1, 0.1), (0.3, 1.0), (0.6, 1.0), (0.3, 4.0))
MOST_CONFINED = 40_000  # edges; each takes one solve
LOOSEST = 0.1  # of the edges are confined again by each later attempt
CUTS_KEPT = 0.3  # of the shares, when the framework's own stiffness takes over
TUNINGS, LEAST_THETA = 8, 1e-6  # of theta, each by the lowest modes


class RankProof:
    def __init__(self, problem: Problem, x: Array, allowed: float, context: Context) -> None:
        """``allowed`` is the gap that may be left."""
        self.x, self._context = x, context
        self._framework = framework = Framework(problem, x)
        self._weight = framework.minorant.weight
        self._taut = TAUT * allowed / ((framework.arms**2).sum() or 1.0)
        self._metric = abs(framework.incidence).T @ self._weight
        self._softness = Softness(framework.factorise, self._metric)
        self._moves = np.zeros(len(framework.moving))  # of each point, in the lowest modes
        points, degrees = (
            np.arange(framework.points),
            np.diff(framework.edges.indptr)[: framework.points],
        )
        self._is_seeded = (degrees < DOUBTFUL * np.median(degrees)) | (len(points) <= SMALL)
        seeds = [(points[self._is_seeded], MANY_SEEDS), (points[~self._is_seeded], FEW_SEEDS)]
        self._cuts = RankCuts(framework, cliques.around(framework, seeds, context.rng))
        self._shares = first_shares(self._cuts, self._weight)

    @property
    def loose_points(self) -> Array:
        """Those that the lowest modes move, the loosest first."""
        order = np.argsort(-self._moves)
        return self._framework.moving[
            order[self._moves[order] > STIRRED * self._moves.max(initial=0)]
        ]

    def by_cuts(self) -> CheckedBound:
        """Move shares, and add cliques, towards the lowest modes until none is negative."""
        framework, context, history = self._framework, self._context, [-np.inf] * WINDOW
        for _ in range(MOST_ROUNDS):
            for factor in SLIGHTER:
                minorant = self._minorant(factor * (1 - SPARE))
                tension = minorant.stress + self._taut
                if (bound := framework.underestimator(minorant, tension).bound) > NO_BOUND:
                    return bound
                values, vectors = self._softness.lowest(framework.laplacian(tension), context.rng)
                if factor == 1:
                    lowest, modes = values[0], weighted(values, vectors)
                if values[0] < -ROUNDING_SHIFT * factor:
                    break
            context.clock.work += costs.rank_cut_round(self._cuts.members.nnz)
            self._moves = (modes**2).sum(1)
            if lowest < PROGRESS * history[-WINDOW]:
                break
            history.append(lowest)
            self._add_cliques()
            strain = ((framework.incidence @ modes) ** 2).sum(1)
            self._shares = moved_shares(self._cuts, self._shares, self._weight, strain)
        return NO_BOUND

    def by_tensions(self) -> Iterator[tuple[str, CheckedBound]]:
        """Bounds with a small gap, each followed by a try at closing it."""
        framework, local = self._framework, Localisation(self._framework)
        can_localise = (
            len(framework.ends) <= MOST_CONFINED and len(framework.moving) == framework.points
        )
        for reserve, overshoot in ATTEMPTS:
            minorant = self._minorant(1 - reserve)
            own = framework.minorant.stress, self._taut, framework.value, framework.rigidity
            matrices = abs(framework.incidence), framework.laplacian, self._strains, self._softness
            tension = definite_tensions(
                Structure(minorant, *own, *matrices), overshoot, self._context
            )
            yield (
                "rank cuts and tensions",
                (bound := framework.underestimator(minorant, tension).bound),
            )
            if not can_localise and bound > NO_BOUND:
                return
            if can_localise and bound > NO_BOUND:
                edges = np.flatnonzero(
                    local.deltas >= np.sort(local.deltas)[int((1 - LOOSEST) * len(tension))]
                )
                local.confine(minorant, tension, edges)
                yield "rank cuts and localisation", self._convexified(local)

    def _strains(self, edges: Array, modes: Array) -> Array:
        return (self._framework.incidence[edges] @ modes) ** 2

    def _minorant(self, factor: float) -> Minorant:
        return self._cuts.minorant(factor * self._shares)

    def _add_cliques(self) -> None:
        is_near = self._moves > TOUCHED * self._moves.max() * (self._framework.points > MODERATE)
        points = self._framework.moving[is_near & ~self._is_seeded[self._framework.moving]]
        if len(points):
            self._is_seeded[points] = True
            new = cliques.around(self._framework, [(points, MANY_SEEDS)], self._context.rng)
            self._cuts.add(new)
            self._shares = np.append(
                self._shares, np.full(len(new), np.median(self._shares) if len(self._shares) else 1)
            )

    def _convexified(self, local: Localisation) -> CheckedBound:
        """Tune theta: it balances the stiffness given up against the loss to each delta."""
        framework, minorant = self._framework, self._minorant(CUTS_KEPT)
        tension, axes = minorant.stress + self._taut, framework.arms.shape[1]
        softness = Softness(local.factorise, np.tile(self._metric, axes))
        theta = np.fmin(np.sqrt(local.deltas / (framework.arms**2).sum(1)) / 2, 1).clip(LEAST_THETA)
        for _ in range(TUNINGS):
            if (bound := local.bound(minorant, tension, theta)) > NO_BOUND:
                return bound
            modes = weighted(
                *softness.lowest(local.matrix(minorant, tension, theta)[0], self._context.rng)
            )
            excess = sum(
                ((framework.incidence @ axis) ** 2).sum(1) for axis in np.split(modes, axes)
            )
            best = np.sqrt(local.deltas * excess / ((framework.rigidity @ modes) ** 2).sum(1))
            theta = np.sqrt(theta * np.fmin(best, 1).clip(LEAST_THETA))
        return NO_BOUND
