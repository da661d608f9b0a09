"""The batched Levenberg-Marquardt descent, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

from pyomo_cdt.numerics import least_squares
from pyomo_cdt.numerics.least_squares import LeastSquares, squares_outside
from pyomo_cdt.runtime.clock import Clock

TIMES = np.linspace(0, 2, 12)
SEEN = 2 * np.exp(-1.5 * TIMES) + np.random.default_rng(0).normal(0, 0.05, 12) + (TIMES == 0)
STARTS = np.array([[1.0, -1.0], [5.0, 0.5], [0.1, -3.0]])


def decay(x, _):
    growth = np.exp(x[:, 1:] * TIMES)
    return x[:, :1] * growth - SEEN, np.stack([growth, x[:, :1] * TIMES * growth], 2)


def sparse_decay(x, which):
    residuals, jacobians = decay(x, which)
    return residuals, [sp.csr_matrix(jacobian) for jacobian in jacobians]


def by_scipy(**options):
    fit = scipy.optimize.least_squares(
        lambda x: decay(x[None], None)[0][0], STARTS[0], ftol=1e-14, gtol=1e-14, **options
    )
    return fit.x, 2 * fit.cost


@pytest.mark.parametrize("step", ["dense", "factorised", "conjugate gradients"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, -1.2], [9, 1]), ([0, -9], [2, 1])])
def test_every_start_reaches_the_minimum_within_bounds(step, bounds, monkeypatch):
    if step == "conjugate gradients":
        monkeypatch.setattr(least_squares, "MOST_ENTRIES", 0)
    fit = LeastSquares(decay if step == "dense" else sparse_decay, bounds=np.array(bounds))
    (ends, values), (x, value) = fit.minimise(STARTS, Clock(), 1e-14, 99), by_scipy(bounds=bounds)
    assert ends == pytest.approx(np.tile(x, (3, 1)), abs=1e-5)
    assert values == pytest.approx(value, rel=1e-9)


def test_only_the_starts_that_have_not_arrived_are_cut_short():
    starts = np.array([STARTS[1], by_scipy()[0], STARTS[2]])
    fit = LeastSquares(decay)
    assert fit.descend(starts, Clock(), 1e-7, 2)[2].tolist() == [True, False, True]
    assert not fit.descend(starts, Clock(), 1e-7, 99)[2].any()


def test_a_loss_moves_the_minimum():
    def cauchy(r):
        return np.log1p(r * r), r / (1 + r * r), 1 / (1 + r * r)

    _, values = LeastSquares(decay, cauchy).minimise(STARTS, Clock(), 1e-14, 99)
    assert values == pytest.approx(by_scipy(loss="cauchy")[1], rel=1e-9)


def test_an_overflow_costs_one_start():
    starts = np.vstack([[1.0, 900.0], STARTS, [np.nan, 0.0]])
    ends, values = LeastSquares(decay).minimise(starts, Clock(), 1e-14, 99)
    assert values[1:-1] == pytest.approx(by_scipy()[1], rel=1e-9)
    assert np.isinf(values[[0, -1]]).all() and (ends[0] == starts[0]).all()


def test_a_start_that_is_done_is_not_evaluated_again():
    counts = np.zeros(2)

    def counted(x, which):
        counts[which] += 1
        return decay(x, which)

    LeastSquares(counted).minimise(np.array([by_scipy()[0], STARTS[1]]), Clock(), 1e-8, 99)
    assert counts[0] == 2 < counts[1] < 99


@pytest.mark.parametrize("evaluations", [1, 4])
def test_the_deadline_leaves_the_last_iterate(evaluations):
    clock, calls = Clock(), []

    def interrupted(x, which):
        calls.append(x)
        if len(calls) == evaluations:
            clock.interrupt.set()
        return decay(x, which)

    ends, _ = LeastSquares(interrupted).minimise(STARTS, clock, 0.0, 99)
    assert (ends == LeastSquares(decay).minimise(STARTS, Clock(), 0.0, evaluations - 1)[0]).all()


def test_fewer_residuals_than_unknowns_end_at_the_nearest_point_in_their_interval():
    def square(x, _):
        return (x * x).sum(1, keepdims=True), 2 * x[:, None]

    starts = np.array([[3.0, 4.0], [0.3, 0.4], [0.9, 1.2]])
    fit = LeastSquares(square, squares_outside(1.0, 4.0), is_isotropic=True)
    ends, values = fit.minimise(starts, Clock(), 0.0, 99)
    assert values.max() < 1e-28
    assert ends[[0, 2]] == pytest.approx(np.array([[1.2, 1.6], [0.9, 1.2]]))
