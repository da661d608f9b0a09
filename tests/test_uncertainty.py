"""Standard errors against closed forms, finite differences and repeated experiments."""

import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, point, solve
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import Expr_if, cos, exp, log, log10, sin, sqrt
from scipy import optimize, stats
from scipy.linalg import null_space
from scipy.spatial import cKDTree

from pyomo_cdt import ModelError, OptionError, Uncertainty, uncertainty

T = np.array([0.0, 1, 1, 2, 3, 4, 5, 6, 7, 8])
Y = 3 * np.exp(-0.4 * T) + np.random.default_rng(0).normal(0, 0.05, len(T))
APART = Y.copy()
Y[2] = Y[1]  # two measurements, although the terms are equal


def decay(a, b, lib=pyo, seen=Y):
    return [a * lib.exp(-b * float(t)) - float(y) for t, y in zip(T, seen)]


def slopes(function, x):
    """By complex steps, which are exact."""
    return np.array([np.imag(function(*(x + 1e-30j * e))) * 1e30 for e in np.eye(len(x))]).T


BEST = optimize.least_squares(lambda x: decay(*x, np), [3, 0.4], xtol=1e-15, ftol=1e-15).x
JACOBIAN, MISFIT = slopes(lambda *x: decay(*x, np), BEST), np.square(decay(*BEST, np)).sum()
UNIT = np.linalg.inv(JACOBIAN.T @ JACOBIAN)


def squares(residuals):
    return sum(r**2 for r in residuals)


def at(x, objective, *rows, **declaration):
    return build(len(x), objective, *rows, start=[float(v) for v in x], **declaration)


def errors(found, m):
    return np.array([found.errors[v] for v in m.x.values()])


def huber(r, d):
    return Expr_if(abs(r) <= d, r**2, 2 * d * abs(r) - d**2)


