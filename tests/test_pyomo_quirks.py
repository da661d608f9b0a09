"""Corners of Pyomo's interfaces, and the private names of Pyomo on which we rely."""

import pyomo.environ as pyo
import pytest
from models import build, four_minima, point, solve, solve_new, verdict, well
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base import constraint, objective
from pyomo.opt import Solution, SolverResults

from pyomo_cdt import ModelError, OptionError
from pyomo_cdt.reading import pyomo_private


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


def with_sosno(on_block=False, direction=pyo.Suffix.EXPORT, number=1):
    """The best value is -3 without the set, which would allow only one variable off 0."""
    model = build(3, lambda *x: -sum(x), bounds=(0, 1))
    model.inner = pyo.Block([1])
    owner = model.inner[1] if on_block else model
    owner.sosno, owner.ref = pyo.Suffix(direction=direction), pyo.Suffix(direction=direction)
    for k, variable in model.x.items():
        owner.sosno[variable], owner.ref[variable] = number, k
    return model


@pytest.mark.parametrize("how", [solve, solve_new])
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (with_sosno, "'sosno'"),
        (lambda: with_sosno(number=-2, direction=pyo.Suffix.IMPORT_EXPORT), "'sosno'"),
        (lambda: with_sosno(on_block=True), r"'inner\[1\].sosno'"),
    ],
)
def test_sos_sets_in_suffixes_are_refused(model, name, how):
    with pytest.raises(ModelError, match=f"SOS.*{name}"):
        how(model := model())
    assert model.x[0].value is None


def test_suffixes_that_declare_no_set_are_accepted():
    models = [with_sosno(number=0), with_sosno(direction=pyo.Suffix.LOCAL)]
    models += [with_sosno(), with_sosno(on_block=True)]
    models[2].sosno.deactivate()
    models[3].inner.deactivate()
    for model in models:
        assert verdict(model) == "optimal"
        assert pyo.value(model.goal) == pytest.approx(-3)


CONDITIONS = {  # each is false for a switch of 0, and true for 2
    "inequality": lambda switch: switch > 0,
    "range": lambda switch: pyo.inequality(1, 2 * switch, 5),
    "equality": lambda switch: switch == 2,
    "number": lambda switch: switch,
}


def switched(condition, kind, branch):
    """``(x + 1)^2``, plus the branch if the switch is on."""
    model = build(1, None, bounds=(-3, 3))
    model.switch = pyo.Param(initialize=0, mutable=True) if kind is pyo.Param else pyo.Var()
    if kind is pyo.Var:
        model.switch.fix(0)
    choice = pyo.Expr_if(CONDITIONS[condition](model.switch), branch(model.x[0], model.switch), 0)
    model.goal = pyo.Objective(expr=(model.x[0] + 1) ** 2 + choice)
    return model


@pytest.mark.parametrize("kind", [pyo.Param, pyo.Var])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_constant_condition_chooses_one_branch(condition, kind):
    model = switched(condition, kind, lambda x, switch: pyo.floor(x))
    assert verdict(model) == "optimal"
    assert point(model) == pytest.approx([-1], abs=1e-5)
    model.switch.set_value(2)
    with pytest.raises(ModelError, match="floor"):
        solve(model)


@pytest.mark.parametrize("how", [solve, solve_new])
@pytest.mark.parametrize("branch", [lambda x, p: x**2 / p, lambda x, p: -pyo.log(x)])
def test_the_other_branch_may_be_undefined(branch, how):
    how(model := switched("inequality", pyo.Param, branch))
    assert point(model) == pytest.approx([-1], abs=1e-5)
    assert verdict(model) == "optimal"


POSITIVE = {  # residuals that are least at x = 0.5, on [0.5, 2]
    "exponential": lambda x: pyo.exp(x),
    "multiple": lambda x: 3 * pyo.exp(x / 2),
    "even power": lambda x: pyo.sinh(2 * x) ** 4,
    "sum": lambda x: pyo.exp(x) + 0.5,
    "square": lambda x: 2 * x**2 + 1,
}


@pytest.mark.parametrize("d", [1.0, 6.0])
@pytest.mark.parametrize(
    "size", [abs, lambda r: r, lambda r: abs(-r)], ids=["abs", "bare", "minus"]
)
@pytest.mark.parametrize("residual", POSITIVE.values(), ids=POSITIVE)
def test_huber_of_a_positive_residual(residual, size, d):
    def loss(x):
        r = residual(x)
        return pyo.Expr_if(size(r) <= d, r**2, 2 * d * size(r) - d * d)

    model, least = build(1, loss, bounds=(0.5, 2)), residual(0.5)
    results = solve(model)
    assert str(results.solver.termination_condition) == "optimal"
    expected = least**2 if least <= d else 2 * d * least - d * d
    assert results.problem.upper_bound == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("residual", "switch", "constant"),
    [
        (pyo.sinh, 2, 4),  # negative residuals would get no linear tail
        (lambda x: pyo.exp(x) - 3, 2, 4),
        (lambda x: x**2 - 3, 2, 4),
        (lambda x: pyo.exp(x) + 1, 3, 4),
        (lambda x: pyo.exp(x) + 1, 2, 8),
    ],
)
def test_what_is_nearly_huber_of_a_positive_residual_is_refused(residual, switch, constant):
    def loss(x):
        return pyo.Expr_if(residual(x) <= switch, residual(x) ** 2, 4 * residual(x) - constant)

    with pytest.raises(ModelError, match="not smooth"):
        solve(build(1, loss, bounds=(-3, 3)))
