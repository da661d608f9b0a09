"""A bound on a sum of squared ratios of affine functions, from one point x*.

With ``x = x* + h / (1 - m'h)``, a residual is ``(r + A h) / (1 + C h) = r + J h / (1 + C h)``. No
point that is as good as x* has a large ``C h``, and where that is small a convex quadratic in h
lies below the objective. docs/bounds.md derives both steps under "Sums of squared ratios".
"""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.inexact import Inexact
from pyomo_cdt.structures.ratios import Ratios, find_ratios

SAFETY = 1 + 1e-9  # covers the rounding of the few norms and quotients that are not ``Inexact``


class RatioChecker:
    """It leaves out the problem's constraints and bounds, which can only raise the minimum."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ratios = None if problem.graph is None else find_ratios(problem.graph)

    @property
    def applies(self) -> bool:
        return self._ratios is not None

    def bound(self, x: Array) -> CheckedBound:
        """From any point. It meets the objective only at a stationary one."""
        if self._ratios is None:
            return NO_BOUND
        problem, x = self._problem, self._problem.complete(x)
        with np.errstate(all="ignore"):
            fall = greatest_fall(self._ratios, x[~problem.is_derived])
        value = problem.objective(x) - problem.error_bound(x) - fall
        return certified(value, problem) if np.isfinite(value) else NO_BOUND


def greatest_fall(ratios: Ratios, x: Array) -> float:
    """How far the sum can be, anywhere, below its computed value at x. Infinite if unknown."""
    z = Inexact.exact(np.append(1.0, x)[:, None])
    at_x = ratios.denominators @ z
    r = ratios.numerators @ z / at_x
    moves = np.arange(len(x) + 1) > 0
    if ratios.is_homogeneous:  # the largest entry of x then fixes the scale, in place of the 1
        moves[1 + abs(x).argmax()] = False
    a, c = ratios.numerators[:, moves] / at_x, ratios.denominators[:, moves] / at_x
    # Any m is valid. This mean makes A'r the gradient J'r, which vanishes at a minimum.
    squares = r.value.T**2
    m = Inexact.exact(squares @ c.value / squares.sum())
    a, c = a - r * m, c - m
    if (basis := _orthonormalising(a.value)) is None:
        return np.inf
    a, c = a @ basis, c @ basis
    fall = _fall_within(r, a - r * c, c, _largest_denominators(r, a, c))
    return SAFETY * fall + float((2 * r.size * r.error).sum())


def _orthonormalising(a: Array) -> Inexact | None:
    """A basis in which the columns are orthonormal, so that norms lose nothing to the units."""
    if not (0 < a.shape[1] <= len(a) and np.isfinite(a).all()):
        return None
    triangle = np.linalg.qr(a)[1]
    return Inexact.exact(np.linalg.inv(triangle)) if triangle.diagonal().all() else None


def _largest_denominators(r: Inexact, a: Inexact, c: Inexact) -> Array:
    """Bounds on ``|1 + C h|`` at the points that are no worse than x*; infinite if unknown."""
    value, kappas = SAFETY * (r.size**2).sum(), SAFETY * np.linalg.norm(c.size, axis=1)
    curvature = (a.transposed @ a).least_eigenvalue() - value * kappas.max() ** 2
    slope = np.linalg.norm((a.transposed @ r).size) + value * kappas.max()
    radius = 2 * slope / curvature if curvature > 0 else np.inf
    return SAFETY * (1 + kappas * radius)


def _fall_within(r: Inexact, j: Inexact, c: Inexact, denominators: Array) -> float:
    """That of the quadratic which lies below the objective where denominators are no larger."""
    gain, loss = j / Inexact.exact(denominators[:, None]), (r + r) * c
    curvature = (gain.transposed @ gain - loss.transposed @ loss).least_eigenvalue() / 2
    return float(((j.transposed @ r).size ** 2).sum() / curvature) if curvature > 0 else np.inf
