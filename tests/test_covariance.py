"""The sparse covariance against dense singular value decompositions and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from pyomo_cdt.numerics.covariance import Covariance

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def local_rows(rng, count, n, reach=12, entries=3):
    columns = (rng.integers(0, n, (count, 1)) + rng.integers(0, reach, (count, entries))) % n
    rows = np.arange(count).repeat(entries)
    return sp.csr_matrix((rng.normal(size=rows.size), (rows, columns.ravel())), (count, n))


def check(rows, equations, units=1.0):
    scale = sp.diags(units * np.ones(rows.shape[1]))
    found = Covariance(sp.csr_matrix(rows @ scale), sp.csr_matrix(equations @ scale))
    basis = null_space(equations.toarray()) if equations.nnz else np.eye(rows.shape[1])
    left, values, right = np.linalg.svd(rows @ basis)
    rank = (values > 1e-11).sum()
    root = basis @ right[:rank].T / values[:rank]
    freedom = np.linalg.norm(basis @ right[rank:].T, axis=1)
    kept, expected = np.flatnonzero(freedom < 1e-10), root @ root.T
    assert found.rank == rank and found.is_free[freedom > 1e-7].all()
    assert not found.is_free[kept].any()
    variances, leverages = found.marginals
    assert (variances * units**2)[kept] == pytest.approx(expected.diagonal()[kept], 1e-6, 1e-9)
    assert leverages == pytest.approx((left[:, :rank] ** 2).sum(1), abs=1e-6)
    some = kept[:: max(len(kept) // 20, 1)]
    block = found.of(sp.csr_matrix(scale)[some])
    assert block == pytest.approx(expected[np.ix_(some, some)], 1e-6, 1e-7)
    root = found.gathered(scale.toarray()[:, some])
    assert (scale @ found.spread(root))[some] == pytest.approx(block, 1e-6, 1e-7)
    return found


@pytest.mark.parametrize("n", [1, 7, 60, 400])
@pytest.mark.parametrize(("measured", "tied"), [(4, 0), (1.2, 0), (2, 0.3), (0.6, 0.6), (0.2, 0.2)])
@pytest.mark.parametrize("seed", range(2))
def test_random_sparse_fits_in_any_units(n, measured, tied, seed):
    rng = np.random.default_rng(seed)
    rows, equations = (local_rows(rng, int(np.ceil(n * k)), n) for k in (measured, tied))
    check(rows, equations, 10 ** (seed * rng.uniform(-3, 3, n)))


def test_dependent_equations_count_once():
    rng = np.random.default_rng(0)
    equations = local_rows(rng, 100, 300)
    check(local_rows(rng, 900, 300), sp.vstack([equations, local_rows(rng, 50, 100) @ equations]))


@pytest.mark.parametrize("is_equation", [False, True])
def test_a_dense_row_makes_no_wide_front(is_equation):
    n = 600
    steps, total = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sp.csr_matrix(np.ones((1, n)))
    parts = (steps, total) if is_equation else (sp.vstack([steps, total]), total[:0])
    fronts = check(*map(sp.csr_matrix, parts))._qr.fronts
    assert max(len(front.pivots) + len(front.rest) for front in fronts) < n / 4


def test_a_variable_in_every_row_makes_no_wide_front():
    rng, n = np.random.default_rng(0), 500
    rows = sp.hstack([local_rows(rng, 3 * n, n), rng.normal(size=(3 * n, 2))], "csr")
    fronts = check(rows, rows[:0])._qr.fronts
    assert max(len(front.pivots) + len(front.rest) for front in fronts) < n / 4


@pytest.mark.parametrize("growth", [0.5, 1.0, 1.2, -3.0])
def test_a_long_recurrence_keeps_its_digits_even_if_it_is_unstable(growth):
    n = 500
    equations = sp.hstack([sp.diags([-growth, 1.0], [0, 1], (n - 1, n)), np.ones((n - 1, 1))])
    assert check(sp.eye(n, n + 1, format="csr")[::3], sp.csr_matrix(equations)).rank == 2


def test_a_condition_that_the_normal_equations_cannot_bear():
    n = 20_000  # second differences, held at one end: the variances are sums of squares
    rows = sp.csr_matrix(sp.diags([1.0, -2.0, 1.0], [0, -1, -2], (n, n)))
    found = Covariance(rows, rows[:0])
    assert not found.is_free.any()
    assert found.marginals.variances == pytest.approx(np.cumsum(np.arange(1.0, n + 1) ** 2), 1e-5)
