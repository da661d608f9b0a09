"""Local solvers for nonlinear programs: Ipopt through cyipopt, or SciPy where that is absent."""

import enum
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import optimize

from pyomo_cdt.methods.overdetermined import least_violation, spare_equations, violations
from pyomo_cdt.numerics.arrays import Array, add_up, dense, largest
from pyomo_cdt.numerics.interruptible import Interruptible
from pyomo_cdt.numerics.isolated import ChildFailed
from pyomo_cdt.numerics.program import SmoothProgram
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits, warnings_ignored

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
MANY_BOUNDS = 1000  # from here, barriers of the usual weight would drown the objective
USUAL_BARRIER = 0.1  # Ipopt's own first weight, which so many bounds then share
# A variable in more rows than this, such as a rate in a discretised differential equation, makes
# the matching with which MUMPS orders its pivots fill the factor. A step then takes minutes.
DENSE_COLUMN = 500
THREADED = 1000  # variables; Ipopt has a BLAS of its own, which uses threads only on large fronts
SCIPY_OPTIONS = {  # as near as they come to the accuracy asked of Ipopt
    "SLSQP": {"ftol": 1e-14},
    "trust-constr": {"gtol": 1e-10, "xtol": 1e-14, "barrier_tol": 1e-10},
}
LARGEST_SLSQP = 150  # variables; SLSQP is dense
LONG_STEP = 2e9  # operations; such a step can take a second, and cannot be interrupted
FEASIBLE = 1e-8  # a violation, in a scaled problem

STALLED_STEPS = 100  # at one value, while feasible; Ipopt's own tolerance is then out of reach
SAME_VALUE, NEARLY_FEASIBLE = 1e-9, 1e-6  # what counts as one value there, and as feasible


class Barrier(enum.Enum):
    """Ipopt's options for each kind of start."""

    WARM = (("mu_init", 1e-4), ("bound_push", 1e-4), ("bound_frac", 1e-4))  # which it stays near
    COLD = ()  # as Ipopt alone would run
    RANDOM = (("mu_strategy", "adaptive"), ("min_refinement_steps", 0))  # for many short runs


Watch = Callable[[Array], None]  # sees each iterate

# Ipopt's return codes, which SciPy's endings borrow. A point is judged on its merits in any case.
CONVERGED, CUT_SHORT, INFEASIBLE, TOO_MANY_EQUATIONS = 0, 5, 2, -10
STUCK = {INFEASIBLE, 3, 4, -2, -3, -13}  # tiny step, divergence, failed restoration or step, NaN
TRIED = STUCK | {CONVERGED, 1, 6, CUT_SHORT, -1, -4, -5}  # any other code counts as a refusal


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


def has_long_steps(nlp: SmoothProgram) -> bool:
    """Whether factorisations for this program belong in a child process, where they can end."""
    if_dense = (nlp.n + len(nlp.low)) ** 3 / 3
    return if_dense > LONG_STEP and nlp.step_operations > LONG_STEP


def solve_nlp(
    nlp: SmoothProgram,
    x: Array,
    lower: Array,
    upper: Array,
    context: Context,
    steps: int,
    barrier: Barrier,
) -> Array:
    """Where the solver ends, which may be infeasible."""
    x = x.clip(lower, upper)
    if context.clock.expired:
        return x
    latest = [x]

    def watch(point: Array) -> None:
        latest[0] = point
        context.clock.work += nlp.step_work
        context.log.progress("refinement", f"iterating on {nlp.n} variables")

    task = _Task(nlp, lower, upper, context, steps, barrier)
    with suppress(OutOfTime, ChildFailed), Interruptible("refinement", has_long_steps(nlp)) as work:
        return work.call(context, task.solve, x, listen=watch)
    return latest[0].clip(lower, upper)


