"""The linear relaxation of a box, by one HiGHS model that serves the whole tree.

It is weaker than the semidefinite one, but exact for linear problems, far cheaper on sparse ones,
and usable while variables are still unbounded.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.nodes.envelopes import HIGH, LOW, CutPool, Envelopes
from pyomo_cdt.certify.nodes.linear import LinearChecker
from pyomo_cdt.certify.nodes.linearisation import Linearisation
from pyomo_cdt.certify.nodes.propagation import Box, Propagator
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, finite, largest
from pyomo_cdt.numerics.linear import Basis, LinearProgram, Polytope
from pyomo_cdt.relaxations.relaxation import Relaxation, Relaxed, Request
from pyomo_cdt.relaxations.tightening import Progress, Tightening, Vertex
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

VIOLATED = 1e-4  # of the product of its factors' widths, for a cut to be added
CUT_ROUNDS, CUT_DEPTH = 4, 12  # at a node, and the depth down to which cuts are sought
MOST_CUTS = 1.0  # times the other rows; further cuts slow every node by more than they gain
IDLE_WEIGHT = 1e-2  # of a row without a multiplier, in the choice of a variable to split
CUT_LEEWAY = 1e-5  # relative; more than a point within the feasibility tolerance violates a cut by
PLANES, ENTRIES = 4, 3  # the rows of a product, and the entries of each
COLD_STEPS = 0.25  # of the simplex method without a basis, for each row
MOST_PRODUCTS = 2000  # beyond these a tree gets too few nodes to matter
SMALL = 64  # variables; up to here a tree may also tame outer terms or free variables


class WarmStart(NamedTuple):
    basis: Basis | None
    x: Array  # the parent's solution, where convex functions get tangents
    progress: Progress = Progress()


class _Solved(NamedTuple):
    checker: LinearChecker
    bound: CheckedBound
    columns: Array | None
    multipliers: Array
    basis: Basis


class Linear(Relaxation):
    def __init__(self, region: Region, propagate: Propagator) -> None:
        super().__init__(region, propagate)
        self._program: LinearProgram | None = None
        self._tightening = Tightening(self.problem)

    @cached_property
    def _pool(self) -> CutPool:
        return CutPool(Linearisation(self.problem))

    @cached_property
    def _envelopes(self) -> Envelopes:
        """With the cuts that have been violated so far."""
        return Envelopes(self._pool, np.zeros(0, int))

    @cached_property
    def _products(self) -> int:
        q = self.problem.quadratics
        return len(np.unique(q.left.astype(np.int64) * len(q.offsets) + q.right))

    @cached_property
    def work(self) -> float:
        rows = self.problem.m + PLANES * self._products
        entries = self.problem.quadratics.linear.nnz + ENTRIES * rows
        return costs.polytope(entries) + costs.linear_program(entries, rows, COLD_STEPS * rows)

    @cached_property
    def is_strong(self) -> bool:
        problem = self.problem
        is_small = problem.n <= SMALL
        if problem.quadratics.is_linear.all() or (is_small and not problem.terms):
            return True
        if (problem.terms and not is_small) or self._products > MOST_PRODUCTS:
            return False
        q, box = problem.quadratics, self.propagate(problem.lower, problem.upper)
        # A product of two free factors has no envelope.
        is_free = np.isinf(box.forms[0]) & np.isinf(box.forms[1])
        return box.is_empty or not (is_free[q.left] & is_free[q.right]).any()

    def applies(self, box: Box) -> bool:
        return True

    def relax(self, request: Request, context: Context) -> Relaxed:
        warm, started = request.warm or WarmStart(None, request.hint), context.clock.work
        solved = self._solved(request, warm, context)
        for _ in range(CUT_ROUNDS if request.depth <= CUT_DEPTH else 0):
            if solved.bound.value >= request.target or not len(new := self._violated(solved)):
                break
            self._envelopes = Envelopes(self._pool, np.append(self._envelopes.chosen, new))
            context.clock.work += costs.SET_UP + costs.polytope(solved.checker.polytope.matrix.nnz)
            solved = self._solved(request, warm._replace(basis=solved.basis), context)
        checker, bound, columns, _, basis = solved
        admits = partial(self._admits, checker.polytope)
        if columns is None or bound.value >= request.target:
            return Relaxed(bound, warm=warm._replace(basis=basis), admits=admits)
        x, errors = columns[: self.problem.n], self._errors(solved, columns)
        assert self._program is not None
        node_work = context.clock.work - started + costs.node(self.propagate.entries)
        vertex = Vertex(self._program, checker, columns, errors, bound.value, node_work)
        progress = self._tightening(vertex, request, warm.progress, context.clock)
        warm = WarmStart(basis, x, progress)
        return Relaxed(bound, x, errors, None, checker.narrowing, warm, admits, progress.goes_on)

    def _solved(self, request: Request, warm: WarmStart, context: Context) -> _Solved:
        checker = LinearChecker(
            self._envelopes, request.box, (request.hint, warm.x), request.cutoff
        )
        context.clock.work += costs.polytope(checker.polytope.matrix.nnz)
        self._program = program = self._program or LinearProgram(checker.polytope)
        for _ in range(2):  # a box may be empty, and yet not within the tolerance
            program.change(checker.polytope, warm.basis)
            columns, s = program.minimise(self._pool.linearisation.cost, context.clock)
            bound = checker.bound(s, is_ray=columns is None)
            if columns is not None or bound.value >= request.cutoff or not s.any():
                break
            checker.loosen()
        return _Solved(checker, bound, columns, s, program.basis)

    def _violated(self, solved: _Solved) -> Array:
        """The optional cuts that the solution violates most, as far as there is room."""
        pool, chosen, values = self._pool, self._envelopes.chosen, solved.checker.values
        cuts, room = pool.optional, int(MOST_CUTS * (len(solved.multipliers) - len(chosen)))
        if solved.columns is None or room <= len(chosen) or not len(cuts.sign):
            return np.zeros(0, int)
        widths = np.nan_to_num(values[HIGH] - values[LOW], posinf=1.0)
        slacks = pool.slacks(cuts, values, solved.columns)
        depths = finite(slacks / widths[cuts.first] / widths[cuts.second])
        depths[chosen] = 0
        deepest = np.argsort(depths)[: (room - len(chosen) + 1) // 2]
        return deepest[depths[deepest] < -VIOLATED]

    def _errors(self, solved: _Solved, columns: Array) -> Array:
        """What the errors of its products and terms cost the bound, for each variable."""
        lin, n, (weights, variables) = self._pool.linearisation, self.problem.n, self._error_maps
        factors, (first, second) = lin.wide_factors @ columns + lin.offsets, lin.pairs
        errors = np.abs(columns[n : n + len(first)] - factors[first] * factors[second])
        s, rows = np.ones(self.problem.m), self.problem.constraints.rows
        s[rows] = np.abs(solved.multipliers[1 : 1 + len(rows)])
        errors *= weights @ (s + IDLE_WEIGHT * largest(s))
        errors = variables @ add_up(lin.pairs.ravel(), np.tile(errors, 2), len(factors))
        if lin.terms:
            own = lin.rows @ columns + lin.constant
            values = np.concatenate([term.value(own[term.rows]) for term in self.problem.terms])
            errors += self._term_variables @ finite(values - columns[-lin.terms :]).clip(0)
        return errors

    @cached_property
    def _term_variables(self) -> Sparse:
        rows = np.concatenate([term.rows for term in self.problem.terms])
        return sp.csr_matrix(self.problem.quadratics.incidence()[rows].sign().T)

    @cached_property
    def _error_maps(self) -> tuple[Sparse, Sparse]:
        """From rows to the products in them, and from factors to their variables."""
        lin = self._pool.linearisation
        sizes = abs(lin.rows)[:, self.problem.n : lin.width - lin.terms]
        return sp.csr_matrix(sizes.T), sp.csr_matrix(abs(lin.factors).sign().T)

    def _admits(self, polytope: Polytope, x: Array) -> bool:
        """The first row, of the cutoff, is left out."""
        matrix, columns = polytope.matrix, self._pool.linearisation.columns(x)
        rows, room = matrix @ columns, CUT_LEEWAY * (1 + abs(matrix) @ np.abs(columns))
        return bool(((polytope.low - room <= rows) & (rows <= polytope.high + room))[1:].all())
