"""What Ipopt, HiGHS, NumPy and Dask really do."""

from concurrent.futures import Executor, ThreadPoolExecutor

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from models import build, point, solve
from test_executors import dask_executor

import pyomo_cdt
from pyomo_cdt.methods import nlp_solvers, stationarity
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.numerics import bounded_fit
from pyomo_cdt.numerics.linear import LinearProgram, Polytope
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric
from pyomo_cdt.runtime import workers
from pyomo_cdt.runtime.clock import Clock


@pytest.fixture(params=["Ipopt", "SciPy"])
def either_solver(request, monkeypatch):
    if request.param == "Ipopt":
        pytest.importorskip("cyipopt")
    else:
        monkeypatch.setattr(nlp_solvers, "_cyipopt", lambda: None)


def refined(model, start, context):
    nlp, far = Nlp(pyomo_cdt.extract(model)), np.full(len(start), np.inf)
    return nlp_solvers.solve_nlp(
        nlp, np.array(start), -far, far, context, 100, nlp_solvers.Barrier.COLD
    )


@pytest.mark.parametrize(("n", "spare"), [(4, 1), (40, 25), (400, 3)])
def test_more_equations_than_unknowns(n, spare, either_solver):
    rng = np.random.default_rng(n)
    truth = rng.uniform(0.5, 1.5, n)
    model = build(n, lambda *x: sum(x), start=(truth + 0.2).tolist(), bounds=(0, None))
    model.equations = pyo.ConstraintList()
    for k in range(n + spare):
        i, j = k % n, (k + int(rng.integers(1, n))) % n
        left, right = (4 * x[i] ** 2 + pyo.sin(x[i] + x[j]) for x in (model.x, truth.tolist()))
        model.equations.add(left == right)
    solve(model)
    assert point(model) == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("copies", [2, 4])
def test_repeated_equations_leave_the_objective_its_freedom(copies, either_solver, context):
    rows = [lambda a, b, k=k: (k + 1) * (a**2 + b**2) == 25 * (k + 1) for k in range(copies)]
    model = build(2, lambda a, b: 3 * a + 4 * b, *rows)
    assert refined(model, [-4.0, -1.0], context) == pytest.approx([-3, -4], abs=1e-6)


def test_multipliers_survive_a_failing_fit(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(bounded_fit, "lsq_linear", fail)
    nlp = Nlp(pyomo_cdt.extract(build(2, lambda a, b: a * a + b * b + a - b)))
    of_bounds = stationarity.fit_multipliers(nlp, np.zeros(2), np.zeros(2), np.ones(2))[1]
    assert of_bounds == pytest.approx([-1, 0])


def test_an_options_file_of_ipopt_is_not_read(tmp_path, monkeypatch, capfd, context):
    pytest.importorskip("cyipopt")
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\noutput_file ipopt.out\n")
    monkeypatch.chdir(tmp_path)
    model = build(2, lambda a, b: 3 * a + 4 * b, lambda a, b: a**2 + b**2 == 25)
    assert refined(model, [-4.0, -1.0], context) == pytest.approx([-3, -4])
    assert not capfd.readouterr().out and not (tmp_path / "ipopt.out").exists()


def test_highs_serves_the_user_before_and_after_us():
    def theirs():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 4)
        highs.addVars(1, np.zeros(1), np.ones(1))
        return highs.run()

    def ours(low):
        row, limits = sp.csr_matrix([[1.0, 1.0]]), (np.array([low]), np.array([np.inf]))
        program = LinearProgram(Polytope(row, *limits, np.zeros(2), np.ones(2)))
        x = program.minimise(np.array([1.0, 2.0]), Clock()).x
        return np.inf if x is None else x @ [1, 2]

    try:
        for _ in range(2):
            assert (ours(1.5), ours(3.0)) == pytest.approx((2, np.inf))
            assert theirs() == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_a_large_factorisation_where_integers_have_32_bits(monkeypatch):
    n, arange = 50_000, np.arange
    matrix = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (n, n), format="csr")
    with monkeypatch.context() as patch:  # as NumPy 1 does on Windows
        patch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
        solution = Factoriser(matrix)(Symmetric(matrix), np.zeros(n))(matrix @ np.ones(n))
    assert np.allclose(solution, 1)


def test_the_number_of_workers(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 7)
    assert workers.count(Executor()) == 7
    with ThreadPoolExecutor(3) as pool, dask_executor() as cluster:
        assert [workers.count(each) for each in (pool, cluster)] == [3, 2]