SPELLINGS = {
    "squares": lambda a, b: squares(decay(a, b)),
    "products": lambda a, b: sum(r * r for r in decay(a, b)),
    "written twice": lambda a, b: sum(r * s for r, s in zip(decay(a, b), decay(a, b))),
    "in proportion": lambda a, b: sum(-2 * r * (s / -2) for r, s in zip(decay(a, b), decay(a, b))),
    "absolute": lambda a, b: sum(abs(r) ** 2 for r in decay(a, b)),
    "squared norm": lambda a, b: sqrt(squares(decay(a, b))) ** 2,
    "constant": lambda a, b: squares(decay(a, b)) - 7,
    "root": lambda a, b: 3 * sqrt(squares(decay(a, b))) + 1,
    "squared sum": lambda a, b: squares(decay(a, b)) ** 2,
    "masked": lambda a, b: squares(decay(a, b)) + squares(0 * r for r in decay(a, b)),
    "likelihood": lambda a, b: -exp(-squares(decay(a, b))),
    "reciprocal": lambda a, b: -1 / (1 + log10(1 + squares(decay(a, b)))),
    "common factor": lambda a, b: squares(a * r for r in decay(a, b)) / a**2,
    "huber": lambda a, b: sum(huber(r, 1.0) for r in decay(a, b)),
    "wide cauchy": lambda a, b: sum(1e8 * log(1 + (r / 1e4) ** 2) for r in decay(a, b)),
    "wide soft l1": lambda a, b: sum(2e4 * sqrt(1e8 + r**2) for r in decay(a, b)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_fit_has_the_textbook_covariance(spelling):
    m = at(BEST, SPELLINGS[spelling])
    found = uncertainty(m)
    assert isinstance(found, Uncertainty) and found.dof == 8 and not found.undetermined
    assert found.variance == pytest.approx(MISFIT / 8)
    assert found.covariance(m.x) == pytest.approx(UNIT * MISFIT / 8)
    assert errors(uncertainty(m, variance=4), m) == pytest.approx(2 * UNIT.diagonal() ** 0.5)
    assert "Warning" not in str(found) and np.array_equal(point(m), BEST)


def test_maximising_the_negative():
    m = at(BEST, lambda a, b: -squares(decay(a, b)), sense=pyo.maximize)
    assert uncertainty(m, 1).covariance([m.x[1], m.x[0]]) == pytest.approx(UNIT[::-1, ::-1])


@pytest.mark.parametrize("helper", ["residuals", "objective", "epigraph", "epigraphs", "nested"])
def test_variables_that_only_name_something(helper):
    m = at(BEST, None)
    m.r, m.t, m.all = pyo.Var(range(10)), pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    residuals = decay(*m.x.values())
    for r, residual in zip(m.r.values(), residuals):
        if helper in ("residuals", "epigraphs", "nested"):
            m.all.add(r == residual if helper == "residuals" else 3 * r >= 3 * residual**2)
    total = {"residuals": squares(m.r.values()), "epigraphs": sum(m.r.values())}.get(helper, m.t)
    if total is m.t:
        inner = sum(m.r.values()) if helper == "nested" else squares(residuals)
        m.all.add(m.t >= inner if helper == "epigraph" else inner / 10 == m.t / 10)
    m.goal = pyo.Objective(expr=total)
    solve(m, prove=False)
    found = uncertainty(m)
    assert found.dof == 8 and found.covariance(m.x) == pytest.approx(UNIT * MISFIT / 8, 1e-4)


@pytest.mark.parametrize("rows", ["cone", "capped", "reported"])
def test_a_variable_for_the_misfit_may_have_other_uses(rows):
    def misfit(a, b, t, rms):
        return squares(decay(a, b))

    definitions = {
        "cone": [lambda *x: x[2] ** 2 >= misfit(*x)],
        "capped": [lambda *x: x[2] <= 10, lambda *x: x[2] >= misfit(*x)],
        "reported": [lambda *x: x[2] == misfit(*x), lambda *x: x[3] == sqrt(x[2])],
    }
    x = [*BEST, MISFIT ** (0.5 if rows == "cone" else 1), MISFIT**0.5]
    m = at(x, lambda *x: x[2], *definitions[rows], bounds=(0, None))
    found = uncertainty(m, 1)
    assert found.dof == 8 and found.covariance([m.x[0], m.x[1]]) == pytest.approx(UNIT)


def by_absolute_values(spelling, other=1.0):
    """The same fit by ``abs`` and in a spelling, in which ``other`` spoils one of the two signs."""
    plain = at(BEST, lambda a, b: sum(3 * abs(r) for r in decay(a, b, seen=APART)))
    solve(plain, prove=False)
    m, total = at(point(plain), None), 0
    m.p, m.all = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()
    for r in decay(*m.x.values(), seen=APART):
        if spelling == "smoothed":
            total += sqrt(r**2 + 1e-12)
        elif spelling == "two rows":
            (t := m.p.add()).value = abs(r())
            m.all.add(2 * t >= 2 * r)
            m.all.add(-other * r <= t)
            total += 3 * t
        else:
            p, n = m.p.add(), m.p.add()
            p.value, n.value = max(r(), 0), max(-r(), 0) / 2
            m.all.add(r == p - 2 * n)
            total += 3 * p + 6 * other * n
    m.goal = pyo.Objective(expr=total)
    return plain, m


@pytest.mark.parametrize("spelling", ["smoothed", "two rows", "two parts"])
def test_other_spellings_of_absolute_values(spelling):
    plain, m = by_absolute_values(spelling)
    found, expected = uncertainty(m), uncertainty(plain)
    assert found.dof == 8 and len(found.errors) == 2
    assert errors(found, m) == pytest.approx(errors(expected, plain))
    if spelling != "smoothed":
        assert found.variance == pytest.approx(expected.variance)
        with pytest.raises(ModelError, match="not a sum of squares"):
            uncertainty(by_absolute_values(spelling, other=1.001)[1])


@pytest.mark.parametrize("split", ["signed", "two parts", "rows"])
def test_hubers_loss_with_variables_of_its_own(split):
    y = APART + 2.0 * (np.arange(10) == 6)
    plain = build(2, lambda a, b: sum(huber(a + b * t - z, 0.5) for t, z in zip(T, y)))
    solve(plain)
    m = at(point(plain), None)
    m.s, m.all = pyo.Var(range(10)), pyo.ConstraintList()
    m.p, m.n = pyo.Var(range(10), bounds=(0, None)), pyo.Var(range(10), bounds=(0, None))
    total = 0
    for k, r in enumerate(m.x[0] + m.x[1] * t - z for t, z in zip(T, y)):
        if split == "rows":
            m.all.add(r <= m.s[k] + m.p[k])
            m.all.add(-r <= m.s[k] + m.p[k])
        total += {
            "signed": (r - m.s[k]) ** 2 + abs(m.s[k]),
            "two parts": (r - m.p[k] + m.n[k]) ** 2 + m.p[k] + m.n[k],
            "rows": m.s[k] ** 2 + m.p[k],
        }[split]
    m.goal = pyo.Objective(expr=total)
    solve(m)
    found, expected = uncertainty(m), uncertainty(plain)
    assert found.dof == 8 and errors(found, m) == pytest.approx(errors(expected, plain), 1e-4)


@pytest.mark.parametrize("form", ["entries", "entries anew", "left first", "right first"])
@pytest.mark.parametrize("corner", [1.0, 3.0])
def test_correlated_errors(form, corner):
    weights = np.array([[corner, 0.5], [0.5, 2]])

    def misfit(a, b):
        pairs, total = np.reshape(decay(a, b, seen=APART), (5, 2)), 0
        for r, s in zip(pairs, np.reshape(decay(a, b, seen=APART), (5, 2))):
            other = r if form == "entries" else s
            entries = sum(w * r[i] * other[j] for (i, j), w in np.ndenumerate(weights))
            products = {"left first": r @ weights @ r, "right first": r @ (weights @ r)}
            total += products.get(form, entries)
        return total

    m, whole = at(BEST, misfit), np.kron(np.eye(5), weights)
    found = uncertainty(m)
    assert found.dof == 8 and found.variance == pytest.approx(pyo.value(m.goal) / 8)
    expected = found.variance * np.linalg.inv(JACOBIAN.T @ whole @ JACOBIAN)
    assert found.covariance(m.x) == pytest.approx(expected)


def test_correlated_readings_that_differ_by_millimetres_on_a_map_are_kept_apart():
    noise, weights = np.random.default_rng(0).normal(0, 1e-3, (5, 2)), np.array([[2, 1], [1, 3.0]])
    seen, left = 5e6 + noise, noise - noise.mean(0)
    m = at(seen.mean(0), lambda *x: sum(r @ weights @ r for r in np.array(x) - seen))
    found = uncertainty(m)
    assert found.dof == 8
    assert found.variance == pytest.approx(np.trace(left @ weights @ left.T) / 8, 1e-4)


def test_chords_of_angles():
    seen = [0.31, 0.29, 0.32, 0.28]
    m = at([0.3], lambda a: sum(2 - 2 * cos(a - z) for z in seen))
    found = uncertainty(m)
    assert found.dof == 3 and errors(found, m) == pytest.approx(stats.sem(seen), 1e-3)


LOSSES_OF_SUMS = {
    "cauchy": lambda s: log(1 + s),
    "scaled cauchy": lambda s: 3 * log10(0.1 + s / 7),
    "soft l1": lambda s: sqrt(0.3 + s),
    "norm": sqrt,
    "huber": lambda s: Expr_if(s <= 0.25, s, sqrt(s) - 0.25),
}


@pytest.mark.parametrize("loss", LOSSES_OF_SUMS.values(), ids=list(LOSSES_OF_SUMS))
def test_a_chord_under_a_loss_counts_as_the_square_that_it_equals(loss):
    seen = np.random.default_rng(0).normal(1, 0.2, (12, 2))
    seen[0] += 2

    def fit(start, chord):
        terms = lambda a, b: (loss((a - u) ** 2 + chord(b - v)) for u, v in seen.tolist())  # noqa: E731
        return at(start, lambda a, b: sum(terms(a, b)))

    solve(plain := fit([1, 1], lambda r: 0.7 * (2 * sin(r / 2)) ** 2), method="local")
    m = fit(point(plain), lambda r: 0.7 * (2 - 2 * cos(r)))
    found, expected = uncertainty(m), uncertainty(plain)
    assert found.dof == expected.dof == 22 and found.variance == pytest.approx(expected.variance)
    assert found.covariance([m.x]) == pytest.approx(expected.covariance([plain.x]))


ANCHORS = np.array([[0.0, 0], [9, 1], [1, 8], [7, 7], [-3, 4]])
RANGES = np.linalg.norm(ANCHORS - [3, 2], axis=1) + [0.002, -0.001, 0.001, 0.002, -0.002]


def squared_distances(x, y):
    return [(x - a) ** 2 + (y - b) ** 2 for a, b in ANCHORS.tolist()]


def test_ranges_that_are_multiplied_out_are_still_counted():
    def pairs(x, y):
        return zip(squared_distances(x, y), RANGES.tolist())

    plain = at([3, 2], lambda *x: sum((sqrt(q) - d) ** 2 for q, d in pairs(*x)))
    m = at([3, 2], lambda *x: sum(q - 2 * d * sqrt(q) + d * d for q, d in pairs(*x)))
    found = uncertainty(m)
    assert found.dof == 3 and errors(found, m) == pytest.approx(errors(uncertainty(plain), plain))


def polynomial(coefficients, x, y):
    return sum(c * x**i * y**j for (i, j), c in np.ndenumerate(coefficients) if c)


@pytest.mark.parametrize("degree", [1, 2])
def test_polynomials_that_are_multiplied_out_need_the_variance(degree, alarms):
    from scipy.signal import convolve2d

    residuals = [np.array([[-y, t, 0], [1, 0, 0], [0, 0, 0]]) for t, y in zip(T, Y)]
    if degree == 2:
        rows = zip(ANCHORS.tolist(), RANGES)
        residuals = [
            [[a * a + b * b - d * d, -2 * b, 1], [-2 * a, 0, 0], [1, 0, 0]] for (a, b), d in rows
        ]
    plain = build(2, lambda *x: squares(polynomial(np.array(r), *x) for r in residuals))
    solve(plain)
    m = at(point(plain), lambda *x: polynomial(sum(convolve2d(r, r) for r in residuals), *x))
    expected = errors(uncertainty(plain, 1), plain)
    assert errors(uncertainty(m, 1), m) == pytest.approx(expected, 1e-2) and not alarms
    found = uncertainty(m)
    assert found.dof is None and np.isnan(errors(found, m)).all()
    assert "give variance=" in alarms.pop() and "multiplied out" in str(found)


def test_a_fit_with_nothing_to_spare_needs_the_variance(alarms):
    m = at([1, 2], lambda x, y: (x - 1) ** 2 + (2 * y - 4) ** 2)
    assert errors(uncertainty(m, 1), m) == pytest.approx([1, 0.5])
    found = uncertainty(m)
    assert found.dof == 0 and np.isnan(found.variance) and "to spare" in alarms.pop()


@pytest.mark.parametrize("limit", ["bound", "row", "slack", "equation", "fixed", "integer"])
def test_what_holds_a_variable_takes_it_out_of_the_fit(limit):
    m = at([2, 0.4], lambda a, b: squares(decay(a, b)))
    m.s = pyo.Var(bounds=(0, None), initialize=0)
    a = m.x[0]
    if limit in ("bound", "integer"):
        a.domain, a.bounds = pyo.Integers if limit == "integer" else pyo.Reals, (0, 2)
    elif limit == "fixed":
        a.fix()
    else:
        m.limit = pyo.Constraint(expr={"row": a**3 <= 8, "slack": a + m.s == 2}.get(limit, a == 2))
    solve(m, method="local" if limit != "integer" else "auto")
    found, column = uncertainty(m), slopes(lambda *x: decay(*x, np), point(m))[:, 1]
    expected = (pyo.value(m.goal) / 9 / (column @ column)) ** 0.5
    assert found.dof == 9 and errors(found, m) == pytest.approx([0, expected], abs=1e-9)


PINCHES = {  # each makes z equal to a + b
    "opposite": [lambda a, b, z, w: z <= a + b, lambda a, b, z, w: z >= a + b],
    "scaled": [
        lambda a, b, z, w: 1e6 * (z - a) <= 1e6 * b,
        lambda a, b, z, w: (a + b - z) / 3 <= 0,
    ],
    "curved": [lambda a, b, z, w: exp(z - a - b) <= 1, lambda a, b, z, w: z**2 >= (a + b) ** 2],
    "cycle": [
        lambda a, b, z, w: z <= a + b,
        lambda a, b, z, w: a + b <= w + 3,
        lambda a, b, z, w: w + 3 <= z,
    ],
}


@pytest.mark.parametrize("miss", [0, 1e-8])
@pytest.mark.parametrize("rows", PINCHES.values(), ids=list(PINCHES))
def test_inequalities_that_pinch_are_an_equation(rows, miss):
    start = [*BEST, BEST.sum() + miss, BEST.sum() - 3]
    m = at(start, lambda a, b, z, w: squares(decay(a, b)), *rows)
    found = uncertainty(m, 1)
    assert found.dof == 8
    assert errors(found, m)[:3] == pytest.approx(np.sqrt([*UNIT.diagonal(), UNIT.sum()]))


def test_a_pinched_variable_is_not_called_flat_by_the_solve():
    m = at([3, 0.4, 0, 0], lambda a, b, z, w: squares(decay(a, b)), *PINCHES["cycle"])
    assert not solve(m, prove=False).solver.ambiguity


@pytest.mark.parametrize("unit", [1e-9, 1])
@pytest.mark.parametrize(("room", "error"), [(0, 0), (1e-3, np.inf)])
def test_a_bound_and_an_inequality_pinch_unless_they_leave_room(room, error, unit):
    rows = [lambda a, b, z, w: z + w <= (2 + room) * unit]
    m = at([*BEST, unit, unit], lambda a, b, z, w: squares(decay(a, b)), *rows)
    m.x[2].lb = m.x[3].lb = unit
    assert errors(uncertainty(m, 1), m) == pytest.approx([*UNIT.diagonal() ** 0.5, error, error])


def test_a_limit_that_is_near_but_does_not_push_is_left_out():
    unit = 1e-9  # so that the answer is within any tolerance of its bound
    m = at(BEST * [1, unit], lambda a, b: squares(decay(a, b / unit)), bounds=(0, None))
    m.limit = pyo.Constraint(expr=m.x[0] <= BEST[0])
    assert errors(uncertainty(m, 1), m) == pytest.approx(UNIT.diagonal() ** 0.5 * [1, unit])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("offset", [0, 1e-9])
def test_active_bounds_are_found_in_any_units(unit, offset):
    rng = np.random.default_rng(0)
    design, seen = rng.normal(size=(40, 12)) + 1, rng.normal(size=40) + 0.5
    best, misfit = optimize.nnls(design, seen)
    x, is_free = unit * (best + offset), best > 0
    m = at(x, lambda *x: squares(design / unit @ x - seen), bounds=(0, None))
    dof, expected, used = 40 - is_free.sum(), np.zeros(12), design[:, is_free]
    expected[is_free] = (np.linalg.inv(used.T @ used).diagonal() * misfit**2 / dof) ** 0.5
    assert 2 < is_free.sum() < 10 and errors(uncertainty(m), m) / unit == pytest.approx(expected)


def test_the_active_rows_of_a_monotone_fit_in_mixed_units():
    rng, n = np.random.default_rng(0), 12
    units, seen = 10.0 ** rng.choice([-9, 0, 9], n), rng.normal(size=n) + np.linspace(-3, 2, n)
    steps = optimize.nnls(sums := np.tri(n), seen)[0]
    m = at(units * (sums @ steps), lambda *x: squares(x / units - seen))
    m.rising, used = pyo.ConstraintList(), sums[:, steps > 0]
    for step in np.diff(list(m.x.values()) / units, prepend=0):
        m.rising.add(step >= 0)
    expected = (used @ np.linalg.pinv(used)).diagonal() ** 0.5
    assert errors(uncertainty(m, 1), m) / units == pytest.approx(expected, abs=1e-6)


def reactions():
    """A turns into B, which alone is measured, and decays. ``unit`` has those of a, b and k."""
    m, times = pyo.ConcreteModel(), [0.5, 1, 2, 3, 4, 5]
    m.t = ContinuousSet(bounds=(0, 5), initialize=times)
    m.unit = unit = pyo.Param(list("abk"), initialize=1.0, mutable=True)
    m.a, m.b = (pyo.Var(m.t, initialize=0.5, bounds=(0, None)) for _ in range(2))
    m.k, m.da, m.db = pyo.Var([0, 1], initialize={0: 2, 1: 0.5}), *map(DerivativeVar, (m.a, m.b))

    def rate(k, state, t):
        return m.k[k] / unit["k"] * state[t] / unit[state.name]

    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -unit["a"] * rate(0, m.a, t))
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.db[t] == unit["b"] * (rate(0, m.a, t) - rate(1, m.b, t))
    )
    m.a[0].fix(1)
    m.b[0].fix(0)
    seen = zip(times, [0.5, 0.6, 0.45, 0.33, 0.25, 0.2])
    m.goal = pyo.Objective(expr=squares(m.b[t] / unit["b"] - y for t, y in seen))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    solve(m, method="local", prove=False)
    return m, np.array(times)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e-9, 1), (1e9, 1e9, 1e-9), (1e-9, 1e9, 1e9)])
