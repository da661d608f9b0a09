"""A model's canonical problem, and the way of points and bounds between the two."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.extraction.algebra import ONE
from pyomo_cdt.extraction.assembly import Assembly, assemble
from pyomo_cdt.extraction.formulation import Formulation
from pyomo_cdt.extraction.long_fits import long_fit
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.intervals import node_ranges
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.reductions.reduction import Chain, Reduction


class Reduced:
    """``problem`` is the graph after those of the reductions that apply, to be minimised.

    ``checkpoint`` is called now and then, and may raise to abandon the work.
    """

    def __init__(
        self,
        graph: Graph,
        formulate: Callable[[], Formulation],
        reductions: Sequence[type[Reduction]],
        checkpoint: Callable[[], None],
    ) -> None:
        self._count, self._graph = graph.n, graph
        self.chain: Chain | None = None  # a long fit needs none
        if (problem := long_fit(graph, checkpoint)) is not None:
            assembly = Assembly(problem.with_graph(lambda: graph), np.arange(graph.n), [])
        else:
            self.chain = Chain(formulate(), reductions)
            assembly = assemble(self.chain.after)
            for step in [self.chain, *self.chain.steps]:  # answers go back even when time is up
                step.before.algebra.checkpoint = step.after.algebra.checkpoint = None
        self.problem, self.symbols, self.obstacles = assembly
        self.is_exact = self.chain is None or self.chain.is_exact
        self.wrapper = Wrapper() if self.chain is None else self.chain.wrapper

    def bound(self, proof: CheckedBound) -> float:
        """On the graph's objective, from one on the whole of the problem, or else its floor."""
        return self.floor if proof == NO_BOUND else self.wrapper(proof.on(self.problem))

    @cached_property
    def floor(self) -> float:
        """By intervals on the graph, if new variables can hide its signs, as in ``1 - cos(a - b)``.

        Otherwise the search has had the same intervals, and this is only the wrapper's own least.
        """
        own, graph = self.wrapper(-math.inf), self._graph
        if self.chain is None or max(self.chain.after.variables, default=-1) < graph.n:
            return own
        return float(np.fmax(own, node_ranges(graph)[0][graph.objective]))

    def forward(self, x: Array) -> Array:
        """The problem's variables at a point of the graph; NaN for derived and unknown ones."""
        if self.chain is None:
            return x
        values = dict(enumerate(x.tolist()))
        self.chain.forward(values)
        return np.array([values.get(symbol, np.nan) for symbol in self.symbols.tolist()])

    def backward(self, y: Array) -> Array:
        """The graph's variables at a point of the problem."""
        if self.chain is None:
            return y
        values = {ONE: 1.0} | dict(zip(self.symbols.tolist(), y.tolist()))
        for symbol, variable in self.chain.after.variables.items():
            if math.isnan(values.get(symbol, math.nan)):  # nothing depends on it
                values[symbol] = variable.nearest(variable.start)
        self.chain.backward(values)
        return np.array([values[j] for j in range(self._count)])
