"""Whether two equally good minima mean the same thing.

They do if they differ only by whole turns, by other Euler angles for one rotation, by the sign of a
quaternion or of a width, or by the labels of like terms. A mirror image or a second root is no
copy, although the model may be just as symmetric.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.scaling import Scaled
from pyomo_cdt.graph.derivatives import GraphDerivatives, TooDense
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import KINDS, POWER
from pyomo_cdt.numerics.arrays import Array, largest

CLOSE = 1e-3  # relative, or in radians: how well two local solves agree on what is the same
PERIODIC = [KINDS.index(name) for name in ("sin", "cos", "tan")]
FEWEST_LABELLED = 4  # different values; fewer change places by chance, or in a plain mirror image


class Copies:
    def __init__(self, scaled: Scaled) -> None:
        self._scaled = scaled

    def __call__(self, x: Array, y: Array, differs: Array) -> bool:
        """For two points of the scaled problem, and the variables in which they differ."""
        problem = self._scaled.problem
        if (problem.is_canonical and problem.has_only_bounds) or problem.graph is None:
            return False  # it has no angles, widths or quaternions, and its swaps are mirror images
        try:
            return self._explains(problem.graph, x, y, differs[~problem.is_derived])
        except TooDense:
            return False

    @cached_property
    def _derivatives(self) -> GraphDerivatives:
        assert self._scaled.problem.graph is not None
        return GraphDerivatives(self._scaled.problem.graph)

    def _explains(self, graph: Graph, x: Array, y: Array, differs: Array) -> bool:
        own, kind = ~self._scaled.problem.is_derived, graph.nodes.kind
        before, after = graph.values(x[own]), graph.values(y[own])
        x, y = (self._scaled.outward(point)[own] for point in (x, y))
        waves = np.flatnonzero(np.isin(kind, PERIODIC))
        is_angle, may_flip = self._under(waves), self._in_quaternions(graph, before, x, y)
        if (differs & is_angle).any():
            angles = graph.first_operands(waves, 1)[0]
            turned = np.cos(after[angles] - before[angles])
            if (turned < 1 - CLOSE**2).any():
                # Half a turn goes with the sign of an amplitude, or with two more Euler angles.
                is_alias = (turned < CLOSE**2 - 1).any() or len(graph.summands.nodes) > graph.n
                changes = np.sort(abs(after[waves])) - np.sort(abs(before[waves]))
                if not (is_alias and differs.sum() > 1 and largest(changes) <= CLOSE):
                    return False
                may_flip[:] = True
        divisors = np.flatnonzero((kind == POWER) & (graph.nodes.constant < 0))
        may_flip |= self._under(divisors[self._derivatives.pattern[divisors].getnnz(1) == 1])
        x, y = (np.where(may_flip, abs(point), point) for point in (x, y))
        left = differs & ~is_angle & ~(may_flip & _agree(x, y))
        is_rate = self._under(np.flatnonzero(kind == KINDS.index("exp")))
        fewest = 2 if is_rate[left].all() or (differs & is_angle).any() else FEWEST_LABELLED
        labelled = left & ~graph.integer  # integers follow the labels, but show nothing of them
        return not left.any() or _are_relabelled(x[labelled], y[labelled], fewest)

    def _under(self, nodes: Array) -> Array:
        """Which variables these depend on."""
        return np.asarray(self._derivatives.pattern[nodes].getnnz(0) > 0)

    def _in_quaternions(self, graph: Graph, values: Array, x: Array, y: Array) -> Array:
        """Which variables lie on a sphere in four dimensions, and have all changed their signs."""
        derivatives, found = self._derivatives, np.zeros(graph.n, bool)
        rows = graph.rows[graph.low == graph.high]
        rows = rows[derivatives.pattern[rows].getnnz(1) == 4]
        normals = derivatives.jacobian(derivatives.gradients(values), rows)
        columns, sizes = normals.indices.reshape(-1, 4), self._scaled.size
        slopes = normals.data.reshape(-1, 4) / sizes[~self._scaled.problem.is_derived][columns]
        lengths = np.linalg.norm(x[columns], axis=1)
        cosines = abs((slopes * x[columns]).sum(1)) / lengths / np.linalg.norm(slopes, axis=1)
        is_negated = np.linalg.norm((x + y)[columns], axis=1) <= CLOSE * lengths
        found[columns[is_negated & (cosines > 1 - CLOSE**2)]] = True
        return found


def _agree(x: Array, y: Array) -> Array:
    return abs(x - y) <= CLOSE * (abs(x) + CLOSE * largest(x))


def _are_relabelled(x: Array, y: Array, fewest: int) -> bool:
    """Whether the same values are in other places, and so many of them differ in size."""
    sizes = np.sort(abs(x))
    count = 1 + (~_agree(sizes[1:], sizes[:-1])).sum()
    is_moved = not _agree(abs(x), abs(y)).all()
    return bool(is_moved and count >= fewest and _agree(np.sort(x), np.sort(y)).all())
