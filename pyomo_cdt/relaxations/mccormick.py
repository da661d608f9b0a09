"""The linear relaxation of a box, by HiGHS.

It is weaker than the semidefinite one, but exact for linear problems, cheap for large ones, and
usable while variables are still unbounded.
"""

from functools import cached_property

import numpy as np

from pyomo_cdt.certify.nodes.envelopes import Envelopes, least
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.linear import LinearProgram, LinearSolution
from pyomo_cdt.relaxations.relaxation import Relaxation, Relaxed, Request
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

LARGEST_TIGHTENING = 60  # variables that are each minimised and maximised
DEEPEST_TIGHTENING = 4  # below this depth, a variable that is still free will stay so
AT_BOUND = 1e-7  # HiGHS's tolerance; a bound that some solution has reached cannot be tightened


class McCormick(Relaxation):
    is_fallback = True

    @cached_property
    def _envelopes(self) -> Envelopes:
        return Envelopes(self.problem)

    @property
    def is_strong(self) -> bool:
        return bool(self.problem.quadratics.is_linear.all())

    def applies(self, box: Box) -> bool:
        return True

    def relax(self, request: Request, context: Context) -> Relaxed:
        envelopes, q = self._envelopes, self.problem.quadratics
        polytope = envelopes.polytope(request.box, request.hint, np.inf)
        point, s = _solve(LinearProgram(polytope), envelopes.cost, context)
        bound = envelopes.bound(polytope, s, is_ray=point is None)
        if point is None:
            return Relaxed(bound)
        x, (left, right), sizes = point[: q.n], envelopes.pairs, q.absolute.forms
        u = q.forms @ x + q.offsets
        errors = np.abs(point[q.n : q.n + len(left)] - u[left] * u[right])
        return Relaxed(bound, x, (sizes[left] + sizes[right]).T @ errors)

    def tighten(self, request: Request, context: Context) -> Box:
        """Minimise and maximise the free variables, and all of them just below the root."""
        box, problem, depth = request.box, self.problem, request.depth
        chosen = problem.is_nonlinear & (box.lower < box.upper) & (~box.is_bounded | (depth == 1))
        is_worthwhile = len(problem.constraints.rows) and depth <= DEEPEST_TIGHTENING
        if not (is_worthwhile and 0 < chosen.sum() <= LARGEST_TIGHTENING):
            return box
        polytope = self._envelopes.polytope(box, request.hint, request.cutoff)
        program, ends = LinearProgram(polytope), (polytope.lower, polytope.upper)
        reached = np.zeros((2, len(polytope.lower)), bool)
        for j in np.flatnonzero(chosen):
            for side, sign in enumerate((1.0, -1.0)):
                if reached[side, j]:
                    continue
                cost = sign * (np.arange(reached.shape[1]) == j)
                point, s = _solve(program, cost, context)
                bound = least(polytope, cost, s, is_ray=point is None)
                if bound == np.inf:
                    return self.propagate(np.ones(problem.n), np.zeros(problem.n))  # an empty box
                ends[side][j] = sign * max(sign * ends[side][j], bound)
                if point is not None:
                    reached |= np.abs(np.array(ends) - point) < AT_BOUND
        return self.propagate(ends[0][: problem.n], ends[1][: problem.n], request.cutoff)


def _solve(program: LinearProgram, cost: Array, context: Context) -> LinearSolution:
    context.clock.work += costs.linear_program(program.polytope.matrix.nnz)
    return program.minimise(cost, context.clock.remaining)
