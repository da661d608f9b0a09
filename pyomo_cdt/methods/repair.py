"""Mend the folds of a distance model where its residual concentrates.

Regions that do not touch are solved again together, with all other points held, and each is kept
if it gained. A region starts from its seed mirrored in the plane of its neighbours, or from a lift
into one more dimension, through which a fold can open.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.geometry import Geometry
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.embedding import distance_graph
from pyomo_cdt.methods.lowrank import LowRank
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, add_up, scale_rows
from pyomo_cdt.run import Run

STANDS_OUT = 6.0  # a point's misfit, over the median, from which it is suspect
HIDES_A_FOLD = 0.01**2  # a misfit; under noise this large, a folded point need not stand out
ALWAYS_SUSPECT = 12  # points; the worst are tried even if they do not stand out
MOVES = (("mirror", 1), ("lift", 2), ("mirror group", 2), ("lift", 4))  # and the hops they reach
MOST_ROUNDS = 40
WORTHWHILE = 1e-5  # the fraction of the objective that a round must gain to count


class _Regions:
    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        self.problem, self.geometry = problem, geometry
        self.graph = distance_graph(geometry, join_anchors=False)
        self.touching = abs(geometry.incidence).T.tocsr()  # points by rows
        self.among = (self.touching @ self.touching.T).tocsr()

    def costs(self, x: Array) -> Array:
        return self.problem.row_values(self.problem.quadratics(x))[1:]

    def misfits(self, x: Array) -> Array:
        """The squared error of each point's distances, relative to their squared lengths."""
        geometry = self.geometry
        reach = np.linalg.norm(geometry.incidence @ x[geometry.index] + geometry.offsets, axis=1)
        return (self.touching @ (reach - geometry.lengths) ** 2) / (self.touching @ reach**2)

    def is_strained(self, x: Array) -> bool:
        misfit = self.misfits(x)
        return bool(misfit.max() > min(2 * STANDS_OUT * np.median(misfit), HIDES_A_FOLD))

    def suspects(self, x: Array) -> Array:
        misfit = self.misfits(x)
        count = max(ALWAYS_SUSPECT, int((misfit > STANDS_OUT * np.median(misfit)).sum()))
        return np.argsort(-misfit)[:count]

    def _around(self, points: Array) -> Array:
        starts, columns = self.among.indptr, self.among.indices
        return np.unique(np.concatenate([columns[starts[i] : starts[i + 1]] for i in points]))

    def choose(self, seeds: Array, hops: int) -> tuple[list[int], Array]:
        """Seeds that lie apart, and the points within some hops of them."""
        inside, chosen = np.zeros(self.geometry.points, bool), []
        for seed in seeds.tolist():
            if not inside[seed]:
                region = np.array([seed])
                for _ in range(hops):
                    region = self._around(region)
                inside[region] = True
                chosen.append(seed)
        return chosen, np.flatnonzero(inside)

    def mirrored(self, x: Array, seeds: list[int], with_group: bool, run: Run) -> Array:
        """Each seed, perhaps with its nearest few, mirrored in the plane of their neighbours."""
        graph, count = self.graph, self.geometry.points
        positions = np.vstack([x[self.geometry.index], self.geometry.network[1]])
        for seed in seeds:
            row = slice(graph.indptr[seed], graph.indptr[seed + 1])
            near = graph.indices[row][np.argsort(graph.data[row])]
            group = np.append(near[near < count][: with_group * run.rng.integers(1, 5)], seed)
            rim = np.setdiff1d(graph[group].indices, group)
            if len(rim):
                centre = positions[rim].mean(0)
                arms = positions[rim] - centre
                normal = np.linalg.eigh(arms.T @ arms)[1][:, 0]
                positions[group] -= 2 * np.outer((positions[group] - centre) @ normal, normal)
        return self.geometry.variables(positions[:count])

    def resolve(self, x: Array, start: Array, points: Array, lift: bool, run: Run) -> Array:
        """x with each connected group of these points solved from the start, where that gains."""
        geometry = self.geometry
        rows, columns = np.unique(self.touching[points].indices), geometry.index[points].ravel()
        part, patch = geometry.restricted(self.problem, x, points, rows)
        y = start[columns]
        if lift:
            lifted = LowRank(part, patch, 1)
            y = lifted.squeeze(lifted.lift(y, run, 0.5), run, 1e-3)
        trial = x.copy()
        trial[columns] = Newton(part).minimise(part, y, run, 1e-4, 30)
        count, groups = connected_components(self.among[points][:, points], directed=False)
        members = self.touching[points]
        shares = scale_rows(
            1 / np.bincount(members.indices, minlength=members.shape[1]), members.T.tocsr()
        )
        gains = add_up(groups, shares.T @ (self.costs(x) - self.costs(trial)), count)
        undone = geometry.index[points[~(gains[groups] > 0)]]
        trial[undone] = x[undone]
        return trial


def is_strained(problem: Problem, geometry: Geometry, x: Array) -> bool:
    """Whether the misfit is concentrated somewhere, or large enough to hide a fold."""
    return _Regions(problem, geometry).is_strained(x)


def repair(problem: Problem, geometry: Geometry, x: Array, newton: Newton, run: Run) -> Array:
    """A point at least as good as the local minimum x."""
    regions, idle = _Regions(problem, geometry), 0
    value = start = float(regions.costs(x).sum())
    for attempt in range(MOST_ROUNDS):
        if idle >= len(MOVES) or run.expired or value < 1e-20:
            break
        move, hops = MOVES[attempt % len(MOVES)]
        if move == "lift" and not regions.is_strained(x):
            idle += 1
            continue
        seeds, points = regions.choose(regions.suspects(x), hops)
        trial = x if move == "lift" else regions.mirrored(x, seeds, move == "mirror group", run)
        x = regions.resolve(x, trial, points, move == "lift", run)
        new = float(regions.costs(x).sum())
        if new < 0.9 * value:  # the strain that a fold put on distant points hides other folds
            x = newton.minimise(problem, x, run, 1e-3, 20)
            new = float(regions.costs(x).sum())
        idle, value = 0 if value - new > WORTHWHILE * value else idle + 1, new
    return newton.minimise(problem, x, run, 1e-12) if value < start else x


def mirror_images(problem: Problem, geometry: Geometry, x: Array, run: Run) -> list[Array]:
    """x with one of its least connected points mirrored, for a few of them."""
    regions = _Regions(problem, geometry)
    loosest = np.argsort(np.diff(regions.graph.indptr)[: geometry.points])[:ALWAYS_SUSPECT]
    return [regions.mirrored(x, [seed], False, run) for seed in loosest.tolist()]
