"""Corners of Pyomo's interfaces, and the private names of Pyomo on which we rely."""

import pyomo.environ as pyo
import pytest
from models import build, four_minima, point, solve, solve_new, verdict, well
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base import constraint, objective
from pyomo.opt import Solution, SolverResults

from pyomo_cdt import ModelError, OptionError
from pyomo_cdt.extraction import pyomo_private


@pytest.mark.parametrize("how", [solve, solve_new])
def test_a_deactivated_model_is_refused(how):
    model = well()
    model.deactivate()
    with pytest.raises(ModelError, match="deactivated"):
        how(model)


def test_templatized_components(monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    monkeypatch.setattr(objective, "TEMPLATIZE_OBJECTIVES", True)
    m = pyo.ConcreteModel()
    m.i = pyo.RangeSet(3)
    m.x, m.least = pyo.Var(m.i), pyo.Param(m.i, initialize={1: 2, 2: 4, 3: 5}, mutable=True)
    m.rows = pyo.Constraint(m.i, rule=lambda m, i: m.x[i] >= m.least[i])
    m.goal = pyo.Objective([0], rule=lambda m, _: sum(m.x[i] ** 2 for i in m.i))
    assert hasattr(m.rows[1], "template_expr") and hasattr(m.goal[0], "template_expr")
    assert verdict(m) == "optimal"
    assert point(m) == pytest.approx([2, 4, 5])


def test_keywords_of_solvers_that_write_files():
    solver = pyo.SolverFactory("cdt", executable=None)
    results = solver.solve(
        well(),
        io_options={"symbolic_solver_labels": True, "file_determinism": 2},
        writer_config={"linear_presolve": False},
        executable=None,
        select=0,
        load_solutions=False,
    )
    assert list(results.solution(0).variable) == ["x[0]"]
    with pytest.raises(OptionError, match="executable"):
        solver.solve(well(), executable="cdt")


def test_select_chooses_the_solution_to_load():
    loader = solve_new(four_minima(), solutions=4, load_solutions=False).solution_loader
    for number in range(4):
        model = four_minima()
        solve(model, solutions=4, select=number)
        assert point(model) == pytest.approx(list(loader.solution(number).get_vars().values()))
    for bad in (1, -1, "best"):
        model = well()
        with pytest.raises(OptionError, match="select"):
            solve(model, select=bad)
        assert model.x[0].value == -2


@pytest.mark.parametrize("version", ["0.2.0", "0.2.0.dev0", "0.2.0rc1", "0.2.0+g12.d3"])
def test_a_version_with_a_suffix(version, monkeypatch):
    monkeypatch.setattr("pyomo_cdt.plugin.solver.__version__", version)
    assert solve_new(well()).solver_version == (0, 2, 0)


def test_the_private_names_of_pyomo_are_still_there():
    model = build(1, None)
    assert pyomo_private.apply_operation(pyo.sqrt(model.x[0]), [9.0]) == 3
    assert pyomo_private.parse_options("seed=1 method=sdp") == {"seed": 1, "method": "sdp"}
    assert callable(SolutionLoader._set_solution_id)
    symbols, results, solution = pyo.SymbolMap(), SolverResults(), Solution()
    symbols.addSymbol(model.x[0], "first")
    solution.variable["first"] = {"Value": 7.0}
    pyomo_private.key_by_symbols(solution)
    results.solution.insert(solution)
    pyomo_private.attach_symbols(results, symbols)
    model.solutions.load_from(results)
    assert model.x[0].value == 7
