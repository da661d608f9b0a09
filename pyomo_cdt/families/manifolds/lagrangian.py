"""The Hessian ``S = H - Lambda`` of the Lagrangian, with the multipliers of a lifted point.

The least *shift* on the blocks' variables that makes S definite says how far the point is from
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
    shift: float  # infinite if none makes S definite
    cost: float  # how far below the value at y the bound from that shift lies


class Lagrangian:
    def __init__(self, land: Landscape) -> None:
        self.land, self._in_block = land, 1.0 * ~land.is_free
        self._entries = entries = land.hessian.tocoo(copy=True)
        pairs = [np.broadcast_arrays(g.index[:, :, None], g.index[:, None]) for g in land.groups]
        rows, columns = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        ends = np.append(entries.row, rows), np.append(entries.col, columns)
        self._assemble = Assembler(*ends, entries.shape)
        self._factorise = Factoriser(self._assemble.pattern)
        self._vectors = sum(group.index[..., 0].size for group in land.groups)
        self._stiffness = float(np.median(land.stiffness[~land.is_free]))
        self._shift, self._lift = FIRST_SHIFT * self._stiffness, (0, Factoriser(), self._assemble)

    def at(self, y: Array, clock: Clock) -> Shifted:
        """The search for the shift starts from the last one."""
        land = self.land
        multipliers = land.multipliers(land.vectors(y), land.gradient(y))
        own = [m.repeat(g.index.shape[2]) for m, g in zip(multipliers, land.groups)]
        matrix = self._assemble(np.append(self._entries.data, -np.concatenate(own)))
        # No eigenvalue of the multipliers lies above this, nor one of H below minus the stiffness.
        ample = largest(land.stiffness) + max(m.shape[1] * largest(m) for m in multipliers)
        shift, least = self._shift, LEAST_SHIFT * self._stiffness
        if self._is_definite(matrix, shift, clock):
            while shift > least and self._is_definite(matrix, shift / COARSE, clock):
                shift /= COARSE
        else:
            while not self._is_definite(matrix, shift := COARSE * shift, clock):
                if not shift < ample:  # the free variables have no single minimum
                    return Shifted(y, matrix, np.inf, np.inf)
        self._shift = shift
        return Shifted(y, matrix, shift, shift * self._vectors / 2)

    def refined(self, at: Shifted, bisections: int, clock: Clock) -> Shifted:
        """With a shift nearer to the least."""
        factor = COARSE
        for _ in range(bisections):
            if self._is_definite(at.matrix, at.shift / (factor := factor**0.5), clock):
                at = at._replace(shift=at.shift / factor, cost=at.cost / factor)
        return at

    def _is_definite(self, matrix: Sparse, shift: float, clock: Clock) -> bool:
        is_definite = self._factorise(Symmetric(matrix), shift * self._in_block) is not None
        clock.work += costs.sparse_factorisation(matrix.nnz, self._factorise.operations)
        return is_definite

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
        if at.shift == np.inf or self._operations * columns**2 > MOST_OPERATIONS:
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
