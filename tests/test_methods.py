"""The three named methods, and refinement."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_X, build, four_minima, point, solve, solve_new, verdict, well
from paper import STARTS

import pyomo_cdt
from pyomo_cdt.methods import nlp_solvers
from pyomo_cdt.methods.dual_sdp import DualSdp
from pyomo_cdt.methods.saddle import saddle_steps
from pyomo_cdt.runtime.settings import Settings

METHODS = ["auto", "sdp", "saddle", "lowrank"]
SCHEDULE = {"rho": 1.0, "mu": 0.1, "schedule": "harmonic"}


@pytest.mark.parametrize(("start", "limit"), STARTS.items())
def test_example_4_1_by_the_papers_schedule(start, limit, context):
    context.settings = Settings(**SCHEDULE)
    sdp = DualSdp(pyomo_cdt.extract(four_minima()), proximal=True)
    *_, last = saddle_steps(sdp, np.array(start), np.ones(2), context)
    assert sdp._program._program.is_dpp()  # so cvxpy compiles it once
    assert last.x == pytest.approx(limit, abs=1e-3)  # before any refinement
    model = four_minima(start)
    assert verdict(model, method="saddle", **SCHEDULE) == "optimal"
    assert point(model) == pytest.approx(limit, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_singular_dual_and_a_stationary_start(method):
    model = four_minima([0.0, 0.0])
    assert verdict(model, method=method) == "optimal"
    assert sorted(np.abs(point(model))) == pytest.approx([0, 1], abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "term",
    [
        lambda q, f: (q - 4) ** 2,
        lambda q, f: 3 * (f.sqrt(q) - 2) ** 2,
        lambda q, f: f.exp(q - 4) - q,
        lambda q, f: f.log(f.exp(q - 4) + f.exp(4 - q)),
        lambda q, f: abs(q - 4),
        lambda q, f: (q - 4) ** 4,
        lambda q, f: q - 4 * f.log(q + 0.1),
    ],
    ids=["square", "range", "exp", "log-sum-exp", "abs", "power", "log"],
)
def test_every_outer_function_in_every_method(method, term):
    model = build(2, lambda a, b: term(a**2 + b**2, pyo) - 0.6 * a - 0.8 * b, start=[-1.2, -1.6])
    radii = np.linspace(0, 4, 400_001)
    assert verdict(model, method=method) == "optimal"
    assert pyo.value(model.goal) == pytest.approx((term(radii**2, np) - radii).min(), abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_constraints_and_binaries_in_every_method(method):
    rows = lambda a, b, z: a**2 + b**2 == 4, lambda a, b, z: a + b <= 5
    model = build(3, lambda a, b, z: -(a**2) - a + (z - 0.8) ** 2, *rows, start=[-2, 0, 0])
    model.x[2].domain = pyo.Binary
    assert verdict(model, method=method) == "optimal"
    assert point(model) == pytest.approx([2, 0, 1], abs=1e-6)


def test_another_sdp_solver_by_name():
    model = well()
    assert verdict(model, method="sdp", sdp_solver="scs") == "optimal"
    assert model.x[0].value == pytest.approx(WELL_X)


@pytest.mark.parametrize("method", ["sdp", "saddle"])
def test_a_failing_sdp_solver_costs_the_method_and_not_the_solve(method, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("out of luck")

    monkeypatch.setattr("cvxpy.Problem.solve", fail)
    results = solve_new(model := well(), method=method)
    assert "out of luck" in results.solver_log
    assert model.x[0].value == pytest.approx(WELL_X)


@pytest.mark.parametrize("n", [400, 3000])
def test_an_sdp_that_would_not_fit_is_refused(n):
    model = build(n, lambda *x: (sum(x) ** 2 - 4) ** 2 + sum(v**2 for v in x))
    with pytest.raises(pyomo_cdt.OptionError, match=r"limit is .* method='lowrank'"):
        solve(model, method="sdp")


@pytest.mark.parametrize("n", [2, 160])
def test_scipy_refines_where_cyipopt_is_absent(n, monkeypatch):
    monkeypatch.setattr(nlp_solvers, "_cyipopt", lambda: None)
    model = build(n, lambda *x: sum(x), lambda *x: sum(v**2 for v in x) == n, start=[-0.5] * n)
    results = solve_new(model)
    assert "SciPy" in results.solver_log
    assert point(model) == pytest.approx(-1)


def test_a_seed_repeats_a_run():
    def found(seed):
        model = build(3, lambda *x: (sum(v**2 for v in x) - 1) ** 2)  # a sphere of minima
        solve(model, seed=seed)
        return point(model).tolist()

    assert found(1) == found(1) != found(2)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (
            lambda x: pyo.sin(3 * x) + (x - 1) ** 2,
            np.sin(3 * (t := np.linspace(0, 3, 10**6))) + (t - 1) ** 2,
        ),
        (
            lambda x: x + 4 / x**2 - pyo.log(x) ** 2 / 9,
            (t + 1) + 4 / (t + 1) ** 2 - np.log(t + 1) ** 2 / 9,
        ),
        (lambda x: x**x, t**t),
    ],
)
@pytest.mark.usefixtures("without_boxes")
def test_other_smooth_functions_are_solved_locally(objective, expected):
    model = build(1, objective)
    results = solve(model)
    assert str(results.solver.termination_condition) == "locallyOptimal"
    assert pyo.value(model.goal) == pytest.approx(expected.min(), abs=1e-8)
