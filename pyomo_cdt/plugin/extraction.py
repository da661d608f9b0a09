"""From a model's graph to a canonical problem, and the way back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields

import numpy as np

from pyomo_cdt.canonical.labelled import CanonicalProblem
from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.extraction.algebra import ONE
from pyomo_cdt.extraction.assembly import Assembly, assemble
from pyomo_cdt.extraction.formulation import Formulation, Source, Variable
from pyomo_cdt.extraction.long_fits import long_fit
from pyomo_cdt.extraction.walker import formulated
from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reductions.listed import REDUCTIONS
from pyomo_cdt.reductions.reduction import Chain, Reduction
from pyomo_cdt.runtime.collector import collector_paused
from pyomo_cdt.runtime.words import SHOWN, some


def formulation_of(model: Model, checkpoint: Callable[[], None] | None = None) -> Formulation:
    graph = model.graph
    columns = graph.lower, graph.upper, graph.integer, model.start()
    variables = dict(enumerate(map(Variable, *(c.tolist() for c in columns), model.variables)))
    tolerances = VIOLATION * np.maximum(1.0, np.minimum(abs(graph.low), abs(graph.high)))
    source = Source(graph, model.variables, [model.goal, *model.owners])
    return formulated(source, variables, tolerances.tolist(), checkpoint)


class Extraction:
    """``problem`` is the model after those of the reductions that apply, to be minimised.

    ``checkpoint`` is called now and then, and may raise to abandon the work.
    """

    def __init__(
        self,
        model: Model,
        reductions: Sequence[type[Reduction]] = REDUCTIONS,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.model, graph = model, model.graph
        self.chain: Chain | None = None  # a long fit needs none
        with collector_paused(), np.errstate(all="ignore"):
            if (problem := long_fit(graph, checkpoint)) is not None:
                assembly = Assembly(problem.with_graph(lambda: graph), np.arange(graph.n), [])
            else:
                self.chain = Chain(formulation_of(model, checkpoint), reductions)
                assembly = assemble(self.chain.after)
                # An answer is read back even after time is up.
                for step in [self.chain, *self.chain.steps]:
                    step.before.algebra.checkpoint = step.after.algebra.checkpoint = None
        self.problem, self._symbols, self.obstacles = assembly
        self.is_exact = self.chain is None or self.chain.is_exact
        self.wrapper = Wrapper() if self.chain is None else self.chain.wrapper

    def forward(self, x: Array) -> Array:
        """The problem's variables at a point of the model; NaN for derived and unknown ones."""
        if self.chain is None:
            return x
        values = dict(enumerate(x.tolist()))
        self.chain.forward(values)
        return np.array([values.get(symbol, np.nan) for symbol in self._symbols.tolist()])

    def backward(self, y: Array) -> Array:
        """The model's variables at a point of the problem."""
        if self.chain is None:
            return y
        values = {ONE: 1.0} | dict(zip(self._symbols.tolist(), y.tolist()))
        for symbol, variable in self.chain.after.variables.items():
            if math.isnan(values.get(symbol, math.nan)):  # nothing depends on it
                values[symbol] = variable.nearest(variable.start)
        self.chain.backward(values)
        return np.array([values[j] for j in range(self.model.graph.n)])

    def names(self, columns: Array) -> list[str]:
        """Of some variables of the problem."""
        if self.chain is None:
            return [self.model.variables[j].name for j in columns]
        known, symbols = self.chain.after.variables, self._symbols[columns].tolist()
        return [known[s].component.name if s in known else f"<auxiliary {s}>" for s in symbols]

    def some_variables(self, columns: list[int]) -> str:
        return some(self.names(np.array(columns[:SHOWN], int)), len(columns))

    def labelled(self) -> CanonicalProblem:
        names = tuple(self.names(np.arange(self.problem.n)))
        parts = {field.name: getattr(self.problem, field.name) for field in fields(self.problem)}
        return CanonicalProblem(**parts, names=names, sense=self.model.sense)
