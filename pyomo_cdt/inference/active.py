"""The bounds and constraints that hold a fit where it is."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.stationarity import BALANCED, Multipliers, fitted_multipliers
from pyomo_cdt.graph.point import VIOLATION, Point
from pyomo_cdt.inference.misfit import Misfit
from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, scale_rows

REACHED = 10 * VIOLATION  # of a limit, or of 1: an interior-point solver stops short of it


class ActiveSet:
    """An inequality is active if it is reached, and the misfit would fall beyond it.

    ``curvatures`` has half the misfit's second derivative by each variable.
    """

    def __init__(self, misfit: Misfit, curvatures: Array) -> None:
        self._misfit, graph = misfit, misfit.graph
        normals = misfit.derivatives.jacobian(misfit.gradients, graph.rows)
        self.is_at_bound = _distance(misfit.x, graph.lower, graph.upper) < np.inf
        self.is_at_bound &= ~misfit.is_held
        distances = _distance(misfit.values[graph.rows], misfit.low, misfit.high)
        is_active = misfit.low == misfit.high
        if self.is_at_bound.any() or (distances < np.inf)[~is_active].any():
            prices, slopes, terms, _ = self.multipliers
            room = _distance(misfit.x, graph.lower, graph.upper)
            self.is_at_bound &= (abs(slopes) > BALANCED * terms) & (abs(slopes) > curvatures * room)
            forces = abs(scale_rows(prices, normals)) @ sp.diags(1 / terms.clip(SMALLEST))
            is_active |= (distances < np.inf) & (forces.max(1).toarray().ravel() > BALANCED)
        self.rows = np.flatnonzero(is_active)
        self.normals: Sparse = normals[self.rows]

    @cached_property
    def point(self) -> Point:
        """On the graph whose objective is the misfit."""
        return Point(self._misfit.as_graph(), self._misfit.x)

    @cached_property
    def multipliers(self) -> Multipliers:
        return fitted_multipliers(self.point)

    @property
    def inexactness(self) -> float:
        """The largest violation of an active row, beside the size of its terms."""
        misfit, rows = self._misfit, self.rows
        values = misfit.values[misfit.graph.rows[rows]]
        misses = np.minimum(abs(values - misfit.low[rows]), abs(values - misfit.high[rows]))
        sizes = abs(self.normals) @ np.maximum(abs(misfit.x), 1)
        return float((misses / sizes.clip(SMALLEST)).max(initial=0))


def _distance(values: Array, low: Array, high: Array) -> Array:
    """To the nearer limit, where that is reached; and otherwise infinite."""
    distance = np.minimum(values - low, high - values).clip(0)
    return np.where(distance <= REACHED * np.maximum(abs(values), 1), distance, np.inf)
