"""Self-calibration: guess the ranges, lay out the network that has them, then free the offsets."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import scale
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.networks.clocks.fit import Layout, OffsetFit
from pyomo_cdt.families.networks.clocks.offsets import OffsetRanges, find_offset_ranges
from pyomo_cdt.families.networks.family import Network
from pyomo_cdt.families.networks.motions import Motions, rigid_symmetry
from pyomo_cdt.families.networks.starts.bands import band_problem
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.symmetric import rough_least_squares
from pyomo_cdt.runtime.context import Context

TYPICAL = 2.0, 5.0  # a range for the typical length, in units of how much the lengths differ
PRIOR, ACCURACY = 1e-2, 1e-10  # the pull of a length to the typical one, against the residuals'
LONGEST, SHORTEST = 3.0, 0.1  # times the typical length; a guess beyond them is a wild measurement
ROUGH, FINE = (1e-3, 40), (1e-7, 300)  # tolerance and steps
SEATINGS, MOST_ROUNDS, GAIN = 3, 6, 1e-2  # between descents, which go on while they gain this share


class Clocks(Family):
    knows_starts = True

    def __init__(self, model: OffsetRanges) -> None:
        super().__init__(model.problem)
        self.model, self._fit, geometry = model, OffsetFit(model), model.geometry
        self.description = (
            f"ranges with {len(model.offsets)} offset(s) among {geometry.points} point(s) "
            f"in {geometry.dimension} dimension(s)"
        )
        self.symmetry = rigid_symmetry(geometry, model.released.pins)

    @classmethod
    def find(cls, problem: Problem) -> Clocks | None:
        return None if (model := find_offset_ranges(problem)) is None else cls(model)

    @property
    def has_start(self) -> bool:
        return True

    def _positions(self, x: Array) -> Array:
        model = self.model
        return model.released.extend(x[model.coordinates])[model.geometry.index]

    @cached_property
    def _motions(self) -> Motions:
        limits = map(self._positions, (self.problem.lower, self.problem.upper))
        return Motions(self.model.geometry.network[1], *limits)

    def _guess(self, typical: float) -> tuple[Array, Array]:
        """Lengths near the typical one that fit the measurements, and the offsets for them."""
        model = self.model
        count, pull = len(model.floor), PRIOR * abs(model.of_ranges.data).mean()
        sizes = np.sqrt(model.of_offsets.power(2).sum(0)).A1
        rows = [[model.of_ranges, model.of_offsets], [pull * sp.identity(count), None]]
        matrix = sp.bmat(rows if len(sizes) else [row[:1] for row in rows], format="csr")
        target = np.append(-model.constant, np.full(count, pull * typical))
        solution = rough_least_squares(matrix, target, ACCURACY)
        return solution[:count], solution[count:]

    @cached_property
    def _spread(self) -> float:
        """How much the lengths differ, whatever the offsets."""
        return float(np.median(np.abs(self._guess(0.0)[0]))) or 1.0

    def units(self) -> tuple[Array, Array]:
        """One centre and size for all points, and for an offset what moves a range as much."""
        model, fitted, length = self.model, scale(self.problem), TYPICAL[0] * self._spread
        centre, size, geometry = fitted.centre, fitted.size, model.geometry
        middle = self._positions(centre) if geometry.is_floating else geometry.network[1]
        middle = geometry.variables(np.broadcast_to(middle.mean(0), geometry.index.shape))
        centre[model.coordinates], size[model.coordinates] = model.released.restrict(middle), length
        slopes = abs(model.of_offsets).max(0).toarray().ravel() if len(model.offsets) else 1.0
        centre[model.offsets] = self._guess(length)[1]
        size[model.offsets] = length * abs(model.of_ranges.data).mean() / slopes
        return self.problem.project(centre), size

    def _point(self, layout: Layout) -> Array:
        model, x = self.model, np.zeros(self.problem.n)
        y = model.geometry.variables(self._motions(layout.positions)[0])
        x[model.coordinates], x[model.offsets] = model.released.restrict(y), layout.offsets
        return self.problem.complete(self.problem.project(x))

    def restart(self, number: int, context: Context) -> Array:
        typical = context.rng.uniform(*TYPICAL) * self._spread
        lengths, offsets = self._guess(typical)
        lengths = lengths.clip(SHORTEST * typical, LONGEST * typical)
        geometry = replace(self.model.geometry, lengths=lengths, gain=np.ones(len(lengths)))
        network = Network(band_problem(geometry, lengths, lengths, geometry.gain), geometry)
        y = network.lifted_restart(number, context) if number % 2 else network.start(context)
        return self._point(Layout(y[geometry.index], offsets))

    def start(self, context: Context) -> Array:
        return self.restart(0, context)

    def descend(self, x: Array, context: Context) -> Array:
        fit, layout = self._fit, Layout(self._positions(x), x[self.model.offsets])
        layout = fit.minimise(layout, context, *ROUGH)
        for _ in range(MOST_ROUNDS):
            before = fit.value(layout)
            for _ in range(SEATINGS):
                layout = fit.reseated(layout, context)
            layout = fit.minimise(layout, context, *ROUGH)
            if not fit.value(layout) < (1 - GAIN) * before:
                break
        return self.local(self._point(fit.minimise(layout, context, *FINE)), context)
