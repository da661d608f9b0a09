"""A model's canonical problem, with the names of its variables."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from pyomo_cdt.canonical.labelled import CanonicalProblem
from pyomo_cdt.certify.reduced import Reduced
from pyomo_cdt.extraction.formulation import Formulation, Source, Variable
from pyomo_cdt.extraction.walker import formulated
from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reductions.listed import REDUCTIONS
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.runtime.collector import collector_paused
from pyomo_cdt.runtime.words import SHOWN, some


def formulation_of(model: Model, checkpoint: Callable[[], None] | None = None) -> Formulation:
    graph = model.graph
    columns = graph.lower, graph.upper, graph.integer, model.start()
    variables = dict(enumerate(map(Variable, *(c.tolist() for c in columns), model.variables)))
    tolerances = VIOLATION * np.maximum(1.0, np.minimum(abs(graph.low), abs(graph.high)))
    source = Source(graph, model.variables, [model.goal, *model.owners])
    return formulated(source, variables, tolerances.tolist(), checkpoint)


class Extraction(Reduced):
    def __init__(
        self,
        model: Model,
        reductions: Sequence[type[Reduction]] = REDUCTIONS,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.model, formulate = model, partial(formulation_of, model, checkpoint)
        with collector_paused(), np.errstate(all="ignore"):
            super().__init__(model.graph, formulate, reductions, checkpoint)

    def names(self, columns: Array) -> list[str]:
        """Of some variables of the problem."""
        if self.chain is None:
            return [self.model.variables[j].name for j in columns]
        known, symbols = self.chain.after.variables, self.symbols[columns].tolist()
        return [known[s].component.name if s in known else f"<auxiliary {s}>" for s in symbols]

    def boundable(self, columns: list[int]) -> list[Any]:
        """The model's variables whose bounds confine these of the problem, where there are such."""
        if self.chain is None:
            return [self.model.variables[j] for j in columns]
        known, own = self.chain.after.variables, set(map(id, self.model.variables))
        found = [known[s].component for s in self.symbols[columns].tolist() if s in known]
        # A coordinate of a polar pair is confined by its magnitude.
        found = [v.magnitude.component if getattr(v, "magnitude", None) else v for v in found]
        return list({id(v): v for v in found if id(v) in own}.values())

    def some_variables(self, columns: list[int]) -> str:
        return some(self.names(np.array(columns[:SHOWN], int)), len(columns))

    def labelled(self) -> CanonicalProblem:
        names = tuple(self.names(np.arange(self.problem.n)))
        parts = {field.name: getattr(self.problem, field.name) for field in fields(self.problem)}
        return CanonicalProblem(**parts, names=names, sense=self.model.sense)
