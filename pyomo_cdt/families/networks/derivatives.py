"""What Newton's method asks of ``Derivatives``, for rows that are distances among points.

With the arm ``a_k = E_k P + o_k``, row k adds ``(E_k'E_k) (x) B_k`` to the Hessian, where the block
``B_k`` is ``2 gain s_k I + 4 gain^2 V''_k a_k a_k'``. So a Hessian takes no product of sparse
matrices, and its pattern is that of the network.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.derivatives import sparse_factoriser
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.local import Local
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.numerics.arrays import Array, Sparse
from pyomo_cdt.numerics.patterns import Assembler, OuterProducts
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric
from pyomo_cdt.structures.distances import Geometry


@dataclass(frozen=True)
class Jacobian:
    geometry: Geometry
    slopes: list[Array]  # for each axis, of each row by its own arm

    def __matmul__(self, v: Array) -> Array:
        incidence, image = self.geometry.incidence, np.zeros(len(self.slopes[0]) + 1)
        for slope, variables in zip(self.slopes, self.geometry.index.T):
            image[1:] += slope * (incidence @ v[variables])
        return image


class DistanceDerivatives:
    is_dense = False

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        incidence, rows = geometry.incidence, np.arange(len(geometry.gain))
        self.row_lengths = np.append(0, geometry.dimension * np.diff(incidence.indptr))
        pairs = OuterProducts(incidence, rows, rows)
        network = Assembler(pairs.rows, pairs.columns, (geometry.points,) * 2)
        signs = pairs(incidence.data, np.ones(len(rows)))
        self._to_blocks = network.data_map(signs, pairs.owner, len(rows))
        self._pattern, self._sources = _in_variables(network.pattern, geometry.index)

    def jacobian(self, x: Array) -> Jacobian:
        geometry = self._geometry
        axes = zip(geometry.index.T, geometry.offsets.T)
        arms = (geometry.incidence @ x[variables] + offsets for variables, offsets in axes)
        return Jacobian(geometry, [2 * geometry.gain * arm for arm in arms])

    def gradient(self, x: Array, s: Array) -> Array:
        pulls = [self._geometry.incidence.T @ (s[1:] * each) for each in self.jacobian(x).slopes]
        return self._geometry.variables(np.column_stack(pulls))

    def hessian(
        self, s: Array, jacobian: Jacobian, second: Array, convexified: bool = False
    ) -> Symmetric:
        tension = 2 * self._geometry.gain * (s[1:].clip(0) if convexified else s[1:])
        axes, slopes = np.tril_indices(self._geometry.dimension), jacobian.slopes
        blocks = np.empty((len(tension), len(axes[0])))
        for column, a, b in zip(blocks.T, *axes):
            entries = second[1:] * slopes[a] * slopes[b]
            column[:] = entries + tension if a == b else entries
        core = copy.copy(self._pattern)
        core.data = (self._to_blocks @ blocks).take(self._sources)
        return Symmetric(core)

    def factoriser(self, most_work: float) -> Factoriser | None:
        return sparse_factoriser(self._pattern, most_work)


class LocalByBlocks(Local):
    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        super().__init__(problem)
        self._geometry = geometry

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.problem, derivatives=DistanceDerivatives(self._geometry))


def _in_variables(network: Sparse, index: Array) -> tuple[Sparse, Array]:
    """The Hessian's pattern, and each entry's place among the lower triangles of the blocks."""
    d = index.shape[1]
    within, count = np.zeros((d, d), np.int64), d * (d + 1) // 2
    within[np.tril_indices(d)] = np.arange(count)
    places = count * np.arange(network.nnz)[:, None, None] + np.maximum(within, within.T)
    blocks = sp.bsr_matrix((places, network.indices, network.indptr), shape=(index.size,) * 2)
    matrix, variables = blocks.tocsr(), index.ravel()
    if (variables != np.arange(index.size)).any():
        matrix = matrix[np.argsort(variables)]
        matrix = sp.csr_matrix(
            (matrix.data, variables[matrix.indices], matrix.indptr), matrix.shape
        )
        matrix.sort_indices()
    sources, matrix.data = matrix.data, np.ones(matrix.nnz, np.int8)
    return matrix, sources
