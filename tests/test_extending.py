"""A family, an outer function and a relaxation each plug in by one line in a list."""

import numpy as np
import pyomo.environ as pyo
import pytest
import toys
from models import build, solve, verdict

import pyomo_cdt
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.families import listed
from pyomo_cdt.reductions import convex_terms as terms
from pyomo_cdt.tree import nodes
from pyomo_cdt.tree.gap import Gap, Tolerance

GRID = np.linspace(-3, 3, 600_001)


def test_a_family(monkeypatch, capsys):
    def needle(x, f):
        return 0.1 * x * x - 0.01 * x - f.exp(-200 * (x * x - 4.84) ** 2)

    monkeypatch.setattr(listed, "FAMILIES", [toys.OneVariable, *listed.FAMILIES])
    pyomo_cdt.explain(model := build(1, lambda x: needle(x, pyo), bounds=(-3, 3)))
    assert "with one variable" in capsys.readouterr().out
    assert solve(model, prove=False).solver.method == "lowrank"
    assert pyo.value(model.goal) == pytest.approx(needle(GRID, np).min(), abs=1e-6)


def test_an_outer_function(monkeypatch):
    monkeypatch.setattr(terms, "PATTERNS", [toys.cosh_pattern, *terms.PATTERNS])
    model = build(1, lambda x: pyo.cosh(x**2 - 4) - x, start=[-2])
    assert [term.name for term in pyomo_cdt.extract(model).terms] == ["hyperbolic cosine"]
    assert verdict(model) == "optimal"
    assert pyo.value(model.goal) == pytest.approx((np.cosh(GRID**2 - 4) - GRID).min())


@pytest.mark.usefixtures("without_boxes")
def test_a_relaxation(monkeypatch):
    def loss(x):
        return (x * x - 1) ** 2 + (x * x - 3 * x - 1) ** 2 + (x * x + 3 * x - 4) ** 2 - x * x / 2

    monkeypatch.setattr(nodes, "RELAXATIONS", [toys.ByIntervals])
    monkeypatch.setattr("pyomo_cdt.solve.part.Part.offer", lambda *_, **__: np.inf)
    results = solve(model := build(1, loss, bounds=(-3, 3)), rel_gap=0.02)
    assert (str(results.solver.termination_condition), results.solver.proof) == (
        "optimal",
        "branch and bound",
    )
    assert results.problem.lower_bound <= loss(GRID).min() == pytest.approx(pyo.value(model.goal))


def test_no_bound_comes_from_elsewhere():
    with pytest.raises(TypeError, match="certify"):
        CheckedBound(1.0)
    with pytest.raises(TypeError, match="not checked"):
        Gap(pyomo_cdt.extract(build(1, lambda x: x * x)), Tolerance(0, None)).raise_bound(
            1.0, "guess"
        )
