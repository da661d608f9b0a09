"""Symmetric matrices ``core + border' middle border`` and their factorisation.

The core is dense or sparse. The border holds the few long rows whose outer products would fill a
sparse core; Woodbury's identity solves with them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from pyomo_cdt.numerics.arrays import Array, Matrix, Sparse, add_up, dense, finite, row_of_entries
from pyomo_cdt.runtime.clock import check_deadline, is_out_of_time

Solve = Callable[[Array], Array]
ROUGH_STEPS = 100  # of CG for a least-squares fit, whose callers can do with an inexact one


@dataclass(frozen=True)
class Symmetric:
    core: Matrix
    border: Array | None = None
    middle: Array | None = None

    def __matmul__(self, v: Array) -> Array:
        if self.border is None:
            return self.core @ v
        return self.core @ v + self.border.T @ (self.middle @ (self.border @ v))

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        if self.border is None:
            return self.core.diagonal()
        return self.core.diagonal() + ((self.middle @ self.border) * self.border).sum(0)

    def toarray(self) -> Array:
        if self.border is None:
            return dense(self.core)
        return dense(self.core) + self.border.T @ self.middle @ self.border


def cholesky(matrix: Array) -> Solve | None:
    """A solver for a dense matrix, or None if it is not positive definite."""
    check_deadline()
    if not len(matrix):
        return lambda b: b
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=False)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None
    return lambda b: lapack.dpotrs(factor, b, lower=True)[0]


def by_columns(solve: Solve) -> Solve:
    return lambda b: np.column_stack([solve(np.ascontiguousarray(column)) for column in b.T])


def envelope_work(pattern: Sparse) -> float:
    """Operations of a banded factorisation: a quick overestimate of those of a sparse one."""
    n = pattern.shape[0]
    place = np.empty(n, int)
    place[reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(n)
    first, used = place.copy(), np.flatnonzero(np.diff(pattern.indptr))
    first[used] = np.minimum.reduceat(place[pattern.indices], pattern.indptr[used])
    first = np.minimum(first, place)
    heights = np.cumsum(np.bincount(first, minlength=n)) - np.arange(n)
    return float((heights.astype(float) ** 2).sum())


class Factoriser:
    """Factorises matrices whose cores lie within one pattern, which it analyses once.

    A new factorisation overwrites the last one.
    """

    def __init__(self, pattern: Sparse | None = None) -> None:
        self._ldl: qdldl.Solver | None = None
        self._seen: Array | None = None
        self.operations = 0.0  # of a sparse factorisation, once one has been made
        self.row_lengths: Array | None = None  # of its factor: the numbers that a pivot adds up
        if pattern is not None:
            n = pattern.shape[0]
            # The lower triangle by rows is the upper one by columns, which is what qdldl reads.
            lower = sp.tril(abs(pattern) + sp.identity(n), format="csr")
            lower.sort_indices()
            self._keys = row_of_entries(lower) * n + lower.indices
            self._upper = lower.T
            self._diagonal = lower.indptr[1:] - 1

    def __call__(self, matrix: Symmetric, shift: Array) -> Solve | None:
        """A solver for ``matrix + diag(shift)``, or None unless it and its core are definite."""
        if sp.issparse(matrix.core):
            check_deadline()
            solve = self._sparse(matrix.core, shift)
        else:
            solve = cholesky(matrix.core + np.diag(shift))
        if solve is None or matrix.border is None:
            return solve
        return _with_border(solve, matrix.border, matrix.middle)

    def _sparse(self, core: Sparse, shift: Array) -> Solve | None:
        if core.indices is not self._seen:  # matrices of one assembler share their indices
            rows, self._seen = row_of_entries(core), core.indices
            self._kept = np.flatnonzero(core.indices <= rows)
            keys = rows[self._kept] * core.shape[0] + core.indices[self._kept]
            self._places = np.searchsorted(self._keys, keys)
        data = self._upper.data
        data[:] = 0
        data[self._places] = core.data[self._kept]
        data[self._diagonal] += shift
        if not (np.isfinite(data).all() and (data[self._diagonal] > 0).all()):
            return None
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(self._upper, upper=True)
            else:
                self._ldl.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return None
        factor, pivots, order = self._ldl.factors()
        if self.row_lengths is None:
            self.operations = float(np.square(np.diff(factor.indptr), dtype=float).sum())
            self.row_lengths = 1 + add_up(order[factor.indices], np.ones(factor.nnz), len(order))
        return self._ldl.solve if (pivots > 0).all() else None


def _with_border(solve: Solve, border: Array, middle: Matrix) -> Solve | None:
    images = np.array([solve(row) for row in border])
    gram = images @ border.T
    values, vectors = np.linalg.eigh(gram)
    root = vectors * np.sqrt(values.clip(0))
    if cholesky(np.eye(len(gram)) + root.T @ middle @ root) is None:
        return None
    try:
        correction = np.linalg.solve(np.eye(len(gram)) + middle @ gram, middle)
    except np.linalg.LinAlgError:
        return None
    return lambda b: solve(b) - images.T @ (correction @ (images @ b))


def conjugate_gradients(
    matrix: Symmetric, shift: Array, b: Array, tolerance: float, steps: int
) -> Array | None:
    """Jacobi-preconditioned CG on ``matrix + diag(shift)``; None on negative curvature.

    SciPy's ``cg`` does not report curvature, which a Newton step must know.
    """
    diagonal = matrix.diagonal() + shift
    if not (diagonal > 0).all():
        return None
    x, residual = np.zeros_like(b), b.copy()
    direction = residual / diagonal
    size = first = residual @ direction
    for _ in range(steps):
        if size <= tolerance**2 * first or is_out_of_time():
            break
        image = matrix @ direction + shift * direction
        curvature = direction @ image
        if not curvature > 0:
            return None
        x += size / curvature * direction
        residual -= size / curvature * image
        scaled = residual / diagonal
        size, previous = residual @ scaled, size
        direction = scaled + size / previous * direction
    return x


def rough_least_squares(matrix: Sparse, target: Array, tolerance: float) -> Array:
    """A rough minimiser of ``|matrix x - target|``, without forming the normal matrix."""
    check_deadline()
    norms = np.sqrt(add_up(matrix.indices, matrix.data**2, matrix.shape[1]))
    norms[norms == 0] = 1
    unit = matrix.copy()
    unit.data /= norms[unit.indices]
    transpose = unit.T.tocsr()
    shape = (len(norms), len(norms))

    def product(v: Array) -> Array:
        check_deadline()
        return transpose @ (unit @ v)

    normal = LinearOperator(shape, product, dtype=float)
    return finite(cg(normal, transpose @ target, rtol=tolerance, maxiter=ROUGH_STEPS)[0] / norms)
