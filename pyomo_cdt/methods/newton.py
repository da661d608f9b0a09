"""Damped Newton steps on a smooth problem with bounds.

A step solves ``(H + damping D) d = -g``. H is the exact Hessian ``J'V''J + G(s)`` where that is
positive definite, and otherwise Gauss-Newton with the safe part of G; D is H's diagonal. Along d
each row is ``q + a t + b t^2``, so a sum of squares is a quartic in t and is minimised exactly.
Variables that the gradient presses against a bound are held there.
"""

from typing import Protocol

import numpy as np

from pyomo_cdt.canonical.derivatives import LONG, Derivatives
from pyomo_cdt.canonical.outer import Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import EPS, Array, Matrix, largest
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric, conjugate_gradients
from pyomo_cdt.runtime import budgets, costs
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context

MOST_WORK = 2e9  # banded operations; past this, conjugate gradients beat a factorisation
HELD = 1e15  # added to the diagonal, relative to it, to hold a variable in place
DIVERGED = 1e12  # a scaled variable this large is on its way to infinity
CG_STEPS = 500  # a direction that is cut short still descends
ROUGH, FINE, BRISK = 1e-2, 1e-4, 1e-3  # CG can be rough while steps gain a brisk share of the value
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-14, 1e-4, 1e8  # from rounding to a standstill
SLIGHT_DAMPING = 1e-8  # below this a step is as good as Newton's own
GROWTH, MOST_RAISES = 10.0, 30  # of the damping: enough to cross its whole range in one step
SHORT_STEP, LONG_STEP = 0.2, 0.6  # lengths that show too little damping, and too much
FLAT = 1e-3  # of the median diagonal, so that variables without curvature are damped too
CUT, MOST_CUTS = 3, 25  # backtracking, which ends at about 1e-12 of the step
FAR = 100.0  # the length along a ray without a minimum: a few such steps show divergence
ROUNDINGS, ABOVE_NOISE = 4, 100  # in one value; a slope must stand clear of them to set a length
IDLE, IDLE_IF_DAMPED = 2, 6  # steps without gain that end a descent; damping needs time to fall
LONGEST_PAUSE = 4  # steps without trying an exact Hessian, since each failure costs a factorisation


class Differentiator(Protocol):
    """What a descent needs of ``Derivatives``. A family may know a shorter way to them."""

    is_dense: bool

    @property
    def row_lengths(self) -> Array: ...

    def jacobian(self, x: Array) -> Matrix: ...

    def gradient(self, x: Array, s: Array) -> Array: ...

    def hessian(
        self, s: Array, jacobian: Matrix, second: Array, convexified: bool = False
    ) -> Symmetric: ...

    def factoriser(self, most_work: float) -> Factoriser | None: ...


class Newton:
    """Minimises problems that share one set of quadratics, reusing the symbolic analysis."""

    def __init__(
        self,
        problem: Problem,
        most_work: float = MOST_WORK,
        derivatives: Differentiator | None = None,
    ) -> None:
        q = problem.quadratics
        self.derivatives: Differentiator = derivatives or Derivatives(q, problem.is_curved)
        self._factorise = self.derivatives.factoriser(most_work)
        if self.derivatives.is_dense:
            rows = q.n + q.m + len(q.offsets)
            self._step_work = costs.dense_newton_step(q.n, rows, len(q.row))
        else:
            lengths = self.derivatives.row_lengths.clip(0, LONG)
            self._step_work = costs.sparse_newton_step(float(lengths @ lengths))

    def minimise(
        self,
        problem: Problem,
        x: Array,
        context: Context,
        tolerance: float = 0.0,
        steps: int = budgets.NEWTON_STEPS,
        ridge: Array | None = None,
    ) -> Array:
        """Descend on ``problem + sum(ridge x^2) / 2`` until steps gain less than that fraction."""
        descent = _Descent(self, problem, np.zeros(len(x)) if ridge is None else ridge)
        x = x.clip(problem.lower, problem.upper)
        value, idle = descent.value(x), 0
        for step in range(steps if np.isfinite(value) else 0):
            if context.clock.expired or largest(x) > DIVERGED:
                break
            context.clock.work += self._step_work
            context.log.progress("descent", f"step {step} on {len(x)} unknowns")
            try:
                moved, new, noise = descent.step(x, value)
            except OutOfTime:
                break
            gain = value - new
            # Near a minimum the value stops showing progress before the point is exact.
            if gain >= -noise:
                x, value = moved, new
            idle = idle + 1 if not gain > tolerance * abs(value) + noise else 0
            if idle >= (IDLE if tolerance or descent.damping < SLIGHT_DAMPING else IDLE_IF_DAMPED):
                break
        return x

    def solve(self, hessian: Symmetric, shift: Array, b: Array, accuracy: float) -> Array | None:
        if self._factorise is None:
            return conjugate_gradients(hessian, shift, b, accuracy, CG_STEPS)
        solve = self._factorise(hessian, shift)
        return None if solve is None else solve(b)


