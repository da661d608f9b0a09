"""The bounds and constraints that hold a fit where it is, and its covariance within them.

How near a limit is depends on the units, so nearness alone cannot tell. A limit is active if it
stops the Gauss-Newton step at its very start, and its multiplier does not vanish.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.inference.misfit import Misfit
from pyomo_cdt.inference.pinched import pinched
from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, finite, largest, scale_rows
from pyomo_cdt.numerics.bounded_fit import bounded_fit
from pyomo_cdt.numerics.covariance import DEPENDENT, Covariance

NEAR = 10 * VIOLATION  # of a limit's terms, or of 1: an interior-point solver stops short of it
AT_ONCE, EARLY = 1e-3, 0.5  # shares of the step, within which any limit and a near one stop it
TOGETHER = 10.0  # times the share at which the first limit is met: those that are added with it
IDLE = 1e-3  # of the gradient: a limit with a smaller multiplier is released, and must stop a step
ROUNDS = 12  # of adding limits; each costs a factorisation
MAGNIFIED = 100.0  # how much more than their violation dependent equations can seem independent


class NoSlope(Exception):
    """The fit has no derivative by the variable that is the argument."""


class ActiveSet:
    """The *limits* are the graph's rows and then its variables.

    ``jacobian`` is that of the weighted residuals, and ``gradient`` that of half the misfit. A step
    that gains no more than ``negligible`` is no reason to hold anything.
    """

    def __init__(self, misfit: Misfit, jacobian: Sparse, gradient: Array, negligible: float):
        graph = misfit.graph
        self._misfit, self._jacobian, self._negligible = misfit, jacobian, negligible
        self._gradient, self._count = finite(gradient), len(graph.rows)
        normals = misfit.derivatives.jacobian(misfit.gradients, graph.rows)
        self._normals = sp.vstack([normals, sp.identity(graph.n)], "csr")
        values = np.append(misfit.values[graph.rows], misfit.x)
        low, high = np.append(misfit.low, graph.lower), np.append(misfit.high, graph.upper)
        self._below, self._above = values - low, high - values
        self._sizes = finite(abs(self._normals) @ np.maximum(abs(misfit.x), 1))
        self._is_near = np.minimum(self._below, self._above) <= NEAR * self._sizes.clip(1)
        self._is_equation = np.append(misfit.low == misfit.high, misfit.is_held)
        # An infinite slope, as that of a root at 0, can only be borne by a bound.
        is_steep = ~np.isfinite(abs(sp.vstack([jacobian, normals])).sum(0).A1)
        self._is_equation[self._count :] |= is_steep & self._is_near[self._count :]
        self._is_equation |= self._pinched()
        self._hold(self._is_equation)
        if self._add_limits(eager=True):
            shares = abs(self._scaled_multipliers()[0])
            if (is_idle := self._is_active & ~self._is_equation & (shares <= IDLE)).any():
                self._hold(self._is_active & ~is_idle)
                self._add_limits(eager=False)

    def _pinched(self) -> Array:
        found, own = (
            np.zeros_like(self._is_near),
            np.flatnonzero(self._is_near & ~self._is_equation),
        )
        if len(own) > 1:
            below, above = self._below[own], self._above[own]
            outward = scale_rows(np.where(below < above, -1.0, 1.0), self._normals[own])
            found[own] = pinched(outward, np.minimum(below, above), self._misfit.x)
        return found

    def _hold(self, is_active: Array) -> None:
        self._is_active, self.rows = is_active, np.flatnonzero(is_active[: self._count])
        self.is_at_bound = is_active[self._count :] & ~self._misfit.is_held
        self.moving = np.flatnonzero(~is_active[self._count :])
        rows, normals = self._jacobian[:, self.moving], self._normals[self.rows][:, self.moving]
        for matrix in rows, normals:
            for j in matrix.indices[~np.isfinite(matrix.data)][:1]:
                raise NoSlope(int(self.moving[j]))
            matrix.eliminate_zeros()
        misses = np.minimum(abs(self._below), abs(self._above)) / self._sizes.clip(SMALLEST)
        self.inexactness, x = largest(finite(misses[self.rows])), self._misfit.x[self.moving]
        self.covariance = Covariance(rows, normals, MAGNIFIED * self.inexactness, x)
        if is_active is self._is_equation:
            self._units = self.widened(self.covariance.units)

    def widened(self, array: Array) -> Array:
        """With zeros for the variables that are not ``moving``."""
        wide = np.zeros(self._misfit.graph.n, array.dtype)
        wide[self.moving] = array
        return wide

    def whitened_step(self) -> Array:
        """The Gauss-Newton step, in standard deviations for the variance 1, as a column."""
        return self.covariance.gathered(-self._gradient[self.moving, None])

    def _add_limits(self, eager: bool) -> bool:
        """Until none stops the step. Returns whether any did.

        If ``eager``, the other limits that are reached come with it: they may stop the next step.
        """
        before = self._is_active
        if not np.isfinite(np.fmin(self._below, self._above)[~before]).any():
            return False
        for _ in range(ROUNDS):
            if not ((whitened := self.whitened_step()) ** 2).sum() > self._negligible:
                break
            step = self.widened(self.covariance.spread(whitened)[:, 0])
            rates = self._normals @ step
            rounding = DEPENDENT * largest(finite(step / self._units))
            shares = np.where(rates > 0, self._above, self._below).clip(0) / abs(rates)
            is_moved = ~self._is_active & (
                abs(rates) > rounding * (abs(self._normals) @ self._units)
            )
            stops = is_moved & (shares < np.where(self._is_near, EARLY, AT_ONCE))
            if not stops.any():
                break
            first = max(TOGETHER * shares[stops].min(), AT_ONCE)
            is_reached = np.minimum(self._below, self._above) <= AT_ONCE * abs(rates)
            self._hold(
                self._is_active | (stops & (shares <= first)) | (is_reached & is_moved & eager)
            )
        return self._is_active is not before

    def correction(self) -> Array:
        """A short step that meets the active rows, to first order."""
        misses = np.where(abs(self._below) < abs(self._above), -self._below, self._above)[self.rows]
        normals, gains = self._scaled_normals
        normals, target = normals[self.rows][:, self.moving], misses * gains[self.rows]
        free = np.full(len(self.moving), np.inf)
        return self._units * self.widened(bounded_fit(normals.T, finite(target), -free, free))

    @cached_property
    def _scaled_normals(self) -> tuple[Sparse, Array]:
        """Of length 1 in the variables' own units; and the factors that made them so."""
        normals = sp.csr_matrix(self._normals @ sp.diags(self._units))
        normals.data = finite(normals.data)
        gains = finite((normals.power(2) @ np.ones(len(self._units))) ** -0.5)
        return scale_rows(gains, normals), gains

    def _scaled_multipliers(self) -> tuple[Array, Array]:
        """As shares of the gradient; and the factors that bring them to the model's units."""
        normals, gains = self._scaled_normals
        target, shares = -self._gradient * self._units, np.zeros(len(gains))
        if (size := largest(target)) and len(own := np.flatnonzero(self._is_active & (gains > 0))):
            is_low = (self._is_equation | (self._below <= self._above))[own]
            is_high = (self._is_equation | (self._above <= self._below))[own]
            signs = np.where(is_low, -np.inf, 0.0), np.where(is_high, np.inf, 0.0)
            shares[own] = bounded_fit(normals[own], target / size, *signs)
        return shares, gains * size

    @cached_property
    def multipliers(self) -> Array:
        """Of the graph's rows, for the whole misfit. They are positive at an upper limit."""
        return 2 * np.multiply(*self._scaled_multipliers())[: self._count]
