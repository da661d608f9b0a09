"""Levenberg-Marquardt on a sum of losses of residuals, from many starts at once.

A fit minimises ``sum_k loss_k(r_k(x))`` within bounds. With J the Jacobian of r, and s and W half
the first and second derivatives of the losses, a step solves ``(J'WJ + damping D) d = -J's``.
D is the largest diagonal of ``J'WJ`` so far (More). The damping follows the ratio of a step's gain
to the gain that was predicted (Nielsen). An unknown that presses against a bound is held there.

The first axis of every array runs over the starts. Each has its own damping and leaves when done.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

from pyomo_cdt.numerics.arrays import EPS, Array, Sparse, scale_rows
from pyomo_cdt.numerics.symmetric import envelope_work
from pyomo_cdt.runtime.clock import Clock

# From points and the numbers of their starts to residuals and Jacobians, one of each a start.
Residuals = Callable[[Array, Array], tuple[Array, Array | list[Sparse]]]
# From residuals to their losses, half the slopes, and half the curvatures, none of them negative.
Loss = Callable[[Array], tuple[Array, Array, Array]]

LEAST_DAMPING = 1e-14  # any less would be lost in the rounding of the diagonal
HELD = 1e30  # the damping that holds an unknown at its bound
FASTEST_FALL, RISE = 0.1, 8.0  # the damping's factor after a step as predicted, and a failed one
MOST_ENTRIES, MOST_WORK = 2e7, 2e9  # a normal matrix beyond these is not formed, or not factorised
CG_ACCURACY, CG_STEPS = 1e-10, 500  # conjugate gradients that are cut short still descend


def squares(r: Array) -> tuple[Array, Array, Array]:
    return r * r, r, np.ones(r.shape)


def squares_outside(low: Array, high: Array) -> Loss:
    """The squared distance of each residual from its interval."""

    def loss(r: Array) -> tuple[Array, Array, Array]:
        excess = r - r.clip(low, high)
        return excess * excess, excess, 1.0 * ((excess != 0) | (low == high))

    return loss


class _Iterate(NamedTuple):
    x: Array
    value: Array  # infinite where a residual or a derivative is not finite
    slopes: Array  # s
    weights: Array  # the diagonal of W
    jacobian: Array  # dense, or an array of sparse matrices
    gradient: Array  # J's
    diagonal: Array  # of J'WJ


@dataclass(frozen=True)
class LeastSquares:
    residuals: Residuals
    loss: Loss = squares
    bounds: tuple[Array, Array] | None = None  # for all starts, or with a row for each
    is_isotropic: bool = False  # whether all unknowns have one unit, and so are damped alike
    damping: float = 1e-3  # that of the first step; less suits a start that is close to a minimum

    def minimise(
        self, starts: Array, clock: Clock, tolerance: float, steps: int, enough: float = -np.inf
    ) -> tuple[Array, Array]:
        """The last iterate from each start, and its value."""
        return self.descend(starts, clock, tolerance, steps, enough)[:2]

    @np.errstate(all="ignore")
    def descend(
        self, starts: Array, clock: Clock, tolerance: float, steps: int, enough: float = -np.inf
    ) -> tuple[Array, Array, Array]:
        """The same, and for each start whether it was cut short.

        A start is done when a step changes its value by less than the fraction ``tolerance``.
        All are done when one has a value of ``enough``, or when the time is up.
        """
        which, damping = np.arange(len(starts)), np.full(len(starts), self.damping)
        at = self._evaluate(np.array(starts, float), which)
        ends, values, scale, goes_on = at.x.copy(), at.value.copy(), at.diagonal, at.value < np.inf
        for _ in range(steps):
            if clock.expired or not goes_on.any() or at.value.min() <= enough:
                break
            if not goes_on.all():
                at = _Iterate(*(array[goes_on] for array in at))
                which, damping, scale = which[goes_on], damping[goes_on], scale[goes_on]
            scale = np.maximum(scale, at.diagonal)
            shift = self._shift(at, which, damping, scale)
            step = _step(at, shift)
            predicted = (step * (shift * step - at.gradient)).sum(1)
            trial = self._evaluate(at.x + step, which)
            gain, small = at.value - trial.value, max(tolerance, EPS) * np.abs(at.value)
            goes_on = ~(np.maximum(predicted, gain) <= small) & (damping < HELD)
            goes_on &= ~(np.abs(step) <= EPS * np.abs(at.x)).all(1)
            factor = np.maximum(1 - (2 * gain / np.abs(predicted) - 1) ** 3, FASTEST_FALL)
            damping = np.maximum(damping * np.where(gain > 0, factor, RISE), LEAST_DAMPING)
            if (fails := ~(gain >= 0)).any():
                for new, old in zip(trial, at):
                    new[fails] = old[fails]
            at, ends[which], values[which] = trial, trial.x, trial.value
        is_cut_short = np.zeros(len(starts), bool)
        is_cut_short[which] = goes_on
        return ends, values, is_cut_short

    def _evaluate(self, x: Array, which: Array) -> _Iterate:
        x = x if self.bounds is None else x.clip(*_chosen(self.bounds, which))
        r, jacobian = self.residuals(x, which)
        losses, slopes, weights = self.loss(r)
        if isinstance(jacobian, list):
            gradient = np.array([s @ matrix for s, matrix in zip(slopes, jacobian)])
            diagonal = np.array([w @ matrix.power(2) for w, matrix in zip(weights, jacobian)])
            jacobian = np.fromiter(jacobian, object)
        else:
            gradient = (slopes[:, None] @ jacobian)[:, 0]
            diagonal = (weights[:, None] @ jacobian**2)[:, 0]
        value = losses.sum(1)
        value[~np.isfinite(value + diagonal.sum(1))] = np.inf
        return _Iterate(x, value, slopes, weights, jacobian, gradient, diagonal)

    def _shift(self, at: _Iterate, which: Array, damping: Array, scale: Array) -> Array:
        """What is added to the diagonal."""
        if self.is_isotropic:
            scale = scale.mean(1, keepdims=True)
        shift = np.full(at.x.shape, damping[:, None])
        if self.bounds is not None:
            lower, upper = _chosen(self.bounds, which)
            shift[np.where(at.gradient > 0, at.x <= lower, at.x >= upper)] = HELD
        return shift * np.where(scale > 0, scale, 1.0)


def _chosen(bounds: tuple[Array, Array], which: Array) -> tuple[Array, Array]:
    return bounds if bounds[0].ndim < 2 else (bounds[0][which], bounds[1][which])


def _step(at: _Iterate, shift: Array) -> Array:
    """Not a number where the system is singular, so that the step fails and the damping rises."""
    jacobian = at.jacobian
    try:
        if jacobian.dtype == object:
            return np.array(list(map(_sparse_step, jacobian, at.weights, at.gradient, shift)))
        weighted, transposed = at.weights[..., None] * jacobian, jacobian.swapaxes(1, 2)
        if jacobian.shape[1] < jacobian.shape[2]:  # the system in the residuals is the smaller
            inverse = transposed / shift[..., None]
            system = weighted @ inverse + np.eye(jacobian.shape[1])
            return -(inverse @ np.linalg.solve(system, at.slopes[..., None]))[..., 0]
        normal = transposed @ weighted
        np.einsum("sii->si", normal)[:] += shift
        return -np.linalg.solve(normal, at.gradient[..., None])[..., 0]
    except (np.linalg.LinAlgError, RuntimeError):  # the latter is from ``splu``
        return np.full(shift.shape, np.nan)


def _sparse_step(jacobian: Sparse, weights: Array, gradient: Array, shift: Array) -> Array:
    n, lengths, weighted = len(shift), np.diff(jacobian.indptr), scale_rows(weights, jacobian)
    if min(np.square(lengths, dtype=float).sum(), n * n) <= MOST_ENTRIES:
        normal = sp.csc_matrix(jacobian.T @ weighted + sp.diags(shift))
        if n**3 / 3 <= MOST_WORK or envelope_work(normal) <= MOST_WORK:
            return -splu(normal, "MMD_AT_PLUS_A", 0).solve(gradient)
    product = LinearOperator((n, n), lambda v: (weighted @ v) @ jacobian + shift * v, dtype=float)
    jacobi = sp.diags(1 / (weights @ jacobian.power(2) + shift))
    return -cg(product, gradient, rtol=CG_ACCURACY, maxiter=CG_STEPS, M=jacobi)[0]
