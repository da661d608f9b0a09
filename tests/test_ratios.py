"""The bound on sums of squared ratios of affine functions, and what is recognised as one."""

import operator
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted, loaded, solve
from scipy.optimize import least_squares

import pyomo_cdt
from pyomo_cdt.certify import ratios
from pyomo_cdt.certify.bound import NO_BOUND
from pyomo_cdt.certify.ratios import RatioChecker, greatest_fall
from pyomo_cdt.numerics.inexact import Inexact
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.structures.ratios import Ratios, find_ratios

PROOF = "bounded denominators"


class Fit:
    """The residuals ``tops @ z / bottoms @ z``, with ``z = (1, x)``."""

    def __init__(self, tops, bottoms):
        self.tops, self.bottoms = np.array(tops, float), np.array(bottoms, float)
        self.n = self.tops.shape[1] - 1

    @classmethod
    def random(cls, n, rng):
        """Its denominators have either sign at the truth, and poles at all distances from it."""
        count = n + rng.integers(1, 5)
        tops, bottoms = rng.normal(size=(2, count, n + 1))
        tops[:, 0] *= 10 ** rng.uniform(-2, 0.5)
        return cls(tops, bottoms)

    def residuals(self, x):
        z = np.array([1, *x])
        return (self.tops @ z) / (self.bottoms @ z)

    def value(self, x):
        return (self.residuals(x) ** 2).sum()

    def descend(self, x):
        return least_squares(self.residuals, x, method="lm", xtol=1e-14, ftol=1e-14).x

    def samples(self, rng, count=20_000):
        """Points at all distances from 0, with their values."""
        x = rng.normal(size=(count, self.n)) * 10 ** rng.uniform(-3, 3, (count, 1))
        z = np.column_stack([np.ones(count), x])
        return x, ((z @ self.tops.T / (z @ self.bottoms.T)) ** 2).sum(1)

    def bound(self, x):
        forms = Ratios(Inexact.exact(self.tops), Inexact.exact(self.bottoms))
        with np.errstate(all="ignore"):
            return self.value(x) - greatest_fall(forms, np.array(x, float))

    def model(self, *rows, **more):
        return build(self.n, lambda *x: self.value(x), *rows, **more)


def triangulation(rng, noise=1e-3):
    """A point near (0, 0, 5), seen from six places near the origin."""
    tops, bottoms, truth = [], [], np.array([1, *rng.normal([0, 0, 5], 0.3)])
    for _ in range(6):
        camera = np.column_stack([rng.normal(size=3), np.eye(3) + rng.normal(0, 0.1, (3, 3))])
        pixel = (camera @ truth)[:2] / (camera[2] @ truth) + rng.normal(0, noise, 2)
        tops += list(camera[:2] - np.outer(pixel, camera[2]))
        bottoms += 2 * [camera[2]]
    return Fit(tops, bottoms), truth[1:]


@pytest.mark.parametrize("n", [1, 2, 3])
def test_no_bound_exceeds_the_minimum_from_any_local_minimum_or_other_point(n):
    rng, proved, refused = np.random.default_rng(n), 0, 0
    for _ in range(60):
        fit = Fit.random(n, rng)
        points, values = fit.samples(rng)
        minima = [fit.descend(x) for x in [points[values.argmin()], *rng.normal(size=(5, n))]]
        least = min(values.min(), *map(fit.value, minima))
        nearby = minima[0] + rng.normal(size=(6, n)) * np.logspace(-3, -0.5, 6)[:, None]
        assert max(map(fit.bound, [*minima, *nearby])) <= least * (1 + 1e-12)
        proved += fit.bound(minima[0]) >= least * (1 - 1e-6)
        refused += sum(fit.value(x) > 1.001 * least for x in minima)
    assert proved >= 10
    assert refused >= 30