def test_rates_of_reactions_by_collocation_in_any_units(units):
    m, t = reactions()
    rates = np.array([m.k[0].value, m.k[1].value])
    design = slopes(lambda p, q: p / (q - p) * (np.exp(-p * t) - np.exp(-q * t)), rates)
    m.unit.store_values(dict(zip("abk", units)))
    for v in m.component_data_objects(pyo.Var):
        v.set_value(v.value * m.unit[v.parent_component().name[-1]].value, skip_validation=True)
    found = uncertainty(m, 1)
    assert found.dof == 4 and not found.undetermined
    expected = np.linalg.inv(design.T @ design)
    assert found.covariance(m.k) / units[2] ** 2 == pytest.approx(expected, 1e-2)
    lines = str(found).splitlines()  # the parameters come before the states
    assert [line.split()[0] for line in lines[2:5]] == ["k[0]", "k[1]", "In"] and len(lines) < 30


def test_terms_that_a_binary_switches_off_are_no_measurements():
    m = at([2, 1, 1, 1, 0], lambda c, *on: sum(z * (c - y) ** 2 for z, y in zip(on, [1, 2, 3, 50])))
    for k in range(1, 5):
        m.x[k].domain = pyo.Binary
    found = uncertainty(m)
    assert found.dof == 2 and errors(found, m) == pytest.approx([3**-0.5, 0, 0, 0, 0])
    assert "held, as an integer" in str(found)