@dataclass(frozen=True)
class _Task:
    nlp: SmoothProgram
    lower: Array
    upper: Array
    context: Context
    steps: int
    barrier: Barrier

    def solve(self, x: Array, watch: Watch) -> Array:
        nlp, lower, upper = self.nlp, self.lower, self.upper

        def go_on(point: Array) -> bool:
            watch(point)
            return not self.context.clock.expired

        def attempt(start: Array, low: Array, high: Array) -> tuple[Array, int]:
            if self.context.clock.expired:
                return start, CUT_SHORT
            if _cyipopt() is None:
                end, code = self._with_scipy(start, low, high, go_on)
            else:
                end, code = self._with_ipopt(start, low, high, watch)
            return end.clip(lower, upper), code

        def is_feasible(point: Array) -> bool:
            return largest(violations(nlp, point)) <= FEASIBLE

        (end, code), free = attempt(x, nlp.low, nlp.high), lower < upper
        is_determined = (nlp.low == nlp.high).sum() >= free.sum()
        if self.context.clock.expired:
            return end
        if code not in TRIED or (code in STUCK and is_determined and not is_feasible(end)):
            end = least_violation(nlp, x, lower, upper, go_on)
        # With as many equations as unknowns the objective was ignored, though some may be spare.
        if not is_determined or self.context.clock.expired:
            return end
        if is_feasible(end) and len(spare := spare_equations(nlp, end, free)):
            low, high = nlp.low.copy(), nlp.high.copy()
            low[spare], high[spare] = -np.inf, np.inf
            other = attempt(end, low, high)[0]
            if is_feasible(other) and nlp.objective(other) < nlp.objective(end):
                return other
        return end

    def _with_ipopt(self, x: Array, low: Array, high: Array, watch: Watch) -> tuple[Array, int]:
        callbacks, threads = Callbacks(self.nlp, self.context, watch), self.context.settings.threads
        ipopt = _cyipopt().Problem(len(x), len(low), callbacks, self.lower, self.upper, low, high)
        options = {**IPOPT_OPTIONS, **dict(self.barrier.value), "max_iter": self.steps}
        if (bounds := np.isfinite([self.lower, self.upper]).sum()) > MANY_BOUNDS:
            options["mu_init"] = USUAL_BARRIER / float(bounds)
        if np.bincount(self.nlp.jacobian_pattern[1], minlength=1).max() > DENSE_COLUMN:
            options["mumps_permuting_scaling"] = 0
        for name, value in options.items():
            ipopt.add_option(name, value)
        with nullcontext() if len(x) < THREADED else numerical_limits(threads):
            end, report = ipopt.solve(x)
        return end, report["status"]

    def _with_scipy(
        self, x: Array, low: Array, high: Array, go_on: Callable[[Array], bool]
    ) -> tuple[Array, int]:
        nlp, lower, upper = self.nlp, self.lower, self.upper
        if (low == high).sum() > (lower < upper).sum():
            return x, TOO_MANY_EQUATIONS
        latest, kept = [x], np.flatnonzero(np.isfinite(low) | np.isfinite(high))

        def watch(point: Array, *_: Any) -> None:
            latest[0] = point.copy()
            if not go_on(latest[0]):
                raise OutOfTime

        def gradient(point: Array) -> Array:
            """SciPy keeps fixed variables, at which a root's slope may be infinite."""
            return np.where(lower < upper, nlp.gradient(point), 0.0)

        small, none = len(x) <= LARGEST_SLSQP, np.zeros(len(nlp.low))
        method = "SLSQP" if small else "trust-constr"
        options = {"maxiter": self.steps, **SCIPY_OPTIONS[method]}
        extras: dict[str, Any] = {"method": method, "options": options}
        if not small:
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
        with warnings_ignored(), suppress(OutOfTime, ValueError, np.linalg.LinAlgError):
            result = optimize.minimize(
                nlp.objective, x, jac=gradient, bounds=bounds, callback=watch, **extras
            )
            return result.x, CONVERGED if result.success else INFEASIBLE
        return latest[0], CUT_SHORT


class Callbacks:
    """What cyipopt asks for."""

    def __init__(self, nlp: SmoothProgram, context: Context, watch: Watch = lambda _: None) -> None:
        self._nlp, self._context, self._watch = nlp, context, watch
        self.objective, self.constraints = nlp.objective, nlp.constraints
        self._iterate = np.zeros(0)  # Ipopt asks for derivatives only where it has accepted a step
        self._level, self._since = np.nan, 0
        # Ipopt refuses constraints that are all constant, so they get one entry of zero.
        self._lacks_entries = len(nlp.low) and not len(nlp.jacobian_pattern[0])

    def gradient(self, x: Array) -> Array:
        self._iterate = x.copy()
        return self._nlp.gradient(x)

    def jacobianstructure(self) -> tuple[Array, Array]:
        return (np.zeros(1, int),) * 2 if self._lacks_entries else self._nlp.jacobian_pattern

    def jacobian(self, x: Array) -> Array:
        self._iterate = x.copy()
        return np.zeros(1) if self._lacks_entries else self._nlp.jacobian_entries(x)

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._nlp.hessian_pattern

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        return self._nlp.hessian_entries(x, multipliers, weight)

    def intermediate(self, _: int, step: int, value: float, violation: float, *__: Any) -> bool:
        if len(self._iterate):
            self._watch(self._iterate)
        if violation > NEARLY_FEASIBLE or not abs(value - self._level) <= SAME_VALUE * abs(value):
            self._level, self._since = value, step
        return not self._context.clock.expired and step - self._since < STALLED_STEPS
