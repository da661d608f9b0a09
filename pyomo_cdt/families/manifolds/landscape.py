"""The objective ``tr(Y'HY) / 2 + c'Y[:, 0]`` on blocks of orthonormal vectors.

Y has a row for each variable. With one column it is a point. With more, each vector has that many
times its entries, which is the semidefinite relaxation in low rank (after Burer and Monteiro).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.manifolds.orthonormal import OrthonormalBlocks
from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, csr, finite, largest, scale_rows
from pyomo_cdt.numerics.separators import is_solid
from pyomo_cdt.numerics.symmetric import (
    Factoriser,
    Solve,
    Symmetric,
    by_columns,
    conjugate_gradients,
)

RIDGE = 1e-10  # of the diagonal; lets a matrix that is only semidefinite be factorised
ROUGH = 1e-7, 600  # the accuracy and the most steps of conjugate gradients
FAINT = 1e-6  # the weight of terms with free variables in a start, since they shrink the blocks
TURNS = 3  # of loose vectors and free variables; more save few steps of the descent
LIFTED_ROUNDS = 12  # of those turns for a start; after 3, a beacon may still be undecided
INVERSE_ITERATIONS = 4  # towards the lowest eigenvectors; the direction matters, not the digits


def solver(matrix: Sparse, factorise: Factoriser | None = None) -> Solve | None:
    """Applies the inverse to each column, or is None if the matrix is not semidefinite."""
    diagonal = matrix.diagonal()
    shift = RIDGE * np.where(diagonal > 0, diagonal, diagonal.max(initial=0))
    solve = (factorise or Factoriser(matrix))(Symmetric(matrix), shift) if len(diagonal) else None
    return None if solve is None else by_columns(solve)


def rough_solver(matrix: Sparse) -> Solve:
    """The same by conjugate gradients. Where those meet negative curvature it gives zeros."""

    def solve(b: Array) -> Array:
        x = conjugate_gradients(Symmetric(matrix), RIDGE * matrix.diagonal(), b, *ROUGH)
        return 0 * b if x is None else x

    return by_columns(solve)


class Landscape:
    def __init__(self, frames: OrthonormalBlocks) -> None:
        self.frames, self.groups, self.is_free = frames, frames.groups, frames.is_free
        problem = frames.problem
        q = problem.quadratics.substitute(frames.centre, sp.diags(frames.radius))
        own, rows = q.row == 0, np.flatnonzero(problem.is_curved)
        weights = np.zeros(q.m)
        for term in problem.terms:
            weights[term.rows] = term.weight
        self._forms = sp.vstack([q.forms, q.linear[rows]], format="csr")
        self._offsets = np.append(q.offsets, q.constant[rows])
        squares, count = len(q.offsets) + np.arange(len(rows)), len(self._offsets)
        ends = np.append(q.left[own], squares), np.append(q.right[own], squares)
        half = csr(np.append(q.weight[own], weights[rows]), *ends, (count, count))
        self._middle, self._linear = half + half.T, q.linear[0].toarray().ravel()
        self.hessian, self.slope = self._expanded(self._middle)
        self.n, self.constant = q.n, float(q.constant[0])
        self.is_spin = np.zeros(q.n, bool)  # which variables have just two values
        for group in self.groups:
            self.is_spin[group.index] = group.index.shape[2] == 1

    def _expanded(self, middle: Sparse) -> tuple[Sparse, Array]:
        pulls = self._forms.T.tocsr() @ middle
        return sp.csr_matrix(pulls @ self._forms), pulls @ self._offsets + self._linear

    @cached_property
    def _convex_hessian(self) -> Sparse:
        return self._completed(self.hessian)

    def _completed(self, hessian: Sparse) -> Sparse:
        """With the diagonal that completes products of two blocks to squares, if there are any.

        ``2 - 2 u'v`` equals ``|u - v|^2`` for unit vectors, but only the square has a Hessian that
        can be factorised for a start or a preconditioner.
        """
        return hessian if self._shift is None else sp.csr_matrix(hessian + sp.diags(self._shift))

    @cached_property
    def _shift(self) -> Array | None:
        """What each block lacks of diagonal dominance, in the terms without free variables."""
        middle = scale_rows(1.0 * ~self._has_free, self._middle)
        if self.is_spin.any() or not sp.triu(middle, 1).tocsr()[:, ~self._has_free].count_nonzero():
            return None
        hessian, slope = self._expanded(middle)
        blocks = [index for group in self.groups for index in group.index]
        sizes, vectors = np.array([(index.size, len(index)) for index in blocks]).T
        labels = np.repeat(np.arange(len(blocks)), sizes)
        members = np.concatenate(blocks, axis=None)
        gather = csr(np.ones(len(labels)), labels, members, (len(blocks), self.n))
        # For a multiple of an orthogonal matrix, this root mean square is the spectral norm.
        norms = scale_rows(1 / sizes, gather @ hessian.power(2) @ gather.T).sqrt()
        couplings = (norms - sp.diags(norms.diagonal())) @ np.ones(len(blocks))
        pulls = np.sqrt(gather @ slope**2 / vectors)
        lack = couplings + pulls - gather @ hessian.diagonal() / sizes
        return gather.T @ lack.clip(0) if couplings.any() else None

    @cached_property
    def _has_free(self) -> Array:
        """For each form, whether it holds a free variable."""
        return abs(self._forms) @ (1.0 * self.is_free) > 0

    @cached_property
    def can_factorise(self) -> bool:
        """Whether that pays in a descent. Solid graphs are dear, and well conditioned without."""
        return not (self.is_spin.all() or is_solid(self.hessian))

    @cached_property
    def inverse(self) -> Solve | None:
        return solver(self._convex_hessian) if self.can_factorise else None

    @cached_property
    def free_inverse(self) -> Solve | None:
        """None if there are no free variables, or the objective is not convex in them."""
        own = self.hessian[self.is_free][:, self.is_free]
        return rough_solver(own) if is_solid(own) else solver(own)

    @cached_property
    def stiffness(self) -> Array:
        """A bound on each variable's curvature; even within a block, to keep tangents tangent."""
        sizes = abs(self.hessian) @ np.ones(self.n) + np.abs(self.slope)
        for group in self.groups:
            sizes[group.index] = sizes[group.index].max((1, 2), keepdims=True)
        return np.where(sizes > 0, sizes, 1.0)

    def _residuals(self, y: Array) -> Array:
        u = self._forms @ y
        u[:, 0] += self._offsets
        return u

    def value(self, y: Array) -> float:
        """From the residuals, since H would cancel most digits of a close fit."""
        u = self._residuals(y)
        return float(np.vdot(u, self._middle @ u) / 2 + self._linear @ y[:, 0] + self.constant)

    def gradient(self, y: Array) -> Array:
        gradient = self.hessian @ y
        gradient[:, 0] += self.slope
        return gradient

    def vectors(self, y: Array) -> list[Array]:
        """For each group, the vectors of each block."""
        return [y.take(g.index, 0).reshape(*g.index.shape[:2], -1) for g in self.groups]

    def multipliers(self, vectors: list[Array], v: Array) -> list[Array]:
        """For each block, the symmetric matrix that takes its vectors to the normal part of v."""
        products = (np.einsum("bia,bja->bij", *pair) for pair in zip(self.vectors(v), vectors))
        return [(each + each.swapaxes(1, 2)) / 2 for each in products]

    def less(self, v: Array, multipliers: list[Array], vectors: list[Array]) -> Array:
        """v without the normal part that these multipliers give."""
        normals = (m * y if y.shape[1] == 1 else m @ y for m, y in zip(multipliers, vectors))
        stacked = [np.zeros_like(v[:1]), *(normal.reshape(-1, v.shape[1]) for normal in normals)]
        return v - np.concatenate(stacked).take(self._places, 0)

    @cached_property
    def _places(self) -> Array:
        """Of each variable among those of the groups, from 1; 0 for a free one.

        NumPy gathers short rows several times faster than it scatters them.
        """
        members = np.concatenate([group.index.ravel() for group in self.groups])
        places = np.zeros(self.n, int)
        places[members] = 1 + np.arange(len(members))
        return places

    def tangent(self, vectors: list[Array], v: Array) -> Array:
        return self.less(v, self.multipliers(vectors, v), vectors)

    def project(self, y: Array) -> Array:
        """The nearest orthonormal blocks, of the right hand if there is one column."""
        y = finite(y)
        for group, own in zip(self.groups, self.vectors(y)):
            if own.shape[1] == 1:
                own[~own.any(2), 0] = 1
                own = own / np.linalg.norm(own, axis=2, keepdims=True)
            else:
                left, _, right = np.linalg.svd(own, full_matrices=False)
                if own.shape[1] == own.shape[2]:
                    left[np.linalg.det(left @ right) * group.hand < 0, :, -1] *= -1
                own = left @ right
            y[group.index] = own.reshape(*group.index.shape, -1)
        return y

    def settled(self, y: Array) -> Array:
        """Projected, and with the best values of the free variables.

        Loose vectors, such as the directions of ranges, take turns with those. A long step then
        stays in the curved valley that they make.
        """
        y = self.project(y)
        if (solve := self.free_inverse) is None:
            return y
        for turn in range(1 + TURNS * bool(self._loose)):
            for index, rows, curvature in self._loose if turn else ():
                best = y[index] - self._gradient_of(rows, y).reshape(y[index].shape) / curvature
                lengths = np.sqrt(np.einsum("bac,bac->b", best, best))[:, None, None]
                y[index] = np.where(lengths > 0, best / lengths.clip(SMALLEST), y[index])
            y[self.is_free] -= solve(self._gradient_of(self._free_rows, y))
        return y

    def _gradient_of(self, rows: tuple[Sparse, Array], y: Array) -> Array:
        gradient = rows[0] @ y
        gradient[:, 0] += rows[1]
        return gradient

    @cached_property
    def _free_rows(self) -> tuple[Sparse, Array]:
        return self.hessian[self.is_free], self.slope[self.is_free]

    @cached_property
    def _loose(self) -> list[tuple[Array, tuple[Sparse, Array], Array]]:
        """Unit vectors that meet no other block and are equally stiff in all directions.

        For each group: their variables, their rows of H and c, and their curvature.
        """
        is_alone, diagonal = self.hessian[:, ~self.is_free].getnnz(1) == 1, self.hessian.diagonal()
        found = []
        for index in (g.index[:, 0] for g in self.groups if g.index.shape[1] == 1):
            own = diagonal[index]
            is_round = (own > 0) & np.isclose(own, own[:, :1], atol=0)
            if len(index := index[(is_alone[index] & is_round).all(1) & (index.shape[1] > 1)]):
                rows = self.hessian[index.ravel()], self.slope[index.ravel()]
                found.append((index, rows, diagonal[index][..., None]))
        return found

    def tangent_inverse(self, y: Array) -> Solve | None:
        """Of H on the tangent space at a point, as in Gauss and Newton's method."""
        basis = self._tangent_basis(y)
        across = basis.T.tocsr()
        solve = solver(across @ self._convex_hessian @ basis, self._tangent_factoriser)
        return None if solve is None else lambda v: basis @ solve(across @ v)

    @cached_property
    def _tangent_factoriser(self) -> Factoriser:
        """With the pattern at a random point, where no entry vanishes."""
        anywhere = self.project(np.random.default_rng(0).standard_normal((self.n, 1)))
        basis = abs(self._tangent_basis(anywhere))
        return Factoriser(sp.csr_matrix(basis.T @ abs(self._convex_hessian) @ basis))

    def _tangent_basis(self, y: Array) -> Sparse:
        """At a point: a column for each free variable, and each plane in which a block can turn."""
        parts = [sp.identity(self.n, format="csc")[:, self.is_free]]
        for group, own in zip(self.groups, self.vectors(y)):
            blocks, count, length = own.shape
            axes = np.linalg.qr(own.swapaxes(1, 2), mode="complete")[0].swapaxes(1, 2).copy()
            axes[:, :count] = own
            columns, shape = np.repeat(np.arange(blocks), length), (self.n, blocks)
            for i, j in zip(*np.triu_indices(count, 1, length)):
                turn = csr(axes[:, j].ravel(), group.index[:, i].ravel(), columns, shape)
                if j < count:
                    turn -= csr(axes[:, i].ravel(), group.index[:, j].ravel(), columns, shape)
                parts.append(turn / np.sqrt(1 + (j < count)))
        return sp.hstack(parts, format="csr")

    def lowest_modes(self, solve: Solve, modes: Array) -> Array:
        """By inverse iteration, with lengths measured in the blocks alone."""
        for _ in range(INVERSE_ITERATIONS):
            modes = solve(modes * ~self.is_free[:, None])
            modes /= largest(modes[~self.is_free])
        return modes

    def best_of(self, directions: Array) -> Array:
        """The best point that a column, or its opposite, rounds to."""
        points = (self.settled(way * v[:, None]) for v in directions.T for way in (1, -1))
        return min(points, key=self.value)

    def relaxed_start(self, rng: np.random.Generator) -> Array:
        """The minimum without the blocks' equations, or the lowest eigenvector, projected."""
        weights = np.where(self._has_free, FAINT, 1.0)
        hessian, slope = self._expanded(scale_rows(weights, self._middle))
        hessian, y = self._completed(hessian), rng.standard_normal((self.n, 1))
        solve = solver(hessian) if self.can_factorise else rough_solver(hessian)
        if solve is not None and not self.is_spin.all():
            if slope[~self.is_free].any():
                y = solve(-slope[:, None])
            else:
                y = self.lowest_modes(solve, y)
        y = self.best_of(y)
        return min(y, self._trilaterated(y), key=self.value) if self._loose else y

    def _trilaterated(self, y: Array) -> Array:
        """With the loose vectors found afresh, from pointing into one more dimension.

        A beacon then starts high above the path and comes down on the side that its ranges favour.
        From the middle of the path it would be trapped there.
        """
        lifted = np.hstack([y, 0 * y])
        for index, _, _ in self._loose:
            lifted[index], lifted[index[:, 0], 1] = 0, 1
        for _ in range(LIFTED_ROUNDS):
            lifted = self.settled(lifted)
        return self.settled(lifted[:, :1])
