"""Local solvers for nonlinear programs: Ipopt through cyipopt, or SciPy where that is absent."""

import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from threadpoolctl import threadpool_limits

from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.reduced import ReducedNlp
from pyomo_cdt.numerics.arrays import Array, Matrix, dense
from pyomo_cdt.run import OutOfTime, Run

IPOPT_OPTIONS = {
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


def solve_nlp(
    nlp: Nlp | ReducedNlp, x: Array, lower: Array, upper: Array, run: Run, steps: int, warm: bool
) -> Array:
    """Where the solver ends, which may be infeasible."""
    x = x.clip(lower, upper)
    if run.expired:
        return x
    if _cyipopt() is None:
        return _with_scipy(nlp, x, lower, upper, run, steps).clip(lower, upper)
    ipopt = _cyipopt().Problem(
        len(x), len(nlp.low), Callbacks(nlp, run), lower, upper, nlp.low, nlp.high
    )
    for name, value in {**IPOPT_OPTIONS, **(WARM_OPTIONS if warm else {})}.items():
        ipopt.add_option(name, value)
    ipopt.add_option("max_iter", steps)
    if (bounds := np.isfinite([lower, upper]).sum()) > MANY_BOUNDS:
        ipopt.add_option("mu_init", 0.1 / float(bounds))
    if len(x) < 1000:  # Ipopt brings a BLAS of its own, which uses threads only on large fronts
        return ipopt.solve(x)[0].clip(lower, upper)
    with threadpool_limits(run.settings.threads or 1):
        return ipopt.solve(x)[0].clip(lower, upper)


def _count_step(nlp: Nlp | ReducedNlp, run: Run) -> None:
    run.work += 7e-4 + 4e-6 * (nlp.problem.n + nlp.problem.m)
    run.progress("refinement", f"iterating on {nlp.problem.n} variables")


def _entries(matrix: Matrix, pattern: tuple[Array, Array]) -> Array:
    if not len(pattern[0]):
        return np.zeros(0)
    if sp.issparse(matrix):
        matrix.sort_indices()
    return np.asarray(matrix[pattern]).ravel()


class Callbacks:
    """What cyipopt asks for."""

    def __init__(self, nlp: Nlp | ReducedNlp, run: Run) -> None:
        self._nlp, self._run = nlp, run
        self.objective, self.gradient = nlp.objective, nlp.gradient
        self.constraints = nlp.constraints

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._nlp.jacobian_pattern

    def jacobian(self, x: Array) -> Array:
        return _entries(self._nlp.jacobian_matrix(x), self._nlp.jacobian_pattern)

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._nlp.hessian_pattern

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        return _entries(self._nlp.hessian_matrix(x, multipliers, weight), self._nlp.hessian_pattern)

    def intermediate(self, *_: Any) -> bool:
        _count_step(self._nlp, self._run)
        return not self._run.expired


def _with_scipy(
    nlp: Nlp | ReducedNlp, x: Array, lower: Array, upper: Array, run: Run, steps: int
) -> Array:
    latest = [x]

    def watch(point: Array, *_: Any) -> None:
        latest[0] = point.copy()
        _count_step(nlp, run)
        run.check()

    small, none = len(x) <= LARGEST_SLSQP, np.zeros(len(nlp.low))
    options: dict[str, Any] = {"maxiter": steps}
    extras: dict[str, Any] = {"method": "SLSQP" if small else "trust-constr", "options": options}
    if small:
        options["ftol"] = 1e-14
    else:
        options.update(gtol=1e-10, xtol=1e-14, barrier_tol=1e-10)
        extras["hess"] = lambda x: sp.csr_matrix(nlp.hessian_matrix(x, none))
    if len(nlp.low):
        extras["constraints"] = optimize.NonlinearConstraint(
            nlp.constraints,
            nlp.low,
            nlp.high,
            lambda x: (dense if small else sp.csr_matrix)(nlp.jacobian_matrix(x)),
            lambda x, v: sp.csr_matrix(nlp.hessian_matrix(x, v, 0.0)),
        )
    bounds = optimize.Bounds(lower, upper)
    with warnings.catch_warnings(), suppress(OutOfTime, ValueError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        latest[0] = optimize.minimize(
            nlp.objective, x, jac=nlp.gradient, bounds=bounds, callback=watch, **extras
        ).x
    return latest[0]
