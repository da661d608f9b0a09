"""A Pyomo model as a canonical problem, and the way back."""

from __future__ import annotations

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cdt.canonical.labelled import CanonicalProblem
from pyomo_cdt.canonical.links import derivative
from pyomo_cdt.canonical.presolve import presolve
from pyomo_cdt.extraction.algebra import ONE
from pyomo_cdt.extraction.assembly import Assembly, assemble
from pyomo_cdt.extraction.elimination import find_eliminations
from pyomo_cdt.extraction.reading import (
    VIOLATION,
    Elimination,
    Reading,
    active_parts,
    limits_of,
    read,
)
from pyomo_cdt.numerics.arrays import Array

MOST_ROUNDS = 4  # of elimination: enough for objective variable, epigraph, residual, difference


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Extraction makes many containers and no cycles, so looking for cycles only costs time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Extraction:
    """``problem`` is the model after reductions, to be minimised.

    ``checkpoint`` is called now and then, and may raise to abandon the work. Without ``reduce``
    nothing is eliminated, multiplied out or presolved.
    """

    def __init__(
        self, model: Any, checkpoint: Callable[[], None] = lambda: None, reduce: bool = True
    ) -> None:
        self.goal, self.constraints = active_parts(model)
        with _collector_paused(), np.errstate(all="ignore"):
            self.written = self.reading = read(self.goal, self.constraints, [], checkpoint)
            fixings: list[Elimination] = []
            definitions: list[Elimination] = []
            for _ in range(MOST_ROUNDS if reduce else 0):
                found = find_eliminations(self.reading)
                if not found:
                    break
                fixings += [e for e in found if e.kind == "fixed"]
                definitions = [e for e in found if e.kind != "fixed"] + definitions
                self.reading = read(self.goal, self.constraints, fixings + definitions, checkpoint)
            checkpoint()
            self.assembly = assemble(self.reading, reduce)
            self.problem = presolve(self.assembly.problem) if reduce else self.assembly.problem
        self.sense = self.reading.sense

    @property
    def variables(self) -> list[Any]:
        """The free variables of the model's active objective and constraints."""
        return list(self.written.walker.variables.values())

    @cached_property
    def unreduced(self) -> Assembly:
        """The model with every variable and constraint in place, on which duals are defined."""
        with _collector_paused(), np.errstate(all="ignore"):
            return assemble(self.written, recover=False)

    def start(self) -> Array:
        """The model's own values for the problem's variables; NaN where it has none."""
        return _vector(self.reading, self.assembly, lambda variable: variable.value)

    def unreduced_point(self, values: ComponentMap) -> Array:
        x = _vector(self.written, self.unreduced, values.get)
        return self.unreduced.problem.complete(x)

    def as_written(self, values: ComponentMap) -> tuple[float, bool]:
        """The objective to be minimised at these values, and whether they are feasible."""
        problem = self.unreduced.problem
        with np.errstate(all="ignore"):
            x, limits = self.unreduced_point(values), problem.constraints
            value, rows = problem.objective(x), limits.violation(problem.quadratics(x)[limits.rows])
            inside = (rows <= limits.weight + problem.rounding(x)[limits.rows]).all()
        for variable, own in values.items():
            nearest = _nearest_valid(variable, own)
            inside &= abs(own - nearest) <= VIOLATION * max(1.0, abs(nearest))
        return value, bool(inside and math.isfinite(value))

    def labelled(self) -> CanonicalProblem:
        variables, symbols = self.reading.walker.variables, self.assembly.symbols.tolist()
        names = tuple(variables[s].name if s in variables else f"<auxiliary {s}>" for s in symbols)
        parts = {field.name: getattr(self.problem, field.name) for field in fields(self.problem)}
        return CanonicalProblem(**parts, names=names, sense=self.sense)

    def values(self, x: Array) -> ComponentMap:
        """The value of every variable of the model, from a point of the problem."""
        reading, algebra = self.reading, self.reading.algebra
        known = dict(zip(self.assembly.symbols.tolist(), x.tolist()))
        known[ONE] = 1.0
        values = ComponentMap()
        for symbol, variable in reading.walker.variables.items():
            values[variable] = known.setdefault(symbol, math.nan)
            if math.isnan(known[symbol]):
                values[variable] = known[symbol] = _nearest_valid(variable, variable.value)
        needed = algebra.reachable(poly for _, poly in reading.eliminated)
        for symbol in sorted(needed & algebra.atoms.keys()):
            function, argument, exponent = algebra.atoms[symbol]
            u = np.array(algebra.evaluate(argument, known))
            known[symbol] = float(derivative(function, exponent, u, 0))
        for elimination, poly in reading.eliminated:
            low, high = limits_of(elimination.variable)
            values[elimination.variable] = min(max(algebra.evaluate(poly, known), low), high)
        return values


def _nearest_valid(variable: Any, value: float | None) -> float:
    """The value in the variable's domain that is nearest to this one, or to 0 if there is none."""
    value = value if value is not None and math.isfinite(value) else 0.0
    low, high = limits_of(variable)
    if variable.is_integer():
        value, low, high = round(value), np.ceil(low), np.floor(high)
    return float(min(max(value, low), high))


def _vector(reading: Reading, assembly: Assembly, value_of: Callable[[Any], Any]) -> Array:
    variables = reading.walker.variables
    values = [value_of(variables[s]) if s in variables else None for s in assembly.symbols.tolist()]
    x = np.array(values, float)
    return np.where(np.isfinite(x), x, np.nan)
