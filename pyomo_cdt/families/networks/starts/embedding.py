"""Starts for distance models: classical scaling, and placing points one by one."""

import heapq

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, add_up, csr
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import check_deadline
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.distances import Geometry

LANDMARKS = 40  # sources of shortest paths
FEW_ANCHORS = 30  # up to this many, the distances among anchors join the graph
BEAM_ENTRIES = 2e7  # bounds beam width times points squared, which is what the beam copies
WIDEST_BEAM = 512  # layouts: every choice for nine mirror positions in a row
BEHIND, NOISE = 10, 1e-4  # a layout with this times the best misfit, plus noise, will not catch up
SAME = 0.05  # of a point's shortest distance: mirror positions this close are one
SHORTEST, COINCIDENT = 1e-9, 1e-12  # for 0: a sparse graph would lose an edge, an arm its direction
THIN = 1e-6  # the least squared height, relative to the width, so that no start is exactly flat
FLAT = 1e-9  # neighbours with less relative spread along an axis say nothing about it
POLISH, DAMPING = 3, 1e-4  # Gauss-Newton steps for a point, damped for neighbours in a plane


def distance_graph(geometry: Geometry, join_anchors: bool = True) -> Sparse:
    """The symmetric matrix of given lengths among points and anchors."""
    (ends, anchors), lengths = geometry.network, geometry.lengths
    size = geometry.points + len(anchors)
    if join_anchors and len(anchors) <= FEW_ANCHORS:
        pairs = np.column_stack(np.triu_indices(len(anchors), 1))
        between = np.linalg.norm(anchors[pairs[:, 0]] - anchors[pairs[:, 1]], axis=1)
        ends, lengths = np.vstack([ends, geometry.points + pairs]), np.append(lengths, between)
    keys, which = np.unique(ends.min(1).astype(np.int64) * size + ends.max(1), return_inverse=True)
    mean = add_up(which, lengths, len(keys)) / np.bincount(which)
    half = csr(mean.clip(SHORTEST), *np.divmod(keys, size), (size, size))
    return sp.csr_matrix(half + half.T)


def _aligned(geometry: Geometry, positions: Array) -> Array:
    """The points' positions after the similarity that best puts the anchors in place."""
    anchors = geometry.network[1]
    points, found = positions[: geometry.points], positions[geometry.points :]
    if not len(anchors):
        return points - points.mean(0)
    centred = found - found.mean(0)
    left, spread, right = np.linalg.svd(centred.T @ (anchors - anchors.mean(0)))
    size = spread.sum() / (centred**2).sum() if spread.sum() > 0 else 1.0
    return size * (points - found.mean(0)) @ left @ right + anchors.mean(0)


def classical_scaling(geometry: Geometry, context: Context) -> Array:
    """Positions that fit the lengths of shortest paths from a few well-spread landmarks."""
    check_deadline()
    graph, d = distance_graph(geometry), geometry.dimension
    chosen, paths = [int(context.rng.integers(graph.shape[0]))], []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(min(LANDMARKS, graph.shape[0])):
        paths.append(dijkstra(graph, indices=chosen[-1]))
        nearest = np.minimum(nearest, paths[-1])
        chosen.append(int(nearest.argmax()))
    squares = np.array(paths) ** 2
    among = squares[:, chosen[:-1]]
    gram = (among.mean(0) + among.mean(1)[:, None] - among - among.mean()) / 2
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1][:d], vectors[:, ::-1][:, :d]
    basis = np.zeros((len(among), d))
    basis[:, : len(values)] = vectors / np.sqrt(values.clip(THIN * values[0] + SMALLEST))
    return _aligned(geometry, (among.mean(1)[:, None] - squares).T @ basis / 2)


def _placing_order(graph: Sparse, first: list[int], context: Context) -> list[int]:
    """After the first, always a point with the most neighbours already placed."""
    count, ties = [0] * graph.shape[0], context.rng.random(graph.shape[0]).tolist()
    heap: list[tuple[float, float, int]] = [(-np.inf, 0.0, point) for point in sorted(first)]
    order: dict[int, None] = {}
    while heap:
        point = heapq.heappop(heap)[2]
        if point not in order:
            order[point] = None
            for other in graph.indices[graph.indptr[point] : graph.indptr[point + 1]].tolist():
                count[other] += 1
                if other not in order:
                    heapq.heappush(heap, (-count[other], ties[other], other))
    return list(order)


