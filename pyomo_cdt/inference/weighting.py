"""How much each residual counts under its loss, and the variance that the residuals suggest.

A robust fit is treated as the weighted least-squares fit that has the same first-order conditions.
Its variance is Huber's estimate for M-estimators, which an outlier raises only by as much as it
pulls on the fit. For plain squares that is the misfit over the degrees of freedom.
"""

import math

import numpy as np
from scipy.special import stdtrit

from pyomo_cdt.inference.measurements import Measurements
from pyomo_cdt.numerics.arrays import SMALLEST, Array, add_up, largest
from pyomo_cdt.structures.losses import loss
from pyomo_cdt.structures.residuals import ABSOLUTE, HUBER, SOFT_L1

DEVIATION = 1.4826  # of normal noise, over the median of its sizes
INLYING = 1.345  # deviations, within which Huber's loss is usually made a square
EFFICIENCY = 2 / math.pi  # of a fit by absolute values beside one by squares, for normal noise
NARROW = 0.3  # deviations; a convex loss that is a square within fewer acts as an absolute value
EXACT = 1e-6  # of the largest residual: a fit that is closer than this has no noise to measure
SURE, FEWEST_DEVIATIONS = 0.975, 3.0  # a quantile of Student's t, and the least that is asked for


def within_noise(dof: int) -> float:
    """The share of the best misfit by which another may exceed it, and still be the true one."""
    return float(max(stdtrit(dof, SURE), FEWEST_DEVIATIONS) ** 2 / dof)


class Weighting:
    """``unknowns`` is how many residuals the fit can make 0, whatever the noise."""

    def __init__(self, measured: Measurements, unknowns: int) -> None:
        self._residuals, group = measured.residuals, measured.group
        sizes = np.bincount(group)[group]
        squares = add_up(group, self._residuals**2, len(measured.kind))[group]
        kind, reach = measured.kind[group], measured.reach[group]
        if (is_convex := (kind == HUBER) | (kind == SOFT_L1)).any():
            widths = np.sqrt(reach / sizes)[is_convex]
            if NARROW * noise_of(abs(self._residuals[is_convex]) / widths, unknowns) > 1:
                kind = np.where(is_convex, ABSOLUTE, kind)
        self.has_kinks = bool((is_absolute := kind == ABSOLUTE).any())
        if self.has_kinks:  # an absolute value counts as Huber's loss, at the usual scale
            deviation = noise_of(abs(self._residuals[is_absolute]), unknowns)
            reach = np.where(is_absolute, sizes * np.square(INLYING * deviation), reach)
        _, self._slopes, curvatures = loss(kind, t := squares / reach.clip(SMALLEST))
        self._curvatures = self._slopes + 2 * curvatures * t / sizes
        self.outside = int((t > 1).sum() * (not self.has_kinks))  # beyond the reach of their loss
        self.weights = self._slopes * np.where(is_absolute, EFFICIENCY, 1.0)
        self.pulls = self._slopes * self._residuals  # half the slope of the misfit by each

    def variance(self, dof: int) -> float:
        if dof <= 0:
            return math.nan
        # The fit can make as many residuals small as it has unknowns, whatever the noise.
        spare = np.argsort(abs(self._residuals))[-dof:]
        curvature = max(self._curvatures[spare].mean(), 1 / dof)
        return float(self.pulls @ self.pulls / dof * self._slopes.mean() / curvature**2)


def noise_of(sizes: Array, unknowns: int) -> float:
    """The deviation that the median suggests, among the residuals that were not fitted away."""
    spare = np.sort(sizes)[min(unknowns, len(sizes) - 1) :]
    return max(DEVIATION * float(np.median(spare)), EXACT * largest(spare))
