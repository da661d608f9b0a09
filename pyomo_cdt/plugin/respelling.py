"""Other spellings of a model's objective, in which its squares and losses can be seen."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.errors import ModelError
from pyomo_cdt.extraction.algebra import ONE, add_into
from pyomo_cdt.extraction.formulation import Formulation
from pyomo_cdt.extraction.writing import graph_of
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import ABS, CHOICE
from pyomo_cdt.inference.absolute_values import with_absolute_values
from pyomo_cdt.plugin.extraction import formulation_of
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reductions.convex_terms import ConvexTerms
from pyomo_cdt.reductions.huber_splits import AllHuberSplits
from pyomo_cdt.reductions.quartics import Quartics
from pyomo_cdt.reductions.reduction import Chain
from pyomo_cdt.reductions.unwrapping import Unwrapping


class Spelling(NamedTuple):
    graph: Graph  # in all the model's variables
    dropped: Collection[int] = ()  # those that only serve to write a loss
    is_multiplied_out: bool = False


def spellings(model: Model) -> Iterator[Spelling]:
    """As written; with losses as functions; and with squares that were multiplied out."""
    graph, everything = model.graph, list(range(model.graph.n))
    # The absolute value of a variable may be part of Huber's loss, and no loss of its own.
    absolutes = np.flatnonzero(graph.nodes.kind == ABS)
    if CHOICE not in graph.nodes.kind and not (graph.first_operands(absolutes, 1) < graph.n).any():
        yield Spelling(graph)
    try:
        formulation = formulation_of(model)
    except ModelError:
        yield Spelling(graph)
        return
    splits = AllHuberSplits.find(formulation)
    formulation, dropped = (splits.after, splits.dropped) if splits else (formulation, set())
    yield Spelling(graph := graph_of(formulation, everything), dropped)
    graph, replaced = with_absolute_values(graph, model.start())
    if replaced:
        yield Spelling(graph, {*dropped, *replaced})
    chain = Chain(formulation, [Unwrapping, ConvexTerms, Quartics])
    if (squared := _with_terms_as_squares(chain.after)) is not None:
        is_quartic = any(isinstance(step, Quartics) for step in chain.steps)
        yield Spelling(graph_of(squared, everything), dropped, is_quartic)


def _with_terms_as_squares(formulation: Formulation) -> Formulation | None:
    algebra, objective = formulation.algebra, dict(formulation.outside_terms)
    for kind, residual, weight, distance in formulation.terms:
        if kind not in (Square, Range):
            return None
        if kind is Range:
            residual = {**algebra.power(residual, 0.5), ONE: -distance}
        add_into(objective, algebra.square(residual), weight)
    return replace(formulation, objective=objective)
