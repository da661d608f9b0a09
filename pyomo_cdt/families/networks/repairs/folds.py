"""Mend the folds of a distance model where its residual concentrates.

Regions are solved again together, with all other points held, and each connected one is kept if it
gained. A region starts from its seed mirrored in the plane of its neighbours, from a lift into more
dimensions, through which a fold can open, from a random scatter, or from where another local
minimum has it.
"""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.networks.starts.embedding import distance_graph
from pyomo_cdt.families.networks.starts.lifting import lifted_column
from pyomo_cdt.methods.lowrank import LowRank
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry

SUSPECT = 6.0  # a point's misfit, over the median, from which it is worth a try
STANDS_OUT = 15.0  # the same, from which noise is no likely explanation
HIDES_A_FOLD = 0.01**2  # a misfit; under noise this large, a folded point need not stand out
LOOSE = 5.0  # distances at a point, for each of its coordinates
ALWAYS_SUSPECT = 12  # points; the worst are tried even if they do not stand out
# Moves, with the hops that they reach. The first four are enough where nothing looks wrong.
MOVES = (
    *(("mirror", 1), ("lift", 2), ("mirror group", 2), ("lift", 4)),
    *(("scatter", 2), ("mirror group", 3), ("scatter", 3), ("lift", 5), ("scatter", 1)),
)
ROUTINE = 4
MOST_ROUNDS = 60  # several passes through the moves; a restart is then the better hope
WORTHWHILE = 1e-5  # the fraction of the objective that a round must gain to count
WORTHWHILE_IF_FOLDED = 0.01  # opening a fold that stands out gains far more than this
OPENED, EXACT = 0.9, 1e-20  # a fall to this fraction shows an opened fold; this value is rounding
SETTLE, REGION = (1e-3, 20), (1e-4, 30)  # tolerance and steps: enough to compare two layouts
FINAL = 1e-12  # the tolerance for the layout that is handed back
GROUP = 1, 5  # the range of neighbours that are mirrored with a seed, since most folds are small
LIFT, LOG_SQUEEZE = 0.5, (-4, -2)  # height, and a first weight that varies so that tries differ
MOVED = 0.05  # in scaled lengths: two layouts disagree about a point that differs by more


