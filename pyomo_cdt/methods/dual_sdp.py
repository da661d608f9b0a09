"""The canonical dual SDP and its perturbations, through cvxpy.

    maximise  -sum V_k*(s_k) - g - (rho - mu) |x|^2 / 2
    such that Q_0 + sum s_k Q_k + [[g, v'/2], [v/2, mu I / 2]] >= 0,   v = (rho - mu) x - pull

where ``q_k = (1, x)'Q_k (1, x)``. With rho, mu and the pull all zero this is Proposition 1 of Wu,
Li and Gao, and a pull alone is their linear perturbation. With ``pull = rho x_k`` it is a step of
their Algorithm 1, whose two matrix inequalities the variable x joins into one. cvxpy compiles the
program once; the three are parameters.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.reformulations import with_bound_rows
from pyomo_cdt.errors import OptionError
from pyomo_cdt.numerics.arrays import Array, csr
from pyomo_cdt.numerics.interruptible import Interruptible
from pyomo_cdt.numerics.isolated import ChildFailed, Kept
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import check_deadline
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import warnings_ignored

MOST_MEMORY = 4e9  # bytes
MOST_VARIABLES = 2500  # cvxpy holds the matrix inequality as one long vector
SCS_INTERRUPTED = -5
SCS_ACCURACY = 1e-7  # its default leaves multipliers too rough for a bound
SOON, NEVER = 1e-3, 1e9  # seconds, for solvers that take neither 0 nor infinity as a time limit
# Up to these sizes Clarabel and SCS take less time than a child process needs to start.
TINY_VARIABLES, TINY_ROWS = 30, 2000
BYTES_PER_ENTRY = 50  # of the dense blocks that an interior-point solver keeps for each clique


class SdpFailed(Exception):
    """The SDP solver gave no answer."""


class DualPoint(NamedTuple):
    multipliers: Array  # for the rows of ``with_bound_rows``
    x: Array
    spread: Array  # the lifted Y, which is 0 when G is positive definite


def installed_solver(name: str) -> str:
    """cvxpy's name for an installed solver of SDPs."""
    if name.upper() == "CLARABEL":  # a dependency, and importing cvxpy takes a second
        return name.upper()
    from cvxpy.constraints import PSD
    from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC

    usable = [
        key
        for key, solver in SOLVER_MAP_CONIC.items()
        if key in INSTALLED_SOLVERS
        and any(PSD.__name__ in kind.__name__ for kind in solver.SUPPORTED_CONSTRAINTS)
    ]
    if name.upper() not in usable:
        raise OptionError(
            f"sdp_solver='{name}' is not an installed SDP solver. Install it, or choose one of "
            f"{', '.join(sorted(usable))}."
        )
    return name.upper()


def estimated_memory(problem: Problem) -> float:
    """Bytes for the SDP once the solver has split it over the cliques of a chordal extension."""
    derivatives = Derivatives(problem.quadratics, is_dense=False)
    sizes = np.diff(problem.quadratics.forms.indptr).max(initial=0, keepdims=True)
    if not derivatives.long_forms.any():
        dominant = sp.csc_matrix(derivatives.pattern() + (problem.n + 1) * sp.identity(problem.n))
        counts = np.diff(sp.csc_matrix(qdldl.Solver(dominant).factors()[0]).indptr)
        sizes = counts[np.append(True, counts[:-1] != counts[1:] + 1)] + 1  # one a supernode
    return BYTES_PER_ENTRY * float((((sizes + 1.0) * (sizes + 2) / 2) ** 2).sum())


def check_size(problem: Problem, method: str) -> None:
    """Refuse an SDP that would not fit."""
    if problem.n > MOST_VARIABLES:
        reason = f"has {problem.n} variables, and the limit is {MOST_VARIABLES}"
    elif (memory := estimated_memory(problem)) > MOST_MEMORY:
        reason = f"would need about {memory / 1e9:.0f} GB, and the limit is {MOST_MEMORY / 1e9:.0f}"
    else:
        return
    raise OptionError(
        f"method='{method}' is refused: the SDP {reason}. Use method='lowrank' or 'auto'."
    )


