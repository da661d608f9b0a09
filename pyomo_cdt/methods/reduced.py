"""A nonlinear program in the model's own variables, with the derived ones computed from them.

With ``c(x, y) = 0`` the definitions of the derived variables y, the chain rule gives
``Z = d(x, y)/dx = (I, -c_y^-1 c_x)``. The Hessian is ``Z'HZ``, where H is that of the Lagrangian
with the multipliers of c that make it stationary in y. A local solver then follows the path that
it would on the model as written, and cannot stray from the definitions.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.numerics.arrays import Array, dense
from pyomo_cdt.numerics.program import SmoothProgram

MOST_VARIABLES = 100  # Z is dense
MOST_ENTRIES = 5e6  # of Z, which then takes 40 MB


def suits(problem: Problem) -> bool:
    own = int((~problem.is_derived).sum())
    small = own <= MOST_VARIABLES and own * problem.n <= MOST_ENTRIES
    return small and own < problem.n and not any(link.is_implied for link in problem.links)


class ReducedNlp(SmoothProgram):
    def __init__(self, problem: Problem) -> None:
        self.problem, self._full = problem, Nlp(problem)
        self.variables = np.flatnonzero(~problem.is_derived)
        self._derived = np.flatnonzero(problem.is_derived)
        rows = self._full.rows
        self._defines = np.isin(rows, problem.defined_by) | ~np.isin(rows, problem.constraints.rows)
        self.low, self.high = self._full.low[~self._defines], self._full.high[~self._defines]
        rows, columns = np.nonzero(np.ones((len(self.low), len(self.variables))))
        self.jacobian_pattern = rows, columns
        self.hessian_pattern = np.tril_indices(len(self.variables))
        self.step_operations = float(len(self.variables) ** 2 * problem.m)
        self.n, self.step_work = len(self.variables), self._full.step_work
        self._x = self._point = np.zeros(0)
        self._chain: tuple[Array, Array, Array] | None = None

    def point(self, x: Array) -> Array:
        """All variables from the model's own."""
        if not np.array_equal(x, self._x):
            point = np.zeros(self.problem.n)
            point[self.variables] = x
            self._x, self._point, self._chain = x.copy(), self.problem.complete(point), None
        return self._point

    def _linearised(self, x: Array) -> tuple[Array, Array, Array]:
        """Z, the Jacobian of the real constraints in all variables, and ``c_y``."""
        point = self.point(x)
        if self._chain is None:
            jacobian = self._full.jacobian_matrix(point)
            own = jacobian[self._defines]
            chain = np.zeros((len(point), len(x)))
            chain[self.variables] = np.eye(len(x))
            chain[self._derived] = -_solve(own[:, self._derived], dense(own[:, self.variables]))
            self._chain = chain, jacobian[~self._defines], own[:, self._derived]
        return self._chain

    def objective(self, x: Array) -> float:
        return self._full.objective(self.point(x))

    def gradient(self, x: Array) -> Array:
        return self._full.gradient(self.point(x)) @ self._linearised(x)[0]

    def constraints(self, x: Array) -> Array:
        return self._full.constraints(self.point(x))[~self._defines]

    def jacobian_matrix(self, x: Array) -> Array:
        chain, jacobian, _ = self._linearised(x)
        return jacobian @ chain

    def hessian_matrix(self, x: Array, multipliers: Array, weight: float = 1.0) -> Array:
        point, (chain, jacobian, pivot) = self.point(x), self._linearised(x)
        pull = weight * self._full.gradient(point) + jacobian.T @ multipliers
        full = np.zeros(len(self._defines))
        full[self._defines] = -_solve(pivot.T, pull[self._derived])
        full[~self._defines] = multipliers
        return chain.T @ (self._full.hessian(point, full, weight) @ chain)


def _solve(matrix: Array, b: Array) -> Array:
    """NaN where a derivative is not finite, which tells the local solver to step back."""
    try:
        if sp.issparse(matrix):
            return splu(sp.csc_matrix(matrix)).solve(b)
        return np.linalg.solve(matrix, b)
    except (RuntimeError, np.linalg.LinAlgError):
        return np.full(b.shape, np.nan)
