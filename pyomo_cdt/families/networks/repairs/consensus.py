"""Place points of a network anew, where most of their distances agree.

Under a loss that flattens out, a few points can settle on the wrong distances and call the right
ones outliers. No small move mends that. So a patch is taken out, and its points are put back one by
one, each at the best crossing of spheres around neighbours that are in place.
"""

import math
from contextlib import suppress

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.networks.repairs.folds import Repairer
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry
from pyomo_cdt.structures.losses import Loss

SAMPLES = 40  # sets of neighbours; with half the distances wrong, some set still has none of those
PATCHES = 1, 2, 4, 8, 16  # points that are taken out together
SETTLE = 1e-4, 15  # tolerance and steps: enough to compare two layouts
IDLE_PASSES, MOST_PASSES = 3, 20  # of repair: without a gain, and in all
SEEDS = 0.12  # the share of the points, the worst fitted, around which a pass places points anew
SHUFFLE = 0.2  # the spread in the logarithm of the blame that each idle pass adds
WORTHWHILE = 1e-4  # the fraction of the objective that a pass must gain to count


def mended(
    problem: Problem, geometry: Geometry, x: Array, newton: Newton, context: Context
) -> Array:
    """A point at least as good as x, where ``problem`` is a network's but for its losses."""
    [loss], idle = problem.terms, 0
    assert isinstance(loss, Loss)
    repairer, consensus = Repairer(problem, geometry), Consensus(problem, geometry, loss)
    with suppress(OutOfTime):
        for _ in range(MOST_PASSES):
            before, luck = problem.objective(x), context.rng.standard_normal(geometry.points)
            suspects = np.argsort(-consensus.blame(x) * np.exp(SHUFFLE * idle * luck))
            for seed in suspects[: math.ceil(SEEDS * geometry.points)].tolist():
                context.clock.check()
                x = consensus.around(x, seed, context)
            if idle == IDLE_PASSES - 1:  # the moves that open folds are dearer
                x = repairer.around(x, suspects, newton, context)
            x = newton.minimise(problem, x, context, *SETTLE)
            idle = 0 if problem.objective(x) < (1 - WORTHWHILE) * before else idle + 1
            if idle >= IDLE_PASSES:
                break
    return x


class Consensus:
    def __init__(self, problem: Problem, geometry: Geometry, loss: Loss) -> None:
        self.problem, self.geometry, self.loss = problem, geometry, loss
        self._touching = abs(geometry.incidence).T.tocsr()  # points by rows

    def blame(self, x: Array) -> Array:
        """The mean loss of each point's distances."""
        costs = self.problem.row_values(self.problem.quadratics(x))[1:]
        return (self._touching @ costs) / np.diff(self._touching.indptr)

    def around(self, x: Array, seed: int, context: Context) -> Array:
        """x with the seed and some points near it placed anew, if that gains."""
        geometry, (ends, anchors) = self.geometry, self.geometry.network
        positions = np.vstack([x[geometry.index], anchors])
        apart = np.linalg.norm(positions[: geometry.points] - positions[seed], axis=1)
        patch = np.argsort(apart)[: context.rng.choice(PATCHES)]
        is_placed, waiting = np.ones(len(positions), bool), patch.tolist()
        is_placed[patch] = False
        rows = {point: self._touching[point].indices for point in waiting}
        others = {point: ends[rows[point]].sum(1) - point for point in waiting}
        while waiting:
            point = max(waiting, key=lambda point: is_placed[others[point]].sum())
            known = is_placed[others[point]]
            if known.sum() >= geometry.dimension > 1:
                centres = positions[others[point][known]]
                positions[point] = self._best_crossing(centres, rows[point][known], context)
            is_placed[point] = True
            waiting.remove(point)
        region = np.unique(np.concatenate([patch, *others.values()]))
        return self._settled(x, positions, region[region < geometry.points], context)

    def _best_crossing(self, centres: Array, rows: Array, context: Context) -> Array:
        geometry = self.geometry
        sets = context.rng.random((SAMPLES, len(rows))).argsort(1)[:, : geometry.dimension]
        places = _crossings(centres[sets], geometry.lengths[rows][sets])
        squares = ((places[:, None] - centres) ** 2).sum(2)
        u = geometry.gain[rows] * squares + self.problem.quadratics.constant[rows + 1]
        costs = self.loss.taken(np.tile(rows, len(places))).value(u.ravel())
        return places[costs.reshape(u.shape).sum(1).argmin()]

    def _settled(self, x: Array, positions: Array, region: Array, context: Context) -> Array:
        rows = np.unique(self._touching[region].indices)
        part = self.geometry.restricted(self.problem, x, region, rows)[0]
        variables, trial = self.geometry.index[region].ravel(), x.copy()
        trial[variables] = Newton(part).minimise(part, positions[region].ravel(), context, *SETTLE)
        return trial if part.objective(trial[variables]) < part.objective(x[variables]) else x


def _crossings(centres: Array, radii: Array) -> Array:
    """Both points where each set of d spheres in d dimensions meets, or comes closest to it."""
    arms = centres[:, 1:] - centres[:, :1]
    along = ((arms**2).sum(2) + radii[:, :1] ** 2 - radii[:, 1:] ** 2) / 2
    foot = (np.linalg.pinv(arms) @ along[..., None])[..., 0]
    height = np.sqrt((radii[:, 0] ** 2 - (foot**2).sum(1)).clip(0))
    rise = height[:, None] * np.linalg.svd(arms)[2][:, -1]
    return np.vstack([centres[:, 0] + foot + rise, centres[:, 0] + foot - rise])
