"""The standard errors of a large fit, beside the time of its solve."""

import resource
import time

import numpy as np
import poses
import pyomo.environ as pyo
from instances import Network

import pyomo_cdt

HEADS = ["Model", "Variables", "Solve", "`uncertainty`", "Ratio", "Memory"]
CASES = [("sensors", 10_000), ("sensors", 100_000), ("poses", 30_000)]


def row(kind, count):
    if kind == "sensors":
        model = Network(count, count // 10, 1e-3, degree=28).model()
    else:
        rng, example, slip = np.random.default_rng(0), poses.pose_graph, 0.01
        model = example.pose_graph(
            count, example.measure(*example.drive(count, rng), rng, slip), slip
        )
    started = time.process_time()
    pyo.SolverFactory("cdt").solve(model)
    solved = time.process_time()
    found = pyomo_cdt.uncertainty(model)
    solve, own = solved - started, time.process_time() - solved
    assert not found.undetermined
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    times = f"{solve:.1f} s", f"{own:.1f} s", f"{own / solve:.1f}"
    return f"{count:,} {kind}", f"{len(found.errors):,}", *times, f"{memory:.1f} GB"
