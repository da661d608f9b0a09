"""A model as arrays: nodes that are operations on earlier nodes, an objective and constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_cdt.graph.stages import SUM, Stage, Sums, stage_type
from pyomo_cdt.numerics.arrays import Array, add_up


class Nodes(NamedTuple):
    """The first three have an element for each node, and the others for each edge, in order."""

    kind: Array
    constant: Array
    counts: Array
    operands: Array
    weight: Array

    def starts(self) -> Array:
        """The place of each node's first edge."""
        return np.cumsum(self.counts, dtype=np.int64) - self.counts


class Summands(NamedTuple):
    """``constant + weights . values[nodes]``, where none of the nodes is a sum."""

    nodes: Array
    weights: Array
    constant: float


@dataclass(frozen=True, eq=False)
class Graph:
    """Minimise the node ``objective`` subject to ``low <= rows <= high`` and the bounds.

    The first nodes are the variables. The others come in stages, which end at ``ends``.
    """

    nodes: Nodes
    ends: Array
    objective: int
    rows: Array
    low: Array
    high: Array
    lower: Array
    upper: Array
    integer: Array

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.nodes.kind)

    @property
    def limits(self) -> Array:
        """Each row's two, as a builder takes them."""
        return np.column_stack([self.low, self.high])

    @property
    def domains(self) -> Array:
        """Each variable's bounds and wholeness, as a builder takes them."""
        return np.column_stack([self.lower, self.upper, self.integer])

    def first_operands(self, nodes: Array, count: int) -> Array:
        """So many for each node, in its column; arbitrary ones where it has fewer."""
        starts, operands = self.nodes.starts()[nodes], np.append(self.nodes.operands, 0)
        return operands.take(starts + np.arange(count)[:, None], mode="clip")

    @cached_property
    def stages(self) -> list[Stage]:
        kind, constant, counts, operands, weight = self.nodes
        ends = np.append(self.n, self.ends)
        edge_ends = np.append(0, np.cumsum(np.add.reduceat(counts, ends[:-1])))
        stages = []
        for (first, last), (start, end) in zip(*map(pairwise, (ends.tolist(), edge_ends.tolist()))):
            own, edges, code = slice(first, last), slice(start, end), int(kind[first])
            arrays = constant[own], counts[own], operands[edges], weight[edges]
            stages.append(stage_type(code)(code, own, *arrays))
        return stages

    def values(self, x: Array, errors: Array | None = None) -> Array:
        """Of every node, at a point or at each column of x. ``errors`` are added node by node."""
        values = np.empty((self.size, *x.shape[1:]))
        values[: self.n] = x if errors is None else x + errors[: self.n]
        for stage in self.stages:
            values[stage.nodes] = stage.values(values)
            if errors is not None:
                values[stage.nodes] += errors[stage.nodes]
        return values

    def violations(self, values: Array) -> Array:
        """How far each row is beyond its limits, at one point; NaN where it is undefined."""
        rows = values[self.rows]
        return np.maximum(np.maximum(self.low - rows, rows - self.high), 0 * rows)

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds that is whole where it must be."""
        whole = np.round(x).clip(np.ceil(self.lower), np.floor(self.upper))
        return np.where(self.integer, whole, x.clip(self.lower, self.upper))

    @cached_property
    def first_users(self) -> Array:
        """For each node, the first root that depends on it: 0 for the objective, 1 for row 0."""
        roots, users = np.append(self.objective, self.rows), np.full(self.size, len(self.rows))
        np.minimum.at(users, roots, np.arange(len(roots)))
        for stage in reversed(self.stages):
            np.minimum.at(users, stage.operands, users[stage.nodes].repeat(stage.counts))
        return users

    @cached_property
    def summands(self) -> Summands:
        """Of the objective, with sums within sums opened."""
        return self.opened(np.array([self.objective]), np.ones(1))

    def opened(self, nodes: Array, weights: Array, constant: float = 0.0) -> Summands:
        """The summands of a weighted sum of any nodes."""
        weights = add_up(nodes, weights, self.size)
        for stage in reversed(self.stages):
            if isinstance(stage, Sums) and (own := weights[stage.nodes]).any():
                np.add.at(weights, stage.operands, own.repeat(stage.counts) * stage.weight)
                constant += float(own @ stage.constant)
        nodes = np.flatnonzero((weights != 0) & (self.nodes.kind != SUM))
        return Summands(nodes, weights[nodes], constant)
