"""Starts with new assignments of the integers, far from any that a dive would reach.

An interior-point method ends at much the same relaxed point from every start, and so do dives.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_cdt.canonical.scaling import Scaled
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.methods.rounding import Rounding
from pyomo_cdt.methods.starts import random_start, varied_starts
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets, costs
from pyomo_cdt.runtime.context import Context

BATCHES = 4096, 2048, 1024, 512, 128, 32  # sizes; the best of fewer is little better than chance
BEST_SAMPLES = 8  # of a batch, that become starts
EVEN_SHARE = 0.7  # of the samples, which fill the bounds evenly; narrow basins may lie anywhere
LONGEST_MOVE = 10  # as a power of 2; it serves an integer without bounds


def assignments(
    scaled: Scaled, start: Array, rounding: Rounding, context: Context
) -> Iterator[Array]:
    """Without end, and by turns: a random point, and one whose integers suit its other values."""
    problem, samples = scaled.problem, list[Array]()
    whole, box = np.flatnonzero(problem.integer), (problem.lower, problem.upper)
    while True:
        x = random_start(problem, context)
        yield rounding.rounded(x, context.rng.permutation(whole), box, context)
        if samples := samples or _best_samples(scaled, start, context):
            x[~problem.is_derived] = samples.pop(0)
            yield rounding.rounded(x, context.rng.permutation(whole), box, context)


def _best_samples(scaled: Scaled, start: Array, context: Context) -> list[Array]:
    """Of many random points at once, after a search along each integer in ever shorter moves."""
    if (graph := scaled.problem.graph) is None:
        return []
    powers = np.log2((graph.upper - graph.lower).clip(1, 2**LONGEST_MOVE)).astype(int)
    moves = [
        (j, sign * 2.0**power)
        for power in range(LONGEST_MOVE, -1, -1)
        for j in np.flatnonzero(graph.integer & (powers >= power))
        for sign in (1, -1)
    ]
    for count in BATCHES:
        work = len(moves) * costs.graph_values(len(graph.stages), graph.size, count)
        if work <= budgets.SAMPLES:
            break
    else:
        return []
    context.clock.work += work
    x = varied_starts(scaled, start, count, context)
    even = graph.lower + (graph.upper - graph.lower) * context.rng.random(x.shape)
    is_even = np.isfinite(even) & (context.rng.random((count, 1)) < EVEN_SHARE)
    x = np.ascontiguousarray(graph.project(np.where(is_even, even, x)).T)
    merits = _merits(graph, x)
    for j, step in moves:
        context.clock.check()
        before = x[j].copy()
        x[j] = (before + step).clip(graph.lower[j], graph.upper[j])
        new = _merits(graph, x)
        is_better = np.where(new[0] == merits[0], new[1] < merits[1], new[0] < merits[0])
        x[j], merits = np.where(is_better, x[j], before), np.where(is_better, new, merits)
    x = x[:, np.lexsort(merits[::-1])]
    firsts = np.unique(x[graph.integer], axis=1, return_index=True)[1]
    return list(x.T[np.sort(firsts)[:BEST_SAMPLES]])


def _merits(graph: Graph, x: Array) -> Array:
    """For each column of x: the violation, which counts first, and the objective."""
    values = graph.values(x)
    rows = values[graph.rows].T
    violation = np.maximum(graph.low - rows, rows - graph.high).clip(0).sum(1)
    return np.nan_to_num(np.array([violation, values[graph.objective]]), nan=np.inf)
