"""Read the active part of a Pyomo model into polys, and refuse what cannot be solved."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ActiveComponent

from pyomo_cdt.errors import ModelError
from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, scaled
from pyomo_cdt.extraction.walker import Unreadable, Walker

VIOLATION = 1e-6  # the most a constraint may be violated, relative to its bound or to 1
MARGIN = 10  # keeps a test that only stands in for that limit well clear of it
NAMED = 5  # objectives, in the message that there are too many

# Components that must be transformed away first, by the name of their type.
REMEDIES = {
    SOSConstraint.__name__: "write it with binary variables (for a Piecewise component, choose "
    "pw_repn='INC' or 'CC')",
    LogicalConstraint.__name__: "apply TransformationFactory('core.logical_to_linear')",
    "Disjunction": "apply TransformationFactory('gdp.bigm') or 'gdp.hull'",
    "Disjunct": "apply TransformationFactory('gdp.bigm') or 'gdp.hull'",
    "Complementarity": "apply TransformationFactory('mpec.simple_nonlinear')",
    "Arc": "apply TransformationFactory('network.expand_arcs')",
    "DerivativeVar": "apply TransformationFactory('dae.finite_difference') or 'dae.collocation'",
    "Integral": "apply TransformationFactory('dae.finite_difference') or 'dae.collocation'",
}


class Row(NamedTuple):
    """``low <= poly <= high``, from a constraint or from the bounds of an eliminated variable."""

    component: Any
    poly: Poly
    low: float
    high: float
    tolerance: float


class Elimination(NamedTuple):
    """The variable is whatever makes the constraint's body equal ``level``."""

    variable: Any
    constraint: Any
    level: float
    kind: str  # "fixed", "defined", "root" or "epigraph"


@dataclass
class Reading:
    """A model to be minimised: ``objective`` is the model's own times ``sense``."""

    walker: Walker
    goal: Any
    sense: int = 1
    objective: Poly = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    eliminated: list[tuple[Elimination, Poly]] = field(default_factory=list)
    owners: dict[int, Any] = field(default_factory=dict)  # atom with a domain: its component

    @property
    def algebra(self) -> Algebra:
        return self.walker.algebra

    def walk(self, component: Any, expression: Any) -> Poly:
        try:
            poly = self.walker(expression)
        except Unreadable as error:
            raise ModelError(f"Cannot solve {name_of(component)}: {error}.") from None
        domains = self.algebra.domains
        if new := len(domains) - len(self.owners):
            self.owners.update(dict.fromkeys(islice(reversed(domains), new), component))
        return poly


class Entangled(Exception):
    """The eliminations cannot be made together."""


def name_of(component: Any) -> str:
    kind = "variable" if component.ctype.__name__ == "Var" else component.ctype.__name__.lower()
    return f"{kind} '{component.name}'"