@pytest.mark.parametrize("side", [1, -1])
def test_denominators_of_better_points_stay_within_their_bounds_and_can_come_close(side):
    """In one unknown, where the heaviest residual has the steepest denominator."""
    rng, h, closest = np.random.default_rng(0), np.linspace(-30, 30, 60_001), 0.0
    for _ in range(100):
        r, a = rng.normal(size=(2, 2, 1)) * [[[0.5], [0.01]], [[1], [1]]]
        c = side * np.array([[1], [rng.uniform(0.9, 1)]])
        limits = ratios._largest_denominators(*map(Inexact.exact, (r, a, c)))
        with np.errstate(all="ignore"):
            is_better = (((r + a * h) / (1 + c * h)) ** 2).sum(0) <= (r**2).sum() + 1e-15
        reached = abs(1 + c * h[is_better]).max(1)
        assert (reached <= limits).all()
        closest = max(closest, (reached[0] - 1) / (limits[0] - 1))
    assert closest > 0.95


@pytest.mark.parametrize(("slope", "closest"), [(0.0, 0.45), (0.45, 0.85), (0.51, 0.0)])
def test_the_quadratic_lies_below_the_objective_and_can_come_close(slope, closest):
    """Beside a stationary point, which is a maximum if the denominators' slopes exceed 1/2."""
    r, j, c = np.array([[1, -1 + 1e-5], [1, 1], [slope, -slope]])[:, :, None]
    h = np.linspace(-1e-3, 1e-3, 20_001)
    truth = (r**2).sum() - ((r + j * h / (1 + c * h)) ** 2).sum(0).min()
    fall = ratios._fall_within(*map(Inexact.exact, (r, j, c)), abs(1 + c * h).max(1))
    assert closest <= truth / fall <= 1
    assert np.isfinite(fall) == (slope < 0.5)


@pytest.mark.parametrize("without_constants", [["tops"], ["bottoms"], ["tops", "bottoms"]])
def test_the_scale_is_fixed_only_if_all_forms_are_homogeneous(without_constants):
    rng = np.random.default_rng(0)
    tops, bottoms = rng.normal(size=(2, 8, 3))
    fit = Fit(0.01 * tops + [0, 1, -1] * rng.normal(size=(8, 1)), 0.1 * bottoms + [1, 1, 1])
    for name in without_constants:
        getattr(fit, name)[:, 0] = 0
    x = np.array([1, least_squares(lambda y: fit.residuals([1, *y]), [1.0], gtol=1e-14).x[0]])
    least = fit.samples(rng)[1].min()
    assert fit.bound(x) <= least
    assert (fit.bound(x) > 0.999 * fit.value(x)) == (len(without_constants) == 2)


def test_a_solve_without_heuristics_claims_no_inferior_minimum():
    rng, tried = np.random.default_rng(0), 0
    while tried < 12:
        fit = Fit.random(2, rng)
        minima = sorted(map(fit.descend, rng.normal(size=(6, 2))), key=fit.value)
        best, others = minima[0], [x for x in minima if abs(x).max() < 100]
        if others and fit.value(others[-1]) > 1.01 * fit.value(best):
            outcome = exposed(fit.model(start=others[-1].tolist()), node_limit=0)
            assert outcome.bound <= fit.value(best)
            assert not outcome.contradictions
            tried += 1


@pytest.mark.parametrize("seed", range(4))
def test_a_triangulation_is_proved_at_its_minimum_without_heuristics(seed):
    fit, truth = triangulation(np.random.default_rng(seed))
    best = fit.descend(truth)
    outcome = exposed(fit.model(start=best.tolist()), best, node_limit=0)
    assert outcome.verdict is Verdict.OPTIMAL


def test_many_points_far_from_the_origin_are_proved_from_no_start():
    rng, shift = np.random.default_rng(0), np.array([4e3, -2e3, 1e3])
    fits, truths = zip(*(triangulation(rng) for _ in range(15)))
    least = sum(fit.value(fit.descend(x)) for fit, x in zip(fits, truths))

    def objective(*x):
        return sum(
            f.value(p - shift) for f, p in zip(fits, np.reshape(np.array(x, object), (-1, 3)))
        )

    result = solve(build(45, objective))
    assert (str(result.solver.termination_condition), result.solver.proof) == ("optimal", PROOF)
    assert result.problem.lower_bound == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("is_normalised", [False, True])
