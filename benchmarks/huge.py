"""A huge network without a proof, beside the time that Pyomo takes only to write it out."""

import io
import resource
import time

import pyomo.environ as pyo
from instances import Network
from pyomo.repn.plugins.nl_writer import NLWriter

HEADS = ["Sensors", "Verdict", "CPU time", "NL writer", "Ratio", "Memory with the model"]


def row(sensors=100_000):
    model = Network(sensors, sensors // 10, 1e-3).model()
    started = time.process_time()
    results = pyo.SolverFactory("cdt").solve(model, prove=False)
    solved, memory = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    NLWriter().write(model, io.StringIO())
    ours, writer = solved - started, time.process_time() - solved
    verdict = results.solver.termination_condition
    times = f"{ours:.1f} s", f"{writer:.1f} s", f"{ours / writer:.2f}"
    return f"{sensors:,}", verdict, *times, f"{memory:.1f} GB"