def _trilaterate(neighbours: Array, lengths: Array) -> tuple[Array, Array]:
    """For each set of neighbours, a point on either side of their best plane, and its misfit."""
    centre = neighbours.mean(1, keepdims=True)
    relative, d = neighbours - centre, neighbours.shape[2]
    spread, axes = np.linalg.eigh(relative.swapaxes(1, 2) @ relative)
    target = (relative**2).sum(2) - lengths**2
    pull = ((relative @ axes) * (target - target.mean(1, keepdims=True))[..., None]).sum(1) / 2
    along = np.where(spread > FLAT * spread[:, -1:], pull / spread, 0.0)
    along[:, 0] = 0
    height = np.sqrt((-target.mean(1) - (along**2).sum(1)).clip(THIN * lengths.min() ** 2))
    foot = centre[:, 0] + (axes @ along[..., None])[..., 0]
    points = foot[:, None] + np.array([[1.0], [-1.0]]) * (height[:, None] * axes[..., 0])[:, None]
    for step in range(POLISH + 1):
        arms = points[:, :, None] - neighbours[:, None]
        reach = np.linalg.norm(arms, axis=3).clip(COINCIDENT)
        if step < POLISH:  # ``LeastSquares`` takes three times as long over these few tiny steps
            slopes = (arms / reach[..., None]).swapaxes(2, 3)
            normal = slopes @ slopes.swapaxes(2, 3) + DAMPING * np.eye(d)
            points = points - np.linalg.solve(normal, slopes @ (reach - lengths)[..., None])[..., 0]
    return points, ((reach - lengths) ** 2).sum(2)


def build_up(geometry: Geometry, context: Context, apart: Sparse | None = None) -> Array:
    """Place points one by one from placed neighbours.

    A point with few of them has two mirror positions, and only later distances tell which is
    right, so a beam of the best partial layouts is kept. ``apart`` may give least distances too.
    """
    graph, anchors = distance_graph(geometry), geometry.network[1]
    size = graph.shape[0]
    width = int(np.clip(BEAM_ENTRIES / size**2, 1, WIDEST_BEAM))
    layouts, misfits = np.zeros((1, size, geometry.dimension)), np.zeros(1)
    if len(anchors) > FEW_ANCHORS:
        first, layouts[0, geometry.points :] = list(range(geometry.points, size)), anchors
    else:
        degrees = np.diff(graph.indptr)[: geometry.points]
        first = [int(np.argmax(degrees * (1 + context.rng.random(geometry.points))))]
    placed = np.zeros(size, bool)
    placed[first] = True
    for point in _placing_order(graph, first, context)[len(first) :]:
        context.clock.check()
        row = slice(graph.indptr[point], graph.indptr[point + 1])
        known = placed[graph.indices[row]]
        lengths = graph.data[row][known]
        points, errors = _trilaterate(layouts[:, graph.indices[row][known]], lengths)
        if apart is not None:
            row = slice(apart.indptr[point], apart.indptr[point + 1])
            known = placed[apart.indices[row]]
            arms = points[:, :, None] - layouts[:, None, apart.indices[row][known]]
            errors += ((apart.data[row][known] - np.linalg.norm(arms, axis=3)).clip(0) ** 2).sum(2)
        same = np.linalg.norm(points[:, 0] - points[:, 1], axis=1) < SAME * lengths.min()
        mirror_is_free = placed.sum() <= geometry.dimension and len(first) == 1
        worse = np.arange(len(errors)), errors.argmax(1)
        errors[worse] += np.where(same | mirror_is_free, np.inf, 0)
        totals = (misfits[:, None] + errors).ravel()
        best = np.argsort(totals, kind="stable")[:width]
        best = best[totals[best] <= BEHIND * totals[best[0]] + NOISE]
        if len(best) > 1 or len(layouts) > 1:
            layouts = layouts[best // 2]
        layouts[:, point], misfits = points.reshape(len(totals), -1)[best], totals[best]
        placed[point] = True
        context.clock.work += costs.placing_a_point(len(best))
    return _aligned(geometry, layouts[0])
