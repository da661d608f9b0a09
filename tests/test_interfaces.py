"""Both Pyomo interfaces and the command line: options, results, the log and limits."""

import io
import itertools
import json
import pickle
import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from models import (
    WELL_VALUE,
    WELL_X,
    build,
    four_minima,
    point,
    rugged,
    solve,
    solve_new,
    verdict,
    well,
)
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

from pyomo_cdt.runtime.log import Log
from pyomo_cdt.tree.nodes import NodeSolver

MODEL_FILE = """
import pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x = pyo.Var(initialize=-2)
model.goal = pyo.Objective(expr=(model.x**2 - 4) ** 2 - model.x)
"""


def method_of(solver, **keywords):
    log = io.StringIO()
    solver.solve(well(), tee=log, **keywords)
    return log.getvalue().split("method ")[1].split(",")[0]


def test_classic_results():
    results = solve(model := well(), warmstart=True)
    pyo.assert_optimal_termination(results)
    assert model.x[0].value == pytest.approx(WELL_X)
    assert results.problem.lower_bound <= results.problem.upper_bound == pytest.approx(WELL_VALUE)
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (1, 0)
    assert results.solver.name == "cdt" and results.solver.method and results.solver.proof
    assert 0 <= results.solver.gap == results.extra_info["gap"] < 1e-9
    assert 0 < results.solver.extraction_time < results.solver.wallclock_time
    assert pickle.loads(pickle.dumps(results)).problem.upper_bound == results.problem.upper_bound


def test_new_results_tell_proved_from_converged():
    proved, unproved = solve_new(well()), solve_new(well(), prove=False)
    assert (proved.solution_status, unproved.solution_status) == (
        SolutionStatus.optimal,
        SolutionStatus.feasible,
    )
    assert unproved.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    assert (proved.objective_bound, unproved.objective_bound) == (
        pytest.approx(WELL_VALUE),
        -np.inf,
    )


def test_the_new_interface_raises_as_pyomo_expects():
    model = build(1, lambda x: x, lambda x: x**2 <= -1)
    with pytest.raises(NoOptimalSolutionError, match="infeasible"):
        solve_new(model)
    with pytest.raises(NoSolutionError):
        solve_new(model, raise_exception_on_nonoptimal_result=False)


def test_options_in_every_place_and_none_outlives_its_call():
    solver = pyo.SolverFactory("cdt")
    assert method_of(solver, method="sdp") == "sdp"
    assert method_of(solver, options={"method": "lowrank"}, timelimit=0) == "lowrank"
    assert method_of(solver) == "auto" and str(solver.solve(well()).solver.status) == "ok"
    solver.options["method"] = "saddle"
    assert method_of(solver) == method_of(pickle.loads(pickle.dumps(solver))) == "saddle"
    assert method_of(solver, options={"method": "sdp"}) == "sdp"
    assert method_of(solver, options={"method": "sdp"}, method="lowrank") == "lowrank"
    assert method_of(pyo.SolverFactory("cdt", options={"method": "sdp"})) == "sdp"


def test_settings_of_the_constructor_hold(capsys):
    results = pyo.SolverFactory("cdt", tee=True, load_solutions=False).solve(model := well())
    assert "proved globally optimal" in capsys.readouterr().out.splitlines()[-1]
    assert model.x[0].value == -2
    model.solutions.load_from(results)
    assert model.x[0].value == pytest.approx(WELL_X)


def test_silence_and_a_logfile(capfd, tmp_path, recwarn):
    model = rugged(2, 0)
    model.row = pyo.Constraint(expr=model.x[0] * model.x[1] >= 0.2)
    solve(model, logfile=tmp_path / "log.txt")
    solve(four_minima(), method="sdp")
    solve(build(2, lambda x, y: (x**2 - y) ** 2 - x, start=[0.5, 0.25]), node_limit=30)
    assert capfd.readouterr() == ("", "") and not recwarn
    assert "5 square terms" in (tmp_path / "log.txt").read_text()


def priced(sense, shift):
    m = build(3, None)
    a, b, c = m.x.values()
    m.r, m.t = pyo.Var(), pyo.Var()
    c.setlb(0.7 + shift[4])
    m.limit = pyo.Constraint(expr=a + 2 * b <= 0.5 + shift[0])
    m.ring = pyo.Constraint(expr=(1 + shift[1], b**2 + c**2, 9))
    m.name_r = pyo.Constraint(expr=3 * m.r - a**2 - b**2 == -4 + shift[2])
    m.above = pyo.Constraint(expr=m.t - m.r**2 + a - abs(c - b) - b**2 >= shift[3])
    m.goal = pyo.Objective(expr=sense * 5 * m.t, sense=sense)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("interface", [solve, solve_new])
