"""A point from the blocks of a moment matrix, exact if they are those of a matrix of rank one."""

import heapq
from collections import defaultdict

import numpy as np

from pyomo_cdt.certify.nodes.chordal import Entries
from pyomo_cdt.numerics.arrays import Array

NEGLIGIBLE = 1e-4  # of a block's largest eigenvalue; smaller ones are the conic solver's error


def completed_point(entries: Entries, moments: Array) -> Array:
    """``(1, x)``, block by block: each new element is its regression on the block's known ones.

    The first block of each connected set has nothing to regress on but the constant. It takes its
    principal direction as well, since the mean of a point and its opposite is 0.
    """
    z = np.where(entries.own >= 0, moments[entries.own], 0.0)
    blocks = [block for places in entries.places for block in places]
    members = [entries.first[block.diagonal()] for block in blocks]
    holders = defaultdict(list)
    for number, own in enumerate(members):
        for j in own[own > 0].tolist():
            holders[j].append(number)
    is_known, overlap = np.arange(len(z)) == 0, [0] * len(blocks)
    heap = [(0, number) for number in range(len(blocks))]
    while heap:
        number = heapq.heappop(heap)[1]
        own, matrix = members[number], moments[blocks[number]]
        if (old := is_known[own]).all():
            continue
        across = matrix[~old][:, old]
        slopes = across @ np.linalg.pinv(matrix[old][:, old], NEGLIGIBLE, hermitian=True)
        z[own[~old]], is_known[own] = slopes @ z[own[old]], True
        if not overlap[number]:
            values, vectors = np.linalg.eigh(matrix[~old][:, ~old] - slopes @ across.T)
            z[own[~old]] += vectors[:, -1] * max(values[-1], 0.0) ** 0.5
        for other in (other for j in own[~old].tolist() for other in holders[j]):
            overlap[other] += 1
            heapq.heappush(heap, (-overlap[other], other))
    return z