@pytest.mark.parametrize("violation", [0, 1e-8])
def test_dependent_equations_leave_a_rotation_its_three_directions(violation):
    rng = np.random.default_rng(1)
    turn, points = stats.special_ortho_group.rvs(3, random_state=rng), rng.normal(size=(6, 3))
    start = turn.ravel() + violation * rng.normal(size=9)
    m = at(start, lambda *r: squares((points @ np.reshape(r, (3, 3)).T - points @ turn.T).ravel()))
    r, m.all = np.reshape(list(m.x.values()), (3, 3)), pyo.ConstraintList()
    for side in [*(r @ r.T - np.eye(3)).ravel(), *(np.cross(r[0], r[1]) - r[2])]:
        m.all.add(side == 0)
    tangents = np.array([(np.cross(np.eye(3), axis) @ turn).ravel() for axis in np.eye(3)]).T
    design = np.kron(np.eye(3), points) @ tangents
    found = uncertainty(m, 1)
    expected = tangents @ np.linalg.solve(design.T @ design, tangents.T)
    assert found.dof == 15 and found.covariance(m.x) == pytest.approx(expected, abs=1e-6)


def test_dependent_equations_with_six_digits_do_not_hide_a_weak_measurement():
    m = at(
        [0.6, 0.800001, 0, 0],
        lambda c, s, x, y: (c - 0.6) ** 2 + (x + y) ** 2 + (x + 1.00001 * y) ** 2,
        lambda c, s, x, y: c**2 + s**2 == 1,
        lambda c, s, x, y: c**3 + c * s**2 == c,
    )
    assert errors(uncertainty(m, 1), m) == pytest.approx(
        [1, 0.75, 2**0.5 * 1e5, 2**0.5 * 1e5], 1e-4
    )