class DualSdp:
    """Use it in ``with``. All but a tiny SDP is compiled and solved in one child process.

    Neither cvxpy nor a solver's set-up can be interrupted, and either can take minutes.
    """

    def __init__(self, problem: Problem, proximal: bool = False) -> None:
        self._problem, self._proximal = with_bound_rows(problem), proximal
        self._program: _Program | Kept | None = None
        self._work: Interruptible | None = None

    def __enter__(self) -> DualSdp:
        return self

    def __exit__(self, *_: object) -> None:
        if self._work is not None:
            self._work.__exit__()

    def solve(self, context: Context, pull: Array, rho: Any = 0.0, mu: Any = 0.0) -> DualPoint:
        problem, name = self._problem, context.settings.sdp_solver
        context.clock.work += costs.conic_sdp(problem.n)
        is_tiny = problem.n <= TINY_VARIABLES and problem.m <= TINY_ROWS
        is_long = not (is_tiny and name in ("CLARABEL", "SCS"))
        self._work = work = self._work or Interruptible("sdp", is_long)
        try:
            if self._program is None:
                self._program = work.call(context, _Program, problem, self._proximal, keep=True)
            return work.call(context, _Program.solve, self._program, context, pull, rho, mu)
        except ChildFailed:
            raise SdpFailed(f"{name} gave no answer") from None


class _Program:
    def __init__(self, problem: Problem, proximal: bool) -> None:
        import cvxpy as cp

        self._proximal = proximal
        n, size = problem.n, problem.n + 1
        expanded, each = problem.quadratics.expanded().T.tocsc(), np.arange(n)
        edge = np.append(each + 1, (each + 1) * size)
        border = csr(np.full(2 * n, 0.5), edge, np.tile(each, 2), (size * size, n))
        diagonal = csr(np.full(n, 0.5), (each + 1) * (size + 1), each, (size * size, n))
        self._s, self._x, g = cp.Variable(problem.m), cp.Variable(n), cp.Variable(1)
        self._pull, self._mu = cp.Parameter(n), cp.Parameter(n)
        self._excess = cp.Parameter(n, nonneg=True)  # rho - mu
        flat = expanded @ self._s + csr([1.0], [0], [0], (size * size, 1)) @ g
        flat -= border @ self._pull
        cost, constraints = g[0], [self._s[0] == 1]
        if proximal:
            flat += border @ cp.multiply(self._excess, self._x) + diagonal @ self._mu
            cost += self._excess @ cp.square(self._x) / 2
        for outer in problem.outers:
            conjugate, domain = outer.conic_conjugate(cp, self._s[outer.rows])
            cost, constraints = cost + conjugate, constraints + domain
        self._inequality = cp.reshape(flat, (size, size), order="C") >> 0
        self._program = cp.Problem(cp.Minimize(cost), [self._inequality, *constraints])

    def solve(self, context: Context, pull: Array, rho: Any, mu: Any) -> DualPoint:
        self._pull.value = pull
        self._mu.value, self._excess.value = mu + 0 * pull, rho - mu + 0 * pull
        seconds = min(max(context.clock.remaining, SOON), NEVER)
        check_deadline()
        try:
            with warnings_ignored():
                self._call_solver(context, seconds)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Clarabel is no Exception
            raise SdpFailed(f"{context.settings.sdp_solver} failed: {error}") from None
        s, moments = self._s.value, self._inequality.dual_value
        if s is None or moments is None or not np.isfinite(np.append(s, moments)).all():
            raise SdpFailed(f"{context.settings.sdp_solver} reports {self._program.status}")
        x = self._x.value if self._proximal else moments[0, 1:]
        return DualPoint(s, x, moments[1:, 1:] - np.outer(x, x))

    def _call_solver(self, context: Context, seconds: float) -> None:
        name = context.settings.sdp_solver
        if name == "CLARABEL":
            self._program.solve(
                name,
                max_threads=context.settings.threads or 1,
                time_limit=seconds,
                # The default, by the clique graph, takes minutes and gigabytes on a power grid.
                chordal_decomposition_merge_method="parent_child",
            )
        elif name == "SCS":
            options = {"eps": SCS_ACCURACY, "time_limit_secs": seconds}
            data, chain, inverse = self._program.get_problem_data(name, solver_opts=options)
            raw = chain.solve_via_data(self._program, data, solver_opts=options)
            if raw["info"]["status_val"] == SCS_INTERRUPTED:  # it takes Ctrl-C for itself
                context.clock.interrupt.set()
            self._program.unpack_results(raw, chain, inverse)
        else:
            self._program.solve(name)
