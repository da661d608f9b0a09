"""The constraints and bounds that are named when a model is infeasible."""

import io
import json
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, solve, solve_new, well
from scipy.optimize import linprog

from pyomo_cdt.plugin import conflict
from pyomo_cdt.plugin.suspects import rows_by_suspicion
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.clock import Clock

IDLE = (lambda a, b, c: a + b + c <= 100, lambda a, b, c: c**2 + a >= -50)  # rows 0 and 1


def named(model, **options):
    results = solve(model, **options)
    assert str(results.solver.termination_condition) == "infeasible"
    return results.solver.conflict


def padded(*rows, objective=lambda a, b, c: a + c, **declaration):
    return build(3, objective, *IDLE, *rows, **declaration)


def clash():
    return padded(lambda a, b, c: a + b >= 3, lambda a, b, c: a + b <= 1, bounds=(0, 2))


@pytest.fixture
def trials(monkeypatch):
    """The number of constraints in each subset that is solved."""
    sizes, audited = [], conflict.audited

    def counted(model, *others):
        sizes.append(len(model.constraints))
        return audited(model, *others)

    monkeypatch.setattr(conflict, "audited", counted)
    return sizes


@pytest.mark.parametrize(
    "rows, declaration, expected",
    [
        ([lambda a, b, c: a + b >= 5], {"bounds": (0, 2)}, "rows[2], x[0] <= 2, x[1] <= 2"),
        ([lambda a, b, c: 2 * b >= 5], {"bounds": (0, 2)}, "rows[2], x[1] <= 2"),
        ([lambda a, b, c: c == a * a + b * b, lambda a, b, c: c <= -1], {}, "rows[2], rows[3]"),
        (
            [lambda a, b, c: a + b >= 1.5, lambda a, b, c: a * a + b * b <= 1],
            {},
            "rows[2], rows[3]",
        ),
        ([lambda a, b, c: 2 * a == 3], {"domain": pyo.Integers}, "rows[2], x[0] integer"),
        ([lambda a, b, c: a + b <= -1], {"domain": pyo.Binary}, "rows[2], x[0] >= 0, x[1] >= 0"),
    ],
    ids=["bounds", "row made a bound", "eliminated", "disc", "integer", "relaxed binaries"],
)
def test_what_conflicts_is_named_and_nothing_else(rows, declaration, expected):
    assert ", ".join(named(padded(*rows, **declaration))) == expected


@pytest.mark.parametrize(
    "rows, bounds, expected",
    [
        ([lambda a, b, c: pyo.sqrt(a - 3) <= b], (0, 2), ("x[0] <= 2",)),
        ([lambda a, b, c: pyo.sin(a) + pyo.cos(a) >= 1.5], (-4, 4), ()),
        ([lambda a, b, c: pyo.exp(a) + b * b <= a], (-2, 2), None),
        (
            [lambda a, b, c: a * a + b * b + c * c <= 1, lambda a, b, c: a * b + b * c >= 0.8],
            (-2, 2),
            (),
        ),
        (
            [lambda a, b, c: a * b <= -1, lambda a, b, c: b * c <= -1, lambda a, b, c: a * c <= -1],
            (-3, 3),
            (),
        ),
    ],
    ids=["domain", "angle", "boxes", "semidefinite", "tree"],
)
def test_conflicts_that_need_more_than_intervals(rows, bounds, expected, monkeypatch):
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.MOST_IDLE", 1)
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.MANY_STARTS", 0.01)
    names = named(padded(*rows, bounds=bounds))
    assert names[: len(rows)] == tuple(f"rows[{2 + k}]" for k in range(len(rows)))
    if expected is None:  # the boxes may need bounds on the one variable that can be far away
        assert set(names[len(rows) :]) <= {"x[0] >= -2", "x[0] <= 2"}
    else:
        assert names[len(rows) :] == expected


def test_the_domain_of_the_objective():
    model = padded(lambda a, b, c: a <= -1, objective=lambda a, b, c: b - pyo.log(a))
    assert named(model) == ("rows[2]", "the domain of goal")


def test_fixed_values():
    model = padded(lambda a, b, c: a + b >= 4, bounds=(0, 2))
    model.x[1].fix(1)
    model.x[2].fix(0)
    assert named(model) == ("rows[2]", "x[0] <= 2", "x[1] fixed at 1")
    model.x[0].fix(2)
    assert named(model) == ("rows[2]", "x[0] fixed at 2", "x[1] fixed at 1")


def test_a_variable_alone():
    model = build(2, lambda a, b: a + b, lambda a, b: a <= 5, bounds=(0, 2))
    model.x[1].bounds = 2, 1
    assert named(model) == ("x[1] >= 2", "x[1] <= 1")
    model.x[1].bounds, model.x[1].domain = (0.2, 0.8), pyo.Integers
    assert named(model) == ("x[1] >= 0.2", "x[1] <= 0.8", "x[1] integer")
    model.x[1].bounds = 0, 2
    model.x[1].fix(3, skip_validation=True)
    assert named(model) == ("x[1] <= 2", "x[1] fixed at 3")