def test_duals_are_derivatives_of_the_optimum(sense, interface):
    def optimum(shift):
        interface(model := priced(sense, shift.tolist()))
        return pyo.value(model.goal)

    interface(m := priced(sense, [0] * 5))
    prices = [*(m.dual[row] for row in (m.limit, m.ring, m.name_r, m.above)), m.rc[m.x[2]]]
    expected = [(optimum(h) - optimum(-h)) / 2e-4 for h in 1e-4 * np.eye(5)]
    assert prices == pytest.approx(expected, abs=1e-4)
    assert np.count_nonzero(np.round(prices, 6)) >= 4


def test_suffixes_by_keyword():
    results = solve(
        build(1, lambda x: 3 * x, lambda x: x >= 1), suffixes=["dual"], load_solutions=False
    )
    assert [entry["Dual"] for entry in results.solution(0).constraint.values()] == [3]


def test_example_4_1_has_four_solutions():
    results = solve_new(model := four_minima(), solutions=6)
    found = set()
    for number in results.solution_loader.get_solution_ids():
        results.solution_loader.solution(number).load_vars()
        found.add(tuple(np.round(point(model), 6) + 0))
    assert found == {(1, 0), (0, 1), (-1, 0), (0, -1)}
    assert "not unique" in results.solver_log


def test_a_sensor_with_two_anchors_has_a_mirror_pair():
    model = build(2, lambda x, y: (x**2 + y**2 - 2) ** 2 + ((x - 3) ** 2 + (y - 1) ** 2 - 4) ** 2)
    assert solve(model).solver.ambiguous
    solve(model, solutions=2)
    pair = [model.solutions.select(k) or point(model) for k in range(2)]
    assert np.array(sorted(map(tuple, pair))) == pytest.approx(np.array([[1, 1], [1.4, -0.2]]))


def test_the_best_of_several_solutions_is_the_one_loaded():
    results = solve(model := well(), solutions=3)
    assert model.x[0].value == pytest.approx(WELL_X) and not results.solver.ambiguous
    assert len(model.solutions) == 2
    model.solutions.select(1)
    assert model.x[0].value == pytest.approx(-1.968, abs=1e-3)


def at_node(monkeypatch, number, action):
    real, calls = NodeSolver.process, itertools.count()

    def process(self, node, gap, context):
        if next(calls) == number:
            action(context)
        return real(self, node, gap, context)

    monkeypatch.setattr(NodeSolver, "process", process)


def raise_interrupt(context):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("action", "condition"),
    [
        (lambda context: setattr(context.clock, "deadline", 0.0), "maxTimeLimit"),
        (lambda context: signal.raise_signal(signal.SIGINT), "userInterrupt"),
        (raise_interrupt, "userInterrupt"),
    ],
)
@pytest.mark.usefixtures("without_boxes")
def test_a_stop_returns_the_best_point_and_a_valid_bound(action, condition, monkeypatch):
    best = solve(rugged(3, 1, bounds=(-2, 2))).problem.upper_bound
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    at_node(monkeypatch, 4, action)
    results = solve(model := rugged(3, 1, bounds=(-2, 2)))
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert (str(results.solver.termination_condition), str(results.solver.status)) == (
        condition,
        "aborted",
    )
    assert 0 <= results.problem.lower_bound < best <= pyo.value(model.goal) + 1e-9


def test_no_time_at_all():
    assert verdict(model := well(), timelimit=0) == "maxTimeLimit"
    assert model.x[0].value == -2


def test_threads_are_respected(monkeypatch):
    from threadpoolctl import threadpool_info

    seen, real = set(), Log.line

    def log(self, *line):
        seen.update(pool["num_threads"] for pool in threadpool_info())
        real(self, *line)

    monkeypatch.setattr(Log, "line", log)
    solve(well(), threads=1)
    assert seen == {1}
    solve(well(), threads=2)
    assert max(seen) == 2


@pytest.mark.parametrize("feasible", [True, False])
def test_the_command_line(feasible, tmp_path):
    rows = "" if feasible else "model.never = pyo.Constraint(expr=model.x**2 <= -1)"
    (tmp_path / "model.py").write_text(MODEL_FILE + rows)
    main = "from pyomo.scripting.pyomo_main import main_console_script as m; raise SystemExit(m())"
    arguments = [
        "solve",
        "model.py",
        "--solver=cdt",
        "--solver-options=method=sdp seed=3",
        "--summary",
        "--json",
    ]
    done = subprocess.run(
        [sys.executable, "-c", main, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["Solver"][0]["Termination condition"] == (
        "optimal" if feasible else "infeasible"
    )
    assert ("2.0305" if feasible else "No solutions") in done.stdout
    if feasible:
        assert results["Solution"][1]["Variable"]["x"]["Value"] == pytest.approx(WELL_X)
