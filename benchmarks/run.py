"""Measure the solver beside Ipopt and cvxpy, and print the tables of docs/benchmarks.md.

    python benchmarks/run.py [section ...] [--library FOLDER]

Every measurement runs in a fresh process, one at a time, with imports and model building left out.
"""

import argparse
import itertools
import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import curve_fits
import estimation
import huge
import library
import numpy as np
import peers
import pools
import poses
import pyomo.environ as pyo
import ranges
import rigid_fits
import small_fits
import standard_errors
from instances import Network, long_sum

import pyomo_cdt
from pyomo_cdt.canonical.components import Components
from pyomo_cdt.families.listed import scaled_family
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits
from pyomo_cdt.runtime.settings import Settings

SPAWN = multiprocessing.get_context("spawn")
NOISES = (0.001, 0.01, 0.03, 0.05)
PROOF_COST = ["Sensors", "Verdict", "Time", "Over `prove=False`", "Memory"]


def _warmed_up(task, *arguments):
    pyo.SolverFactory("cdt").solve(long_sum(3)[0], method="sdp")
    return task(*arguments)


def isolated(task, *arguments):
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(_warmed_up, task, *arguments).result()


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - started


def peak_memory():
    """Of this process, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def table(title, heads, rows):
    print(f"\n## {title}\n\n| {' | '.join(heads)} |\n|{' --- |' * len(heads)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def ours(network, options):
    """Value, verdict, seconds and peak memory."""
    model = network.model()
    results, seconds = timed(pyo.SolverFactory("cdt").solve, model, **options)
    verdict = str(results.solver.termination_condition)
    return pyo.value(model.misfit), verdict, seconds, peak_memory()


def ipopt(network, starts):
    model = network.model()
    return peers.nl_writer_time(model), list(peers.ipopt_runs(model, starts, network.seed))


def extraction_and_writer(network):
    model = network.model()
    pairs = [(timed(pyomo_cdt.extract, model)[1], peers.nl_writer_time(model)) for _ in range(3)]
    return np.median(pairs, axis=0)


def checked_dual(network):
    results, seconds = timed(pyo.SolverFactory("cdt").solve, network.model(), method="lowrank")
    return results.problem.lower_bound, seconds


def plain_dual(network):
    return peers.cvxpy_dual(network.model())


def solve_long_sum(n):
    model, minimum = long_sum(n)
    results, seconds = timed(pyo.SolverFactory("cdt").solve, model)
    error = abs(pyo.value(model.goal) / minimum - 1)
    return results.solver.termination_condition, error, seconds, peak_memory()


def targets():
    small, large = Network(1000, 100, 1e-3), Network(10_000, 1000, 1e-3)
    value, _, seconds, memory = isolated(ours, large, {"prove": False})
    writer, [(peer_value, peer_seconds)] = isolated(ipopt, large, 1)
    reached = ["reached" if large.is_solved_by(v) else "missed" for v in (value, peer_value)]
    yield (
        "10,000 sensors, `prove=False`",
        "the minimum, in the time of one Ipopt run, under 2 GB",
        f"{reached[0]} in {seconds:.1f} s and {memory:.2f} GB; Ipopt {reached[1]} it in "
        f"{writer + peer_seconds:.1f} s; time ratio {seconds / (writer + peer_seconds):.2f}",
    )
    _, _, fewer_seconds, less_memory = isolated(ours, small, {"prove": False})
    yield (
        "1,000 to 10,000 sensors",
        "at most 20 times the time, 12 times the memory",
        f"{seconds / fewer_seconds:.1f} times the time, "
        f"{memory / less_memory:.1f} times the memory",
    )
    extraction, writer = isolated(extraction_and_writer, large)
    yield (
        "Extraction of 10,000 sensors",
        "at most twice Pyomo's NL writer",
        f"{extraction:.1f} s against {writer:.1f} s: {extraction / writer:.2f} times",
    )
    for degree in (17, 29):  # a sparse network, and one with the paper's reach of 0.3
        hundred = Network(100, 4, 1e-3, degree=degree)
        bound, seconds = isolated(checked_dual, hundred)
        peer, peer_seconds = isolated(plain_dual, hundred)
        yield (
            f"Checked dual bound, 100 sensors, {len(hundred.first)} distances",
            "10 times faster than cvxpy with Clarabel",
            f"{bound:.4e} in {seconds:.2f} s against {peer:.4e}, unchecked, in "
            f"{peer_seconds:.1f} s: {peer_seconds / seconds:.0f} times faster",
        )
    verdict, error, seconds, memory = isolated(solve_long_sum, 20_000)
    yield (
        "`(sum(x)**2 - 4)**2` plus a separable quadratic, 20,000 variables",
        "seconds, no dense matrix (one takes 3.2 GB)",
        f"{verdict} in {seconds:.1f} s and {memory:.2f} GB, relative error {error:.0e}",
    )


def success():
    for sensors, noise, count in [(50, 1e-3, 10), (200, 1e-3, 5), (200, 0.05, 5), (1000, 1e-3, 2)]:
        networks = [Network(sensors, 4, noise, seed, degree=14) for seed in range(count)]
        tallies = np.zeros((count, 3, 2))
        for tally, network in zip(tallies, networks):
            value, _, seconds, _ = isolated(ours, network, {"prove": False})
            writer, runs = isolated(ipopt, network, 20)
            tally[0] = network.is_solved_by(value), seconds
            for cell, some in zip(tally[1:], (runs[:1], runs)):
                cell[:] = network.is_solved_by(min(some)[0]), writer + sum(t for _, t in some)
        cells = (
            f"{t[:, 0].sum():.0f} of {count}, {np.median(t[:, 1]):.2f} s"
            for t in tallies.swapaxes(0, 1)
        )
        yield (f"{sensors}, {noise:.1%}", *cells)


def _descent_time(network, most_work):
    with numerical_limits(None):
        context, parts = Context.start(Settings()), Components(pyomo_cdt.extract(network.model()))
        family = scaled_family(parts.part(np.bincount(parts.of_variable).argmax())[1])[1]
        problem, start = family.problem, family.start(context)
        return timed(lambda: Newton(problem, most_work).minimise(problem, start, context, 1e-10))[1]


def linear_algebra():
    for sensors, anchors in [(1000, 4), (1000, 100), (4000, 4), (4000, 400), (10_000, 1000)]:
        network = Network(sensors, anchors, 1e-3)
        times = (isolated(_descent_time, network, most_work) for most_work in (np.inf, 0))
        yield f"{sensors}, {anchors}", *(f"{seconds:.2f} s" for seconds in times)


def proof_of(network, seconds):
    results = pyo.SolverFactory("cdt").solve(network.model(), timelimit=seconds)
    return str(results.solver.termination_condition) == "optimal", results.solver.relative_gap


def proofs():
    for (sensors, count), degree in itertools.product([(20, 5), (100, 5), (1000, 2)], (15, 30)):
        cells = []
        for noise in NOISES:
            networks = [Network(sensors, 4, noise, seed, degree) for seed in range(count)]
            proved, gaps = zip(*(proof_of(network, 5 + sensors / 50) for network in networks))
            cells.append(f"{sum(proved)} of {count}, {statistics.median(gaps):.2%}")
        yield sensors, degree, *cells


def proof_cost(sizes=(1000, 10_000)):
    for sensors in sizes:
        network = Network(sensors, sensors // 10, 1e-3, degree=28)
        _, verdict, seconds, memory = isolated(ours, network, {})
        bare = isolated(ours, network, {"prove": False})[2]
        yield (
            f"{sensors:,}",
            verdict,
            f"{seconds:.1f} s",
            f"{seconds / bare:.2f}",
            f"{memory:.1f} GB",
        )


def _max_cut(n, seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.side = pyo.Var(range(n), domain=pyo.Binary)
    edges = np.argwhere(np.triu(rng.random((n, n)) < 0.5, 1)).tolist()
    m.cut = pyo.Objective(
        expr=sum((m.side[i] - m.side[j]) ** 2 for i, j in edges), sense=pyo.maximize
    )
    return m


def _separate_networks(count):
    m = pyo.ConcreteModel()
    for seed in range(count):
        m.add_component(f"site{seed}", site := Network(150, 4, 0.05, seed).model())
        site.misfit.deactivate()
    m.total = pyo.Objective(expr=sum(site.misfit.expr for site in m.component_objects(pyo.Block)))
    return m


def two_cores():
    works = [
        ("Subtrees: max-cut on 80 nodes", lambda: _max_cut(80, 0), {"timelimit": 600}),
        ("Parts: 8 networks of 150 sensors", lambda: _separate_networks(8), {"prove": False}),
        ("Restarts: 1,000 sensors, 5% noise", Network(1000, 4, 0.05).model, {"prove": False}),
    ]
    with ProcessPoolExecutor(2, SPAWN) as pool:
        list(pool.map(_warmed_up, [time.sleep] * 2, [3] * 2))
        for name, build, options in works:
            solve = pyo.SolverFactory("cdt").solve
            one, two = (timed(solve, build(), executor=each, **options)[1] for each in (None, pool))
            yield name, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}"


SECTIONS = {
    "targets": (targets, "Targets", ["Work", "Target", "Measured"]),
    "success": (
        success,
        "Finding the minimum",
        ["Sensors, noise", "cdt", "Ipopt", "Ipopt, 20 starts"],
    ),
    "linear-algebra": (
        linear_algebra,
        "Newton steps",
        ["Sensors, anchors", "Factorisation", "Conjugate gradients"],
    ),
    "proofs": (
        proofs,
        "Proved, and the median gap",
        ["Sensors", "Degree", *(f"{noise:.1%}" for noise in NOISES)],
    ),
    "proof-cost": (proof_cost, "What a proof costs", PROOF_COST),
    "huge": (lambda: [isolated(huge.row)], "A huge network without a proof", huge.HEADS),
    "largest": (lambda: proof_cost([100_000]), "The largest proof", PROOF_COST),
    "poses": (lambda: (isolated(poses.row, *c) for c in poses.CASES), "Pose graphs", poses.HEADS),
    "ranges": (
        lambda: (isolated(ranges.row, *case) for case in ranges.CASES),
        "Poses with ranges",
        ranges.HEADS,
    ),
    "rotations": (
        lambda: (isolated(rigid_fits.row, *case) for case in rigid_fits.CASES),
        "Spellings of a rotation",
        rigid_fits.HEADS,
    ),
    "pooling": (
        lambda: (isolated(pools.row, size) for size in pools.SIZES),
        "Pooling",
        pools.HEADS,
    ),
    "estimation": (
        lambda: (isolated(estimation.row, *case) for case in estimation.CASES),
        "State estimation",
        estimation.HEADS,
    ),
    "small": (
        lambda: (isolated(small_fits.row, *case) for case in small_fits.CASES),
        "Position fixes",
        small_fits.HEADS,
    ),
    "curves": (
        lambda: (isolated(curve_fits.row, name) for name in curve_fits.CURVES),
        "Curve fits",
        curve_fits.HEADS,
    ),
    "errors": (
        lambda: (isolated(standard_errors.row, *case) for case in standard_errors.CASES),
        "Standard errors",
        standard_errors.HEADS,
    ),
    "two-cores": (two_cores, "Two processes", ["Work", "Alone", "Pool of two", "Speed-up"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--library", help="a folder of Pyomo model files to solve beside SCIP")
    arguments = parser.parse_args()
    if arguments.library:
        table("Beside SCIP", library.HEADS, library.rows(arguments.library))
    for section in arguments.sections or (() if arguments.library else SECTIONS):
        if section not in SECTIONS:
            parser.error(f"no section '{section}'")
        rows, title, heads = SECTIONS[section]
        table(title, heads, rows())