def active_parts(model: Any) -> tuple[Any, list[Any]]:
    """The one active objective, or None, and the active constraints."""
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Expected a Pyomo model or block from pyomo.environ, and got {type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract; solve model.create_instance(data).")
    if not model.active:
        raise ModelError(f"Model '{model.name}' is deactivated; call its activate() first.")
    for kind in sorted(model.collect_ctypes(active=True), key=lambda kind: kind.__name__)[::-1]:
        if kind in (Block, Constraint, Objective, Suffix):
            continue
        if kind.__name__ in REMEDIES or issubclass(kind, ActiveComponent):
            for component in model.component_data_objects(kind, active=True):
                remedy = REMEDIES.get(kind.__name__, "transform or deactivate it")
                name = component.parent_component().name
                raise ModelError(f"Cannot solve {kind.__name__} '{name}': {remedy}.")
    _refuse_sos_suffixes(model)
    goals = list(model.component_data_objects(Objective, active=True))
    if len(goals) > 1:
        names = ", ".join(f"'{goal.name}'" for goal in goals[:NAMED])
        raise ModelError(f"Several objectives are active ({names}); deactivate all but one.")
    constraints = list(model.component_data_objects(Constraint, active=True))
    for component in goals + constraints:
        if hasattr(component, "template_expr"):  # asking makes Pyomo build the expression
            _ = component.args if component.ctype is Objective else component.expr
    return next(iter(goals), None), constraints


def _refuse_sos_suffixes(model: Any) -> None:
    """Solvers that read NL files make an SOS set of the variables with one nonzero ``sosno``."""
    for suffix in model.component_objects(Suffix, active=True):
        if suffix.local_name == "sosno" and suffix.export_enabled() and any(suffix.values()):
            raise ModelError(
                f"Cannot solve the SOS sets that the suffix '{suffix.name}' declares, with 'ref' "
                "for their order: write them with binary variables, and deactivate the suffix."
            )


def limits_of(component: Any) -> tuple[float, float]:
    """The bounds of a variable or a constraint, infinite where it has none."""
    try:
        low, high = component.lb, component.ub
    except (ValueError, TypeError) as error:
        message = f"Cannot read the bounds of {name_of(component)}; give them values. {error}"
        raise ModelError(message) from None
    low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    if not (low < math.inf and high > -math.inf):
        raise ModelError(f"The bounds of {name_of(component)} are {low} and {high}; correct them.")
    return low, high


def nearest_valid(variable: Any, value: float | None) -> float:
    """The value in the variable's domain that is nearest to this one, or to 0 if there is none."""
    value = value if value is not None and math.isfinite(value) else 0.0
    low, high = limits_of(variable)
    if variable.is_integer():
        value, low, high = round(value), np.ceil(low), np.floor(high)
    return float(min(max(value, low), high))


def read(
    goal: Any,
    constraints: list[Any],
    eliminations: Sequence[Elimination],
    checkpoint: Callable[[], None],
) -> Reading:
    """Read the model. Each elimination may depend only on those before it."""
    reading = Reading(Walker(checkpoint), goal)
    for elimination in eliminations:
        _eliminate(reading, elimination)
    if goal is not None:
        reading.sense = int(goal.sense)
        poly = reading.walk(goal, goal.expr)
        reading.objective = poly if reading.sense == 1 else scaled(poly, -1.0)
    used = {id(elimination.constraint) for elimination in eliminations}
    for constraint in constraints:
        if id(constraint) not in used:
            row = _row(reading, constraint)
            if row.low > -math.inf or row.high < math.inf:
                reading.rows.append(row)
    reading.rows += rows_of_fixed(reading.walker)
    if eliminations:
        _check_substituted(reading)
    return reading


def rows_of_fixed(walker: Walker) -> list[Row]:
    """A variable that is fixed outside its domain leaves nothing feasible."""
    rows = []
    for variable in walker.fixed.values():
        value, nearest = float(variable.value), nearest_valid(variable, variable.value)
        if abs(value - nearest) > MARGIN * VIOLATION * max(1.0, abs(nearest)):
            rows.append(Row(variable, {ONE: value}, nearest, nearest, VIOLATION))
    return rows


def _check_substituted(reading: Reading) -> None:
    """No eliminated variable may be left in a definition, or under a function with a domain."""
    algebra, variables = reading.algebra, reading.walker.variables
    polys = [poly for _, poly in reading.eliminated] + [dict.fromkeys(algebra.domains, 1.0)]
    if not all(s in variables or s in algebra.atoms for s in algebra.reachable(polys)):
        raise Entangled


def _row(reading: Reading, constraint: Any) -> Row:
    try:
        low, body, high = constraint.to_bounded_expression()
    except ValueError as error:
        raise ModelError(f"Cannot solve {name_of(constraint)}: {error}") from None
    for limit in (low, high):  # walking names a parameter that has no value
        if limit is not None:
            reading.walk(constraint, limit)
    low, high = limits_of(constraint)
    tolerance = VIOLATION * max(1.0, min(abs(low), abs(high)))
    return Row(constraint, reading.walk(constraint, body), low, high, tolerance)


def _eliminate(reading: Reading, elimination: Elimination) -> None:
    variable, constraint, level, kind = elimination
    walker, algebra, body = reading.walker, reading.algebra, constraint.body
    [symbol] = reading.walk(constraint, variable)
    rest = dict(reading.walk(constraint, body))
    coefficient = rest.pop((symbol, symbol) if kind == "root" else symbol, 0.0)
    if not coefficient:
        raise Entangled
    rest[ONE] = rest.get(ONE, 0.0) - level
    poly = {key: -value / coefficient for key, value in rest.items() if value}
    if kind == "root" and set(poly) <= {ONE}:
        poly = {key: math.sqrt(value) for key, value in poly.items()}
    elif kind == "root":
        poly = algebra.power(poly, 0.5)
        walker.origins.update(dict.fromkeys(poly, body))
    walker.substitute(variable, poly or 0.0, body)
    reading.eliminated.append((elimination, poly))
    low, high = limits_of(variable)
    if low <= 0 and algebra.is_sum_of_squares(poly):
        low = -math.inf
    if low > -math.inf or high < math.inf:
        # The value is clipped to its bounds afterwards, which moves the constraint's body.
        reading.rows.append(
            Row(variable, poly, low, high, VIOLATION / max(MARGIN, abs(coefficient)))
        )