@pytest.mark.parametrize("has_start", [False, True])
def test_a_homography_is_proved_with_a_fixed_entry_or_a_fixed_norm(is_normalised, has_start):
    rng = np.random.default_rng(1)
    truth = np.eye(3) + rng.normal(0, 0.1, (3, 3))
    points = np.vstack([rng.uniform(-1, 1, (2, 12)), np.ones(12)])
    seen = (truth @ points)[:2] / (truth[2] @ points) + rng.normal(0, 0.01, (2, 12))

    def residuals(*x):
        images = np.reshape(np.array([*x, 1][:9]), (3, 3)) @ points
        return (images[:2] / images[2] - seen).ravel()

    n, rows = 8 + is_normalised, [lambda *x: sum(v**2 for v in x) == 1] * is_normalised
    start = np.eye(3).ravel()[:n].tolist() if has_start else None
    result = solve(build(n, lambda *x: sum(residuals(*x) ** 2), *rows, start=start), node_limit=0)
    least = 2 * least_squares(lambda x: residuals(*x), truth.ravel()[:8]).cost
    assert (str(result.solver.termination_condition), result.solver.proof) == ("optimal", PROOF)
    assert result.problem.lower_bound == pytest.approx(least, rel=1e-5)


def test_an_active_constraint_leaves_a_gap_and_a_true_bound():
    fit, truth = triangulation(np.random.default_rng(0))
    best = fit.descend(truth)
    outcome = solve(fit.model(lambda x, y, z: z >= best[2] + 0.01), node_limit=0)
    assert -np.inf < outcome.problem.lower_bound <= fit.value(best) < outcome.problem.upper_bound


def test_without_prove_there_is_no_claim(capsys):
    model = triangulation(np.random.default_rng(0))[0].model()
    assert str(solve(model, prove=False).solver.termination_condition) == "locallyOptimal"
    pyomo_cdt.explain(model)
    assert "ratios of affine functions" in capsys.readouterr().out


def curve(term):
    """A rational curve through eight points, with this term for each."""
    times = np.linspace(0.5, 4, 8)
    levels = (1 + 2 * times) / (1 + times / 2) + np.random.default_rng(0).normal(0, 0.003, 8)
    data = list(zip(times.tolist(), levels.tolist()))
    return lambda a, b, c: sum(term(a + b * t, 1 + c * t, y) for t, y in data)


SPELLINGS = {
    "difference": lambda p, q, y: (y - p / q) ** 2,
    "one quotient": lambda p, q, y: ((p - y * q) / q) ** 2,
    "power": lambda p, q, y: (p * q**-1 - y) ** 2,
    "weights": lambda p, q, y: 3 * ((p / q - y) / 0.1) ** 2 + 7,
    "product": lambda p, q, y: (p / q - y) * (p / q - y),
    "two quotients": lambda p, q, y: (p / q + 0.1 / q - y) ** 2,
    "reciprocal": lambda p, q, y: (1 / (q / p) - y) ** 2,
    "quotient of squares": lambda p, q, y: (p - y * q) ** 2 / q**2,
    "inverse square": lambda p, q, y: q**-2 * (p - y * q) ** 2,
    "shared square": lambda p, q, y: ((p - y * q) ** 2 + 3 * (p - 1.001 * y * q) ** 2) / (q * q),
    "affine residuals": lambda p, q, y: (p / q - y) ** 2 + 1e-2 * (p - y * q) ** 2,
}


