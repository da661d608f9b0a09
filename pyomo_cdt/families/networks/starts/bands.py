"""The smooth misfit of distances that should each lie within an interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.outer import TINY, UNCONSTRAINED, Outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, selection
from pyomo_cdt.structures.distances import Geometry


@dataclass(frozen=True, eq=False)
class Band(Outer):
    """``w`` times the square of how far ``sqrt(u)`` lies outside ``[low, high]``."""

    low: Array
    high: Array

    def _ends(self, u: Array) -> tuple[Array, Array]:
        """The length, and the nearest one that is allowed."""
        length = np.sqrt(u.clip(TINY))
        return length, length.clip(self.low, self.high)

    def value(self, u: Array) -> Array:
        length, allowed = self._ends(u)
        return self.weight * (length - allowed) ** 2

    def slope(self, u: Array) -> Array:
        length, allowed = self._ends(u)
        return self.weight * (1 - allowed / length)

    def curvature(self, u: Array) -> Array:
        length, allowed = self._ends(u)
        is_held = (length <= self.low) | (length >= self.high)
        return is_held * self.weight * allowed / (2 * length**3)


def band_problem(geometry: Geometry, low: Array, high: Array, weight: Array) -> Problem:
    """The misfit of the geometry's distances, whose gains are taken as 1, in free variables."""
    n, count, d = geometry.index.size, len(low), geometry.dimension
    forms = sp.kron(geometry.incidence, sp.identity(d), format="csr")
    forms = sp.csr_matrix(forms @ selection(geometry.index.ravel(), n))
    each = np.arange(count * d)
    products = 1 + each // d, each, each, np.ones(len(each))
    affine = sp.csr_matrix((count + 1, n)), np.zeros(count + 1)
    q = Quadratics(forms, geometry.offsets.ravel(), *products, *affine)
    band, nowhere = Band(1 + np.arange(count), weight, low, high), np.full(n, np.inf)
    return Problem(q, (band,), UNCONSTRAINED, -nowhere, nowhere, np.zeros(n, bool), np.full(n, -1))
