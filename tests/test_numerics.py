"""Linear algebra against NumPy, and the SDP and LP solvers against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_cdt.certify.nodes.linear import lagrangian
from pyomo_cdt.numerics.interior import Program, solve_interior
from pyomo_cdt.numerics.linear import LinearProgram, Polytope
from pyomo_cdt.numerics.rows import DenseRows, RankOneRows
from pyomo_cdt.numerics.splitting import SparseRows, SplittingState, solve_splitting
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric, conjugate_gradients
from pyomo_cdt.runtime.clock import Clock


@pytest.mark.parametrize("weight", [1.0, -0.01, -1.0])
def test_a_bordered_matrix_is_factorised_exactly_when_it_is_definite(weight):
    rng = np.random.default_rng(0)
    core = sp.diags([-1, 2.5, -1], [-1, 0, 1], (12, 12), format="csr", dtype=float)
    matrix = Symmetric(core, rng.standard_normal((2, 12)), np.diag([1.0, weight]))
    b, none = rng.standard_normal(12), np.zeros(12)
    solve, iterated = (
        Factoriser(core)(matrix, none),
        conjugate_gradients(matrix, none, b, 1e-12, 99),
    )
    if np.linalg.eigvalsh(matrix.toarray())[0] < 0:
        assert solve is None and iterated is None
    else:
        assert solve(b) == pytest.approx(np.linalg.solve(matrix.toarray(), b))
        assert iterated == pytest.approx(solve(b))


def test_a_reused_factoriser_notices_an_indefinite_matrix():
    core = sp.diags([1, 1.5, 1], [-1, 0, 1], (9, 9), format="csr", dtype=float)
    factorise, lowest = Factoriser(core), np.linalg.eigvalsh(core.toarray())[0]
    for margin in (1, -1e-9, 1e-9, -0.2):
        assert (factorise(Symmetric(core), np.full(9, margin - lowest)) is None) == (margin < 0)


@pytest.mark.parametrize("solver", ["dense", "rank one", "splitting"])
def test_sdp_solvers(solver):
    rng = np.random.default_rng(0)
    vectors = np.vstack([np.eye(6), rng.standard_normal((8, 6))])
    matrices, limits = vectors[:, :, None] * vectors[:, None], (vectors**2).sum(1) * 1.0
    cost = (half := rng.standard_normal((6, 6))) + half.T
    z = cp.Variable((6, 6), PSD=True)
    rows = cp.diag(vectors @ z @ vectors.T)
    program = cp.Problem(cp.Minimize(cp.trace(cost @ z)), [rows[:6] == 1, rows[6:] <= limits[6:]])
    if solver == "splitting":
        start, flat = (
            SplittingState(np.eye(6), np.zeros(14), 1.0),
            sp.csr_matrix(matrices.reshape(14, -1)),
        )
        found = solve_splitting(cost, SparseRows(flat), limits, 6, start, 3000, lambda _: False)
    else:
        layout = DenseRows(matrices) if solver == "dense" else RankOneRows(vectors)
        found = solve_interior(Program(cost, layout, limits, 6, 8), 1e-9)
    assert np.vdot(cost, found.primal) == pytest.approx(program.solve("CLARABEL"), rel=1e-4)
    assert -limits @ found.multipliers == pytest.approx(program.value, rel=1e-4)


def least(polytope, cost, s):
    return lagrangian(polytope, cost, s)[0]


def test_a_linear_bound_is_tight_and_wrong_multipliers_only_weaken_it():
    matrix, cost = sp.csr_matrix([[1.0, 1.0], [1.0, -1.0]]), np.array([1.0, 2.0])
    box = np.array([-np.inf, -5.0]), np.array([np.inf, 5.0])
    polytope = Polytope(matrix, np.array([2.0, -np.inf]), np.array([np.inf, 1.0]), *box)
    program = LinearProgram(polytope)
    assert least(polytope, cost, program.minimise(cost, Clock()).multipliers) == pytest.approx(2.5)
    assert least(polytope, cost, np.array([-1.0, 0.0])) == pytest.approx(-3)
    assert least(polytope, cost, np.array([-1.4, 0.5])) == -np.inf
    polytope.upper[1] = 0
    assert least(polytope, 0 * cost, program.minimise(cost, Clock()).multipliers) > 0
