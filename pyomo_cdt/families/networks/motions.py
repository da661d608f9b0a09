"""The rigid motion, mirror included, that keeps the anchors and best puts points within limits."""

import numpy as np
import scipy.linalg

from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.structures.distances import Geometry

FLAT = 1e-9  # of the anchors' extent; a direction in which they spread less is free to turn
MET = 1e-10  # in scaled units; limits that are missed by less are met
TRIES, STEPS = 32, 40  # random orientations, and Gauss-Newton steps from each
BATCH = 50_000  # limited coordinates, times the orientations that are tried at once
DAMPING, STALLED = 1e-3, 1e-3  # relative to the misfit: the first damping, and too small a gain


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
        self._lower, self._upper = lower[self._limited], upper[self._limited]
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
        is_met = largest(self._misses(limited)) <= MET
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

    def _misses(self, positions: Array) -> Array:
        return positions - positions.clip(self._lower, self._upper)

    def _fitted(self, arms: Array, frames: Array, pivot: Array) -> tuple[Array, Array, float]:
        """The best frame and shift that Levenberg-Marquardt reaches from these, and its misfit."""
        count, turns = len(frames), len(self._turns)
        shifts, damping = np.tile(pivot, (count, 1, 1)), np.full(count, DAMPING)
        misses = self._misses(arms @ frames + shifts)
        misfits, is_moving = (misses**2).sum((1, 2)), np.ones(count, bool)
        for _ in range(STEPS if self.freedom else 0):
            if misfits.min() <= MET**2 or not is_moving.any():
                break
            slopes = np.empty((count, self.freedom, *arms.shape))
            slopes[:, :turns] = (arms @ frames)[:, None] @ self._turns
            slopes[:, turns:] = self._shifts[:, None]
            slopes *= ((misses != 0) | (self._lower == self._upper))[:, None]
            slopes = slopes.reshape(count, self.freedom, -1)
            normal = slopes @ slopes.swapaxes(1, 2)
            normal += (damping * misfits + FLAT)[:, None, None] * np.eye(self.freedom)
            step = -np.linalg.solve(normal, slopes @ misses.reshape(count, -1, 1))[..., 0]
            turned = frames @ scipy.linalg.expm(np.tensordot(step[:, :turns], self._turns, 1))
            shifted = shifts + (step[:, turns:] @ self._shifts)[:, None]
            after = self._misses(arms @ turned + shifted)
            gains = misfits - (after**2).sum((1, 2))
            is_moving &= np.abs(gains) > STALLED * misfits
            ok = gains > 0
            frames[ok], shifts[ok], misses[ok] = turned[ok], shifted[ok], after[ok]
            misfits, damping = (misses**2).sum((1, 2)), damping * np.where(ok, 0.3, 10)
        best = misfits.argmin()
        return frames[best], shifts[best], float(misfits[best])
