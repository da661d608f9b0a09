"""The rigid motion, mirror included, that keeps the anchors and best puts points within limits."""

import numpy as np

from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.numerics.least_squares import LeastSquares, squares_outside
from pyomo_cdt.runtime.clock import Clock
from pyomo_cdt.structures.distances import Geometry

FLAT = 1e-9  # points can turn in directions where the anchors have less than this share of spread
MET = 1e-10  # a limit that is missed by less than this, in scaled units, counts as met
TRIES, STEPS = 32, 40  # random orientations, and steps of the descent from each
BATCH = 50_000  # the most limited coordinates, summed over the orientations that are tried at once
STALLED = 1e-3  # a descent whose steps gain less than this share will not meet the limits


def rigid_symmetry(geometry: Geometry, pins: Array | float = np.nan) -> str:
    """A family's ``symmetry``, if neither an anchor nor a fixed coordinate holds its points."""
    if geometry.is_floating and not np.isfinite(pins).any():
        return "moving, turning or mirroring all the points changes nothing"
    return ""


class Motions:
    """``lower`` and ``upper`` have one row a point."""

    def __init__(self, anchors: Array, lower: Array, upper: Array) -> None:
        dimension = lower.shape[1]
        self._pivot = anchors[0] if len(anchors) else None
        self._limited = (np.isfinite(lower) | np.isfinite(upper)).any(1)
        self._loss = squares_outside(lower[self._limited].ravel(), upper[self._limited].ravel())
        arms = np.vstack([anchors - anchors[:1], np.zeros((dimension, dimension))])
        _, spreads, axes = np.linalg.svd(arms, full_matrices=False)
        self._across = across = axes[spreads <= FLAT * spreads[0]]
        i, j = np.triu_indices(len(across), 1)
        turns = across[i, :, None] * across[j, None, :]
        self._turns = turns - turns.swapaxes(1, 2)
        self._shifts = np.eye(dimension)[: dimension * (self._pivot is None)]
        self.exist = len(across) > 0
        self.freedom = len(self._turns) + len(self._shifts)

    def __call__(self, positions: Array) -> tuple[Array, bool]:
        """The points moved, and whether they then meet the limits. They stay if they do already."""
        limited, across = positions[self._limited], self._across
        is_met = largest(self._loss(limited.ravel())[0]) <= MET**2
        if is_met or not self.exist or not np.isfinite(positions).all():
            return positions, is_met
        pivot = limited.mean(0) if self._pivot is None else self._pivot
        draws = np.random.default_rng(0).standard_normal((TRIES, len(across), len(across)))
        left, _, right = np.linalg.svd(draws)
        frames = np.eye(len(pivot)) + across.T @ (left @ right - np.eye(len(across))) @ across
        frames[0] = np.eye(len(pivot))
        best, least = positions, np.inf
        for batch in np.array_split(frames, min(TRIES, 1 + TRIES * limited.size // BATCH)):
            frame, shift, misfit = self._fitted(limited - pivot, batch, pivot)
            if misfit < least:
                best, least = (positions - pivot) @ frame + shift, misfit
            if least <= MET**2:
                break
        return best, least <= MET**2

    def _fitted(self, arms: Array, frames: Array, pivot: Array) -> tuple[Array, Array, float]:
        """The best frame and shift that a descent reaches from these frames, and its misfit.

        Its unknowns are a skew matrix A, which turns a frame by ``2 (I - A)^-1 - I`` (Cayley's
        transform), and the shift.
        """
        turns, identity = len(self._turns), np.eye(len(pivot))

        def motion(x: Array, which: Array) -> tuple[Array, Array, Array]:
            inverse = np.linalg.inv(identity - np.tensordot(x[:, :turns], self._turns, 1))
            shift = pivot + x[:, None, turns:] @ self._shifts
            return frames[which] @ (2 * inverse - identity), shift, inverse[:, None]

        def coordinates(x: Array, which: Array) -> tuple[Array, Array]:
            frame, shift, inverse = motion(x, which)
            slopes = np.empty((len(x), self.freedom, *arms.shape))
            slopes[:, :turns] = arms @ (2 * frames[which, None] @ inverse @ self._turns @ inverse)
            slopes[:, turns:] = self._shifts[:, None]
            jacobian = slopes.reshape(len(x), self.freedom, arms.size).swapaxes(1, 2)
            return (arms @ frame + shift).reshape(len(x), -1), jacobian

        fit, starts = LeastSquares(coordinates, self._loss), np.zeros((len(frames), self.freedom))
        x, misfits = fit.minimise(starts, Clock(), STALLED, STEPS if self.freedom else 0, MET**2)
        best = misfits.argmin()
        frame, shift, _ = motion(x[[best]], np.array([best]))
        return frame[0], shift[0], float(misfits[best])
