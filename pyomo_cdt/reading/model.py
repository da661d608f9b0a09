"""The user's model: its graph, and the Pyomo components that the nodes stand for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cdt.errors import ModelError, name_of
from pyomo_cdt.graph.building import in_written_order
from pyomo_cdt.graph.point import VIOLATION, Point
from pyomo_cdt.graph.rounding import is_at_edge_of_domain
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.reading.components import active_parts, domain_of, limits_of
from pyomo_cdt.reading.evaluation import Evaluator
from pyomo_cdt.reading.expressions import Reader
from pyomo_cdt.reading.items import Unreadable
from pyomo_cdt.runtime.collector import collector_paused

STRAY = 10 * VIOLATION  # a fixed variable this far outside its domain leaves nothing feasible
ALL_CHECKED = 30_000  # edges up to which Pyomo evaluates the whole model, in a tenth of a second
SAMPLED_ROWS, SAMPLED_PIECES = 200, 8  # that it evaluates of a larger one


class Model:
    """The graph minimises ``sense`` times the objective.

    Its rows are the constraints, and then the variables that are fixed outside their domains.
    ``checkpoint`` is called now and then, and may raise to abandon the work.
    """

    def __init__(self, block: Any, checkpoint: Callable[[], None] = lambda: None) -> None:
        self.goal, self.constraints = active_parts(block)
        self.sense = 1 if self.goal is None else int(self.goal.sense)
        with collector_paused(), np.errstate(all="ignore"):
            self._read(Reader(checkpoint))

    def _read(self, reader: Reader) -> None:
        objective = 0.0 if self.goal is None else self.goal.expr
        self._bodies = [objective if self.sense == 1 else -objective]
        limits = []
        for constraint in self.constraints:
            self._bodies.append(_body(constraint, reader))
            limits.append(limits_of(constraint))
        try:
            roots = reader(self._bodies)
        except Unreadable:
            raise _first_error([self.goal, *self.constraints], self._bodies) from None
        self.fixed = list(reader.fixed.values())
        stray = [variable for variable in self.fixed if _is_outside_domain(variable)]
        self.owners = self.constraints + stray  # of the rows
        self._bodies += stray
        limits += [(_nearest(variable),) * 2 for variable in stray]
        domains = np.array(list(map(domain_of, reader.variables)))
        rows = np.append(roots[1:], reader(stray))
        graph = reader.builder.graph(roots[0], rows, np.array(limits), domains)
        self.graph, order = in_written_order(graph)
        self.variables = [reader.variables[j] for j in order.tolist()]
        self._pieces = [piece for piece, _ in reader.pieces]
        references = np.array([reference for _, reference in reader.pieces], int)
        self._piece_nodes = reader.builder.numbers(references, self.graph.n)

    def start(self) -> Array:
        """The values that the variables hold; NaN where there is none."""
        x = np.array([variable.value for variable in self.variables], float)
        return np.where(np.isfinite(x), x, np.nan)

    def vector(self, values: ComponentMap) -> Array:
        return np.array([values[variable] for variable in self.variables], float)

    def labelled(self, x: Array) -> ComponentMap:
        return ComponentMap(zip(self.variables, x.tolist()))

    def flaw(self, point: Point, tolerance: float = VIOLATION) -> str:
        """Why the point is not feasible; empty if it is."""
        for j in point.stray_variables(tolerance)[:1]:
            return f"{name_of(self.variables[j])} is outside its domain"
        for k in point.violated_rows(tolerance)[:1]:
            state = "violated" if point.violations[k] > 0 else "undefined"
            return f"{name_of(self.owners[k])} is {state}"
        return "" if math.isfinite(point.value) else "the objective is undefined"

    def confirm(self, point: Point) -> str:
        """Have Pyomo evaluate the model, or a sample of a large one, and say what is wrong.

        Its values replace the point's.
        """
        graph, expressions = self.graph, self._bodies
        nodes, chosen = np.append(graph.objective, graph.rows), np.arange(len(self._bodies))
        if len(graph.nodes.operands) > ALL_CHECKED and not is_at_edge_of_domain(
            graph, point.values
        ):
            rows = 1 + _spread(len(graph.rows), SAMPLED_ROWS)
            pieces = len(nodes) + _spread(len(self._pieces), SAMPLED_PIECES)
            chosen = np.append(rows, pieces) if self._pieces else np.append(0, rows)
            expressions, nodes = expressions + self._pieces, np.append(nodes, self._piece_nodes)
        evaluate = Evaluator(self.variables, point.x.tolist())
        with collector_paused():
            values = np.array([evaluate(expressions[k]) for k in chosen])
        for k in np.flatnonzero(point.adopt(nodes[chosen], values))[:1]:
            name = name_of(self.owners[chosen[k] - 1]) if 0 < chosen[k] <= len(self.owners) else ""
            state = "undefined" if math.isnan(values[k]) else "not what was read"
            return f"{name or 'the objective'} is {state}"
        return self.flaw(point)


def _spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def _body(constraint: Any, reader: Reader) -> Any:
    try:
        low, body, high = constraint.to_bounded_expression()
        for limit in (low, high):
            if limit is not None and not isinstance(limit, int | float):
                reader.is_constant(limit)
    except (ValueError, Unreadable) as error:
        raise ModelError(f"Cannot solve {name_of(constraint)}: {str(error).rstrip('.')}.") from None
    return body


def _first_error(components: list[Any], bodies: list[Any]) -> ModelError:
    """Expressions are read many at a time, so halving finds the one that cannot be."""
    middle = (len(bodies) + 1) // 2
    try:
        Reader(lambda: None)(bodies[:middle])
    except Unreadable as error:
        if middle == 1:
            return ModelError(f"Cannot solve {name_of(components[0])}: {error}.")
        return _first_error(components[:middle], bodies[:middle])
    return _first_error(components[middle:], bodies[middle:])


def _nearest(variable: Any) -> float:
    """The value in its domain that is nearest to its own."""
    low, high = limits_of(variable)
    value = round(variable.value) if variable.is_integer() else variable.value
    return float(min(max(value, low), high))


def _is_outside_domain(variable: Any) -> bool:
    nearest = _nearest(variable)
    return bool(abs(variable.value - nearest) > STRAY * max(1.0, abs(nearest)))
