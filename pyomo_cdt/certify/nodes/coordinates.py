"""Coordinates for one node: ``(1, x) = transform (1, w)``, with each bounded w in [-1, 1].

Fixed variables have no coordinate. Nor do those that the linear equalities determine, which
amounts to adding the product of each equality with each variable.
"""

import numpy as np
import scipy.linalg

from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.numerics.rounding import ROUNDING

PIVOT = 1e-5  # an equality with a smaller pivot stays a row; dividing by it would cost digits
PREFER_UNBOUNDED = 100.0  # as the variables to eliminate


class Coordinates:
    def __init__(
        self,
        lower: Array,
        upper: Array,
        hint: Array,
        equalities: Array,
        data_errors: Array | float = 0.0,
        tolerances: Array | float = 0.0,
    ) -> None:
        """``equalities (1, x) = 0``, up to the data's errors. The hint centres free variables.

        A point that meets them only within their tolerances is off the frame, in each variable by
        at most ``deviation`` times its reach.
        """
        self.lower, self.upper = lower, upper
        bounded = np.isfinite(lower) & np.isfinite(upper)
        self.middle = np.where(bounded, (lower + upper) / 2, hint.clip(lower, upper))
        self.radius = np.where(bounded, (upper - lower) / 2, 1 + np.abs(self.middle))
        self.variables = np.flatnonzero(lower < upper)  # the one behind each coordinate
        self.transform = np.zeros((len(lower) + 1, len(self.variables) + 1))
        self.transform[:, 0] = np.append(1.0, self.middle)
        self.transform[self.variables + 1, 1:] = np.diag(self.radius[self.variables])
        self.reach = np.append(1.0, np.abs(self.middle) + self.radius)  # bounds |(1, x)|
        self.deviation = 0.0
        if len(equalities) and len(self.variables):
            preference = np.where(bounded, 1.0, PREFER_UNBOUNDED)[self.variables]
            self._eliminate(equalities, data_errors, tolerances, preference)
        self.is_bounded = bounded[self.variables]
        self.size = len(self.variables) + 1

    def _eliminate(
        self,
        equalities: Array,
        data_errors: Array | float,
        tolerances: Array | float,
        preference: Array,
    ) -> None:
        # Measured against this size, the rounding of an equality's data is that of any row.
        sizes = np.abs(equalities) @ self.reach + data_errors / ROUNDING
        sizes[sizes == 0] = 1
        rows = equalities @ self.transform / sizes[:, None]
        basis, triangle, order = scipy.linalg.qr(rows[:, 1:] * preference, pivoting=True)
        rank = int((np.abs(triangle.diagonal()) > PIVOT).sum())
        basic, others = order[:rank], np.sort(order[rank:])
        rows = basis[:, :rank].T @ rows
        inverse = np.linalg.inv(rows[:, basic + 1])
        kept = np.append(0, others + 1)
        solved = -inverse @ rows[:, kept]
        solved[np.abs(solved) < ROUNDING / 4 * largest(inverse)] = 0
        self.transform = self.transform[:, kept] + self.transform[:, basic + 1] @ solved
        # What the solve may have got wrong counts as size, and so enters every allowance. That
        # is measured, since a variable near 0 can pick up the errors of much larger ones.
        error = inverse @ (rows[:, basic + 1] @ solved + rows[:, kept])
        data_error = np.abs(inverse).sum(1) + (np.abs(solved) + np.abs(error) / ROUNDING).sum(1)
        eliminated = self.variables[basic]
        self.reach[eliminated + 1] += self.radius[eliminated] * data_error
        shifts = np.abs(inverse @ basis[:, :rank].T) @ (tolerances / sizes)
        self.deviation = largest(shifts * self.radius[eliminated] / self.reach[eliminated + 1])
        self.variables = self.variables[others]

    def inward(self, moments: Array) -> Array:
        """A matrix of moments of ``(1, x)`` as one of ``(1, w)``."""
        inverse = np.zeros((self.size, len(moments)))
        inverse[0, 0], each, radius = 1, np.arange(1, self.size), self.radius[self.variables]
        inverse[each, 0] = -self.middle[self.variables] / radius
        inverse[each, self.variables + 1] = 1 / radius
        return inverse @ moments @ inverse.T
