"""``method="local"``: one descent from the model's values, and no claim beyond it."""

import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus

import pyomo_cdt
from pyomo_cdt.methods import local, nlp_solvers

LEFT, _, RIGHT = sorted(np.roots([4, 0, -16, -1]).real)  # where the tilted well is flat


def model(goal, start=-2.0, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, **keywords)
    m.goal = pyo.Objective(expr=goal(m.x))
    return m


def well(x):
    return (x**2 - 4) ** 2 - x


def solve(m, **options):
    return pyo.SolverFactory("cdt").solve(m, method="local", **options)


def verdict(m, **options):
    return str(solve(m, **options).solver.termination_condition)


@pytest.mark.parametrize("has_ipopt", [True, False])
@pytest.mark.parametrize(("start", "end"), [(-2, LEFT), (2.1, RIGHT)])
def test_it_stays_in_the_well_of_its_start(start, end, has_ipopt, monkeypatch):
    if not has_ipopt:
        monkeypatch.setattr(nlp_solvers, "_cyipopt", lambda: None)
    results = solve(m := model(well, start))
    assert m.x.value == pytest.approx(end)
    assert str(results.solver.termination_condition) == "locallyOptimal"
    assert (results.problem.lower_bound, results.solver.proof) == (-math.inf, None)
    assert results.problem.upper_bound == pytest.approx(well(end))
    assert "method='auto'" in results.solver.message


def test_many_parts_at_zero_take_one_run_and_get_no_proof_or_twin(monkeypatch):
    runs = []
    monkeypatch.setattr(local, "solve_nlp", lambda *a: runs.append(1) or nlp_solvers.solve_nlp(*a))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), initialize=lambda _, k: 2.2 * (-1) ** k)
    m.goal = pyo.Objective(expr=sum((x**2 - 4) ** 2 for x in m.x.values()))
    results = SolverFactory("cdt").solve(m, method="local", solutions=3, abs_gap=1e9)
    assert [x.value for x in m.x.values()] == pytest.approx([2, -2] * 20)
    assert results.solution_status is SolutionStatus.feasible and len(runs) == 1
    assert not results.extra_info.ambiguous and len(results.extra_info.objectives) == 1


@pytest.mark.parametrize(
    ("goal", "start", "end"),
    [
        (lambda x: (x - 1) ** 2, 1, 1),
        (lambda x: abs(x - 3) + x**2 / 10, 0, 3),
        (lambda x: x - pyo.log(x), None, 1),
        (lambda x: pyo.sqrt(well(x) + 9), -2, LEFT),
        (lambda x: pyo.cos(x) + x / 2, 9, 3 * math.pi - math.pi / 6),
        (lambda x: 1e-12 * well(x), 3, RIGHT),
        (lambda x: well((x - 5e6) / 100), 5e6 - 200, 5e6 + 100 * LEFT),
    ],
)
def test_other_objectives_and_units(goal, start, end):
    assert verdict(m := model(goal, start)) == "locallyOptimal"
    assert m.x.value == pytest.approx(end)


def test_constraints_duals_and_a_maximum():
    m = pyo.ConcreteModel()
    m.x, m.y, m.dual = pyo.Var(initialize=1), pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.goal = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    results = solve(m)
    assert (m.x.value, m.y.value, m.dual[m.disc]) == pytest.approx((1, 1, 0.5))
    assert results.problem.upper_bound == math.inf


def test_it_proves_neither_infeasibility_nor_unboundedness():
    m = model(well)
    m.never = pyo.Constraint(expr=m.x**2 <= -1)
    assert verdict(m) == "noSolution" and m.x.value == -2
    assert verdict(model(well, None, bounds=(1, 0))) == "noSolution"
    assert verdict(model(lambda x: -(x**2))) == "maxIterations"


def test_nothing_free_and_no_time():
    m = model(well)
    assert verdict(m, time_limit=0) == "maxTimeLimit"
    m.x.fix()
    assert verdict(m) == "locallyOptimal"


def test_integers_are_refused_unless_fixed():
    m = model(well)
    m.k = pyo.Var(domain=pyo.Binary, initialize=1)
    m.goal.expr += m.k * m.x**2 / 100
    with pytest.raises(pyomo_cdt.ModelError, match=r"integer variables \(k\)"):
        solve(m)
    assert m.x.value == -2
    m.k.fix()
    assert verdict(m) == "locallyOptimal"


def test_the_pyomo_command(tmp_path):
    (tmp_path / "well.py").write_text(
        "import pyomo.environ as pyo\nmodel = pyo.ConcreteModel()\n"
        "model.x = pyo.Var(initialize=-2)\n"
        "model.goal = pyo.Objective(expr=(model.x**2 - 4)**2 - model.x)\n"
    )
    main = "from pyomo.scripting.pyomo_main import main_console_script as run; run()"
    arguments = ["solve", "well.py", "--solver=cdt", "--solver-options=method=local", "--summary"]
    shown = subprocess.check_output([sys.executable, "-c", main, *arguments], cwd=tmp_path)
    assert b"locallyOptimal" in shown and b"-1.967" in shown
