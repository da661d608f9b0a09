"""A folder of models beside SCIP, which needs PySCIPOpt.

Each model is a Python file that defines ``model``, as MINLPLib offers them. It counts as found
within 2e-4 of the better of the two solvers' values.
"""

import runpy
import statistics
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_cdt  # noqa: F401

HEADS = ["Solver", "Found", "Proved", "Median time", "Ratio where both prove"]
SOLVERS = {"cdt": {}, "scip_direct": {"limits/gap": 1e-4, "display/verblevel": 0}}
SECONDS, RELATIVE, ABSOLUTE = 10, 2e-4, 1e-5


def solve(model, name, seconds=SECONDS):
    """The value to be minimised, whether it is proved, and the time."""
    goal = next(model.component_data_objects(pyo.Objective, active=True))
    started = time.perf_counter()
    results = pyo.SolverFactory(name).solve(model, timelimit=seconds, options=SOLVERS[name])
    seconds = time.perf_counter() - started
    value = results.problem.upper_bound if goal.is_minimizing() else -results.problem.lower_bound
    return value, str(results.solver.termination_condition) == "optimal", seconds


def ratio(proved, seconds):
    """Our time over SCIP's: the median among the models, in rows, that both have proved."""
    both = proved.all(1)
    return f"{statistics.median(seconds[both, 0] / seconds[both, 1]):.1f}" if both.any() else ""


def rows(folder):
    def run(path, name):
        return solve(runpy.run_path(str(path))["model"], name)

    paths = sorted(Path(folder).glob("*.py"))
    for name in SOLVERS if paths else ():
        run(paths[0], name)  # pays for the imports
    runs = np.array([[run(path, name) for name in SOLVERS] for path in paths]).reshape(-1, 2, 3)
    best = runs[:, :, 0].min(1)
    for name, (values, proved, seconds) in zip(SOLVERS, runs.transpose(1, 2, 0)) if paths else ():
        found = (values <= best + RELATIVE * abs(best) + ABSOLUTE).sum()
        yield (
            name,
            f"{found} of {len(paths)}",
            int(proved.sum()),
            f"{statistics.median(seconds):.3f} s",
            ratio(runs[..., 1] > 0, runs[..., 2]) * (name == "cdt"),
        )
