"""Arrays with a bound on the error of each entry: intervals as midpoints and radii."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.rounding import DATA_ROUNDING, allowance


@dataclass(frozen=True, eq=False)
class Inexact:
    """Each true entry is within ``error`` of ``value``. Every operation adds its own rounding."""

    value: Array
    error: Array

    @classmethod
    def exact(cls, value: Array) -> Inexact:
        return cls(value, np.zeros(value.shape))

    @classmethod
    def rounded(cls, value: Array, error: Array | float = 0.0) -> Inexact:
        return cls(value, error + DATA_ROUNDING * abs(value))

    @property
    def size(self) -> Array:
        """No true entry is larger in absolute value."""
        return abs(self.value) + self.error

    @property
    def transposed(self) -> Inexact:
        return Inexact(self.value.T, self.error.T)

    def __getitem__(self, index: Any) -> Inexact:
        return Inexact(self.value[index], self.error[index])

    def __setitem__(self, index: Any, other: Inexact) -> None:
        self.value[index], self.error[index] = other.value, other.error

    def __add__(self, other: Inexact) -> Inexact:
        return self.rounded(self.value + other.value, self.error + other.error)

    def __sub__(self, other: Inexact) -> Inexact:
        return self.rounded(self.value - other.value, self.error + other.error)

    def __mul__(self, other: Inexact) -> Inexact:
        error = self.error * other.size + abs(self.value) * other.error
        return self.rounded(self.value * other.value, error)

    def __truediv__(self, other: Inexact) -> Inexact:
        """The error is not finite where the divisor may be 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            value, least = self.value / other.value, (abs(other.value) - other.error).clip(0)
            return self.rounded(value, (self.error + abs(value) * other.error) / least)

    def __matmul__(self, other: Inexact) -> Inexact:
        own = other.error + allowance(len(other.value)) * abs(other.value)
        return Inexact(self.value @ other.value, self.error @ other.size + abs(self.value) @ own)

    def least_eigenvalue(self) -> float:
        """A lower bound on that of a symmetric matrix."""
        if not np.isfinite(self.size).all():
            return -np.inf
        error = np.linalg.norm(self.error + allowance(self.value.size) * abs(self.value))
        return float(np.linalg.eigvalsh(self.value)[0] - error)