def test_integrality_is_named_where_it_rounds_a_bound():
    model = build(1, None, lambda a: a <= 0.7, domain=pyo.Integers, bounds=(0.5, 9))
    assert named(model) == ("rows[0]", "x[0] >= 0.5", "x[0] integer")


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_conflict_is_infeasible_and_has_no_spare_member(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-4, 5, (20, 4)) + 0.5
    limits = rng.integers(-3, 6, 20)
    rows = [lambda *x, a=a, b=b: np.dot(a, x) <= int(b) for a, b in zip(matrix, limits)]
    members = {f"rows[{k}]": row for k, row in enumerate(zip(matrix, limits))}
    for j, unit in enumerate(np.eye(4)):
        members |= {f"x[{j}] <= 1": (unit, 1), f"x[{j}] >= -1": (-unit, 1)}

    def is_feasible(names):
        left, right = zip(*map(members.get, names))
        return linprog(np.zeros(4), np.array(left), right, bounds=(None, None)).success

    names = named(build(4, None, *rows, bounds=(-1, 1)))
    assert not is_feasible(names)
    assert all(is_feasible(set(names) - {name}) for name in names)


def test_blocks_and_indices_keep_their_names_and_the_model_its_state():
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(["north", "south"])
    for plant in m.plant.values():
        plant.make = pyo.Var([1, 2], bounds=(0, 40), initialize=7)
        plant.cap = pyo.Constraint([1, 2], rule=lambda b, t: b.make[t] <= 10 * t)
    m.demand = pyo.Constraint(expr=sum(plant.make[2] for plant in m.plant.values()) >= 41)
    m.pprint(ostream=(before := io.StringIO()))
    results = solve_new(m, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    names = results.extra_info.conflict
    assert set(map(m.find_component, names)) == {m.demand, *(p.cap[2] for p in m.plant.values())}
    assert results.solver_log.endswith("{}, {} and {} cannot hold together.\n".format(*names))
    m.pprint(ostream=(after := io.StringIO()))
    stale = before.getvalue().replace("False : False", "False :  True")  # as after any solve
    assert after.getvalue() == stale


def chain(n, least):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n + 1), bounds=(0, 10))
    m.link = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] + 2 * m.x[i + 1] <= 12)
    m.clash = pyo.Constraint(expr=m.x[n // 3] + 2 * m.x[n // 3 + 1] >= least)
    m.goal = pyo.Objective(expr=sum(m.x.values()))
    return m


def test_a_large_model_is_never_solved_again(trials):
    assert named(chain(3000, 29))[:2] in [("link[999]", "clash"), ("link[1000]", "clash")]
    assert max(trials) <= 10 and len(trials) < 40


@pytest.mark.usefixtures("context")
def test_a_dual_ray_finds_rows_that_intervals_do_not():
    order, size = rows_by_suspicion(Model(chain(3000, 12.1)).graph, [], Clock())
    assert sorted(order[:size]) == [1000, 3000] and len(set(order)) == 3001


def test_without_work_to_spare_the_set_is_still_infeasible(monkeypatch, trials):
    monkeypatch.setattr(conflict, "LEAST_WORK", 0.0)
    monkeypatch.setattr(conflict, "REPEATS", 0)
    results = solve(clash())
    assert len(results.solver.conflict) == 4 + 6 and not trials
    assert results.solver.message.endswith("The search for fewer was cut short.")
    results = solve(chain(1001, 29))
    assert results.solver.conflict == () and "no small conflict" in results.solver.message


def test_an_interruption_keeps_the_verdict_and_the_last_proved_set(monkeypatch):
    audited = conflict.audited

    def interrupted(model, extraction, context, optimum):
        answer = audited(model, extraction, context, optimum)
        if not answer[1].points:
            context.clock.interrupt.set()
        return answer

    monkeypatch.setattr(conflict, "audited", interrupted)
    results = solve(clash())
    assert str(results.solver.termination_condition) == "infeasible"
    assert {"rows[2]", "rows[3]", "x[0] >= 0"} <= set(results.solver.conflict)
    assert "cut short" in results.solver.message


def test_classic_results_hold_it_and_can_be_stored(tmp_path):
    results, names = solve(clash()), ("rows[2]", "rows[3]")
    assert pickle.loads(pickle.dumps(results)).solver.conflict == names
    assert results.extra_info["conflict"] == names and solve(well()).solver.conflict == ()
    results.write(filename=str(path := tmp_path / "results.json"), format="json")
    assert json.loads(path.read_text())["Solver"][0]["Conflict"] == list(names)