def test_only_what_can_move_is_undetermined():
    m = at([1.5, BEST[1], BEST[0] / 1.5], lambda a, b, c: squares(decay(a * c, b)))
    m.unused = pyo.Var()
    found = uncertainty(m)
    assert [v.name for v in found.undetermined] == ["x[0]", "x[2]", "unused"] and found.dof == 8
    assert errors(found, m) == pytest.approx([np.inf, (UNIT[1, 1] * MISFIT / 8) ** 0.5, np.inf])
    matrix = found.covariance([m.x[0], m.x[1]])
    assert matrix[0, 0] == np.inf and np.isnan(matrix[0, 1]) and np.isfinite(matrix[1, 1])


def test_a_slope_that_is_only_rounding_determines_nothing():
    m = at(
        [*BEST, 5], lambda a, b, c: squares(r + (0.1 * c + 0.2 * c - 0.3 * c) for r in decay(a, b))
    )
    assert [v.name for v in uncertainty(m).undetermined] == ["x[2]"]


def test_a_direction_that_is_flat_although_the_residuals_change():
    def misfit(a, b, c, d, e):
        return (a * c + b * d - 3) ** 2 + 0.1 * squares([a, b, c, d]) + (e - 1) ** 2 + (e - 2) ** 2

    m = at([*2.9**0.5 * np.array([0.6, 0.8, 0.6, 0.8]), 1.5], misfit)
    assert [v.name for v in uncertainty(m).undetermined] == ["x[0]", "x[1]", "x[2]", "x[3]"]


