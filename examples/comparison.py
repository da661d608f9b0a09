"""What the examples share: solve one model with Ipopt and with cdt, and print both answers.

Pyomo's own Ipopt interfaces need an executable or a compiled library that pip does not install. So
Ipopt is called here through cyipopt, on the model as written, with the derivatives that cdt would
give it. This reaches into the package; nothing else in the examples does.
"""

import time
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_cdt  # noqa: F401  (registers "cdt")
from pyomo_cdt.extraction.model import Extraction
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.nlp_solvers import solve_nlp, solver_name
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings


class Comparison(NamedTuple):
    local: pyo.ConcreteModel
    ours: pyo.ConcreteModel
    verdict: str


def objective(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def solve_locally(model):
    """One local solve from the model's values. Integers are relaxed and then rounded."""
    extraction = Extraction(model)
    problem, start = extraction.problem, np.nan_to_num(extraction.start())
    x = solve_nlp(
        Nlp(problem), start, problem.lower, problem.upper, Context.start(Settings()), 3000, False
    )
    for variable, value in extraction.values(problem.project(x)).items():
        variable.set_value(value, skip_validation=True)


def compare(model, describe=lambda solved: "", **options):
    local, started = model.clone(), time.perf_counter()
    solve_locally(local)
    middle = time.perf_counter()
    results = pyo.SolverFactory("cdt").solve(model, **options)
    verdict = str(results.solver.termination_condition)
    for name, solved, status, seconds in [
        (solver_name().split()[0], local, "local", middle - started),
        ("cdt", model, verdict, time.perf_counter() - middle),
    ]:
        result = f"objective {objective(solved):<14.6g}{status:16}"
        print(f"{name:6}{result}{seconds:5.1f} s  {describe(solved)}")
    return Comparison(local, model, verdict)
