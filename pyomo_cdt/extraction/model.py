"""A Pyomo model as a canonical problem, and the way back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cdt.canonical.labelled import CanonicalProblem
from pyomo_cdt.canonical.presolve import presolve
from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.errors import ModelError
from pyomo_cdt.extraction.algebra import ONE
from pyomo_cdt.extraction.angles import Angles, without_angles
from pyomo_cdt.extraction.assembly import Assembly, assemble
from pyomo_cdt.extraction.domains import move_inside
from pyomo_cdt.extraction.elimination import find_eliminations
from pyomo_cdt.extraction.long_fits import read_long_fit
from pyomo_cdt.extraction.reading import (
    Elimination,
    Entangled,
    Reading,
    active_parts,
    limits_of,
    nearest_valid,
    read,
)
from pyomo_cdt.extraction.rows import with_plain_rows
from pyomo_cdt.extraction.splits import Split, restore_splits, without_splits
from pyomo_cdt.extraction.unwrapping import unwrapped
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.collector import collector_paused

MOST_ROUNDS = 4  # of elimination: enough for objective variable, epigraph, residual, difference


class Extraction:
    """``problem`` is the model after reductions, to be minimised.

    ``checkpoint`` is called now and then, and may raise to abandon the work. Without ``reduce``
    nothing is eliminated, multiplied out or presolved, and angles stay. With ``loose`` they go even
    if they also occur outside sines and cosines, which leaves a problem that is good for a bound.
    With ``unwrap`` the problem's objective may lack an increasing function, which ``wrapper`` is.
    """

    angles: Angles | None = None  # the change of variables between ``reading`` and ``problem``
    wrapper = Wrapper()
    splits: Sequence[Split] = ()  # Huber's losses whose own variables were dropped
    can_loosen = False  # whether ``loose`` would make a difference

    def __init__(
        self,
        model: Any,
        checkpoint: Callable[[], None] = lambda: None,
        reduce: bool = True,
        loose: bool = False,
        unwrap: bool = False,
    ) -> None:
        self.goal, self.constraints = active_parts(model)
        with collector_paused(), np.errstate(all="ignore"):
            is_fit = self.goal is not None and not self.constraints
            if is_fit and (direct := read_long_fit(self.goal, checkpoint)):
                self.written, self.assembly = direct
                self.reading = self.written
            else:
                self._read(checkpoint, reduce, loose, unwrap)
            self.problem = presolve(self.assembly.problem) if reduce else self.assembly.problem
        self.sense = self.reading.sense
        # An answer is still to be read back when time is up.
        for reading in self.written, self.reading, self._assembled:
            reading.algebra.checkpoint = None

    def _read(
        self, checkpoint: Callable[[], None], reduce: bool, loose: bool, unwrap: bool
    ) -> None:
        self.written = self.reading = read(self.goal, self.constraints, [], checkpoint)
        if reduce:
            self._eliminate(checkpoint)
            self.reading, self.splits = without_splits(with_plain_rows(self.reading))
        if reduce and unwrap:
            self.reading, self.wrapper = unwrapped(self.reading)
        checkpoint()
        turned = self._without_angles(loose) if reduce else None
        self.assembly = turned or assemble(self.reading, reduce)

    @property
    def _assembled(self) -> Reading:
        return self.reading if self.angles is None else self.angles.reading

    @property
    def is_relaxed(self) -> bool:
        """Whether the problem may have points that stand for none of the model's."""
        return self.angles is not None and not self.angles.is_exact

    def _without_angles(self, loose: bool) -> Assembly | None:
        """The problem in unit vectors and rectangular coordinates, if that is canonical."""
        angles = without_angles(self.reading)
        if angles is None:
            return None
        assembly = assemble(angles.reading)
        if assembly.obstacles:
            return None
        if angles.is_loose and not loose:
            self.can_loosen = True
            return None
        self.angles = angles
        return assembly

    def _eliminate(self, checkpoint: Callable[[], None]) -> None:
        fixings: list[Elimination] = []
        definitions: list[Elimination] = []
        for _ in range(MOST_ROUNDS):
            found = find_eliminations(self.reading)
            if not found:
                return
            fixings += [e for e in found if e.kind == "fixed"]
            definitions = [e for e in found if e.kind != "fixed"] + definitions
            try:
                self.reading = read(self.goal, self.constraints, fixings + definitions, checkpoint)
            except (Entangled, ModelError):  # as with log(x) and x == 0: no fault of the spelling
                return

    @property
    def variables(self) -> list[Any]:
        """The free variables of the model's active objective and constraints."""
        return list(self.written.walker.variables.values())

    def start(self) -> Array:
        """The model's own values for the problem's variables; NaN where it has none."""
        return self._reduced_vector(lambda variable: variable.value)

    def vector(self, values: ComponentMap) -> Array:
        """The point of the problem at which the model's variables have these values."""
        return self.problem.complete(self._reduced_vector(values.get))

    def _reduced_vector(self, value_of: Callable[[Any], Any]) -> Array:
        x = _vector(self.reading, self.assembly, value_of)
        if self.angles is None:
            return x
        new = self.angles.coordinates(value_of)
        return np.array([new.get(*pair) for pair in zip(self.assembly.symbols.tolist(), x)], float)

    def names(self, columns: Array) -> list[str]:
        """Of some variables of the problem."""
        variables = self._assembled.walker.variables
        symbols = self.assembly.symbols[columns].tolist()
        return [variables[s].name if s in variables else f"<auxiliary {s}>" for s in symbols]

    def labelled(self) -> CanonicalProblem:
        names = tuple(self.names(np.arange(self.problem.n)))
        parts = {field.name: getattr(self.problem, field.name) for field in fields(self.problem)}
        return CanonicalProblem(**parts, names=names, sense=self.sense)

    def values(self, x: Array) -> ComponentMap:
        """The value of every variable of the model, from a point of the problem."""
        reading, algebra = self.reading, self.reading.algebra
        known = dict(zip(self.assembly.symbols.tolist(), x.tolist()))
        known[ONE] = 1.0
        for symbol, variable in self._assembled.walker.variables.items():
            if math.isnan(known.get(symbol, math.nan)):
                known[symbol] = nearest_valid(variable, variable.value)
        move_inside(self._assembled, self.assembly.dropped, known)
        if self.angles is not None:
            self.angles.restore(known)
        restore_splits(reading, self.splits, known)
        variables = reading.walker.variables
        values = ComponentMap((variable, known[symbol]) for symbol, variable in variables.items())
        algebra.evaluate_atoms(algebra.reachable(poly for _, poly in reading.eliminated), known)
        for elimination, poly in reading.eliminated:
            low, high = limits_of(elimination.variable)
            values[elimination.variable] = min(max(algebra.evaluate(poly, known), low), high)
        return values


def _vector(reading: Reading, assembly: Assembly, value_of: Callable[[Any], Any]) -> Array:
    variables = reading.walker.variables
    values = [value_of(variables[s]) if s in variables else None for s in assembly.symbols.tolist()]
    x = np.array(values, float)
    return np.where(np.isfinite(x), x, np.nan)
