"""Generated pose graphs: the whole solve with its proof, beside the NL writer and one Ipopt run."""

import sys
import time
from pathlib import Path

import numpy as np
import peers
import pyomo.environ as pyo

import pyomo_cdt  # noqa: F401  (registers "cdt")

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import pose_graph

HEADS = ["Poses, noise of a turn", "Verdict", "cdt", "NL writer + Ipopt", "Ratio", "Ipopt's value"]
COMPARED = 3000  # poses; of larger graphs only our own time is taken
CASES = [(300, 0.01), (3000, 0.01), (30_000, 0.01), (3000, 0.1)]


def row(count, slip):
    """Both start from dead reckoning, which with little noise leads Ipopt to the minimum."""
    rng = np.random.default_rng(0)
    edges = pose_graph.measure(*pose_graph.drive(count, rng), rng, slip)
    model, theirs = pose_graph.pose_graph(count, edges, slip), None
    if count <= COMPARED:
        value, seconds = peers.ipopt_from_values(model)
        theirs = peers.nl_writer_time(model) + seconds
    started = time.perf_counter()
    verdict = pyo.SolverFactory("cdt").solve(model).solver.termination_condition
    ours = time.perf_counter() - started
    cells = [f"{count:,}, {slip}", str(verdict), f"{ours:.2f} s"]
    if theirs is None:
        return [*cells, "", "", ""]
    excess = value / pyo.value(model.misfit)
    return [*cells, f"{theirs:.2f} s", f"{ours / theirs:.2f}", f"{excess:.4f} times ours"]
