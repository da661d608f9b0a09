"""What the examples share: solve one model locally and globally, and print both answers.

The local answer is that of ``method="local"``: one Ipopt run from the model's values, or one by
SciPy where Ipopt is not installed.
"""

import time
from importlib.util import find_spec
from typing import NamedTuple

import pyomo.environ as pyo

import pyomo_cdt  # noqa: F401  (registers "cdt")

LOCAL_SOLVER = "Ipopt" if find_spec("cyipopt") else "SciPy"


class Comparison(NamedTuple):
    local: pyo.ConcreteModel
    ours: pyo.ConcreteModel
    verdict: str


def objective(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def solve_locally(model):
    return pyo.SolverFactory("cdt").solve(model, method="local")


def compare(model, describe=lambda solved: "", baseline=solve_locally, **options):
    """``baseline`` solves a copy of the model, and cdt the model itself with these options."""

    def report(name, solved, solve):
        started = time.perf_counter()
        verdict = str(solve(solved).solver.termination_condition)
        result = f"objective {objective(solved):<14.6g}{verdict:16}"
        print(f"{name:6}{result}{time.perf_counter() - started:5.1f} s  {describe(solved)}")
        return verdict

    local = model.clone()
    report(LOCAL_SOLVER, local, baseline)
    verdict = report("cdt", model, lambda m: pyo.SolverFactory("cdt").solve(m, **options))
    return Comparison(local, model, verdict)
