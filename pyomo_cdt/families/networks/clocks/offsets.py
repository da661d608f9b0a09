"""Least squares on ranges among several unknown points, with unknown offsets such as clocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.families.networks.intervals.spans import distance_rows
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, scale_rows
from pyomo_cdt.structures.distances import Geometry, find_geometry
from pyomo_cdt.structures.pins import Release, release


@dataclass(frozen=True, eq=False)
class OffsetRanges:
    """The residuals are ``of_ranges @ ranges + of_offsets @ x[offsets] + constant``.

    A range is the root of ``floor`` plus the squared length of a row of the geometry.
    """

    problem: Problem
    coordinates: Array
    offsets: Array
    released: Release
    geometry: Geometry
    floor: Array
    of_ranges: Sparse
    of_offsets: Sparse
    constant: Array


def find_offset_ranges(problem: Problem) -> OffsetRanges | None:
    q, links = problem.quadratics, problem.links
    if not (
        [(link.function, link.exponent) for link in links] == [("power", 0.5)]
        and not len(problem.constraints.rows)
        and not problem.integer.any()
        and q.is_convex.all()
        and not q.linear[0].count_nonzero()
        and all(isinstance(term, Square | Range) for term in problem.terms)
    ):
        return None
    rows, _, coordinates, alone = distance_rows(problem)
    own, roots = q.row == 0, links[0]
    # A block of residuals has weights, a matrix over x and then each row's root, and constants.
    rooted = [roots.rows]
    blocks = [(q.weight[own], q.forms[q.left[own]], q.offsets[q.left[own]])]
    for term in problem.terms:
        if isinstance(term, Range):
            each = np.arange(len(term.rows))
            picks = csr(np.ones(len(each)), each, q.n + term.rows, (len(each), q.n + q.m))
            blocks.append((term.weight, picks, -term.distance))
            rooted.append(term.rows)
        else:
            blocks.append((term.weight, q.linear[term.rows], q.constant[term.rows]))
    if not np.array_equal(np.sort(np.concatenate(rooted)), rows) or q.linear[rows].count_nonzero():
        return None
    if (~q.is_linear[1:]).sum() > len(rows) or (released := release(alone)) is None:
        return None
    geometry = find_geometry(released.problem)
    if geometry is None or geometry.dimension < 2 or len(released.rows) <= len(rows):
        return None
    weights, matrices, constants = zip(*blocks)
    root_weights, column = np.sqrt(np.concatenate(weights)), np.arange(q.n + q.m)
    column[roots.variables] = q.n + roots.rows
    wide = [
        sp.csr_matrix((part.data, column[part.indices], part.indptr), (part.shape[0], len(column)))
        for part in matrices
    ]
    matrix = scale_rows(root_weights, sp.vstack(wide, format="csr"))
    if matrix[:, coordinates].count_nonzero():
        return None
    offsets = np.setdiff1d(np.flatnonzero(~problem.is_derived), coordinates)
    floor = (q.constant[rows] + released.problem.quadratics.constant[1:]) / geometry.gain
    of_ranges = sp.csr_matrix(matrix[:, q.n + rows] @ sp.diags(np.sqrt(geometry.gain)))
    parts = of_ranges, matrix[:, offsets], root_weights * np.concatenate(constants)
    return OffsetRanges(problem, coordinates, offsets, released, geometry, floor, *parts)
