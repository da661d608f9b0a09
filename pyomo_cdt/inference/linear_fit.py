"""A fit made linear at one point: its covariance, its noise, and what it leaves undetermined."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri, stdtrit

from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import ABS
from pyomo_cdt.inference.active import ActiveSet
from pyomo_cdt.inference.flat import flat_directions
from pyomo_cdt.inference.measurements import Measurements
from pyomo_cdt.inference.misfit import Misfit
from pyomo_cdt.inference.weighting import Weighting
from pyomo_cdt.numerics.arrays import (
    EPS,
    SMALLEST,
    Array,
    Sparse,
    dense,
    finite,
    largest,
    scale_rows,
    selection,
)
from pyomo_cdt.numerics.covariance import Covariance
from pyomo_cdt.numerics.symmetric import cholesky

JITTER = 1e-13  # relative errors, some hundred times rounding; a slope that they swamp is rounding
NEGLIGIBLE = 1e-4  # of the mean square: the gain of a step of 0.01 standard deviations
SLIGHT = 1e-4  # of their terms: the violation of equations by values that were typed in
MOVED = 1e-3  # standard deviations, by which a variable must move in a flat direction
MARKED = 0.1  # of a standard deviation, and of the largest move: a move that is worth naming
ALONG = 1e-4  # of a variable's size: a step that barely leaves the constraints
SINGULAR = 1e-12  # an eigenvalue of a normal matrix with a unit diagonal, beside its rounding
LARGEST_DENSE = 1e5  # entries of a Jacobian
SIGNIFICANCE = 0.01  # the chance that normal noise makes any of the residuals stand out


class LinearFit:
    """Covariances are for the variance 1. May raise ``NoFit``, ``NoSlope`` or ``TooDense``."""

    def __init__(self, graph: Graph, x: Array, is_multiplied_out: bool = False) -> None:
        self._graph, self._is_multiplied_out = graph, is_multiplied_out
        self.misfit = misfit = Misfit(graph, x)
        self.measured = measured = Measurements.of(misfit)
        self._is_counted = measured.are_counted and not is_multiplied_out

    @cached_property
    def count(self) -> int:
        """Of the measurements. A residual that is switched off, as in ``(0 * r)**2``, is none."""
        sizes = abs(self._jacobian) @ np.ones(len(self.misfit.x)) + abs(self.measured.residuals)
        return int(np.count_nonzero(sizes))

    @cached_property
    def _weighting(self) -> Weighting:
        misfit, equations = self.misfit, self.misfit.graph.rows[self.misfit.low == self.misfit.high]
        used = np.union1d(self._jacobian.indices, misfit.derivatives.pattern[equations].indices)
        switched_off = len(self.measured.residuals) - self.count
        return Weighting(self.measured, max(len(used) - len(equations), 0) + switched_off)

    @cached_property
    def _jacobian(self) -> Sparse:
        return _jacobian(self.misfit, self.measured)

    @cached_property
    def _rows(self) -> Sparse:
        return scale_rows(np.sqrt(self._weighting.weights), self._jacobian)

    @cached_property
    def active(self) -> ActiveSet:
        pulls = self._weighting.pulls
        negligible = math.inf if self.is_exact else NEGLIGIBLE * float(np.mean(pulls**2))
        return ActiveSet(self.misfit, self._rows, self._jacobian.T @ pulls, negligible)

    @property
    def _covariance(self) -> Covariance:
        return self.active.covariance

    def corrected(self) -> LinearFit:
        """At a point nearby that meets the equations better, if their dependence needs that.

        The twelve equations of a rotation, for example, follow from six only where they hold.
        """
        if not (self._covariance.is_rough and self.active.inexactness < SLIGHT):
            return self
        return LinearFit(
            self._graph, self.misfit.x + self.active.correction(), self._is_multiplied_out
        )

    @property
    def inliers(self) -> int:
        """How many measurements are to spare, among those within the reach of their loss."""
        return max((self.dof or 0) - self._weighting.outside, 0)

    @property
    def dof(self) -> int | None:
        """None if the number of measurements is not known."""
        count = self.count - self._covariance.rank + self._flat.shape[1]
        return count if self._is_counted else None

    @property
    def variance(self) -> float:
        """That which the residuals suggest; NaN if there are none to spare."""
        return self._weighting.variance(self.dof or 0)

    @property
    def squares(self) -> float:
        """Of the residuals, added up. Under a robust loss, that is more than the misfit."""
        return float(self.measured.residuals @ self.measured.residuals)

    @cached_property
    def is_undetermined(self) -> Array:
        is_free = self._covariance.is_free
        if self._flat.size:
            deviations = np.sqrt(self._covariance.marginals.variances)
            is_free = is_free | (abs(self._flat).max(1) > MOVED * deviations + SMALLEST)
        return self.active.widened(is_free)

    @property
    def variances(self) -> Array:
        return self.active.widened(self._covariance.marginals.variances)

    def covariance(self, columns: Array) -> Array:
        return self._covariance.of(selection(columns, self.misfit.graph.n)[:, self.active.moving])

    @cached_property
    def is_exact(self) -> bool:
        """Whether the residuals are no more than rounding."""
        sizes = finite(abs(self._jacobian) @ abs(self.misfit.x))
        return bool(np.linalg.norm(self.measured.residuals) <= JITTER * np.linalg.norm(sizes))

    @cached_property
    def _flat(self) -> Array:
        has_kinks = (self.misfit.graph.nodes.kind == ABS).any() or self._weighting.has_kinks
        if has_kinks or self.is_exact or not self._covariance.rank:
            return np.zeros((len(self.active.moving), 0))
        return flat_directions(self.misfit, self.active)

    def flat_variables(self) -> Array:
        """The undetermined ones, if they still are a little way along their free direction.

        Where two circles touch, their common point is undetermined only to first order.
        """
        none = np.zeros(0, int)
        if self._has_full_rank() or not self._covariance.is_free.any():
            return none
        x, step = self.misfit.x, self.active.widened(self._covariance.free_direction())
        beside = LinearFit(self._graph, x + step * ALONG / largest(step / abs(x).clip(1)))
        return none if beside._has_full_rank() else np.flatnonzero(self.is_undetermined)

    def _has_full_rank(self) -> bool:
        """A quick, dense test that residuals and equations determine all. In doubt, it says no."""
        misfit, own = self.misfit, ~self.misfit.is_held
        equations, normal = misfit.graph.rows[misfit.low == misfit.high], _gram(self._jacobian)
        if len(equations):
            normal += _gram(misfit.derivatives.jacobian(misfit.gradients, equations))
        normal = normal[np.ix_(own, own)]
        return cholesky(normal - SINGULAR * np.diag(normal.diagonal())) is not None

    def differing(self, x: Array) -> Array:
        """The variables in which a point differs markedly, the most first; none if it is this one.

        A move is measured by what it alone would do to the residuals.
        """
        moves = abs(x - self.misfit.x) * ~self.is_undetermined
        curvatures = self._rows.power(2).T @ np.ones(self._rows.shape[0])
        scores = moves * np.sqrt(curvatures / self.variance)
        if not (least := MARKED * largest(scores)) > MARKED**2:
            return np.zeros(0, int)
        scores[(curvatures == 0) & (moves > MARKED * abs(x))] = least  # states, for example
        return np.argsort(-scores, kind="stable")[: (scores >= least).sum()]

    def is_beside(self, x: Array) -> bool:
        """Whether a point is far within the noise of this one, by the slopes and by the misfit."""
        change = self._rows @ (x - self.misfit.x)
        return bool(max(change @ change, self.misfit.rise(x)) < MARKED**2 * self.variance)

    def distance_to_minimum(self) -> float:
        """The length of a Gauss-Newton step, in standard deviations for the variance 1."""
        if self.is_exact or self._weighting.has_kinks:
            return 0.0
        return float(np.linalg.norm(self.active.whitened_step()))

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


def _gram(rows: Sparse) -> Array:
    rows = rows.toarray() if math.prod(rows.shape) <= LARGEST_DENSE else rows
    return dense(rows.T @ rows)


def _jacobian(misfit: Misfit, measured: Measurements) -> Sparse:
    """Of the residuals. A column that has cancelled down to its rounding is made zero."""
    nodes, rng = np.unique(measured.slopes.indices), np.random.default_rng(0)
    derivatives, slopes = misfit.derivatives, measured.slopes[:, nodes]
    jittered = derivatives.gradients(misfit.values, lambda count: JITTER * rng.normal(size=count))
    jacobian = slopes @ derivatives.jacobian(misfit.gradients, nodes)
    errors = slopes @ derivatives.jacobian(jittered - misfit.gradients, nodes)
    sizes, noise = (abs(each).T @ np.ones(each.shape[0]) for each in (jacobian, errors))
    return sp.csr_matrix(jacobian @ sp.diags(1.0 - (sizes <= noise)))
