"""The linear relaxation of a box, by HiGHS.

It is weaker than the semidefinite one, but exact for linear problems, cheap for large ones, and
usable while variables are still unbounded.
"""

from functools import cached_property
from itertools import product

import numpy as np

from pyomo_cdt.certify.nodes.envelopes import Envelopes, LinearChecker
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
        for tolerant in False, True:  # a box may be empty, and yet not within the tolerance
            checker = LinearChecker(envelopes, request.box, request.hint, np.inf, tolerant)
            point, s = _solve(LinearProgram(checker.polytope), envelopes.cost, context)
            bound = checker.bound(s, is_ray=point is None)
            if point is not None or bound.value == np.inf or not s.any():
                break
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
        checker = LinearChecker(self._envelopes, box, request.hint, request.cutoff)
        polytope = checker.polytope
        program, ends = LinearProgram(polytope), (polytope.lower, polytope.upper)
        reached = np.zeros((2, len(polytope.lower)), bool)
        for j, (side, sign) in product(np.flatnonzero(chosen).tolist(), enumerate((1.0, -1.0))):
            if reached[side, j]:
                continue
            point, s = _solve(program, sign * (np.arange(reached.shape[1]) == j), context)
            if checker.move_end(j, sign, s, is_ray=point is None) == np.inf:
                break
            if point is not None:
                reached |= np.abs(np.array(ends) - point) < AT_BOUND
        return self.propagate.after(box, checker.narrowing)


def _solve(program: LinearProgram, cost: Array, context: Context) -> LinearSolution:
    context.clock.work += costs.linear_program(program.polytope.matrix.nnz)
    return program.minimise(cost, context.clock.remaining)
