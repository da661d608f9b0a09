"""Pickles in both released formats still open and work.

They hold ``min r**2 - a + (sqrt(b**2 + 1) - 1.5)**2`` with ``r == a**2 - 4`` and ``a + b >= 3.5``.
The canonical problem has one term of every other kind besides. The second format added
robust losses, and a problem that has been used keeps its order of substitution.
"""

import math
import pickle
from functools import reduce
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_X, point, verdict, well

MINIMUM, POINT = -1.9414084238627187, [2.043558092697102, 1.4564419073028976]


@pytest.fixture(params=[1, 2])
def version(request):
    return request.param


@pytest.fixture
def stored(version):
    pytest.importorskip("pyomo", "6.11", "Pyomo cannot open the pickles of a later Pyomo")
    return pickle.loads((Path(__file__).parent / f"stored/version_{version}.pickle").read_bytes())


def test_the_canonical_problem(stored, version):
    problem, (a, b) = stored["problem"], (2.0, 1.75)
    expected = (a**2 - 4) ** 2 - a + (math.hypot(b, 1) - 1.5) ** 2 + math.exp(b) + abs(a * b)
    expected += (a * b) ** 4 - math.log(b + 6) + np.logaddexp(a, b) + math.sin(a) + a**3 * b**2
    if version == 2:
        expected += 0.2 * (a - b) - 0.01 + math.hypot(1, a * b)
        expected += reduce(lambda u, _: math.sin(u), range(14), a)
    x = problem.complete(np.append([a, b], np.zeros(problem.n - 2)))
    assert problem.names[:2] == ("x[0]", "x[1]") and problem.is_feasible(x)
    assert problem.sense * problem.objective(x) == pytest.approx(expected)
    for k, value in enumerate(problem.quadratics(x)):
        matrix, slope, constant = problem.quadratic(k)
        assert x @ matrix @ x / 2 - slope @ x + constant == pytest.approx(value)


def test_the_solvers(stored):
    assert (stored["classic solver"].config.method, stored["solver"].config.rel_gap) == (
        "lowrank",
        1e-3,
    )
    for name in ("classic solver", "solver"):
        stored[name].solve(model := well())
        assert model.x[0].value == pytest.approx(WELL_X)


def test_results_and_models(stored):
    assert stored["classic results"].problem.upper_bound == pytest.approx(MINIMUM)
    assert stored["verification"].status == "optimal"
    unloaded, results = stored["unloaded"]
    unloaded.solutions.load_from(results)
    for model in (unloaded, stored["solved model"]):
        assert point(model) == pytest.approx(POINT)
        assert verdict(model) == "optimal" and pyo.value(model.goal) == pytest.approx(MINIMUM)
