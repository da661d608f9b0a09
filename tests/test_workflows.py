"""The workflows of docs/workflows.md."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_X, build, solve, verdict, well
from pyomo import dae, gdp
from pyomo.contrib import pyros
from scipy.optimize import curve_fit


def test_an_abstract_model_with_a_data_file(tmp_path):
    m = pyo.AbstractModel()
    m.anchors = pyo.Set()
    m.place, m.distance = pyo.Param(m.anchors), pyo.Param(m.anchors)
    m.x = pyo.Var(initialize=-3)
    m.goal = pyo.Objective(
        rule=lambda m: sum(((m.x - m.place[a]) ** 2 - m.distance[a] ** 2) ** 2 for a in m.anchors)
    )
    (tmp_path / "site.dat").write_text("param: anchors: place distance := a 0 3  b 1 2;")
    instance = m.create_instance(str(tmp_path / "site.dat"))
    assert verdict(instance) == "optimal"
    assert instance.x.value == pytest.approx(3)


def test_a_sweep_leaves_the_last_well_when_the_other_becomes_deeper():
    m, solver = well(), pyo.SolverFactory("cdt")
    m.tilt = pyo.Param(mutable=True)
    m.goal.expr = (m.x[0] ** 2 - 4) ** 2 - m.tilt * m.x[0]
    for tilt in (-1, -0.1, 0, 0.1, 1):
        m.tilt = tilt
        pyo.assert_optimal_termination(solver.solve(m))
        roots = np.sort(np.roots([4, 0, -16, -tilt]).real)
        assert m.x[0].value == pytest.approx(roots[-1 if tilt > 0 else 0])  # a tie stays put


def disjunctive():
    m = build(1, lambda x: (x**2 - 4) ** 2 - x, bounds=(-3, 3))
    m.either = gdp.Disjunction(expr=[[m.x[0] <= -1], [m.x[0] ** 2 <= 1], [m.x[0] >= 2.1]])
    return m


def test_gdp_through_big_m():
    pyo.TransformationFactory("gdp.bigm").apply_to(m := disjunctive())
    assert verdict(m) == "optimal"
    assert m.x[0].value == pytest.approx(2.1)


def test_as_the_subsolver_of_gdpopt():
    m = disjunctive()
    pyo.SolverFactory("gdpopt.enumerate").solve(
        m, nlp_solver="cdt", mip_solver="cdt", minlp_solver="cdt"
    )
    assert m.x[0].value == pytest.approx(2.1)


def test_as_the_global_solver_of_pyros():
    m, solver = (
        build(1, lambda x: (x**2 - 4) ** 2 - x, start=[-2], bounds=(-3, 3)),
        pyo.SolverFactory("cdt"),
    )
    m.u = pyo.Param(initialize=1, mutable=True)
    m.safe = pyo.Constraint(expr=m.u * m.x[0] <= 2.28)
    results = pyo.SolverFactory("pyros").solve(
        m,
        [m.x[0]],
        [],
        [m.u],
        pyros.BoxSet([(0.8, 1.2)]),
        local_solver=solver,
        global_solver=solver,
        objective_focus=pyros.ObjectiveType.worst_case,
        solve_master_globally=True,
    )
    assert results.pyros_termination_condition == pyros.pyrosTerminationCondition.robust_optimal
    assert m.x[0].value == pytest.approx(1.9, abs=1e-4)


@pytest.mark.parametrize(("elements", "method"), [(8, "auto"), (300, "local"), (1000, "local")])
def test_a_discretised_dae_fit(elements, method):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=np.linspace(0, 2, 9).tolist())
    m.y, m.rate = pyo.Var(m.t, bounds=(0, 2)), pyo.Var(bounds=(0, 5))
    m.slope = dae.DerivativeVar(m.y)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.slope[t] == -m.rate * m.y[t])
    m.y[0].fix(1)
    seen = {t: np.exp(-1.3 * t) + 0.01 * np.sin(9 * t) for t in m.t}
    m.misfit = pyo.Objective(expr=sum((m.y[t] - y) ** 2 for t, y in seen.items()))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    pyo.assert_optimal_termination(solve(m, method=method))
    [rate] = curve_fit(lambda t, rate: np.exp(-rate * t), [*seen], [*seen.values()])[0]
    assert m.rate.value == pytest.approx(rate, abs=1e-4)


def test_units():
    m, metre = pyo.ConcreteModel(), pyo.units.m
    m.x = pyo.Var(units=pyo.units.mm, initialize=-2000)
    x = pyo.units.convert(m.x, metre)
    m.goal = pyo.Objective(expr=(x**2 - 4 * metre**2) ** 2 - x * metre**3)
    assert verdict(m) == "optimal"
    assert m.x.value == pytest.approx(1000 * WELL_X)


def test_clones_and_pickles():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-2)
    m.goal = pyo.Objective(expr=(m.x**2 - 4) ** 2 - m.x)
    solver = pickle.loads(pickle.dumps(pyo.SolverFactory("cdt")))
    solver.solve(clone := m.clone())
    assert (m.x.value, clone.x.value) == (-2, pytest.approx(WELL_X))
    for solved in (clone.clone(), pickle.loads(pickle.dumps(clone))):
        solved.x.setub(0)
        solver.solve(solved)
        assert solved.x.value == pytest.approx(-1.968, abs=1e-3)
