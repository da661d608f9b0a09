"""Cliques of a framework, grown greedily from many edges at once."""

import numpy as np

from pyomo_cdt.certify.rank.framework import Framework
from pyomo_cdt.numerics.arrays import Array, row_of_entries

LARGEST = 24  # members; a clique costs the square of its size
BATCH = 2e6  # pairs of a seed and a neighbour at a time, which bounds the memory
MOST_WORK = 50  # such pairs for each edge, in a graph so dense that seeds would make more
SHUFFLE = 0.3  # the spread, in logarithms, by which distances are blurred so that cliques differ


def around(
    framework: Framework, wanted: list[tuple[Array, int]], rng: np.random.Generator
) -> Array:
    """Distinct maximal cliques, padded with -1, from so many random edges at each of some points.

    Those that are too small for a cut are left out.
    """
    seeds = np.vstack([_seeds(framework, points, each, rng) for points, each in wanted])
    work = np.diff(framework.edges.indptr)[seeds[:, 0]].cumsum()
    seeds = seeds[work <= max(MOST_WORK * len(framework.ends), BATCH)]
    batches = np.array_split(seeds, int(work[: len(seeds)].max(initial=0) // BATCH) + 1)
    cliques = np.vstack([_grown(framework, batch, rng) for batch in batches])
    cliques = cliques[(cliques >= 0).sum(1) >= framework.positions.shape[1] + 2]
    labels = rng.integers(2**62, size=LARGEST)  # the sums wrap around, as a hash should
    return cliques[np.unique(cliques @ labels, return_index=True)[1]]


def _seeds(framework: Framework, points: Array, each: int, rng: np.random.Generator) -> Array:
    """Every point's first seed comes before any point's second, in case the work is capped."""
    rows = framework.edges[points]
    owner = row_of_entries(rows)
    order, rank = (
        np.argsort(owner + rng.random(len(owner))),
        np.arange(len(owner)) - rows.indptr[owner],
    )
    chosen = order[rank < each][np.argsort(rank[rank < each], kind="stable")]
    return np.column_stack([points[owner[chosen]], rows.indices[chosen]])


def _grown(framework: Framework, seeds: Array, rng: np.random.Generator) -> Array:
    """Take the candidate nearest to the seed's middle, and keep those that are joined to it."""
    cliques = np.full((len(seeds), LARGEST), -1, np.int64)
    cliques[:, :2], rows = seeds, framework.edges[seeds[:, 0]]
    owner, candidate = row_of_entries(rows), rows.indices
    for size in range(2, LARGEST):
        newest = cliques[owner, size - 1]
        if not len(owner):
            break
        are_anchors = (np.minimum(newest, candidate) >= framework.points) & (newest != candidate)
        kept = (np.asarray(framework.edges[newest, candidate]).ravel() > 0) | are_anchors
        owner, candidate = owner[kept], candidate[kept]
        if size == 2:
            middles = framework.positions[seeds].mean(1)
            away = np.linalg.norm(framework.positions[candidate] - middles[owner], axis=1)
            away *= np.exp(SHUFFLE * rng.standard_normal(len(away)))
            candidate = candidate[np.argsort(owner + away / (1 + 2 * away.max(initial=0)))]
        first = np.diff(owner, prepend=-1) > 0
        cliques[owner[first], size] = candidate[first]
    return -np.sort(-cliques, axis=1)