@pytest.mark.parametrize("term", SPELLINGS.values(), ids=list(SPELLINGS))
def test_each_spelling_gives_the_same_function_and_is_proved(term):
    objective = curve(term)
    extraction = extracted(model := build(3, objective))
    tops, bottoms = find_ratios(extraction.problem.graph)
    fit, problem, rests = Fit(tops.value, bottoms.value), extraction.problem, []
    for y in np.random.default_rng(0).normal(size=(5, problem.n)):
        loaded(extraction, y)
        rests.append(pyo.value(model.goal) - fit.value(y[~problem.is_derived]))
    assert rests == pytest.approx([round(rests[0])] * 5, abs=1e-6)
    result = solve(build(3, objective), node_limit=0)
    assert (str(result.solver.termination_condition), result.solver.proof) == ("optimal", PROOF)


MISSES = {
    "subtracted square": lambda p, q, y: (p / q - y) ** 2 - 1e-6 * (1 / q) ** 2,
    "linear term": lambda p, q, y: (p / q - y) ** 2 + 1e-6 * p,
    "other numerator": lambda p, q, y: (p / q - y) * ((p + 1e-6) / q - y),
    "other denominator": lambda p, q, y: ((p - y * q) / q) * ((p - y * q) / (q + 1e-6)),
    "two denominators": lambda p, q, y: (p / q + 1 / (q + 1e-6) - y) ** 2,
    "affine beside a ratio": lambda p, q, y: (p / q + 1e-6 * p - y) ** 2,
    "quadratic numerator": lambda p, q, y: (p * (1 + 1e-6 * q) / q - y) ** 2,
    "quadratic denominator": lambda p, q, y: (p / q / (1 + 1e-6 * q) - y) ** 2,
    "other power": lambda p, q, y: (p * q**-1.000001 - y) ** 2,
    "function": lambda p, q, y: (pyo.sin(p) / q - y) ** 2,
    "constant over a square": lambda p, q, y: ((p - y * q) ** 2 - 1e-6) / q**2,
    "difference over a square": lambda p, q, y: ((p - y * q) ** 2 - 1e-6 * p**2) / q**2,
    "square over a cube": lambda p, q, y: (p - y * q) ** 2 * q**-3,
    "square over a product": lambda p, q, y: (p - y * q) ** 2 / (q * (q + 1e-6)),
    "square over a sum": lambda p, q, y: (p - y * q) ** 2 / (q + p),
    "affine over a square": lambda p, q, y: (p - y * q) / q**2,
}


@pytest.mark.parametrize("term", MISSES.values(), ids=list(MISSES))
def test_a_model_that_just_misses_the_form_gets_no_bound(term):
    problem = extracted(build(3, curve(term))).problem
    assert find_ratios(problem.graph) is None
    assert RatioChecker(problem).bound(np.ones(problem.n)) == NO_BOUND


@pytest.mark.parametrize(
    ("tops", "bottoms", "x"),
    [
        ([[1, 1], [0, 1]], [[1, 1], [0, 1]], [0]),  # at a pole
        ([[0, 1], [0, 2]], [[1, 1], [1, 0]], [0]),  # no misfit, so no weights for the mean
        ([[1, 1, 0], [0, 1, 0], [2, 1, 0]], [[1, 0, 0]] * 3, [0, 0]),  # a free direction
        ([[1, 1, 2]], [[1, 0, 1]], [0, 0]),  # too few residuals
        ([[0, 1], [0, 2]], [[0, 1], [0, 1]], [1]),  # nothing but the scale can move
    ],
)
def test_degenerate_cases_give_no_bound(tops, bottoms, x):
    with np.errstate(all="ignore"):
        assert not Fit(tops, bottoms).bound(x) > -np.inf


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "matmul"])
@pytest.mark.parametrize("error", [0.0, 0.01])
def test_inexact_results_enclose_those_in_rational_numbers(name, error):
    rng, operation = np.random.default_rng(0), getattr(operator, name)
    exact = np.vectorize(Fraction, otypes=[object])
    values = rng.normal(size=(2, 6, 6))
    errors = error * abs(values)
    result = operation(*map(Inexact, values, errors))
    for signs in rng.choice([-1, 1], (10, *values.shape)):
        truth = operation(*(exact(values) + exact(signs * errors)))
        assert (abs(truth - exact(result.value)) <= exact(result.error * (1 + 1e-12))).all()