@pytest.mark.parametrize("count", [10, 400])
@pytest.mark.parametrize("is_anchored", [False, True])
def test_headings_without_an_anchor_are_undetermined_although_residuals_turn(count, is_anchored):
    miss = 0.05  # of each step round a ring

    def misfit(*x):
        steps = zip(x, [h + miss for h in x[1:] + x[:1]])
        return sum((cos(a) - cos(b)) ** 2 + (sin(a) - sin(b)) ** 2 for a, b in steps)

    m = at([0.3] * count, misfit)
    m.x[0].fixed = is_anchored
    found = uncertainty(m)
    assert len(found.undetermined) == (0 if is_anchored else count) and found.dof == count + 1


def network(anchors, count=150):
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    edges = cKDTree(points).query_pairs(0.2, output_type="ndarray")

    def misfit(*x):
        p = np.reshape(x, (-1, 2))
        lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1).tolist()
        return sum((sqrt(squares(p[i] - p[j])) - d) ** 2 for (i, j), d in zip(edges, lengths))

    m, design = at(points.ravel(), misfit), np.zeros((len(edges), count, 2))
    for row, (i, j) in zip(design, edges):
        row[i] = (points[i] - points[j]) / np.linalg.norm(points[i] - points[j])
        row[j] = -row[i]
    for k in range(2 * anchors):
        m.x[k].fix()
    return m, design.reshape(len(edges), -1)