class Repairer:
    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        self.problem, self.geometry = problem, geometry
        self._touching = abs(geometry.incidence).T.tocsr()  # points by rows

    @cached_property
    def graph(self) -> Sparse:
        return distance_graph(self.geometry, join_anchors=False)

    @cached_property
    def _among(self) -> Sparse:
        return (self._touching @ self._touching.T).tocsr()

    def _costs(self, x: Array) -> Array:
        return self.problem.row_values(self.problem.quadratics(x))[1:]

    def misfits(self, x: Array) -> Array:
        """The squared error of each point's distances, relative to their squared lengths."""
        geometry = self.geometry
        reach = np.linalg.norm(geometry.incidence @ x[geometry.index] + geometry.offsets, axis=1)
        return (self._touching @ (reach - geometry.lengths) ** 2) / (self._touching @ reach**2)

    def folded(self, x: Array) -> int:
        """How many points have a misfit that stands out."""
        misfits = self.misfits(x)
        return int((misfits > STANDS_OUT * np.median(misfits)).sum())

    @property
    def is_loose(self) -> bool:
        """Whether there are so few distances that a fold can spread its strain over them all."""
        return self._touching.nnz < LOOSE * self.geometry.index.size

    def is_noisy(self, x: Array) -> bool:
        return bool(self.misfits(x).max() > HIDES_A_FOLD)

    def repair(self, x: Array, newton: Newton, context: Context) -> Array:
        """A point at least as good as the local minimum x."""
        value = start = float(self._costs(x).sum())
        idle = 0
        for attempt in range(MOST_ROUNDS):
            folded = self.folded(x)
            moves = MOVES if folded or self.is_loose else MOVES[:ROUTINE]
            if idle >= len(moves) or context.clock.expired or value < EXACT:
                break
            move, hops = moves[attempt % len(moves)]
            idle += 1
            if move == "lift" and len(moves) == ROUTINE and not self.is_noisy(x):
                continue
            suspects = self._suspects(x, idle > ROUTINE, context)
            x = self._moved(x, move, hops, suspects, 1 + (idle > ROUTINE), context)
            new = float(self._costs(x).sum())
            if new < OPENED * value:  # the strain of a fold on distant points hides other folds
                x = newton.minimise(self.problem, x, context, *SETTLE)
                new = float(self._costs(x).sum())
            if value - new > (WORTHWHILE_IF_FOLDED if folded else WORTHWHILE) * value:
                idle = 0
            value = new
        return newton.minimise(self.problem, x, context, FINAL) if value < start else x

    def around(self, x: Array, suspects: Array, newton: Newton, context: Context) -> Array:
        """The same by one pass through the moves, at points that are suspect for another reason."""
        start = x
        for move, hops in MOVES if len(suspects) else ():
            if context.clock.expired:
                break
            x = self._moved(
                x, move, hops, context.rng.permutation(suspects[:ALWAYS_SUSPECT]), 1, context
            )
        has_gained = self._costs(x).sum() < (1 - WORTHWHILE) * self._costs(start).sum()
        return newton.minimise(self.problem, x, context, FINAL) if has_gained else start

    def _moved(
        self, x: Array, move: str, hops: int, suspects: Array, columns: int, context: Context
    ) -> Array:
        seeds, points = self._regions(suspects, hops)
        if move == "lift":
            return self._resolve(x, x, points, columns, context)
        if move == "scatter":
            return self._resolve(x, x + context.rng.standard_normal(len(x)), points, 0, context)
        return self._resolve(
            x, self._mirrored(x, seeds, move != "mirror", context), points, 0, context
        )

    def crossed(self, x: Array, other: Array, newton: Newton, context: Context) -> Array:
        """x, with each region in which another layout differs and does better taken from that."""
        index = self.geometry.index
        differing = np.flatnonzero(np.linalg.norm(x[index] - other[index], axis=1) > MOVED)
        if self.geometry.is_floating or not len(differing):
            return x
        x = self._resolve(x, other, self._around(differing), 0, context)
        return newton.minimise(self.problem, x, context, FINAL)

    def mirror_images(self, x: Array, context: Context) -> list[Array]:
        """x with one of its least connected points mirrored, for a few of them."""
        degrees = np.diff(self.graph.indptr)[: self.geometry.points]
        loosest = np.argsort(degrees)[:ALWAYS_SUSPECT]
        return [self._mirrored(x, [seed], False, context) for seed in loosest.tolist()]

    def _around(self, points: Array) -> Array:
        starts, columns = self._among.indptr, self._among.indices
        return np.unique(np.concatenate([columns[starts[i] : starts[i + 1]] for i in points]))

    def _suspects(self, x: Array, shuffle: bool, context: Context) -> Array:
        """The points whose misfit is worth a try, the worst first."""
        misfits = self.misfits(x)
        count = max(ALWAYS_SUSPECT, int((misfits > SUSPECT * np.median(misfits)).sum()))
        if shuffle:
            misfits *= np.exp(context.rng.standard_normal(len(misfits)))
        return np.argsort(-misfits)[:count]

    def _regions(self, suspects: Array, hops: int) -> tuple[list[int], Array]:
        """Suspects that lie apart, and the points within some hops of them."""
        inside, seeds = np.zeros(self.geometry.points, bool), []
        for seed in suspects.tolist():
            if not inside[seed]:
                region = np.array([seed])
                for _ in range(hops):
                    region = self._around(region)
                inside[region] = True
                seeds.append(seed)
        return seeds, np.flatnonzero(inside)

    def _mirrored(self, x: Array, seeds: list[int], with_group: bool, context: Context) -> Array:
        """Each seed, perhaps with its nearest few, mirrored in the plane of their neighbours."""
        graph, count = self.graph, self.geometry.points
        positions = np.vstack([x[self.geometry.index], self.geometry.network[1]])
        for seed in seeds:
            row = slice(graph.indptr[seed], graph.indptr[seed + 1])
            near = graph.indices[row][np.argsort(graph.data[row])]
            group = np.append(near[near < count][: with_group * context.rng.integers(*GROUP)], seed)
            rim = np.setdiff1d(graph[group].indices, group)
            if len(rim):
                centre = positions[rim].mean(0)
                arms = positions[rim] - centre
                normal = np.linalg.eigh(arms.T @ arms)[1][:, 0]
                positions[group] -= 2 * np.outer((positions[group] - centre) @ normal, normal)
        return self.geometry.variables(positions[:count])

    def _resolve(
        self, x: Array, start: Array, points: Array, columns: int, context: Context
    ) -> Array:
        """x with each connected group of these points solved from the start, where that gains."""
        geometry, members = self.geometry, self._touching[points]
        part, patch = geometry.restricted(self.problem, x, points, np.unique(members.indices))
        variables, trial = geometry.index[points].ravel(), x.copy()
        y = start[variables]
        if columns:
            lifted = LowRank(part, columns, lifted_column(patch))
            y = lifted.lift(y, context, LIFT)
            y = lifted.squeeze(y, context, 10 ** context.rng.uniform(*LOG_SQUEEZE))
        trial[variables] = Newton(part).minimise(part, y, context, *REGION)
        count, groups = connected_components(self._among[points][:, points], directed=False)
        ends = np.bincount(members.indices, minlength=members.shape[1]).clip(1)
        gains = add_up(groups, members @ ((self._costs(x) - self._costs(trial)) / ends), count)
        undone = geometry.index[points[~(gains[groups] > 0)]]
        trial[undone] = x[undone]
        return trial