class _Descent:
    """The state of one minimisation."""

    def __init__(self, newton: Newton, problem: Problem, ridge: Array) -> None:
        self.newton, self.problem, self.ridge = newton, problem, ridge
        self.damping = FIRST_DAMPING
        self._pause = self._wait = 0  # steps until the exact Hessian is tried again
        self._is_quartic = all(type(term) is Square for term in problem.terms)
        self._accuracy = ROUGH
        self._last = np.zeros(0), np.zeros(0)  # the point that was valued last, and its rows

    def value(self, x: Array) -> float:
        self._last = x, self.problem.quadratics(x)
        value = float(self.problem.row_values(self._last[1]).sum())
        return np.inf if np.isnan(value) else value + float(self.ridge @ (x * x)) / 2

    def step(self, x: Array, value: float) -> tuple[Array, float, float]:
        """The next point, its value, and the rounding error of such values."""
        problem, derivatives = self.problem, self.newton.derivatives
        q = self._last[1] if self._last[0] is x else problem.quadratics(x)
        s, second = problem.slopes(q), problem.curvatures(q)
        jacobian = derivatives.jacobian(x)
        gradient = derivatives.gradient(x, s) + self.ridge * x
        noise = EPS * (ROUNDINGS * abs(value) + float(np.abs(s) @ problem.quadratics.magnitudes(x)))
        held = ((x <= problem.lower) & (gradient > 0)) | ((x >= problem.upper) & (gradient < 0))
        gradient[held] = 0
        d = self._direction(s, jacobian, second, gradient, held)
        if d is None:
            return x, value, noise
        t = 1.0
        if self._is_quartic and -(gradient @ d) > ABOVE_NOISE * noise:
            t = self._exact_length(x, d, q, jacobian @ d, second)
        for _ in range(MOST_CUTS):
            moved = (x + t * d).clip(problem.lower, problem.upper)
            new = self.value(moved)
            if new <= value + noise:
                break
            t = min(t / CUT, 1.0)
        factor = 1 / GROWTH if t > LONG_STEP else 1.0 if t > SHORT_STEP else GROWTH
        self.damping = min(max(self.damping * factor, LEAST_DAMPING), MOST_DAMPING)
        self._accuracy = ROUGH if value - new > BRISK * abs(value) else FINE
        return moved, new, noise

    def _direction(
        self, s: Array, jacobian: Matrix, second: Array, gradient: Array, held: Array
    ) -> Array | None:
        def attempt(hessian: Symmetric) -> Array | None:
            diagonal = np.abs(hessian.diagonal())
            diagonal += FLAT * (np.median(diagonal) or diagonal.mean() or 1.0)
            shift = self.ridge + diagonal * np.where(held, HELD, self.damping)
            d = self.newton.solve(hessian, shift, -gradient, self._accuracy)
            return np.where(held, 0.0, d) if d is not None and np.isfinite(d).all() else None

        hessian_at = self.newton.derivatives.hessian
        if self._wait:
            self._wait -= 1
        else:
            d = attempt(hessian_at(s, jacobian, second))
            self._wait = self._pause = (
                0 if d is not None else min(2 * self._pause + 1, LONGEST_PAUSE)
            )
            if d is not None:
                return d
        safe = hessian_at(s, jacobian, second, convexified=True)
        for _ in range(MOST_RAISES):
            d = attempt(safe)
            if d is not None:
                return d
            self.damping = max(GROWTH * self.damping, SLIGHT_DAMPING)
        return None

    def _exact_length(self, x: Array, d: Array, q: Array, a: Array, second: Array) -> float:
        """The positive t at which the quartic is least; far out if it falls without end."""
        b = self.problem.quadratics.quadratic_part(d)
        slope = [
            2 * (second @ (b * b)),
            3 * (second @ (a * b)),
            second @ (a * a + 2 * q * b) + 2 * b[0] + self.ridge @ (d * d),
            second @ (q * a) + a[0] + self.ridge @ (x * d),
        ]
        if not np.isfinite(slope).all():
            return 1.0
        roots = np.roots(slope).real
        roots = roots[roots > 0]
        if not len(roots):
            return FAR
        return float(roots[np.argmin(np.polyval(np.polyint(slope), roots))])