def test_a_network_with_anchors_and_its_short_report():
    m, design = network(anchors=3)
    found, expected = uncertainty(m, 1), np.linalg.inv(design[:, 6:].T @ design[:, 6:])
    assert errors(found, m) == pytest.approx([0] * 6 + [*expected.diagonal() ** 0.5])
    assert found.covariance([m.x[7], m.x[0], m.x[290]])[::2, ::2] == pytest.approx(
        expected[np.ix_([1, 284], [1, 284])]
    )
    worst = 6 + expected.diagonal().argmax()
    assert len(str(found).splitlines()) < 25 and f"x[{worst}] " in str(found).splitlines()[3]


def test_a_free_network_is_undetermined_until_inner_constraints_hold_it():
    m, design = network(anchors=0)
    found = uncertainty(m, 1)
    assert len(found.undetermined) == 300 and found.dof == len(design) - 297
    m.inner = pyo.ConstraintList()
    for motion in null_space(design).T:
        m.inner.add(motion @ list(m.x.values()) == motion @ point(m))
    expected = np.linalg.pinv(design.T @ design, 1e-10).diagonal() ** 0.5
    assert errors(uncertainty(m, 1), m) == pytest.approx(expected)


LOSSES = {  # as Pyomo and as NumPy
    "squares": lambda r, lib: r**2,
    "huber": lambda r, lib: huber(r, 0.13) if lib is pyo else 2 * huber_of(0.13, r),
    "soft l1": lambda r, lib: lib.sqrt(0.01 + r**2),
    "cauchy": lambda r, lib: lib.log(1 + (r / 0.2) ** 2),
    "absolute": lambda r, lib: abs(r),
}


def huber_of(d, r):
    return np.where(abs(r) <= d, r * r / 2, d * abs(r) - d * d / 2)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_intervals_cover_the_truth_as_often_as_they_claim(loss):
    """Robust fits get gross errors in a tenth of their data, and may err on the safe side."""
    rng, t, truth, runs = np.random.default_rng(0), np.linspace(0, 8, 40), np.array([3, 0.4]), 200
    m, scores = build(2, None), []
    m.y = pyo.Param(range(40), mutable=True, initialize=0.0)
    terms = (m.x[0] * exp(-m.x[1] * s) - y for s, y in zip(t.tolist(), m.y.values()))
    m.goal = pyo.Objective(expr=sum(LOSSES[loss](r, pyo) for r in terms))
    for _ in range(runs):
        y = truth[0] * np.exp(-truth[1] * t) + rng.normal(0, 0.1, 40)
        y += (loss != "squares") * (rng.random(40) < 0.1) * rng.normal(0, 2, 40)
        best = optimize.minimize(
            lambda x, y=y: LOSSES[loss](x[0] * np.exp(-x[1] * t) - y, np).sum(),
            truth,
            method="Nelder-Mead",
            options={"xatol": 1e-6},
        ).x
        m.y.store_values(dict(enumerate(y.tolist())))
        m.x.set_values(dict(enumerate(best.tolist())))
        scores += [*abs(best - truth) / errors(uncertainty(m), m)]
    covered = [np.mean(np.array(scores) <= stats.t.ppf(end, 38)) for end in (0.84, 0.975)]
    assert 0.63 < covered[0] < (0.75 if loss == "squares" else 0.8) and 0.92 < covered[1] < 0.99


def test_the_report_names_correlations_and_the_one_wrong_measurement():
    t = np.arange(10.0, 22)
    y = np.round(1 + 2 * t + np.random.default_rng(0).normal(0, 0.1, 12), 2)

    def report():
        m = build(2, lambda a, b: squares(a + b * s - z for s, z in zip(t.tolist(), y.tolist())))
        solve(m)
        return str(uncertainty(m))

    correlation = -t.mean() / np.sqrt((t * t).mean())
    assert f"{correlation:.4f}  x[0] and x[1]" in report() and "stand out" not in report()
    y[4] = 30.5
    assert report().endswith("x[0] + 14*x[1] - 30.5") and report().count("*x[1]") == 1


