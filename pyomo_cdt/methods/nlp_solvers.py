"""Local solvers for nonlinear programs: Ipopt through cyipopt, or SciPy where that is absent."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from enum import Enum, auto
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from threadpoolctl import threadpool_limits

from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.overdetermined import least_violation, spare_equations, violations
from pyomo_cdt.methods.reduced import ReducedNlp
from pyomo_cdt.numerics.arrays import Array, Matrix, add_up, dense, largest
from pyomo_cdt.numerics.isolated import Child, ChildFailed, NoChild, Stopped
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context, numerical_limits

IPOPT_OPTIONS = {
    "option_file_name": "",  # or an ipopt.opt in the working directory would override the rest
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "constr_viol_tol": 1e-9,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-9,
    "acceptable_iter": 8,
    "bound_relax_factor": 1e-11,
    "diverging_iterates_tol": 1e13,
    "check_derivatives_for_naninf": "yes",
}
# A good start must not be pushed back to the middle of the feasible set.
WARM_OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}
MANY_BOUNDS = 1000  # from here, barriers of the usual weight would drown the objective
LARGEST_SLSQP = 150  # variables; SLSQP is dense
LONG_STEP = 2e9  # operations; such a step can take a second, and cannot be interrupted
FEASIBLE = 1e-8  # a violation, in a scaled problem

Watch = Callable[[Array], None]  # sees each iterate


class Ending(Enum):
    """Why a local solver stopped. Its point is judged on its merits in any case."""

    CONVERGED = auto()
    CUT_SHORT = auto()
    STUCK = auto()
    REFUSED = auto()  # it has not tried


IPOPT_ENDINGS = {
    0: Ending.CONVERGED,
    1: Ending.CONVERGED,  # to the acceptable level
    2: Ending.STUCK,  # locally infeasible
    3: Ending.STUCK,  # the step is too small
    4: Ending.STUCK,  # the iterates diverge
    5: Ending.CUT_SHORT,  # by our callback
    6: Ending.CONVERGED,  # to a solution of a square system
    -1: Ending.CUT_SHORT,  # by the number of steps
    -2: Ending.STUCK,  # restoration failed
    -3: Ending.STUCK,  # no step could be computed
    -4: Ending.CUT_SHORT,  # by processor time
    -5: Ending.CUT_SHORT,  # by the clock
    -10: Ending.REFUSED,  # more equations than unknowns
    -11: Ending.REFUSED,  # an invalid problem
    -12: Ending.REFUSED,  # an invalid option
    -13: Ending.STUCK,  # a value or derivative is not finite
}  # the others are internal errors, and count as refusals


@cache
def _cyipopt() -> Any:
    try:
        import cyipopt
    except (ImportError, OSError):
        return None
    return cyipopt


def solver_name() -> str:
    if _cyipopt() is None:
        return "SciPy (cyipopt is not installed; the extra 'ipopt' brings it)"
    return "Ipopt"


def has_long_steps(nlp: Nlp | ReducedNlp) -> bool:
    """Whether factorisations for this program belong in a child process, where they can end."""
    if_dense = (nlp.problem.n + len(nlp.low)) ** 3 / 3
    return if_dense > LONG_STEP and nlp.step_operations > LONG_STEP


def solve_nlp(
    nlp: Nlp | ReducedNlp,
    x: Array,
    lower: Array,
    upper: Array,
    context: Context,
    steps: int,
    warm: bool,
) -> Array:
    """Where the solver ends, which may be infeasible."""
    x = x.clip(lower, upper)
    if context.clock.expired:
        return x
    latest = [x]

    def watch(point: Array) -> None:
        latest[0] = point
        _count_step(nlp, context)

    task = nlp, x, lower, upper, context, steps, warm
    if not has_long_steps(nlp):
        return _solve(*task, watch)
    try:
        with Child(lambda: context.clock.expired) as child:
            return child.call(_solve_in_child, *task, listen=watch)
    except NoChild:
        return _solve(*task, watch)
    except ChildFailed as failure:
        context.log.line("refinement", f"given up: {failure}")
    except Stopped:
        pass
    return latest[0].clip(lower, upper)


def _solve_in_child(
    nlp: Nlp, x: Array, lower: Array, upper: Array, context: Context, *rest: Any
) -> Array:
    with numerical_limits(context.settings.threads):
        return _solve(nlp, x, lower, upper, context, *rest)


def _solve(
    nlp: Nlp | ReducedNlp,
    x: Array,
    lower: Array,
    upper: Array,
    context: Context,
    steps: int,
    warm: bool,
    watch: Watch,
) -> Array:
    def go_on(point: Array) -> bool:
        watch(point)
        return not context.clock.expired

    def attempt(start: Array, low: Array, high: Array) -> tuple[Array, Ending]:
        if _cyipopt() is None:
            end, ending = _with_scipy(nlp, start, (lower, upper, low, high), steps, go_on)
        else:
            callbacks = Callbacks(nlp, context, watch)
            end, ending = _with_ipopt(
                callbacks, start, (lower, upper, low, high), context, steps, warm
            )
        return end.clip(lower, upper), ending

    end, ending = attempt(x, nlp.low, nlp.high)
    free = lower < upper
    is_determined = (nlp.low == nlp.high).sum() >= free.sum()
    is_lost = ending is Ending.STUCK and not largest(violations(nlp, end)) <= FEASIBLE
    if ending is Ending.REFUSED or (is_lost and is_determined):
        end = least_violation(nlp, x, lower, upper, go_on)
    # With as many equations as unknowns the objective has been ignored, though some may be spare.
    if not is_determined or context.clock.expired:
        return end
    if largest(violations(nlp, end)) <= FEASIBLE and len(spare := spare_equations(nlp, end, free)):
        low, high = nlp.low.copy(), nlp.high.copy()
        low[spare], high[spare] = -np.inf, np.inf
        other = attempt(end, low, high)[0]
        is_feasible = largest(violations(nlp, other)) <= FEASIBLE
        if is_feasible and nlp.objective(other) < nlp.objective(end):
            return other
    return end


def _with_ipopt(
    callbacks: "Callbacks",
    x: Array,
    limits: tuple[Array, ...],
    context: Context,
    steps: int,
    warm: bool,
) -> tuple[Array, Ending]:
    """``limits`` are the lower and upper ones of the variables, then those of the constraints."""
    ipopt = _cyipopt().Problem(len(x), len(limits[2]), callbacks, *limits)
    for name, value in {**IPOPT_OPTIONS, **(WARM_OPTIONS if warm else {})}.items():
        ipopt.add_option(name, value)
    ipopt.add_option("max_iter", steps)
    if (bounds := np.isfinite(limits[:2]).sum()) > MANY_BOUNDS:
        ipopt.add_option("mu_init", 0.1 / float(bounds))
    # Ipopt brings a BLAS of its own, which uses threads only on large fronts.
    with nullcontext() if len(x) < 1000 else threadpool_limits(context.settings.threads or 1):
        end, report = ipopt.solve(x)
    return end, IPOPT_ENDINGS.get(report["status"], Ending.REFUSED)


def _count_step(nlp: Nlp | ReducedNlp, context: Context) -> None:
    context.clock.work += costs.nlp_step(nlp.problem.n, nlp.problem.m)
    context.log.progress("refinement", f"iterating on {nlp.problem.n} variables")


def _entries(matrix: Matrix, pattern: tuple[Array, Array]) -> Array:
    if not len(pattern[0]):
        return np.zeros(0)
    if sp.issparse(matrix):
        matrix.sort_indices()
    return np.asarray(matrix[pattern]).ravel()


class Callbacks:
    """What cyipopt asks for."""

    def __init__(
        self, nlp: Nlp | ReducedNlp, context: Context, watch: Watch = lambda _: None
    ) -> None:
        self._nlp, self._context, self._watch = nlp, context, watch
        self.objective, self.constraints = nlp.objective, nlp.constraints
        self._iterate = np.zeros(0)  # Ipopt asks for derivatives only where it has accepted a step

    def gradient(self, x: Array) -> Array:
        self._iterate = x.copy()
        return self._nlp.gradient(x)

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._nlp.jacobian_pattern

    def jacobian(self, x: Array) -> Array:
        self._iterate = x.copy()
        return _entries(self._nlp.jacobian_matrix(x), self._nlp.jacobian_pattern)

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._nlp.hessian_pattern

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        return _entries(self._nlp.hessian_matrix(x, multipliers, weight), self._nlp.hessian_pattern)

    def intermediate(self, *_: Any) -> bool:
        if len(self._iterate):
            self._watch(self._iterate)
        return not self._context.clock.expired


def _with_scipy(
    nlp: Nlp | ReducedNlp,
    x: Array,
    limits: tuple[Array, ...],
    steps: int,
    go_on: Callable[[Array], bool],
) -> tuple[Array, Ending]:
    lower, upper, low, high = limits
    if (low == high).sum() > (lower < upper).sum():
        return x, Ending.REFUSED
    latest, kept = [x], np.flatnonzero(np.isfinite(low) | np.isfinite(high))

    def watch(point: Array, *_: Any) -> None:
        latest[0] = point.copy()
        if not go_on(latest[0]):
            raise OutOfTime

    small, none = len(x) <= LARGEST_SLSQP, np.zeros(len(nlp.low))
    options: dict[str, Any] = {"maxiter": steps}
    extras: dict[str, Any] = {"method": "SLSQP" if small else "trust-constr", "options": options}
    if small:
        options["ftol"] = 1e-14
    else:
        options.update(gtol=1e-10, xtol=1e-14, barrier_tol=1e-10)
        extras["hess"] = lambda x: sp.csr_matrix(nlp.hessian_matrix(x, none))
    if len(kept):
        extras["constraints"] = optimize.NonlinearConstraint(
            lambda x: nlp.constraints(x)[kept],
            low[kept],
            high[kept],
            lambda x: (dense if small else sp.csr_matrix)(nlp.jacobian_matrix(x)[kept]),
            lambda x, v: sp.csr_matrix(nlp.hessian_matrix(x, add_up(kept, v, len(low)), 0.0)),
        )
    bounds = optimize.Bounds(lower, upper)
    with warnings.catch_warnings(), suppress(OutOfTime, ValueError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        result = optimize.minimize(
            nlp.objective, x, jac=nlp.gradient, bounds=bounds, callback=watch, **extras
        )
        return result.x, Ending.CONVERGED if result.success else Ending.STUCK
    return latest[0], Ending.CUT_SHORT
