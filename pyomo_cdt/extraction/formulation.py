"""A model as polys, which is the form that reductions rewrite."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

from pyomo_cdt.canonical.outer import Outer
from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.printing import Printer

Values: TypeAlias = dict[int, float]  # by symbol; NaN or missing where there is none


class Variable(NamedTuple):
    lower: float
    upper: float
    is_integer: bool
    start: float  # NaN if it has no value
    component: Any  # gives its ``name``

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.upper

    def nearest(self, value: float) -> float:
        """The value in its domain that is nearest to this one, or to 0 if that is no number."""
        value = value if math.isfinite(value) else 0.0
        return float(min(max(round(value) if self.is_integer else value, self.lower), self.upper))


class Row(NamedTuple):
    """``low <= poly <= high``, from a constraint or from the bounds of a variable."""

    component: Any
    poly: Poly
    low: float
    high: float
    tolerance: float

    def narrowed(self, limits: tuple[float, float], slope: float) -> tuple[float, float]:
        """The limits on u, with those of this row, which is ``slope * u`` plus a constant."""
        ends = [(end - self.poly.get(ONE, 0.0)) / slope for end in (self.low, self.high)]
        low, high = ends if slope > 0 else ends[::-1]
        if not (low < math.inf and high > -math.inf):
            raise ArithmeticError("a coefficient is not finite")
        return max(limits[0], low), min(limits[1], high)


class Term(NamedTuple):
    """``kind`` with this weight and, where it has one, this parameter, applied to ``argument``."""

    kind: type[Outer]
    argument: Poly
    weight: float
    parameter: float = 0.0


@dataclass
class Source:
    """The graph that polys were read from, and the nodes that they came from."""

    graph: Graph
    variables: Sequence[Any]  # the components of its variables
    components: Sequence[Any]  # and those of its objective and its rows
    atoms: dict[int, int] = field(default_factory=dict)  # the node in which each one arose
    recast: dict[int, Poly] = field(default_factory=dict)  # choices and ``x**y``, by their node
    _roots: dict[int, tuple[Poly, int]] = field(default_factory=dict)

    def text(self, node: int) -> str:
        return Printer(self.graph, lambda j: self.variables[j].name)(node)

    def owner(self, node: int) -> Any:
        """The first component that holds it."""
        return self.components[self.graph.first_users[node]]

    def as_polys(self) -> Source:
        """A copy whose graph is written anew from the polys, without what has cancelled."""
        return replace(self, _roots={})

    def note(self, poly: Poly, node: int) -> None:
        self._roots[id(poly)] = poly, node

    def node_of(self, poly: Poly) -> int | None:
        """None for any poly but the very one that was noted, so for all that were rewritten."""
        return self._roots[id(poly)][1] if id(poly) in self._roots else None


@dataclass(frozen=True, eq=False)
class Formulation:
    """Minimise ``objective`` subject to the rows. The graph's variable j is the symbol j.

    Once convex terms have been recognised, the objective also equals ``terms`` plus ``rest``.
    """

    algebra: Algebra
    source: Source
    variables: dict[int, Variable]
    objective: Poly
    rows: list[Row]
    terms: list[Term] = field(default_factory=list)
    rest: Poly | None = None
    kept: tuple[int, ...] = ()  # symbols that stay in the problem even if nothing mentions them

    @property
    def goal(self) -> Any:
        """The component of the objective."""
        return self.source.components[0]

    @property
    def outside_terms(self) -> Poly:
        return self.objective if self.rest is None else self.rest

    @property
    def polys(self) -> list[Poly]:
        """All that the canonical problem will hold, in the order of its rows."""
        arguments = (term.argument for term in self.terms)
        return [self.outside_terms, *arguments, *(row.poly for row in self.rows)]
