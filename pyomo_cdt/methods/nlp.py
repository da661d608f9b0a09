"""A smooth problem as the callbacks of a nonlinear program, with exact sparse derivatives.

Its constraints are the problem's, then ``f(q_k) - x_j = 0`` for each link.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, Matrix, dense, scale_rows, selection
from pyomo_cdt.numerics.program import SmoothProgram
from pyomo_cdt.numerics.symmetric import Symmetric
from pyomo_cdt.runtime import costs


class Nlp(SmoothProgram):
    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.n
        self.step_work = costs.nlp_step(problem.n, problem.m)
        self.derivatives = Derivatives(problem.quadratics, problem.is_curved)
        self._links = [link for link in problem.links if not link.is_implied]
        limits = problem.constraints
        self.rows = np.concatenate([limits.rows, *(link.rows for link in self._links)])
        self._linked = np.concatenate([limits.rows[:0], *(link.variables for link in self._links)])
        zero = np.zeros(len(self._linked))
        # A row that is tight in decimals may leave no room in binary. Equations stay equations.
        ends = np.where(limits.low < limits.high, problem.limits(), limits.low)
        self.low, self.high = (np.append(end, zero) for end in ends)
        blank = sp.csr_matrix((len(limits.rows), problem.n))
        own = sp.vstack([blank, selection(self._linked, problem.n)], format="csr")
        self._own = dense(own) if self.derivatives.is_dense else own
        self._point, self._values = np.zeros(0), np.zeros(0)

    def _q(self, x: Array) -> Array:
        if not np.array_equal(x, self._point):
            self._point, self._values = x.copy(), self.problem.quadratics(x)
        return self._values

    def _outer(self, x: Array, order: int) -> Array:
        """A derivative of what each constraint applies to its row."""
        q = self._q(x)
        plain = q[self.problem.constraints.rows]
        first = (plain, np.ones(len(plain)), np.zeros(len(plain)))[order]
        return np.concatenate(
            [first, *(link.derivative(q[link.rows], order) for link in self._links)]
        )

    def objective(self, x: Array) -> float:
        return float(self.problem.row_values(self._q(x)).sum())

    def gradient(self, x: Array) -> Array:
        return self.derivatives.gradient(x, self.problem.slopes(self._q(x)))

    def constraints(self, x: Array) -> Array:
        return self._outer(x, 0) - self._own @ x

    def jacobian_matrix(self, x: Array) -> Matrix:
        rows = self.derivatives.jacobian(x)[self.rows]
        return scale_rows(self._outer(x, 1), rows) - self._own if self._links else rows

    def hessian_matrix(self, x: Array, multipliers: Array, weight: float = 1.0) -> Matrix:
        """The Hessian, for a problem that has been ``Shortened`` and so has no border."""
        return self.hessian(x, multipliers, weight).core

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Symmetric:
        """The Hessian of ``weight * objective + multipliers' constraints``."""
        q = self._q(x)
        s, second = weight * self.problem.slopes(q), weight * self.problem.curvatures(q)
        s[self.rows] = multipliers * self._outer(x, 1)
        second[self.rows] = multipliers * self._outer(x, 2)
        if not second.any():
            return self.derivatives.hessian(s)
        return self.derivatives.hessian(s, self.derivatives.jacobian(x), second)

    @cached_property
    def jacobian_pattern(self) -> tuple[Array, Array]:
        sizes = self.derivatives.absolute.jacobian(np.ones(self.problem.n))
        return (sizes[self.rows] + self._own).nonzero()

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        """The lower triangle."""
        return sp.tril(self.derivatives.pattern() + sp.identity(self.problem.n)).nonzero()
