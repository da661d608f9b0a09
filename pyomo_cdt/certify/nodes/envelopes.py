"""The polytope of a box in the columns of a linearisation. Its pattern is the same for every box.

Most rows are *cuts* ``sign (F - a)(G - b) >= 0``, for two factors and an end of each one's range.
For the factors of a product these are McCormick's envelopes. For a linear constraint and a variable
they are those of the reformulation-linearisation technique (RLT).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.nodes.linearisation import Linearisation
from pyomo_cdt.certify.nodes.propagation import Box
from pyomo_cdt.numerics.arrays import Array, Sparse, finite, row_of_entries, selection
from pyomo_cdt.numerics.intervals import product_spans
from pyomo_cdt.numerics.linear import Polytope
from pyomo_cdt.numerics.patterns import Assembler
from pyomo_cdt.numerics.rounding import OUTWARDS

STEEPEST = 1e7  # a row with larger coefficients would only upset the LP solver
TANGENTS = np.array([0.0, 0.25, 0.5, 0.75, 1.0])  # places along the span of a term's argument
Points = tuple[Array, Array]  # where convex functions get tangents: the hint, and the last solution
POINTS = 2
LOW, HIGH, MIDDLE, HINT, LAST, ZERO = range(6)  # values of a factor; any will do in a square
# The two values and the sign of each cut: for any product, and then for squares alone.
PLANES = [(LOW, LOW, 1), (HIGH, HIGH, 1), (LOW, HIGH, -1)]
CROSSED_PLANES, SQUARE_PLANES = [(HIGH, LOW, -1)], [(k, k, 1) for k in (MIDDLE, HINT, LAST)]


class Cuts(NamedTuple):
    """``first_value`` and ``second_value`` say which of ``LOW`` to ``ZERO`` are a and b.

    With the sign 0, the first factor is the body of an equation, and the cut is one too.
    """

    first: Array
    second: Array
    first_value: Array
    second_value: Array
    sign: Array
    product: Sparse  # of the two factors, in the columns
    constant: Array  # of that product

    def take(self, which: Array) -> Cuts:
        return Cuts(*(each[which] for each in self))


def _joined(parts: list[Cuts]) -> Cuts:
    return Cuts._make(
        sp.vstack(field, format="csr") if sp.issparse(field[0]) else np.concatenate(field)
        for field in zip(*parts)
    )


def _cuts(pairs: Array, kind: tuple[int, int, int], product: Sparse, constant: Array) -> Cuts:
    first_value, second_value, sign = (np.full(pairs.shape[1], k) for k in kind)
    return Cuts(pairs[0], pairs[1], first_value, second_value, sign, product, constant)


class CutPool:
    """``standing`` cuts are in every polytope, and ``optional`` ones only where they are chosen."""

    def __init__(self, linearisation: Linearisation) -> None:
        self.linearisation = lin = linearisation
        problem, pairs, parts = lin.problem, lin.pairs, []
        is_square = pairs[0] == pairs[1]
        for chosen, kinds in [
            (np.arange(len(is_square)), PLANES),
            (np.flatnonzero(~is_square), CROSSED_PLANES),
            (np.flatnonzero(is_square), SQUARE_PLANES),
        ]:
            columns = selection(problem.n + chosen, lin.width), np.zeros(len(chosen))
            parts += [_cuts(pairs[:, chosen], kind, *columns) for kind in kinds]
        self.planes = sum(len(part.sign) for part in parts)
        limits = problem.constraints
        place = np.flatnonzero(problem.quadratics.is_linear[limits.rows])
        self.tolerances = np.append(np.zeros(lin.first_row), limits.weight[place])  # by factor
        low, high = (
            end[place[lin.multiples[0] - lin.first_row]] for end in (limits.low, limits.high)
        )
        products = lin.products(*lin.multiples)

        def multiples(is_chosen: Array, kind: tuple[int, int, int]) -> Cuts:
            return _cuts(lin.multiples, kind, *products).take(np.flatnonzero(is_chosen))

        self.standing = _joined([*parts, multiples(low == high, (LOW, ZERO, 0))])
        self.optional = _joined(
            [
                multiples(np.isfinite(limit) & (low < high), (side, end, 1 if side == end else -1))
                for side, limit in ((LOW, low), (HIGH, high))
                for end in (LOW, HIGH)
            ]
        )

    def values(self, box: Box, points: Points) -> Array:
        """A row for each of ``LOW`` to ``ZERO``, and a column for each factor."""
        lin, (low, high) = self.linearisation, self.linearisation.spans(box)
        at_points = (lin.factors @ np.column_stack(points)).T + lin.offsets
        return np.vstack([low, high, (low + high) / 2, at_points.clip(low, high), 0 * lin.offsets])

    def slacks(self, cuts: Cuts, values: Array, columns: Array) -> Array:
        """How far a point of the polytope is inside each cut; NaN where a range has no end."""
        lin = self.linearisation
        factors = lin.wide_factors @ columns + lin.offsets
        a, b = values[cuts.first_value, cuts.first], values[cuts.second_value, cuts.second]
        product = cuts.product @ columns + cuts.constant
        return cuts.sign * (product - b * factors[cuts.first] - a * factors[cuts.second] + a * b)


class Envelopes:
    """The rows are the objective, the constraints, ties, tangents of terms, and then cuts."""

    def __init__(self, pool: CutPool, chosen: Array) -> None:
        """``chosen`` numbers some of the pool's optional cuts."""
        self.pool, self.chosen, lin = pool, chosen, pool.linearisation
        self._cuts = cuts = _joined([pool.standing, pool.optional.take(chosen)])
        problem, (ties, self._tie_constants, self._tied) = lin.problem, lin.ties()
        self._limited = problem.constraints.rows
        self._fixed = sp.vstack([sp.csr_matrix(lin.cost), lin.rows[self._limited], ties], "csr")
        self.fixed = self._fixed.shape[0]
        self._terms = np.concatenate([np.zeros(0, int), *(term.rows for term in problem.terms)])
        arguments = lin.rows[np.tile(self._terms, POINTS + len(TANGENTS))]
        own = np.tile(lin.width - lin.terms + np.arange(lin.terms), POINTS + len(TANGENTS))
        self.first_cut = self.fixed + len(own)
        factors = lin.wide_factors
        self._blocks = [arguments, cuts.product, factors[cuts.first], factors[cuts.second]]
        self._owners = [row_of_entries(block) for block in self._blocks]
        starts = self.fixed, *[self.first_cut] * 3
        rows = [row_of_entries(self._fixed), self.fixed + np.arange(len(own))]
        rows += [start + owners for start, owners in zip(starts, self._owners)]
        columns = [self._fixed.indices, own, *(block.indices for block in self._blocks)]
        shape = self.first_cut + len(cuts.sign), lin.width
        self._assemble = Assembler(np.concatenate(rows), np.concatenate(columns), shape)
        self._static = np.append(self._fixed.data, -np.ones(len(own)))
        self._sizes, self._limits = abs(lin.factors), np.array(problem.limits())

    def polytope(self, box: Box, values: Array, points: Points) -> tuple[Polytope, Array]:
        """It holds the box's feasible points. Also how far each row moves with the tolerances."""
        lin, cuts, problem = self.pool.linearisation, self._cuts, self.pool.linearisation.problem
        ends = np.abs(finite(values[: HIGH + 1])).max(0)
        reach = self._sizes @ ends[: problem.n] + np.abs(lin.offsets)  # of what a factor adds up
        a, b = values[cuts.first_value, cuts.first], values[cuts.second_value, cuts.second]
        is_used = np.maximum(np.abs(a), np.abs(b)) < STEEPEST
        # An equation's body has a range, however narrow, and the other factor magnifies it.
        is_used &= (cuts.sign != 0) | np.isfinite(values[HIGH] - values[LOW])[cuts.second]
        a, b = np.where(is_used, a, 0.0), np.where(is_used, b, 0.0)
        constant = cuts.constant + a * (b - lin.offsets[cuts.second]) - b * lin.offsets[cuts.first]
        other = np.where(is_used, reach[cuts.second] + np.abs(b), 0.0)
        allowance = OUTWARDS * (reach[cuts.first] + np.abs(a)) * other
        allowance += np.where(cuts.sign, 0.0, (values[HIGH] - values[LOW])[cuts.first] * other)
        moves = self.pool.tolerances[cuts.first] * other
        slopes, tangent_limits = self._tangents(box, points)
        factors = slopes, 1.0 * is_used, -b, -a
        data = (block.data * f[own] for block, f, own in zip(self._blocks, factors, self._owners))
        # Multiplying out a product of two forms rounds in proportion to their sizes.
        low, high = self._limits - lin.constant[self._limited]
        ties = OUTWARDS * reach[lin.pairs[:, self._tied]].prod(0)
        lows = [[-np.inf], low, -self._tie_constants - ties, np.full(len(slopes), -np.inf)]
        lows.append(np.where(is_used & (cuts.sign >= 0), -constant - allowance, -np.inf))
        highs = [[np.inf], high, ties - self._tie_constants, tangent_limits]
        highs.append(np.where(is_used & (cuts.sign <= 0), allowance - constant, np.inf))
        products = product_spans((values[LOW], values[HIGH]), *lin.pairs)
        floors = [np.full(len(term.rows), term.floor) for term in problem.terms]
        polytope = Polytope(
            self._assemble(np.concatenate([self._static, *data])),
            np.concatenate(lows),
            np.concatenate(highs),
            np.concatenate([box.lower, products[0], *floors]),
            np.concatenate([box.upper, products[1], np.full(lin.terms, np.inf)]),
        )
        still = np.zeros(self.first_cut - 1 - len(low))
        return polytope, np.concatenate([[0], problem.constraints.weight, still, moves])

    def _tangents(self, box: Box, points: Points) -> tuple[Array, Array]:
        """The slopes and the limits of ``slope * argument - column <= limit``."""
        lin = self.pool.linearisation
        if not lin.terms:
            return np.zeros(0), np.zeros(0)
        at_points, slopes, limits = list(map(lin.problem.quadratics, points)), [], []
        for term in lin.problem.terms:
            near, last = (q[term.rows] for q in at_points)
            ends = [np.where(np.isfinite(e[term.rows]), e[term.rows], near) for e in box.rows]
            places = [near, last, *(ends[0] + t * (ends[1] - ends[0]) for t in TANGENTS)]
            slopes.append([term.clip(term.slope(u).clip(-STEEPEST, STEEPEST)) for u in places])
            limits.append([term.conjugate(s) - s * lin.constant[term.rows] for s in slopes[-1]])
        s, limit = np.hstack(slopes).ravel(), np.hstack(limits).ravel()
        return finite(s), np.where(
            np.isnan(limit + s), np.inf, limit + OUTWARDS * abs(finite(limit))
        )
