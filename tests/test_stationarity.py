"""``locallyOptimal`` says that the first-order conditions hold in the model as written."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from models import build, exposed, point, solve, solve_new
from pyomo.environ import sqrt
from scipy.optimize import lsq_linear

from pyomo_cdt.certify.stationarity import is_stationary
from pyomo_cdt.graph.point import Point
from pyomo_cdt.numerics.bounded_fit import bounded_fit
from pyomo_cdt.plugin import attempts
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.solve.outcome import Verdict

pytestmark = pytest.mark.usefixtures("context")


def disc(a, b):
    return a * a + b * b <= 2


# An objective, constraints, bounds, a point that is stationary, and a feasible one that is not.
CASES = {
    "smooth": (
        lambda a, b: (a * a - 2) ** 2 + (b - a) ** 2 + 1,
        [],
        None,
        [2**0.5] * 2,
        [1.416] * 2,
    ),
    "stiff": (
        lambda a, b: 1e12 * (a - 1) ** 2 + (b - 3) ** 2 + 1,
        [],
        None,
        [1 + 1e-13, 3],
        [1, 3.01],
    ),
    "bound": (lambda a, b: a - b + 9, [], (0, 1), [0, 1], [1e-3, 1]),
    "wrong bound": (lambda a, b: a + b + 9, [], (0, 1), [0, 0], [0, 1]),
    "active": (lambda a, b: -a - b, [disc], None, [1, 1], [1.01, 0.9799**0.5]),
    "nearly active": (lambda a, b: -a - b, [disc], None, [1 - 1e-10] * 2, [1 - 1e-5] * 2),
    "wrong sign": (lambda a, b: a + b, [disc], None, [-1, -1], [1, 1]),
    "equation": (lambda a, b: a + b, [lambda a, b: a * b == 4], None, [-2, -2], [1, 4]),
    "repeated": (lambda a, b: -a - b, [disc] * 3, None, [1, 1], [2**0.5, 0]),
    "kink": (lambda a, b: 2 * abs(a - b) + (a - 1) ** 2 + b + 1, [], None, [0.5] * 2, [0.6] * 2),
    "kink on a row": (lambda a, b: 3 * abs(a - b) - a, [disc], None, [1, 1], [0.5, 0.5]),
    "cusp": (lambda a, b: 2 * sqrt(a * a + b * b) + a + 1, [], None, [0, 0], [0.01, 0]),
    "steep root": (lambda a, b: sqrt(a) - sqrt(b) + 3, [], (0, 4), [0, 4], [0, 0]),
    "edge of a domain": (lambda a, b: a**1.5 + a + b * b + 1, [], None, [0, 0], [1e-3, 0]),
}


@pytest.mark.parametrize(("unit", "factor"), [(1, 1), (2**-20, 1e9), (2**20, 1e-9)])
@pytest.mark.parametrize("name", CASES)
def test_in_any_units(name, unit, factor):
    objective, rows, bounds, *points = CASES[name]
    limited = [lambda a, b, row=row: row(a / unit, b / unit) for row in rows]
    bounds = bounds and tuple(unit * end for end in bounds)
    for x, expected in zip(points, (True, False)):
        start = [unit * value for value in x]
        m = build(
            2,
            lambda a, b: factor * objective(a / unit, b / unit),
            *limited,
            start=start,
            bounds=bounds,
        )
        model = Model(m)
        assert (at := Point(model.graph, model.start())).is_feasible()
        assert is_stationary(at) == expected


def test_integers_are_held():
    model = Model(build(1, lambda a: (a - 7) ** 2, start=[2], domain=pyo.Integers))
    assert is_stationary(Point(model.graph, model.start()))


def test_a_start_on_a_slope_is_no_local_minimum():
    model = build(1, lambda x: pyo.sin(3 * x) + x * x / 9, start=[2.0])
    assert exposed(model, prove=False).verdict is Verdict.UNSETTLED


@pytest.mark.parametrize("count", [20, 300])
def test_multipliers_keep_their_signs(count):
    rng = np.random.default_rng(count)
    rows = sp.random(count, 2 * count, 5 / count, "csr", random_state=count) + sp.eye(
        count, 2 * count
    )
    target, low = rng.normal(size=2 * count), np.where(rng.random(count) < 0.7, 0, -np.inf)
    expected = lsq_linear(rows.toarray().T, target, (low, 0.4), "bvls").x
    assert bounded_fit(rows, target, low, np.full(count, 0.4)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("start", [[1.0, 0.5], [3.0, 3.0]])
def test_a_feasible_start_is_returned_when_extraction_runs_out_of_time(start, monkeypatch):
    def too_slow(*_, **__):
        raise OutOfTime

    monkeypatch.setattr(attempts, "Extraction", too_slow)
    model, is_feasible = build(2, lambda a, b: a * b, disc, start=start), start[0] == 1
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(model, load_solutions=False)
    assert str(results.solver.termination_condition) == "maxTimeLimit"
    assert len(results.solution) == is_feasible and point(model).tolist() == start
    assert results.problem.upper_bound == (0.5 if is_feasible else np.inf)
    if is_feasible:
        new = solve_new(model, raise_exception_on_nonoptimal_result=False)
        assert new.incumbent_objective == 0.5 and new.extra_info.method == "start"
