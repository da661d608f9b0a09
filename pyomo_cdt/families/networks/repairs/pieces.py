"""Moves for whole pieces of a sparse network, after each of which all points settle again.

A mirrored piece bends the rest of such a network, so no move gains while the rest is held.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_cdt.families.networks.repairs.folds import EXACT, Repairer
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, scale_rows
from pyomo_cdt.runtime.context import Context

GLANCE, SETTLE = (3e-2, 10), (1e-5, 40)  # tolerance and steps: for each move, and if it promises
PROMISING, GAIN = 1.5, 1e-3  # times the best value after a glance, and the least relative gain
WALK = 1, 12  # a range for the steps of the random walk that orders the points around a seed
LARGEST = 60  # points in a piece
GRAFT_HOPS, GRAFT_SEEDS = (1, 2, 3, 5), 2


class Pieces:
    def __init__(self, repairer: Repairer, newton: Newton) -> None:
        self._repairer, self._newton = repairer, newton
        self._problem, self._geometry = repairer.problem, repairer.geometry
        self._links = repairer.graph[: self._geometry.points, : self._geometry.points].sign()
        self._degrees = np.diff(self._links.indptr)
        self._walk = scale_rows(
            1 / (1 + self._degrees), self._links + sp.identity(len(self._degrees))
        )

    def settled(self, x: Array, context: Context) -> Array:
        return self._newton.minimise(self._problem, x, context, *SETTLE)

    def _better(self, x: Array, positions: Array, context: Context) -> Array | None:
        problem, start = self._problem, self._geometry.variables(positions)
        trial, value = self._newton.minimise(problem, start, context, *GLANCE), problem.objective(x)
        if not problem.objective(trial) < PROMISING * value:
            return None
        trial = self.settled(trial, context)
        return trial if problem.objective(trial) < (1 - GAIN) * value else None

    def _seed(self, x: Array, context: Context) -> int:
        """A point drawn by how badly its distances fit."""
        misfits = self._repairer.misfits(x) + EXACT
        return int(context.rng.choice(len(misfits), p=misfits / misfits.sum()))

    def _piece(self, seed: int, context: Context) -> Array:
        """Points near the seed that few distances tie to the others."""
        heat = 1.0 * (np.arange(len(self._degrees)) == context.rng.choice(self._walk[seed].indices))
        for _ in range(context.rng.integers(*WALK)):
            heat = self._walk @ heat
        order = np.argsort(-heat)[: min(LARGEST, np.count_nonzero(heat), len(heat) - 1)]
        earlier = sp.tril(self._links[order][:, order]) @ np.ones(len(order))
        cuts = np.cumsum(self._degrees[order] - 2 * earlier)
        return order[: 1 + np.argmin(np.log(cuts) + context.rng.standard_normal(len(cuts)) / 3)]

    def flipped(self, x: Array, patience: int, context: Context) -> Array:
        """x with pieces mirrored about their necks, until so many in a row have not gained."""
        idle = 0
        while idle < patience and self._problem.objective(x) > EXACT and not context.clock.expired:
            positions, piece = x[self._geometry.index], self._piece(self._seed(x, context), context)
            inner, outer = self._links[piece].nonzero()
            leaves = ~np.isin(outer, piece)
            ends = piece[inner[leaves]], outer[leaves]
            neck = positions[(*ends, np.append(*ends))[context.rng.integers(3)]]
            arms = neck - neck.mean(0)
            normal = np.linalg.eigh(arms.T @ arms)[1][:, 0]
            positions[piece] -= 2 * np.outer((positions[piece] - neck.mean(0)) @ normal, normal)
            better = self._better(x, positions, context)
            x, idle = (x, idle + 1) if better is None else (better, 0)
        return x

    def _regions(self, seed: int) -> Iterator[tuple[Array, Array]]:
        """Ever more points around the seed, each time with those just beyond them."""
        hops = dijkstra(self._links, indices=seed, unweighted=True)
        for most in GRAFT_HOPS:
            if (rim := hops == most + 1).any():
                yield hops <= most, rim

    def grafted(self, x: Array, other: Array, context: Context) -> Array:
        """x with regions that fit badly taken from another layout, turned to suit their rims."""
        repairer, theirs = self._repairer, other[self._geometry.index]
        for _ in range(GRAFT_SEEDS):
            for region, rim in self._regions(self._seed(x, context)):
                if repairer.misfits(other)[region].sum() < repairer.misfits(x)[region].sum():
                    positions = x[self._geometry.index]
                    centre, arms = positions[rim].mean(0), theirs - theirs[rim].mean(0)
                    left, _, right = np.linalg.svd(arms[rim].T @ (positions[rim] - centre))
                    positions[region] = arms[region] @ left @ right + centre
                    if (better := self._better(x, positions, context)) is not None:
                        x = better
                        break
        return x
