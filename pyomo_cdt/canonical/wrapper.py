"""An increasing function around the whole objective, which moves no minimum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cdt.graph.functions import derivative
from pyomo_cdt.numerics.arrays import EPS, Array

SHARES = np.geomspace(EPS, 1, 1000)  # the relative gaps that are tried, 4% apart


class Layer(NamedTuple):
    """``weight * f(sign * u) + shift``, which increases with u."""

    function: str  # as in a link
    exponent: float
    sign: int
    weight: float
    shift: float
    least: float  # no argument of f is below this


@dataclass(frozen=True)
class Wrapper:
    """Takes the problem's objective to the model's. With no layers they are the same."""

    layers: tuple[Layer, ...] = ()  # the innermost first

    def __call__(self, value: float) -> float:
        """Of a value or a bound. The bound of an infeasible problem stays infinite."""
        return value if value == np.inf else float(self._at(np.array(value, float)))

    def _at(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            for function, exponent, sign, weight, shift, least in self.layers:
                argument = np.maximum(sign * u, least) + 0.0  # 1 / -0.0 has the wrong sign
                u = weight * derivative(function, exponent, argument, 0) + shift
        return u

    def outer_gap(self, value: float, gap: float) -> float:
        """What an absolute gap at the problem's value amounts to in the model's objective."""
        if not self.layers:
            return gap
        changes = (abs(self(value + step) - self(value)) for step in (gap, -gap))
        return max(filter(np.isfinite, changes), default=0.0)

    def inner_share(self, value: float, gap: float) -> float:
        """The widest relative gap at the problem's value that leaves the model at most ``gap``."""
        fits = self(value) - self._at(value - SHARES * abs(value)) <= gap
        return float(SHARES[fits].max(initial=0.0))
