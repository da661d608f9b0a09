"""Small overlapping sets of vertices that between them hold every edge of a graph."""

import heapq

import numpy as np

from pyomo_cdt.numerics.arrays import Array


def covering_cliques(first: Array, second: Array, group: Array, widest: int) -> list[Array]:
    """The maximal cliques of a chordal extension, by minimum degree, each in ascending order.

    Vertices of one ``group`` stay together, and group 0 is eliminated last. Where a clique would
    have more than ``widest`` vertices, its added edges are given up and the rest is cut in pieces.
    """
    members: dict[int, list[int]] = {}
    for vertex in np.union1d(first, second).tolist():
        members.setdefault(int(group[vertex]), []).append(vertex)
    given: dict[int, set[int]] = {v: set() for v in members}
    for a, b in zip(group[first].tolist(), group[second].tolist()):
        if a != b:
            given[a].add(b)
            given[b].add(a)
    near = {v: set(others) for v, others in given.items()}
    heap = sorted((len(others), v) for v, others in near.items() if v)
    holding: dict[int, list[set[int]]] = {v: [] for v in members}
    cliques = []

    def size(groups: set[int]) -> int:
        return sum(len(members[v]) for v in groups)

    while heap:
        degree, v = heapq.heappop(heap)
        if v not in near or degree != len(near[v]):
            continue
        others = near.pop(v)
        pieces = [{v} | others]
        if size(pieces[0]) > widest:
            pieces = [{v}]
            for u in sorted(others & given[v]):
                if len(pieces[-1]) > 1 and size(pieces[-1] | {u}) > widest:
                    pieces.append({v})
                pieces[-1].add(u)
        for piece in pieces:
            if not any(piece <= earlier for earlier in holding[v]):
                cliques.append(np.sort(np.concatenate([members[u] for u in piece])))
                for u in piece - {0, v}:
                    holding[u].append(piece)
                    near[u] |= piece - {u}
        for u in others - {0}:
            near[u].discard(v)
            heapq.heappush(heap, (len(near[u]), u))
    return cliques