def test_values_that_are_no_minimum_get_a_warning():
    assert "standard errors from a minimum" in str(
        uncertainty(at(BEST * 1.05, SPELLINGS["squares"]))
    )
    m = at(BEST, SPELLINGS["squares"], lambda a, b: a + b == 0)
    assert "constraint 'rows[0]' is violated" in str(uncertainty(m))


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: (x**2 - 4) ** 2 - x + y**2,
        lambda x, y: x + y,
        lambda x, y: x**2 - y**2,
        lambda x, y: -((x - 1) ** 2) - y**2,
        lambda x, y: x**2 + 3 * x * y + y**2,
        lambda x, y: x**2 + exp(y),
        lambda x, y: x**2 + sin(y),
        lambda x, y: x**2 - cos(y),
        lambda x, y: x**2 - abs(y),
        lambda x, y: x**2 + log(y**2),
        lambda x, y: x**2 + log(1 + y),
        lambda x, y: x**2 + log(1 + x**2 - cos(y)),
        lambda x, y: x**2 + log(3 + x**2 + cos(y)),
        lambda x, y: x**2 + sqrt(0.9 + x**2 - cos(y)),
        lambda x, y: x**2 + sqrt(y**2 - 1),
        lambda x, y: x**2 + y**3,
        lambda x, y: x**2 + (1 - y) * x**2,
        lambda x, y: exp(-(x**2) - y**2),
        lambda x, y: x**2 + Expr_if(y <= 1, y**2, 5),
        lambda x, y: 0 * x + 0 * y + 1,
    ],
)
def test_any_other_objective_is_refused_by_name(objective):
    with pytest.raises(ModelError, match="objective 'goal' is not a sum of squares"):
        uncertainty(at([1, 2], objective))


def test_bad_input_is_named():
    fit = SPELLINGS["squares"]
    for m, words in [
        (build(2, fit), r"variable 'x\[0\]' has no value"),
        (at([1], None, lambda x: x == 1), "no objective"),
        (at([-1], lambda x: log(x) ** 2), "'goal' is undefined"),
        (at([0], lambda x: (sqrt(x) - 1) ** 2 + x**2), r"no derivative by variable 'x\[0\]'"),
        (at([1], lambda x: 3), "'goal' has no variable that is not fixed"),
        ("model", "Expected a Pyomo model"),
    ]:
        with pytest.raises(ModelError, match=words):
            uncertainty(m)
    for variance in 0, -1, np.nan, np.inf, "1":
        with pytest.raises(OptionError, match="variance"):
            uncertainty(at(BEST, fit), variance)
    m, other = at(BEST, fit), build(1, None)
    for variables, words in ([other.x[0]], "no unknown of the fit"), ([m.goal], "not a variable"):
        with pytest.raises(ModelError, match=words):
            uncertainty(m).covariance(variables)


def test_a_constraint_that_is_undefined_gets_a_warning():
    m = at([0, 1], lambda x, y: x**2 + y**2, lambda x, y: log(x - 1) == 0, lambda x, y: x == 0)
    assert "'rows[0]' is undefined" in str(uncertainty(m, 1))


def test_a_loss_that_is_far_narrower_than_the_noise_gets_a_warning():
    for scale, is_warned in (1e-3, True), (0.2, False):
        m = at(BEST, lambda a, b, d=scale: sum(log(1 + (r / d) ** 2) for r in decay(a, b)))
        assert ("unreliable" in str(uncertainty(m))) == is_warned


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: 1e300 * abs(x - 2) + y**2,
        lambda x, y: 1e160 * sqrt(2 + x**2) + y**2,
        lambda x, y: (1e-300 * x) ** 2 + (1e150 * y) ** 2,
    ],
)
def test_extreme_weights_give_an_answer_or_a_model_error(objective):
    try:
        assert len(uncertainty(at([1, 2], objective), 1).errors) == 2
    except ModelError as error:
        assert "'goal'" in str(error)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda both: pickle.loads(pickle.dumps(both))])
def test_a_copy_of_the_result_serves_the_copy_of_its_model(copied):
    m = pyo.ConcreteModel()
    m.part = pyo.Block(range(2))
    for part, value in zip(m.part.values(), BEST):
        part.x = pyo.Var(initialize=value)
    m.goal = pyo.Objective(expr=squares(decay(*m.part[:].x)))
    m, found = copied((m, uncertainty(m, 1)))
    assert found.errors[m.part[0].x] == pytest.approx(UNIT[0, 0] ** 0.5)
    for variables in m.part[:].x, pyo.Reference(m.part[:].x), [[m.part[0].x], m.part[1].x]:
        assert found.covariance(variables) == pytest.approx(UNIT)


def test_the_result_does_not_follow_later_changes_to_the_model():
    m = at(BEST, SPELLINGS["squares"])
    found = uncertainty(m, 1)
    text, m.x[0].value = str(found), 9
    m.x[1].fix()
    assert str(found) == text and found.covariance(m.x) == pytest.approx(UNIT)


def test_a_sparse_fit_is_never_too_large(monkeypatch):
    m, _ = network(anchors=3)
    expected = errors(uncertainty(m, 1), m)
    monkeypatch.setattr("pyomo_cdt.graph.derivatives.MOST_ENTRIES", 100)
    assert errors(uncertainty(m, 1), m) == pytest.approx(expected)
