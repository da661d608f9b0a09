"""The same mathematics gives the same value and verdict, however it is written."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import WELL_VALUE, WELL_X, build, point, solve, verdict


def rewritten(seed, *ways):
    """Three squares of random quadratics and a tilt, and the factor that its value has gained."""
    rng, choices = np.random.default_rng(seed), np.random.default_rng(seed + 1000)
    n = 2 + seed % 2
    matrices = [np.diag([-2.0] + [1.0] * n), *rng.standard_normal((2, n + 1, n + 1))]
    tilt, order = rng.standard_normal(n), np.arange(n)
    units, shifts, factor = np.ones(n), np.zeros(n), 1.0
    if "reorder" in ways:
        order, matrices = choices.permutation(n), matrices[::-1]
    if "rescale" in ways:
        units, factor = 10 ** choices.uniform(-3, 3, n), 10 ** choices.uniform(-7, 8)
    if "shift" in ways:
        shifts = units * choices.normal(0, 2 if "expand" in ways else 1e6, n)
    m = build(n, None)
    x = [m.x[int(i)] for i in order]
    to_plain = np.block([[1, np.zeros(n)], [(-shifts / units)[:, None], np.diag(1 / units)]])
    z = [1, *((v - float(s)) / float(u) for v, s, u in zip(x, shifts, units))]
    residuals = [sum(float(c) * z[i] * z[j] for (i, j), c in np.ndenumerate(a)) for a in matrices]
    if "name" in ways:
        m.r = pyo.Var(range(3))
        m.naming = pyo.Constraint(range(3), rule=lambda m, k: m.r[k] == residuals[k])
        residuals = list(m.r.values())
    total = sum(r**2 for r in residuals)
    if "expand" in ways:
        tensor = sum(np.multiply.outer(*[to_plain.T @ a @ to_plain] * 2) for a in matrices)
        total = sum(
            float(sum(tensor[p] for p in set(itertools.permutations(indices))))
            * pyo.prod([1, *x][i] for i in indices)
            for indices in itertools.combinations_with_replacement(range(n + 1), 4)
        )
    total = float(factor) * (total + sum(float(c) * v for c, v in zip(tilt, z[1:])))
    if "epigraph" in ways:
        m.t = pyo.Var()
        m.above, total = pyo.Constraint(expr=total <= m.t), m.t
    m.goal = pyo.Objective(expr=total)
    return m, factor


@pytest.mark.parametrize("seed", range(6))
def test_equivalent_rewritings_agree(seed):
    plain, _ = rewritten(seed)
    assert verdict(plain) == "optimal"
    for ways in [
        ("reorder", "name"),
        ("rescale", "epigraph"),
        ("shift",),
        ("expand",),
        ("reorder", "rescale", "shift", "name", "epigraph"),
        ("reorder", "rescale", "shift", "expand"),
    ]:
        model, factor = rewritten(seed, *ways)
        assert verdict(model) == "optimal", ways
        assert pyo.value(model.goal) / factor == pytest.approx(pyo.value(plain.goal), rel=1e-6), (
            ways
        )


def test_blocks_parameters_and_fixed_variables():
    m = build(1, None, start=[-2])
    m.b = pyo.Block()
    m.b.power, m.b.tilt = (pyo.Param(initialize=v, mutable=True) for v in (2, 1))
    m.b.level, m.unused = pyo.Var(), pyo.Var()
    m.b.level.fix(4)
    m.b.r = pyo.Expression(expr=m.x[0] ** 2 - m.b.level)
    m.b.goal = pyo.Objective(expr=m.b.tilt * m.x[0] - m.b.r**m.b.power, sense=pyo.maximize)
    results = solve(m)
    assert results.problem.lower_bound == pytest.approx(-WELL_VALUE)
    assert results.problem.upper_bound >= results.problem.lower_bound
    assert (m.x[0].value, m.unused.value) == (pytest.approx(WELL_X), None)
    m.b.tilt = -1
    assert verdict(m) == "optimal"
    assert m.x[0].value == pytest.approx(-WELL_X)


def test_distances_as_variables_of_their_own_are_range_terms():
    anchors, truth = np.array([[0, 0], [4, 0.5], [8, 0]]), np.array([3.0, -2.0])
    m = build(2, None, start=[3, 3])
    m.d = pyo.Var(range(3), bounds=(0, None))
    m.named = pyo.Constraint(
        range(3),
        rule=lambda m, k: m.d[k] ** 2 == sum((m.x[a] - anchors[k, a]) ** 2 for a in (0, 1)),
    )
    lengths = np.linalg.norm(anchors - truth, axis=1)
    m.goal = pyo.Objective(expr=sum((m.d[k] - lengths[k]) ** 2 for k in range(3)))
    assert verdict(m) == "optimal"
    assert point(m) == pytest.approx(truth)
    assert [d.value for d in m.d.values()] == pytest.approx(lengths)


@pytest.mark.parametrize(("bounds", "value"), [((-1, None), -1), ((None, 5), WELL_VALUE)])
def test_an_epigraph_variable_keeps_its_own_bounds(bounds, value):
    m = build(2, lambda x, t: t, lambda x, t: t >= (x**2 - 4) ** 2 - x)
    m.x[1].bounds = bounds
    assert verdict(m) == "optimal"
    assert m.x[1].value == pytest.approx(value)


def test_redundant_equalities():
    rows = [lambda a, b, c, k=k: k * (a - b) + (3 - k) * (b - c) == 0 for k in range(4)]
    m = build(3, lambda a, b, c: (a * c - 4) ** 2 - b, *rows)
    assert verdict(m) == "optimal"
    assert point(m) == pytest.approx(WELL_X)
