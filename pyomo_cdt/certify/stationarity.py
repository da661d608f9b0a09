"""The first-order conditions at a point of the model as written, with integers held.

Multipliers are fitted to the limits that the point is near. Whatever the units, what is left can
be stated as a gain in the objective: a multiplier times the distance to its limit, and the slope
that remains in each variable times a short step.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.tolerance import default_gap
from pyomo_cdt.graph.derivatives import GraphDerivatives, TooDense, adjoints
from pyomo_cdt.graph.point import Point
from pyomo_cdt.graph.stages import ABS
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, finite, largest, scale_rows, selection
from pyomo_cdt.numerics.bounded_fit import bounded_fit

GAIN = 1e-7  # of the objective: a local solver leaves less, and the usual gap allows far more
ROUNDED = 1e-12  # of the objective with its constant: a gain that no local solver can see
BALANCED = 1e-6  # a slope this small beside the terms that add up to it counts as zero
LONGEST_STEP, NEAR = 0.1, 1e-3  # of a variable's size: a local step, and a limit that binds
SMALLEST_SIZE = 1e-3  # of the largest variable: the size of one that happens to be near zero
STEEP_STEP = 1e-8  # of that size, for a step down an infinite slope
TRIAL = 4.0  # times the gain that is allowed: curvature that spoils such a step spoils any
KINK_ROUNDS = 3  # of fitting, since the weight of an absolute value in a row is a multiplier
MOST_VALUES = 2e6  # nodes times trial steps


class _Limits(NamedTuple):
    """Nodes with limits, or under an absolute value; and the ranges of their multipliers."""

    nodes: Array
    distance: Array
    least: Array
    most: Array


class Multipliers(NamedTuple):
    """They are positive at an upper limit."""

    rows: Array
    slopes: Array  # of the Lagrangian by each variable, which is minus the multiplier of its bound
    terms: Array  # the sizes of what was added up to make each slope
    slack: float  # the multipliers times the distances to their limits


def is_stationary(point: Point) -> bool:
    graph, x, reach = point.graph, point.x, _reach(point)
    try:
        multipliers, slopes, terms, slack = fitted_multipliers(point)
    except TooDense:
        return False
    slopes[((abs(slopes) <= BALANCED * terms) & np.isfinite(slopes)) | (reach == 0)] = 0
    if np.isnan(slopes).any():
        return False
    steps = (x - LONGEST_STEP * reach * np.sign(slopes)).clip(graph.lower, graph.upper) - x
    allowed = GAIN * min(abs(point.summands).sum(), abs(point.value)) + ROUNDED * abs(point.value)
    if slack + abs(slopes[steps != 0] @ steps[steps != 0]) <= allowed:
        return True
    allowed += default_gap(point)
    lagrangian = np.append(graph.objective, graph.rows), np.append(1, multipliers)
    return bool(slack <= allowed) and not _gains(point, lagrangian, slopes, steps, allowed)


def _reach(point: Point) -> Array:
    """The size of each variable; 0 for one that is held."""
    graph, least = point.graph, max(1.0, SMALLEST_SIZE * largest(point.x))
    return np.maximum(abs(point.x), least) * (~graph.integer & (graph.lower < graph.upper))


def fitted_multipliers(point: Point) -> Multipliers:
    """Those that bring the gradient of the Lagrangian nearest to 0. May raise ``TooDense``."""
    graph, values, count = point.graph, point.values, len(point.graph.rows)
    roots, prices = np.append(graph.objective, graph.rows), np.zeros(count)
    has_kinks, terms = (graph.nodes.kind == ABS).any(), np.zeros(graph.size)
    gradient = adjoints(graph, values, roots, np.append(1, prices), terms)[: graph.n]
    if not (count or has_kinks):
        return Multipliers(prices, gradient, terms[: graph.n], 0.0)
    derivatives = GraphDerivatives(graph)
    gradients = derivatives.gradients(values)
    for _ in range(KINK_ROUNDS if count and has_kinks else 1):
        limits = _limits(point, adjoints(graph, values, roots, np.append(1, prices)))
        normals = derivatives.jacobian(gradients, limits.nodes)
        nodes, distance = limits.nodes[: -graph.n or None], limits.distance[: -graph.n or None]
        fitted = _fit(limits, normals, gradient, _reach(point))[: len(nodes)]
        prices = fitted[:count]
    terms[:] = 0
    slopes = adjoints(graph, values, np.append(graph.objective, nodes), np.append(1, fitted), terms)
    slack = float(abs(fitted) @ finite(distance))
    return Multipliers(prices, slopes[: graph.n], terms[: graph.n], slack)


def _fit(limits: _Limits, normals: Sparse, gradient: Array, reach: Array) -> Array:
    """Least squares on the slopes that are left, and on multipliers times distances."""
    # An infinite slope cannot be balanced, so its variable is left to a trial step.
    reach = reach * np.isfinite(gradient + abs(normals).T @ np.ones(len(limits.nodes)))
    normals.data = finite(normals.data) * reach[normals.indices]
    norms, fitted = np.sqrt(normals.power(2) @ np.ones(len(reach))), np.zeros(len(limits.nodes))
    if len(near := np.flatnonzero(limits.distance < NEAR * norms)):
        norms, apart = norms[near], np.flatnonzero(limits.distance[near] > 0)
        costs = csr(
            limits.distance[near][apart], apart, np.arange(len(apart)), (len(near), len(apart))
        )
        rows = scale_rows(1 / norms, sp.hstack([normals[near], costs], "csr"))
        target = np.append(-finite(gradient) * reach, np.zeros(len(apart)))
        ends = limits.least[near] * norms, limits.most[near] * norms
        fitted[near] = bounded_fit(rows, target, *ends) / norms
    return fitted


def _limits(point: Point, weights: Array) -> _Limits:
    """Those of the rows, of the absolute values and of the variables, in that order."""
    graph, values = point.graph, point.values

    def between(nodes: Array, low: Array, high: Array) -> _Limits:
        below, above = (values[nodes] - low).clip(0), (high - values[nodes]).clip(0)
        is_low, is_high = (below <= above) | (low == high), (above <= below) | (low == high)
        ends = np.where(is_low, -np.inf, 0.0), np.where(is_high, np.inf, 0.0)
        return _Limits(nodes, np.minimum(below, above), *ends)

    # The slope of w |u| by u may be anything between -w and w, at the cost of the distance to 0.
    kinks = []
    for stage in graph.stages:
        if stage.kind == ABS and (is_convex := weights[stage.nodes] > 0).any():
            nodes, w = stage.operands[is_convex], weights[stage.nodes][is_convex]
            slope = w * np.sign(values[nodes])
            kinks.append(_Limits(nodes, abs(values[nodes]), -w - slope, w - slope))
    rows = between(graph.rows, graph.low, graph.high)
    bounds = between(np.arange(graph.n), graph.lower, graph.upper)
    return _Limits(*map(np.concatenate, zip(rows, *kinks, bounds)))


def _gains(
    point: Point, lagrangian: tuple[Array, Array], slopes: Array, steps: Array, allowed: float
) -> bool:
    """Whether some of the steps, cut to where curvature should not yet matter, gains too much.

    They are tried all together, and singly for as many as can be afforded.
    """
    graph, (nodes, weights) = point.graph, lagrangian
    steps = np.where(np.isinf(slopes), steps * STEEP_STEP / LONGEST_STEP, steps)
    promised = np.where(steps != 0, abs(slopes * steps), 0.0)
    chosen = np.argsort(-promised)[: int(MOST_VALUES / graph.size) + 1]
    chosen = chosen[promised[chosen] > allowed]
    together = steps * finite(promised / finite(promised).max(initial=0))
    trials = np.column_stack([together, (selection(chosen, graph.n) @ sp.diags(steps)).toarray().T])
    gains = np.append(abs(finite(slopes) @ together), promised[chosen])
    trials *= np.where(np.isfinite(gains), np.fmin(1, TRIAL * allowed / gains), 1)
    changes = weights @ (graph.values(point.x[:, None] + trials)[nodes] - point.values[nodes, None])
    return bool(((changes < -allowed) & (gains > allowed)).any())
