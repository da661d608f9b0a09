"""What a function of one argument does on an interval, rounded outwards."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.graph.functions import FUNCTIONS, derivative
from pyomo_cdt.numerics.arrays import SMALLEST, Array, finite
from pyomo_cdt.numerics.rounding import ROUNDING

DERIVED = 1e-12  # the relative error of a derivative, in which a power's exponent is rounded too
LARGEST_ANGLE = 1e5  # beyond it, rounding hides where a sine turns
INSIDE = 0.01  # of an interval lies between a tangent and each end, where slopes may be infinite

DOMAINS = dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0))
DOMAINS |= dict.fromkeys(("log", "log10", "huber"), (0.0, np.inf)) | {"acosh": (1.0, np.inf)}
# Between these points, and their negatives, a function and its second derivative are monotone.
TURNS = {
    "tanh": np.arctanh(3**-0.5),
    "atan": 3**-0.5,
    "asinh": 2**-0.5,
    "huber": np.nextafter(1.0, 2.0),
}


def _turns(function: str, low: Array) -> list[Array | float]:
    if function in ("sin", "cos"):
        return [(np.floor(finite(low) / (np.pi / 2)) + k) * (np.pi / 2) for k in range(6)]
    return [TURNS[function], -TURNS[function]] if function in TURNS else [0.0, -0.0]


class FunctionRange:
    """One function on many intervals: the ranges of its values and of its second derivative."""

    def __init__(self, function: str, exponent: Array | float, low: Array, high: Array) -> None:
        self.function, self._exponent = function, exponent
        start, end = DOMAINS.get(function, (np.where(exponent % 1, 0.0, -np.inf), np.inf))
        self.is_undefined = (high < start) | (low > end)
        # An argument that underflowed may have any logarithm or root up to there.
        low = np.where((start == 0) & (low < SMALLEST), 0.0, low)
        high = np.where(start == 0, np.maximum(high, SMALLEST), high)
        # A zero at an end takes the sign of its interval, and so does a pole there.
        self.low, self.high = low, high = low.clip(start, end) + 0.0, -(0.0 - high.clip(start, end))
        self.width, self.size = high - low, np.maximum(abs(low), abs(high))
        points = [low, high]
        if low.min() < 0 or function in ("sin", "cos", *TURNS):
            turns = _turns(function, low)
            points += [np.where((low < t) & (t < high), t, low) for t in turns]
        values, curvatures = (np.array([self.at(u, order) for u in points]) for order in (0, 2))
        self.at_low, self.at_high = values[:2]
        self.least, self.most = _outwards(values, ROUNDING)
        self.least_curvature, self.most_curvature = _outwards(curvatures, DERIVED)
        self._mend_exceptions()

    def _mend_exceptions(self) -> None:
        low, high = self.low, self.high
        if self.function == "power":  # it is convex on either side of an even pole, but not across
            self.least_curvature = np.where(self._has_pole, -np.inf, self.least_curvature)
        elif self.function == "abs":
            self.least_curvature, self.most_curvature = (
                0 * self.least,
                np.where(self.has_kink, np.inf, 0.0),
            )
        elif self.function in ("sin", "cos", "tan"):
            is_wild, reach = ~(self.size < LARGEST_ANGLE), 1.0
            if self.function == "tan":
                margin, reach = 0.5 + LARGEST_ANGLE * ROUNDING, np.inf
                is_wild |= np.floor(low / np.pi + 1 - margin) != np.floor(high / np.pi + margin)
            self.least[is_wild] = self.least_curvature[is_wild] = -reach
            self.most[is_wild] = self.most_curvature[is_wild] = reach

    @property
    def has_kink(self) -> Array:
        return (self.function == "abs") & (self.low < 0) & (self.high > 0)

    def at(self, u: Array, order: int) -> Array:
        return derivative(self.function, self._exponent, u, order)

    def tangent(self, u: Array) -> tuple[Array, Array, Array, Array]:
        """A point near u, the value and slope there, and the rounding of that line."""
        u = u.clip(self.low + INSIDE * self.width, self.high - INSIDE * self.width)
        value, slope, curvature = (self.at(u, order) for order in range(3))
        tilt = DERIVED * abs(slope) + ROUNDING * abs(curvature) * self.size
        noise = ROUNDING * (abs(value) + abs(slope) * self.size) + tilt * self.width
        return u, value, slope, np.where(self._has_pole, np.inf, noise + SMALLEST)

    def secant(self) -> tuple[Array, Array]:
        """The slope of the line through both ends, and the rounding of that line."""
        slope = (self.at_high - self.at_low) / self.width
        noise = ROUNDING * (abs(self.at_low) + abs(self.at_high) + abs(slope) * self.size)
        return slope, np.where(self._has_pole, np.inf, noise + SMALLEST)

    @property
    def _has_pole(self) -> Array:
        """Within the interval; one at an end leaves the function convex or concave all the same."""
        is_negative_power = (self.function not in FUNCTIONS) & (self._exponent < 0)
        return is_negative_power & (self.low < 0) & (self.high > 0)

    def line(self) -> tuple[Array, Array, Array]:
        """An intercept, a slope, and how far the function can be from that line."""
        u, value, slope, noise = self.tangent((self.low + self.high) / 2)
        rise, more_noise = self.secant()
        # A convex or concave function lies between its secant and any tangent.
        first = value + slope * (self.low - u) - self.at_low
        last = value + slope * (self.high - u) - self.at_high
        below, above = np.minimum(first, last).clip(None, 0), np.maximum(first, last).clip(0)
        has_inflection = (self.least_curvature < 0) & (self.most_curvature > 0)
        reach = self.width**2 / 8
        below = np.where(has_inflection, -self.most_curvature * reach, below)
        above = np.where(has_inflection, -self.least_curvature * reach, above)
        intercept = self.at_low - rise * self.low + (above + below) / 2
        return intercept, rise, (above - below) * (0.5 + ROUNDING) + noise + more_noise


def _outwards(values: Array, error: float) -> tuple[Array, Array]:
    """The least and the most of several arrays. A sign survives, and so does an overflow's."""
    ends = []
    for sign, end in ((-1, values.min(0)), (1, values.max(0))):
        end = np.where(np.isnan(end), sign * np.inf, end)
        end = np.where(sign * end == -np.inf, -sign / SMALLEST, end)
        ends.append(end * (1 + sign * error * np.sign(end)))
    return ends[0], ends[1]
