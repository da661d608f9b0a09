"""Generated runs with odometry and ranges, beside the NL writer and one Ipopt run."""

import sys
import time
from pathlib import Path

import numpy as np
import peers
import pyomo.environ as pyo

import pyomo_cdt  # noqa: F401  (registers "cdt")

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import range_aided

HEADS = ["Poses, noise of a turn", "Gap", "cdt", "NL writer + Ipopt", "Ratio", "Ipopt's value"]
COMPARED = 3000  # poses; of longer runs only our own time is taken
CASES = [(300, 0.003), (3000, 0.003), (30_000, 0.003), (3000, 0.08)]


def row(count, slip):
    """Both start from dead reckoning."""
    run = range_aided.survey(count, np.random.default_rng(0), slip)
    model, theirs = range_aided.navigation(run, slip), None
    if count <= COMPARED:
        value, seconds = peers.ipopt_from_values(model)
        theirs = peers.nl_writer_time(model) + seconds
    started = time.perf_counter()
    ends = pyo.SolverFactory("cdt").solve(model).problem
    ours = time.perf_counter() - started
    cells = [
        f"{count:,}, {slip}",
        f"{1 - ends.lower_bound / ends.upper_bound:.1%}",
        f"{ours:.2f} s",
    ]
    if theirs is None:
        return [*cells, "", "", ""]
    excess = value / ends.upper_bound
    return [*cells, f"{theirs:.2f} s", f"{ours / theirs:.2f}", f"{excess:.4f} times ours"]
