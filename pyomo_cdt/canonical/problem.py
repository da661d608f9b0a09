"""The canonical problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar
from uuid import uuid4

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.links import Link
from pyomo_cdt.canonical.outer import Interval, Outer
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.canonical.substitution import Substitution
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.numerics.arrays import Array, csr, finite, largest, selection
from pyomo_cdt.numerics.dependence import equilibrated, nearly_dependent
from pyomo_cdt.numerics.rounding import ROUNDING

MOST_SWEEPS = 12  # over all definitions; deeper ones are cheaper to follow one by one
FEW = 30  # variables; with more and none derived, the problem's own arrays serve every method
FAR = 1e6  # rounding excuses no violation beyond that of a point this far from the origin


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``q_0(x) + sum_k V_k(q_k(x))`` over ``lower <= x <= upper``.

    ``quadratics`` holds every ``q_k``, the objective's own first. ``terms`` applies convex outer
    functions to some rows, and ``constraints`` confines others to intervals. A variable whose
    ``defined_by`` is not -1 is auxiliary: that row is an equality which is linear in it and
    determines it. ``links`` determine further variables by functions that were not recognised.
    """

    quadratics: Quadratics
    terms: tuple[Outer, ...]
    constraints: Interval
    lower: Array
    upper: Array
    integer: Array
    defined_by: Array
    links: tuple[Link, ...] = ()
    identity: ClassVar[int]  # no field, so a copy or pickle keeps it and ``replace`` does not

    def __post_init__(self) -> None:
        vars(self)["identity"] = uuid4().int  # by which a bound names its problem

    def with_graph(self, make: Callable[[], Graph | None]) -> Problem:
        """A copy whose ``graph`` comes from this function, when it is first needed."""
        problem = replace(self)
        vars(problem)["_make_graph"] = make
        return problem

    @cached_property
    def graph(self) -> Graph | None:
        """The same problem as the user wrote it, but for a constant in the objective.

        Its variables are those that are not derived, and its rows are the first constraints. A
        problem that has been reformulated has none.
        """
        return vars(self).get("_make_graph", lambda: None)()

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the graph only if it may have a use for it."""
        state = dict(vars(self))
        if state.pop("_make_graph", None):
            state["graph"] = self.graph if self.n <= FEW or self.is_derived.any() else None
        return state

    @property
    def n(self) -> int:
        return self.quadratics.n

    @property
    def m(self) -> int:
        return self.quadratics.m

    @property
    def outers(self) -> tuple[Outer, ...]:
        """The terms, and the constraints if there are any."""
        return self.terms + (self.constraints,) if len(self.constraints.rows) else self.terms

    @property
    def is_canonical(self) -> bool:
        return all(link.is_implied for link in self.links)

    @property
    def has_only_bounds(self) -> bool:
        return not (len(self.constraints.rows) or self.links)

    @cached_property
    def is_bounded(self) -> Array:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @cached_property
    def is_derived(self) -> Array:
        """Which variables ``complete`` computes from the others."""
        derived = self.defined_by >= 0
        for link in self.links:
            derived[link.variables] = True
        return derived

    @property
    def defining_rows(self) -> Array:
        """The row from which each derived variable is computed, and -1 for the others."""
        rows = self.defined_by.copy()
        for link in self.links:
            rows[link.variables] = link.rows
        return rows

    @cached_property
    def nearly_dependent(self) -> Array:
        """Unbounded variables that can move far together, and change every row only slightly."""
        q, free = self.quadratics, np.flatnonzero(~(self.is_bounded | self.is_derived))
        if len(free) < 2:
            return free[:0]
        rows = sp.vstack([q.forms, q.linear], format="csr")[:, free]
        return free[nearly_dependent(equilibrated(rows))]

    @cached_property
    def is_nonlinear(self) -> Array:
        """Which variables appear in a product, or under an outer function."""
        nonlinear = self.quadratics.in_products.copy()
        for term in self.terms:
            nonlinear[self.quadratics.linear[term.rows].indices] = True
        return nonlinear

    @property
    def is_curved(self) -> Array:
        """Which rows lie under a term or a link: all but the objective's and the constraints'."""
        curved = np.arange(self.m) > 0
        curved[self.constraints.rows] = False
        return curved

    def row_values(self, q: Array) -> Array:
        """What each row adds to the objective, given the values of the quadratics."""
        values = np.zeros(len(q))
        values[0] = q[0]
        for term in self.terms:
            values[term.rows] = term.value(q[term.rows])
        return values

    def objective(self, x: Array) -> float:
        """The objective at x; infinite where it is undefined."""
        value = float(self.row_values(self.quadratics(x)).sum())
        return np.inf if np.isnan(value) else value

    def slopes(self, q: Array) -> Array:
        """``V'(q)``: 1 for the objective's row, 0 for constraints."""
        s = np.zeros(len(q))
        s[0] = 1
        for term in self.terms:
            s[term.rows] = term.slope(q[term.rows])
        return s

    def curvatures(self, q: Array) -> Array:
        """``V''(q)``, for a problem whose terms each take one row and are smooth."""
        second = np.zeros(len(q))
        for term in self.terms:
            second[term.rows] = term.curvature(q[term.rows])
        return second

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds that is whole where it must be."""
        return np.where(self.integer, np.round(x), x).clip(self.lower, self.upper)

    def is_feasible(self, x: Array) -> bool:
        """Whether a completed point satisfies bounds, integrality and constraints."""
        whole = (x == np.round(x))[self.integer].all()
        if not (whole and (np.isfinite(x) & (self.lower <= x) & (x <= self.upper)).all()):
            return False
        rows = self.constraints.rows
        if not len(rows):
            return True
        allowed = self.constraints.weight + self.rounding(x, FAR)[rows]
        return bool((self.constraints.violation(self.quadratics(x)[rows]) <= allowed).all())

    def rounding(self, x: Array, far: float = np.inf) -> Array:
        """How far rounding can move each row's value at x, or at x drawn in to ``far`` if less."""
        sizes = self.quadratics.magnitudes(x)
        if largest(x) > far:
            sizes = np.minimum(sizes, self.quadratics.magnitudes(x.clip(-far, far)))
        return ROUNDING * sizes + self.quadratics.data_error

    def limits(self, tolerant: bool = False) -> tuple[Array, Array]:
        """The constraints' limits as a proof must take them, widened by the data's rounding.

        A proof that nothing is feasible must be ``tolerant``, and allow what ``is_feasible`` does.
        """
        limits = self.constraints
        slack = self.quadratics.data_errors[limits.rows] + tolerant * limits.weight
        return limits.low - slack, limits.high + slack

    def error_bound(self, x: Array, far: float = np.inf) -> float:
        """How far rounding can move the objective at x.

        It is taken from values and not from slopes, since a root's slope is infinite at 0.
        """
        q, error = self.quadratics(x), self.rounding(x, far)
        values = self.row_values(q)
        up, down = (finite(np.abs(self.row_values(q + e) - values)) for e in (error, -error))
        return float(np.maximum(up, down).sum())

    def complete(self, x: Array) -> Array:
        """The point with every derived variable computed from the others."""
        derived = self.is_derived
        if not derived.any():
            return x
        auxiliary = np.flatnonzero(self.defined_by >= 0)
        x = np.where(derived, 0.0, x)
        for _ in range(MOST_SWEEPS):  # definitions are acyclic: each sweep settles a level
            q, previous = self.definitions(x), x.copy()
            x[auxiliary] = q[self.defined_by[auxiliary]]
            for link in self.links:
                x[link.variables] = link.value(q[link.rows])
            if np.array_equal(x, previous, equal_nan=True):
                return x
        return self._substitution(x)

    @cached_property
    def _substitution(self) -> Substitution:
        return Substitution(self.definitions, self.defined_by, self.links)

    @cached_property
    def definitions(self) -> Quadratics:
        """The rows, with each definition solved for the variable that it defines."""
        auxiliary = np.flatnonzero(self.defined_by >= 0)
        if not len(auxiliary):
            return self.quadratics
        rows, factors = self.defined_by[auxiliary], np.ones(self.m)
        coefficients = np.asarray(self.quadratics.linear[rows, auxiliary]).ravel()
        own, factors[rows] = csr(coefficients, rows, auxiliary, (self.m, self.n)), -1 / coefficients
        return self.quadratics.plus_linear(-own).times(factors)

    def with_rows(self, rows: Quadratics, low: Array, high: Array) -> Problem:
        """The problem with further constraints, whose rows come last."""
        constraints = self.constraints.joined(self.m, low, high)
        return replace(self, quadratics=self.quadratics.stack(rows), constraints=constraints)

    def with_variables(self, count: int) -> Problem:
        """The problem with further free variables, which come last."""
        return replace(
            self,
            quadratics=self.quadratics.widen(self.n + count),
            lower=np.append(self.lower, np.full(count, -np.inf)),
            upper=np.append(self.upper, np.full(count, np.inf)),
            integer=np.append(self.integer, np.zeros(count, bool)),
            defined_by=np.append(self.defined_by, np.full(count, -1)),
        )

    def keep_rows(self, rows: Array) -> Problem:
        """The problem with only these rows, the objective's first."""
        place = np.full(self.m + 1, -1)  # the extra element maps -1 to -1
        place[rows] = np.arange(len(rows))
        terms = (term.renumbered(place) for term in self.terms)
        return replace(
            self,
            quadratics=self.quadratics.take(rows),
            terms=tuple(term for term in terms if len(term.rows)),
            constraints=self.constraints.renumbered(place),
            defined_by=place[self.defined_by],
            links=tuple(replace(link, rows=place[link.rows]) for link in self.links),
        )

    def keep_variables(self, columns: Array, x: Array) -> Problem:
        """The problem in some variables, with the others held at x."""
        held = x.copy()
        held[columns] = 0
        place = np.full(self.n, -1)
        place[columns] = np.arange(len(columns))
        return replace(
            self,
            quadratics=self.quadratics.substitute(held, selection(columns, self.n).T),
            lower=self.lower[columns],
            upper=self.upper[columns],
            integer=self.integer[columns],
            defined_by=self.defined_by[columns],
            links=tuple(replace(link, variables=place[link.variables]) for link in self.links),
        )
