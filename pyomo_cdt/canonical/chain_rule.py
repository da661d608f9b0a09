"""Derivatives through the definitions of a problem's derived variables."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.numerics.arrays import Array, Sparse, csr, finite


def gradients(q: Quadratics, x: Array) -> Sparse:
    """Of each row, with every variable taken as independent."""
    u = q.forms @ x + q.offsets
    partners = np.append(q.weight * u[q.right], q.weight * u[q.left])
    pulls = csr(partners, np.tile(q.row, 2), np.append(q.left, q.right), (q.m, len(u)))
    return pulls @ q.forms + q.linear


class ChainRule:
    """At a completed point. ``slopes`` has those of the derived variables by their definitions."""

    def __init__(self, problem: Problem, x: Array) -> None:
        rows, slopes, q = problem.defining_rows, np.ones(problem.n), problem.definitions(x)
        for link in problem.links:
            slopes[link.variables] = finite(link.derivative(q[link.rows], 1))
        derived = np.flatnonzero(problem.is_derived)
        self.slopes = csr(slopes[derived], derived, rows[derived], (problem.n, problem.m))
        self._step = step = self.slopes @ gradients(problem.definitions, x)
        # After an overflow, 0 * inf would make a free variable depend on itself, without end.
        step.data = finite(step.data)
        step.eliminate_zeros()

    def total(self, partial: Sparse) -> Sparse:
        """These gradients with what each variable adds through those that are derived from it."""
        level = total = partial
        while (level := level @ self._step).nnz:
            total = total + level
        return total
