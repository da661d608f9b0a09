"""All products of a polytope's factors as rows of a semidefinite program, for ``splitting``.

With the factors as the rows of F, these are the entries of ``F Z F' >= 0``. Two products of small
matrices apply them all, however dense F is. A first-order method also needs coordinates in which
they are well conditioned: those that make the columns of F orthonormal, once each factor is scaled
to 1 at the polytope's analytic centre.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import SMALLEST, Array, Sparse, scale_rows
from pyomo_cdt.numerics.splitting import (
    SplittingState,
    gershgorin_steps,
    solve_splitting,
    stretched,
)

CENTRING_STEPS = 12  # of Newton's method; the centre only sets scales, so it may be rough
MOST_SHRINKING = 0.5  # of a slack in one of them, which bounds the scales if there is no centre
PROBES = 24  # random matrices that measure the norms of rows, to about 15%


class ProductBasis:
    """Coordinates Y with ``Z = root Y root'``, for factors in (1, w) that bound every w.

    The other rows of the program act on ``extension Z extension'``, where they are sparse.
    """

    def __init__(self, factors: Array, extension: Array) -> None:
        scales = 1 / _central_slacks(factors)
        self.forms, self.inverse = np.linalg.qr(scales[:, None] * factors)
        self.root = np.linalg.inv(self.inverse)
        self.extended = extension @ self.root
        self.weights = np.outer(scales, scales).ravel()  # of F Z F', to give forms Y forms'


def solve_with_products(
    cost: Array,
    rows: Sparse,
    limits: Array,
    equalities: int,
    basis: ProductBasis,
    start: SplittingState,
    steps: int,
    is_enough: Callable[[Array], bool],
) -> SplittingState:
    """As ``solve_splitting``, where the first row is ``Z_00 = 1``.

    The multipliers of the rows are followed by those of the flattened ``-F Z F' <= 0``. The
    penalty is found afresh, and that of the start is handed back.
    """
    # Far from the origin all rows are nearly parallel to the first, so that part is taken out.
    root, count = basis.root, len(limits)
    along = basis.extended @ root[0] / (root[0] @ root[0])
    shifts = np.append(0, (rows @ np.outer(along, along).ravel())[1:])
    scaled = _ProductRows(rows, shifts, basis)
    scales = np.append(scaled.norms, 1 / basis.weights)

    def outward(s: Array) -> Array:
        s = s / scales
        s[0] -= shifts @ s[:count]
        return s

    cost, s = root.T @ cost @ root, start.multipliers * scales
    z = basis.inverse @ start.primal @ basis.inverse.T
    s[0] += shifts @ start.multipliers[:count] * scales[0]
    limits = np.append((limits - shifts) / scaled.norms, np.zeros(len(basis.weights)))
    z, s, _ = solve_splitting(
        cost,
        scaled,
        limits,
        equalities,
        SplittingState(z, s, start.sigma),
        steps,
        lambda s: is_enough(outward(s)),
        follows_norms=True,
    )
    return SplittingState(root @ z @ root.T, outward(s), start.sigma)


class _ProductRows:
    """Sparse rows on Z, and after them minus each weighted product, as maps on Y."""

    def __init__(self, rows: Sparse, shifts: Array, basis: ProductBasis) -> None:
        self._root, self._forms = basis.extended, basis.forms
        self._steps = np.append(gershgorin_steps(rows), np.ones(len(basis.weights)))
        rows = rows - sp.csr_matrix(shifts[:, None]) @ rows[0]
        noise = np.random.default_rng(0).standard_normal((PROBES, *basis.root.shape))
        probes = (self._root @ noise @ self._root.T).reshape(PROBES, -1)
        self.norms = np.sqrt(((rows @ probes.T) ** 2).mean(1)) + SMALLEST
        self._rows = scale_rows(1 / self.norms, rows)
        self._transpose = self._rows.T.tocsr()

    def step_lengths(self) -> Array:
        return stretched(self, self._steps)

    def apply(self, matrix: Array) -> Array:
        own = self._rows @ (self._root @ matrix @ self._root.T).ravel()
        return np.append(own, self._forms @ -matrix @ self._forms.T)

    def adjoint(self, s: Array) -> Array:
        root, forms, count = self._root, self._forms, len(self.norms)
        own = root.T @ (self._transpose @ s[:count]).reshape(len(root), -1) @ root
        total = own - forms.T @ s[count:].reshape(len(forms), -1) @ forms
        return (total + total.T) / 2


def _central_slacks(factors: Array) -> Array:
    """The factors where their product is greatest, by Newton's method from an infeasible start."""
    slopes, slacks = factors[:, 1:], np.linalg.norm(factors, axis=1)
    for _ in range(CENTRING_STEPS):
        scaled, offset = slopes / slacks[:, None], factors[:, 0] / slacks
        change = offset + scaled @ np.linalg.solve(scaled.T @ scaled, scaled.T @ (2 - offset)) - 1
        slacks = slacks * (1 + change * MOST_SHRINKING / max(MOST_SHRINKING, -change.min()))
    return slacks
