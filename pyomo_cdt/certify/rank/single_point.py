"""The rank cut of one point in closed form, for many positions at once."""

import math

import numpy as np

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.numerics.rounding import ROUNDING, allowance
from pyomo_cdt.structures.positions import (
    PositionGroup,
    find_positions,
    scatter,
    weighted_mean,
    weighted_sum,
)


class PositionBounds:
    """What one point of each position proves; docs/bounds.md derives it.

    At a step h from that point, an objective that is no higher is at least
    ``value + gradient'h + growth |h|^2``. ``floors`` are the bounds, and ``error_bounds`` the
    rounding of ``values``.
    """

    def __init__(self, group: PositionGroup, x: Array) -> None:
        weight, distance, is_range = group.weight, group.distance, group.is_range
        rounding = allowance(group.anchors[0].size)
        arms, lengths, residuals = group.measure(x)
        reach = np.sqrt((arms**2).sum(2))
        arm_errors = rounding * reach + group.data_error
        errors = arm_errors * (2 * reach + arm_errors) + rounding * np.abs(group.constant)
        errors = np.where(is_range, errors / lengths + rounding * distance, errors)  # of residuals
        self.values = (weight * residuals**2).sum(1)
        self.error_bounds = (weight * errors * (2 * np.abs(residuals) + errors)).sum(1)
        self.error_bounds += rounding * self.values

        stress = group.slopes(lengths, residuals)
        steepest = (1 + distance / lengths) / np.maximum(lengths - errors, 0)
        stress_errors = weight * errors * np.where(is_range, steepest, 2.0)
        stress_errors += rounding * np.abs(stress)
        force = np.sqrt((weighted_sum(stress, arms) ** 2).sum(1))
        force += (stress_errors * (reach + arm_errors) + np.abs(stress) * arm_errors).sum(1)

        # A range's curvature falls with its length, but no term can exceed the whole.
        longest = distance + np.sqrt((self.values + self.error_bounds)[:, None] / weight)
        above = lengths + errors
        curvatures = weight * np.where(is_range, distance / above / (above + longest) ** 2, 1.0)
        cut = 4 * _least_scatter(curvatures * (1 - rounding), arms, arm_errors, rounding)
        self.growth = cut + (stress - stress_errors).sum(1)
        floors = self.values - self.error_bounds - force * (force / self.growth)
        self.floors = np.where((self.growth > 0) & (floors > 0), finite(floors), 0.0)


class PositionChecker:
    """Finds the position fixes among a problem's parts, in groups of one shape."""

    def __init__(self, parts: Components) -> None:
        self._problem = parts.problem
        self.groups = [group for group in find_positions(parts) if len(group.columns)]

    def bound(self, x: Array) -> CheckedBound:
        """What the point x proves. There is no bound unless every part is a position fix."""
        problem = self._problem
        if sum(group.columns.size for group in self.groups) < problem.n:
            return NO_BOUND
        floors = [PositionBounds(group, x[group.columns]).floors for group in self.groups]
        total = math.fsum(np.concatenate(floors).tolist()) * (1 - ROUNDING)
        return certified(problem.quadratics.constant[0] + total, problem)


def _least_scatter(weights: Array, vectors: Array, errors: Array, rounding: float) -> Array:
    """At most the least eigenvalue of the scatter, about their mean, of vectors with errors."""
    matrix = scatter(weights, vectors - weighted_mean(weights, vectors)[:, None])
    least = np.linalg.eigvalsh(finite(matrix))[:, 0] - rounding * np.einsum("faa->f", matrix)
    # Its root is a singular value, which the errors and that of the mean each move by their norm.
    moved = 2 * np.sqrt((weights * errors**2).sum(1))
    return np.maximum(np.sqrt(np.maximum(least, 0)) - moved, 0) ** 2
