"""A fit made linear at one point: its covariance, its noise, and what it leaves undetermined."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri, stdtrit

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.program import GraphProgram
from pyomo_cdt.graph.stages import ABS
from pyomo_cdt.inference.active import ActiveSet
from pyomo_cdt.inference.measurements import Measurements
from pyomo_cdt.inference.misfit import Misfit
from pyomo_cdt.inference.weighting import Weighting
from pyomo_cdt.numerics.arrays import EPS, SMALLEST, Array, Sparse, scale_rows, selection
from pyomo_cdt.numerics.covariance import Covariance
from pyomo_cdt.structures.residuals import ABSOLUTE

JITTER = 1e-13  # relative errors, some hundred times rounding; a slope that they swamp is rounding
MAGNIFIED = 100.0  # how much more than their violation dependent equations can seem independent
MOST_CURVED = 300  # directions, up to which the exact curvature is examined too
FLAT = 1e-5  # of the curvature that the slopes of the residuals suggest; a solver leaves less
MOVED = 1e-3  # standard deviations, by which a variable must move in a flat direction
SIGNIFICANCE = 0.01  # the chance that normal noise makes any of the residuals stand out


class NoSlope(Exception):
    """The fit has no derivative by the variable that is the argument."""


class Linearisation:
    """Covariances are for the variance 1. May raise ``NoFit``, ``NoSlope`` or ``TooDense``."""

    def __init__(self, graph: Graph, x: Array, is_multiplied_out: bool = False) -> None:
        self.misfit = misfit = Misfit(graph, x)
        self.measured = measured = Measurements.of(misfit)
        self._is_counted = measured.are_counted and not is_multiplied_out
        unknowns = (~misfit.is_held).sum() - (misfit.low == misfit.high).sum()
        self._weighting = Weighting(measured, max(unknowns, 0))
        self._jacobian = _jacobian(misfit, measured)
        rows = scale_rows(np.sqrt(self._weighting.weights), self._jacobian)
        self.active = ActiveSet(misfit, rows.power(2).T @ np.ones(rows.shape[0]))
        self._moving = np.flatnonzero(~misfit.is_held & ~self.active.is_at_bound)
        rows, normals = rows[:, self._moving], self.active.normals[:, self._moving]
        for matrix in rows, normals:
            for j in matrix.indices[~np.isfinite(matrix.data)][:1]:
                raise NoSlope(int(self._moving[j]))
            matrix.eliminate_zeros()
        self._covariance = Covariance(rows, normals, MAGNIFIED * self.active.inexactness)

    def _widened(self, array: Array) -> Array:
        """With zeros for the variables that are held."""
        wide = np.zeros(self.misfit.graph.n, array.dtype)
        wide[self._moving] = array
        return wide

    @property
    def dof(self) -> int | None:
        """None if the number of measurements is not known."""
        count = len(self.measured.residuals) - self._covariance.rank + self._flat.shape[1]
        return count if self._is_counted else None

    @property
    def variance(self) -> float:
        """That which the residuals suggest; NaN if there are none to spare."""
        return self._weighting.variance(self.dof or 0)

    @cached_property
    def is_undetermined(self) -> Array:
        is_free = self._covariance.is_free
        if self._flat.size:
            deviations = np.sqrt(self._covariance.marginals.variances)
            is_free = is_free | (abs(self._flat).max(1) > MOVED * deviations + SMALLEST)
        return self._widened(is_free)

    @property
    def variances(self) -> Array:
        return self._widened(self._covariance.marginals.variances)

    def covariance(self, columns: Array) -> Array:
        return self._covariance.of(selection(columns, self.misfit.graph.n)[:, self._moving])

    def correlations(self) -> list[tuple[float, int, int]]:
        """Some of the strongest, with their variables."""
        moving = self._moving.tolist()
        pairs = [(c, moving[i], moving[j]) for c, i, j in self._covariance.marginals.pairs]
        return [pair for pair in pairs if not self.is_undetermined[list(pair[1:])].any()]

    @cached_property
    def is_exact(self) -> bool:
        """Whether the residuals are no more than rounding."""
        sizes = abs(self._jacobian) @ abs(self.misfit.x)
        return bool(np.linalg.norm(self.measured.residuals) <= JITTER * np.linalg.norm(sizes))

    @property
    def _is_smooth(self) -> bool:
        return not (self.measured.kind == ABSOLUTE).any()

    @cached_property
    def _flat(self) -> Array:
        """Directions in which the residuals change and the misfit does not, as columns.

        Turning both factors of a matrix is one, where the fit has a penalty on their entries.
        """
        rank, graph = self._covariance.rank, self.misfit.graph
        if not 0 < rank <= MOST_CURVED or (graph.nodes.kind == ABS).any() or not self._is_smooth:
            return np.zeros((len(self._moving), 0))
        prices = self.active.multipliers.rows if len(self.active.rows) else 0.0 * graph.rows
        hessian = GraphProgram(self.active.point.graph).hessian_matrix(self.misfit.x, prices)
        basis = self._covariance.spread(np.eye(rank))
        reduced = basis.T @ (hessian[self._moving][:, self._moving] @ basis) / 2
        curvatures, directions = np.linalg.eigh(np.nan_to_num(reduced))
        return basis @ directions[:, abs(curvatures) < FLAT]

    def distance_to_minimum(self) -> float:
        """The length of a Gauss-Newton step, in standard deviations for the variance 1."""
        if self.is_exact or not self._is_smooth:
            return 0.0
        gradient = sp.csr_matrix(self._weighting.pulls) @ self._jacobian[:, self._moving]
        return math.sqrt(self._covariance.of(gradient)[0, 0])

    def outlying(self, variance: float | None) -> list[tuple[int, float]]:
        """The residuals that noise would hardly explain, the worst first, each in deviations.

        Without a known variance, each square is measured against what all the others suggest.
        """
        residuals, dof = self.measured.residuals, self.dof or 0
        shares = 1 - self._covariance.marginals.leverages  # of the noise, that each one shows
        chance = 1 - SIGNIFICANCE / 2 / len(residuals)
        if variance is not None and self._is_counted:
            variances, limit = variance * np.ones(len(residuals)), ndtri(chance)
        elif dof > 1 and not self.is_exact:
            own = residuals**2 / shares / (residuals @ residuals) * (len(self.measured.kind) == 1)
            others = (1 - own).clip(EPS) * dof / (dof - 1)
            variances, limit = self.variance * others, stdtrit(dof - 1, chance)
        else:
            return []
        sizes = np.where(shares > MOVED, abs(residuals) / np.sqrt(variances * shares), 0.0)
        order = np.argsort(-sizes)[: (sizes > limit).sum()]
        return list(zip(order.tolist(), sizes[order].tolist()))


def _jacobian(misfit: Misfit, measured: Measurements) -> Sparse:
    """Of the residuals. A column that has cancelled down to its rounding is made zero."""
    nodes, rng = np.unique(measured.slopes.indices), np.random.default_rng(0)
    derivatives, slopes = misfit.derivatives, measured.slopes[:, nodes]
    jittered = derivatives.gradients(misfit.values, lambda count: JITTER * rng.normal(size=count))
    jacobian = slopes @ derivatives.jacobian(misfit.gradients, nodes)
    errors = slopes @ derivatives.jacobian(jittered - misfit.gradients, nodes)
    sizes, noise = (abs(each).T @ np.ones(each.shape[0]) for each in (jacobian, errors))
    return sp.csr_matrix(jacobian @ sp.diags(1.0 - (sizes <= noise)))
