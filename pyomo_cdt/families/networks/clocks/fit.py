"""The residuals of ranges with offsets, and a move that places points afresh."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.families.networks.clocks.offsets import OffsetRanges
from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, row_of_entries
from pyomo_cdt.numerics.least_squares import LeastSquares
from pyomo_cdt.runtime.context import Context

DAMPING = 1e-2  # the first damping is strong, because a start rests on guessed ranges
STEP_WORK = 1e-3, 3e-7  # seconds for a step, and for each entry of the Jacobian
SEATING = 1e-3, 15  # tolerance and steps: enough to compare two seats


class Layout(NamedTuple):
    positions: Array
    offsets: Array


class OffsetFit:
    def __init__(self, model: OffsetRanges) -> None:
        self._model, self._incidence = model, model.geometry.incidence
        self._touching = sp.csr_matrix((abs(model.of_ranges) @ abs(self._incidence)).sign().T)
        self._meets = sp.csr_matrix(self._touching @ self._touching.T)

    def _arms(self, positions: Array) -> tuple[Array, Array]:
        arms = self._incidence @ positions + self._model.geometry.offsets
        return arms, np.sqrt(((arms**2).sum(1) + self._model.floor).clip(SMALLEST))

    def residuals(self, layout: Layout) -> Array:
        model, ranges = self._model, self._arms(layout.positions)[1]
        return model.of_ranges @ ranges + model.of_offsets @ layout.offsets + model.constant

    def value(self, layout: Layout) -> float:
        return float((self.residuals(layout) ** 2).sum())

    def minimise(
        self,
        layout: Layout,
        context: Context,
        tolerance: float,
        steps: int,
        free: Array | slice = slice(None),
    ) -> Layout:
        """``free`` picks among the coordinates, point by point, and then the offsets."""
        model, incidence = self._model, self._incidence
        shape, size, rows = layout.positions.shape, layout.positions.size, row_of_entries(incidence)
        columns = (shape[1] * incidence.indices[:, None] + np.arange(shape[1])).ravel()
        start = np.append(layout.positions, layout.offsets)

        def placed(unknowns: Array) -> Layout:
            x = start.copy()
            x[free] = unknowns
            return Layout(x[:size].reshape(shape), x[size:])

        def residuals(x: Array, _: Array) -> tuple[Array, list[Sparse]]:
            arms, ranges = self._arms((at := placed(x[0])).positions)
            slopes = (incidence.data / ranges[rows])[:, None] * arms[rows]
            entries = slopes.ravel(), columns, shape[1] * incidence.indptr
            by_position = model.of_ranges @ sp.csr_matrix(entries, (len(arms), size))
            jacobian = sp.hstack([by_position, model.of_offsets], format="csr")[:, free]
            context.clock.work += STEP_WORK[0] + STEP_WORK[1] * jacobian.nnz
            return self.residuals(at)[None], [jacobian]

        fit = LeastSquares(residuals, is_isotropic=True, damping=DAMPING)
        return placed(fit.minimise(start[None, free], context.clock, tolerance, steps)[0][0])

    def reseated(self, layout: Layout, context: Context) -> Layout:
        """Points that share no residual start anew, with their offsets, and stay if they gain."""
        (count, dimension), meets, rng = layout.positions.shape, self._meets, context.rng
        is_open, points = np.ones(count, bool), []
        for point in rng.permutation(count).tolist():
            if is_open[point]:
                points.append(point)
                is_open[meets.indices[meets.indptr[point] : meets.indptr[point + 1]]] = False
        touching, uses = self._touching[points], abs(self._model.of_offsets).sign()
        shared = sp.coo_matrix(touching @ uses)
        is_own = shared.data == uses.getnnz(0)[shared.col]
        owner, owned = shared.row[is_own], shared.col[is_own]
        positions, middle = layout.positions.copy(), np.median(layout.positions, 0)
        spread = np.median(np.linalg.norm(positions - middle, axis=1))
        positions[points] = rng.normal(middle, spread, (len(points), dimension))
        free = np.arange(positions.size).reshape(count, dimension)[points].ravel()
        start = Layout(positions, layout.offsets)
        if len(owned):
            start = self.minimise(start, context, 0.0, 2, positions.size + owned)
        trial = self.minimise(start, context, *SEATING, np.append(free, positions.size + owned))
        loses = touching @ (self.residuals(trial) ** 2 - self.residuals(layout) ** 2) >= 0
        back, unused = np.array(points)[loses], owned[loses[owner]]
        positions, offsets = trial.positions.copy(), trial.offsets.copy()
        positions[back], offsets[unused] = layout.positions[back], layout.offsets[unused]
        return Layout(positions, offsets)
