"""Robust losses: their spellings, the search under them, and the outliers in the log."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, point, solve
from pyomo.environ import Expr_if
from scipy.optimize import least_squares
from scipy.special import huber

from pyomo_cdt import ModelError, explain, extract
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.structures.losses import loss, widened
from pyomo_cdt.structures.residuals import find_residuals

D = 0.7
RESIDUALS = {
    "linear": lambda m: 3 * m.x - m.y / 7 + 0.1,
    "quadratic": lambda m: m.x * m.y + m.x**2 - 0.3,
    "range": lambda m: (pyo.sqrt((m.x - 1) ** 2 + m.y**2) - 1.1) / 0.3,
    "norm": lambda m: pyo.sqrt(m.x**2 + m.y**2 + 0.1),
}
# Each is SciPy's huber(D, r), and builds its residual anew at every mention.
SPELLINGS = {
    "abs": lambda r: Expr_if(abs(r()) <= D, 0.5 * r() ** 2, D * (abs(r()) - D / 2)),
    "square": lambda r: Expr_if(r() ** 2 < D**2, r() ** 2 / 2, D * abs(r()) - D**2 / 2),
    "swapped": lambda r: Expr_if(abs(r()) > D, D * (abs(r()) - D / 2), 0.5 * abs(r()) ** 2),
    "scaled": lambda r: D**2 / 2 * Expr_if(abs(r()) <= D, (r() / D) ** 2, 2 * abs(r() / D) - 1),
    "shifted": lambda r: (
        Expr_if(3 * abs(r()) >= 3 * D, D * abs(r()), (r() ** 2 + D**2) / 2) - 0.245
    ),
    "ranged": lambda r: Expr_if(pyo.inequality(-D, r(), D), r() ** 2 / 2, D * abs(r()) - D**2 / 2),
}


def two_variables(objective):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.goal = pyo.Objective(expr=objective(m))
    return m


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("residual", RESIDUALS)
def test_huber_is_read_in_any_spelling(residual, spelling):
    m = two_variables(lambda m: SPELLINGS[spelling](lambda: RESIDUALS[residual](m)))
    problem = extract(m)
    for values in np.random.default_rng(0).normal(0, 0.7, (20, 2)):
        m.x.value, m.y.value = values
        x = np.array([{"x": values[0], "y": values[1]}.get(name, 0.0) for name in problem.names])
        expected = huber(D, pyo.value(RESIDUALS[residual](m)))
        assert problem.objective(problem.complete(x)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "choice",
    [
        lambda r, s: Expr_if(abs(r) <= 1 + 1e-9, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(r**2 <= 2, r**2, 4 * abs(r) - 4),
        lambda r, s: Expr_if(abs(r) <= 1, r**2, 2 * abs(r) - 1 + 1e-9),
        lambda r, s: Expr_if(abs(r) <= 1, r**2, abs(r)),
        lambda r, s: Expr_if(abs(r) >= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(r**2 >= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= -1, r**2, -2 * abs(r) - 1),
        lambda r, s: Expr_if(r <= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(s) <= 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= 1, s**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= 1, r * s, 2 * abs(r) - 1),
        lambda r, s: Expr_if(abs(r) <= 1, r**2, 1),
        lambda r, s: Expr_if(abs(r) == 1, r**2, 2 * abs(r) - 1),
        lambda r, s: Expr_if(pyo.inequality(-0.5, r, 1.5), r**2, 2 * abs(r) - 1),
    ],
)
def test_what_is_nearly_huber_is_refused(choice):
    m = two_variables(lambda m: choice(m.x - m.y - 1, m.x - m.y - 1 - 1e-9))
    with pytest.raises(ModelError, match=r"objective 'goal'.*not smooth"):
        extract(m)


LOSSES = {  # by SciPy's names, where it has them
    "huber": lambda r: Expr_if(r**2 <= 1, r**2, 2 * abs(r) - 1),
    "soft_l1": lambda r: 2 * pyo.sqrt(r**2 + 1) - 2,
    "cauchy": lambda r: pyo.log(r**2 + 1),
    "abs": abs,
}


def length(p, q):
    return sum((a - b) ** 2 for a, b in zip(p, q)) ** 0.5


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("residual", ["linear", "quadratic", "range"])
def test_the_residuals_give_back_the_objective(residual, name):
    def objective(m):
        r = RESIDUALS[residual](m)
        return 3 * LOSSES[name](r / 0.4) + LOSSES[name](2 * r - 1) + 5 * (m.x - 2) ** 2

    problem, gaps = extract(two_variables(objective)), []
    residuals = find_residuals(problem)
    weight, reach = widened(residuals, 1e-12)
    for x in map(problem.complete, np.random.default_rng(0).normal(size=(9, problem.n))):
        total = weight @ loss(residuals.kind, (residuals(x) / reach) ** 2)[0]
        gaps.append(problem.objective(x) - total)
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("name", ["huber", "soft_l1"])
@pytest.mark.parametrize("seed", range(3))
def test_convex_losses_of_quadratics_are_proved_without_heuristics(name, seed):
    rows = np.random.default_rng(seed).normal(0, 2, (5, 3))

    def misfits(x):
        return [a * x * x + b * x + c for a, b, c in rows.tolist()]

    fits = [least_squares(lambda x: misfits(x[0]), x, loss=name) for x in np.linspace(-3, 3, 13)]
    best = min(fits, key=lambda fit: fit.cost)
    m = build(1, lambda x: sum(map(LOSSES[name], misfits(x))), start=[4], bounds=(-4, 4))
    assert extract(m).is_canonical
    outcome = exposed(m, best.x)
    assert outcome.verdict is Verdict.OPTIMAL and not outcome.contradictions
    assert outcome.bound <= 2 * best.cost + 1e-9
    assert outcome.values[0] == pytest.approx(2 * best.cost, rel=1e-3)


@pytest.mark.parametrize(("name", "unit"), [("cauchy", 1e3), ("huber", 1e-2), ("abs", 1.0)])
def test_a_network_with_outliers_is_located(name, unit):
    rng, count = np.random.default_rng(1), 14
    places = unit * np.vstack([rng.random((count, 2)), [(0, 0), (0, 1), (1, 0), (1, 1)]])
    pairs = [(i, j) for i in range(count) for j in range(i + 1, len(places))]
    pairs = [(i, j) for i, j in pairs if length(places[i], places[j]) < 0.8 * unit]
    errors = unit * (rng.normal(0, 1e-3, len(pairs)) + 0.3 * (np.arange(len(pairs)) % 15 == 0))

    def objective(*x):
        p = [*zip(x[::2], x[1::2]), *places[count:].tolist()]
        seen = (length(places[i], places[j]) + e for (i, j), e in zip(pairs, errors))
        misfits = (length(p[i], p[j]) - z for (i, j), z in zip(pairs, seen))
        return sum(LOSSES[name](r / (2e-3 * unit)) for r in misfits)

    m = build(2 * count, objective)
    solve(m, options={"prove": False})
    assert point(m) == pytest.approx(places[:count].ravel(), abs=0.01 * unit)


@pytest.mark.parametrize("name", LOSSES)
def test_a_far_fix_with_an_offset_is_found_and_its_outliers_are_named(name, tmp_path):
    rng, truth = np.random.default_rng(2), np.array([4e6, 1e6, 5e6, 3e4])
    sky = truth[:3] + 2e7 * rng.normal(size=(14, 3))
    seen = rng.normal(np.linalg.norm(sky - truth[:3], axis=1) + truth[3], 0.3)
    seen[[4, 9]] += 900, 300

    def objective(*x):
        rows = zip(sky.tolist(), seen.tolist())
        return sum(LOSSES[name](length(x[:3], s) + x[3] - z) for s, z in rows)

    m = build(4, objective)
    solve(m, options={"prove": False}, logfile=str(tmp_path / "log"))
    assert point(m) == pytest.approx(truth, abs=2)
    [line] = [t for t in (tmp_path / "log").read_text().splitlines() if t.startswith("Outliers")]
    assert "2 of 14" in line and "worst: term 5 (x[0], x[1], x[2], x[3])" in line
    assert "term 10 " in line


def test_a_robust_network_is_explained_as_a_network(capsys):
    def objective(a, b, c, d):
        ends = [(p, q) for p in ((a, b), (c, d)) for q in ((0, 0), (900, 0), (0, 7))]
        return sum(LOSSES["cauchy"](length(p, q) - 5) for p, q in [*ends, ((a, b), (c, d))])

    explain(build(4, objective))
    assert "Cauchy losses of distances among 2 point(s)" in capsys.readouterr().out
