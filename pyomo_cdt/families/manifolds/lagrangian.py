"""The Hessian ``S = H - Lambda`` of the Lagrangian, with the multipliers of a lifted point.

A *shift* on the blocks' variables that makes S definite says how far the point is from
solving the relaxation. The shifted S also preconditions the step from there: it tends to the exact
Hessian as the shift vanishes, where H alone misses every bending mode of a long path under stress.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cdt.families.manifolds.landscape import RIDGE, Landscape
from pyomo_cdt.numerics.arrays import Array, Sparse, largest
from pyomo_cdt.numerics.patterns import Assembler
from pyomo_cdt.numerics.symmetric import Factoriser, Solve, Symmetric, by_columns
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import Clock

FIRST_SHIFT, LEAST_SHIFT = 1e-3, 1e-14  # of the blocks' stiffness; the second is lost in rounding
COARSE = 2.5  # the factor to within which the shift is known after a step
STIFFER = 3.0  # times its stiffness holds a block on its manifold, well enough to precondition
MOST_OPERATIONS = 2e4  # of a lifted factorisation, for each unknown: about 100 plain steps


class Shifted(NamedTuple):
    y: Array
    matrix: Sparse  # S
    gradient: Array  # of the Lagrangian
    shift: float
    cost: float  # how far below the value at y the bound lies; infinite unless S is made definite


class Lagrangian:
    def __init__(self, land: Landscape) -> None:
        self.land, self._in_block = land, 1.0 * ~land.is_free
        self._entries = entries = land.hessian.tocoo(copy=True)
        pairs = [np.broadcast_arrays(g.index[:, :, None], g.index[:, None]) for g in land.groups]
        rows, columns = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        ends = np.append(entries.row, rows), np.append(entries.col, columns)
        self._assemble = Assembler(*ends, entries.shape)
        self._factorise = Factoriser(self._assemble.pattern)
        self.vectors = sum(group.index[..., 0].size for group in land.groups)
        self._has_slope = bool(land.slope.any())  # without one, the least shift is the best
        self._stiffness = float(np.median(land.stiffness[~land.is_free]))
        self._shift, self._lift = FIRST_SHIFT * self._stiffness, (0, Factoriser(), self._assemble)

    def at(self, y: Array, clock: Clock) -> Shifted:
        """With the best shift, roughly. The search for it starts from the last one."""
        land, vectors, slope = self.land, self.land.vectors(y), self.land.gradient(y)
        multipliers = land.multipliers(vectors, slope)
        own = [m.repeat(g.index.shape[2]) for m, g in zip(multipliers, land.groups)]
        matrix = self._assemble(np.append(self._entries.data, -np.concatenate(own)))
        at = Shifted(y, matrix, land.less(slope, multipliers, vectors), np.inf, np.inf)
        # No eigenvalue of the multipliers lies above this, nor one of H below minus the stiffness.
        ample = largest(land.stiffness) + max(m.shape[1] * largest(m) for m in multipliers)
        best, may_fall = self._shifted(at, self._shift, clock), True
        while best.cost == np.inf:
            if not best.shift < ample:  # the free variables have no single minimum
                return at
            best, may_fall = self._shifted(at, COARSE * best.shift, clock), False
        first = best
        best = self._followed(best, 1 / COARSE, clock) if may_fall else best
        best = self._followed(best, COARSE, clock) if best is first and self._has_slope else best
        self._shift = best.shift
        return best

    def _followed(self, at: Shifted, factor: float, clock: Clock) -> Shifted:
        """The shift is multiplied for as long as that gains, since the cost is convex in it."""
        while factor * at.shift > LEAST_SHIFT * self._stiffness:
            if not (new := self._shifted(at, factor * at.shift, clock)).cost < at.cost:
                break
            at = new
        return at

    def refined(self, at: Shifted, bisections: int, clock: Clock) -> Shifted:
        for factor in COARSE ** (0.5 ** np.arange(1, 1 + bisections)):
            shifts = at.shift / factor, *[at.shift * factor] * self._has_slope
            at = min([at, *(self._shifted(at, s, clock) for s in shifts)], key=lambda a: a.cost)
        return at

    def _shifted(self, at: Shifted, shift: float, clock: Clock) -> Shifted:
        """The cost is how far the shifted Lagrangian falls from y to its minimum."""
        solve = self._factorise(Symmetric(at.matrix), shift * self._in_block)
        clock.work += costs.sparse_factorisation(at.matrix.nnz, self._factorise.operations)
        cost = np.inf if solve is None else shift * self.vectors / 2
        if solve is not None and self._has_slope:
            gradient = at.gradient + shift * self._in_block[:, None] * at.y
            cost = float(np.vdot(gradient, by_columns(solve)(gradient))) / 2
        return at._replace(shift=shift, cost=cost)

    def falling_modes(self, at: Shifted, guesses: Array) -> Array:
        """New columns along which the value falls: roughly, the lowest eigenvectors of S."""
        solve = self._factorise(Symmetric(at.matrix), at.shift * self._in_block)
        return guesses if solve is None else self.land.lowest_modes(by_columns(solve), guesses)

    def _coupled(self, columns: int) -> tuple[Array, Array]:
        """The rows and columns of ``S (x) I``, and then of each block's entries with each other."""
        each, pattern = np.arange(columns), self._assemble
        rows, across = (
            [(e[:, None] * columns + each).ravel()] for e in (pattern.rows, pattern.columns)
        )
        for group in self.land.groups:
            own = (group.index[..., None] * columns + each).reshape(len(group.index), -1)
            rows.append(own.repeat(own.shape[1], 1).ravel())
            across.append(np.tile(own, own.shape[1]).ravel())
        return np.concatenate(rows), np.concatenate(across)

    @cached_property
    def _operations(self) -> float:
        """For each unknown, with one column. They grow with the square of the columns."""
        pattern = Assembler(*self._coupled(1), self._entries.shape).pattern
        factorise = Factoriser(pattern)
        factorise(Symmetric(pattern), 1.0 + pattern.getnnz(1))
        return factorise.operations / self.land.n

    def inverse(self, at: Shifted, clock: Clock) -> Solve | None:
        """Of the shifted S on all columns, with a penalty on leaving the manifolds.

        None if it is too dear.
        """
        land, columns = self.land, at.y.shape[1]
        if at.cost == np.inf or self._operations * columns**2 > MOST_OPERATIONS:
            return None
        if self._lift[0] != columns:
            assemble = Assembler(*self._coupled(columns), (at.y.size,) * 2)
            self._lift = columns, Factoriser(assemble.pattern), assemble
        _, factorise, assemble = self._lift
        values = [at.matrix.data.repeat(columns)]
        for group, own in zip(land.groups, land.vectors(at.y)):
            # A move v leaves a block Y by the symmetric part of vY'.
            normal = np.einsum("bja,bic->biajc", own, own)
            square = np.einsum("bka,bkc->bac", own, own)
            for i in range(own.shape[1]):
                normal[:, i, :, i] += square
            weight = STIFFER * land.stiffness[group.index[:, 0, 0]]
            values.append((weight[:, None] * normal.reshape(len(own), -1)).ravel())
        matrix = assemble(np.concatenate(values))
        shift = 2 * at.shift + RIDGE * self._stiffness  # turning all columns together is flat
        solve = factorise(Symmetric(matrix), shift * self._in_block.repeat(columns))
        clock.work += costs.sparse_factorisation(matrix.nnz, factorise.operations)
        return None if solve is None else lambda v: solve(v.ravel()).reshape(v.shape)
