"""The checked minimum of a quadratic on a node, and the ellipsoid that confines better points."""

import numpy as np

from pyomo_cdt.numerics.arrays import SMALLEST, Array
from pyomo_cdt.numerics.rounding import allowance

SAFETY = 1e-6  # relative, on ranges, whose solves may be ill-conditioned
CENTRE_WEIGHT = 1e-3  # a centre takes one solve, and is that much more accurate
SHIFTS = 10.0 ** np.arange(-15, 0.1, 0.25)  # of the ball's multiplier, relative to the matrix


class BoxedQuadratic:
    """``(1, w)' matrix (1, w)`` where each bounded w is in [-1, 1].

    Those k coordinates obey ``|w|^2 <= k``. Adding ``delta (|w|^2 - k)`` therefore lowers the
    quadratic, and makes it convex for a large enough delta; its minimum is then a bound. Unbounded
    coordinates are minimised out first, which needs their block to be definite.
    """

    def __init__(self, matrix: Array, bounded: Array, sizes: Array) -> None:
        """``sizes`` are row sums of the absolute values that were added up to make the matrix."""
        self.bound = -np.inf
        slack = allowance(len(matrix)) * sizes
        loose = np.flatnonzero(~bounded & (sizes[1:] > 0)) + 1
        flat = ~matrix[loose, 1:].any(1)
        if not (
            np.isfinite(matrix).all() and (np.abs(matrix[loose, 0]) <= slack[loose])[flat].all()
        ):
            return
        self._loose, self._kept = loose[~flat], np.append(0, np.flatnonzero(bounded) + 1)
        matrix = matrix - np.diag(slack)
        reduced = matrix[np.ix_(self._kept, self._kept)]
        try:
            self._root = np.linalg.inv(np.linalg.cholesky(matrix[np.ix_(self._loose, self._loose)]))
            self._coupling = self._root @ matrix[np.ix_(self._loose, self._kept)]
            reduced = reduced - self._coupling.T @ self._coupling
            values, self._vectors = np.linalg.eigh(reduced[1:, 1:])
        except np.linalg.LinAlgError:
            return
        norm = np.linalg.norm(reduced) + np.linalg.norm(self._coupling) ** 2 + SMALLEST
        error = allowance(len(matrix)) * norm
        deltas = max(0.0, error - values.min(initial=np.inf)) + norm * SHIFTS
        self._curvatures = values - error + deltas[:, None]
        self._slopes = self._vectors.T @ reduced[0, 1:]
        drops = (self._slopes**2 / self._curvatures).sum(1) + deltas * len(values)
        self._floors = reduced[0, 0] - error - drops * (1 + allowance(len(matrix)))
        self.bound = float(self._floors.max())

    def ranges(self, functions: Array, ceiling: float) -> tuple[Array, Array]:
        """Where each ``functions (1, w)`` lies when the quadratic is at most the ceiling."""
        through = functions[:, self._loose] @ self._root.T
        direct = functions[:, self._kept] - through @ self._coupling
        along = direct[:, 1:] @ self._vectors
        centres = direct[:, :1] - along @ (self._slopes / self._curvatures).T
        spreads = along**2 @ (1 / self._curvatures).T + (through**2).sum(1, keepdims=True)
        radii = np.sqrt(spreads * (ceiling - self._floors).clip(0))
        radii += SAFETY * (radii + CENTRE_WEIGHT * np.abs(centres))
        unseen = np.delete(functions, np.append(self._kept, self._loose), axis=1).any(1)
        radii[unseen] = np.inf
        return (centres - radii).max(1), (centres + radii).min(1)
