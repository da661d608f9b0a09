"""Put what reductions have rewritten back into the graph. All else stays as the user wrote it."""

from typing import Any

from pyomo_cdt.extraction.algebra import ONE, Poly
from pyomo_cdt.extraction.formulation import Formulation
from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.graph import Graph


class Writer(Editor):
    """Edits the graph that a formulation was read from."""

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation.source.graph.nodes)
        self._algebra, self._source = formulation.algebra, formulation.source
        self._nodes: dict[Any, int] = {j: j for j in range(self._source.graph.n)}  # by key or form

    def poly(self, poly: Poly) -> int:
        """A node for it."""
        if (node := self._source.node_of(poly)) is not None:
            return node
        if self._algebra.has_atoms(poly):  # innermost first, which keeps the recursion shallow
            for symbol in sorted(self._algebra.reachable([poly], self._nodes)):
                self.key(symbol)
        return self._sum(poly.items())

    def _sum(self, entries: Any) -> int:
        terms = [(self.key(key), c) for key, c in entries if key != ONE]
        return self.sum(terms, sum(c for key, c in entries if key == ONE))

    def key(self, key: Any) -> int:
        """The node of a symbol, a form, or a product of two forms."""
        if key not in self._nodes:
            self._nodes[key] = self._new_node(key)
        return self._nodes[key]

    def _new_node(self, key: Any) -> int:
        if type(key) is tuple:
            return self.product(*map(self.key, key))
        if key < ONE:
            return self._sum(self._algebra.entries(key))
        if key not in self._algebra.atoms:
            return self.variable()
        function, argument, exponent = self._algebra.atoms[key]
        node = self._sum(argument.items())
        return node if function in ("quadratic", "shared") else self.call(function, node, exponent)


def graph_of(formulation: Formulation, symbols: list[int]) -> Graph:
    """With these variables; the others have dropped out. It has no choices and no ``x**y``."""
    writer, variables, rows = Writer(formulation), formulation.variables, formulation.rows
    for node, poly in formulation.source.recast.items():
        writer.replace(node, writer.poly(poly))
    for symbol in {*variables, *range(formulation.source.graph.n)}.difference(symbols):
        value = variables[symbol].nearest(variables[symbol].start) if symbol in variables else 0.0
        writer.replace(writer.key(symbol), writer.sum([], value))
    return writer.graph(
        list(map(writer.key, symbols)),
        [writer.poly(formulation.objective), *(writer.poly(row.poly) for row in rows)],
        [(row.low, row.high) for row in rows],
        [variables[symbol][:3] for symbol in symbols],
    )
