"""Independent parts of a problem, whose minima add up."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.outer import LogSumExp
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.parts import Parts
from pyomo_cdt.numerics.arrays import Array, csr, row_of_entries


class Components:
    """The parts of a problem. None of them holds the objective's constant."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        q = problem.quadratics
        forms, rows = q.n, q.n + len(q.offsets)  # one graph of variables, forms and rows
        own, other = q.linear.indptr[1], q.row > 0  # the objective's own row joins nothing
        edges = [
            (q.forms.indices, forms + row_of_entries(q.forms)),
            (q.linear.indices[own:], rows + row_of_entries(q.linear)[own:]),
            (forms + q.left, forms + q.right),
            (forms + q.left[other], rows + q.row[other]),
        ]
        edges += [(link.variables, rows + link.rows) for link in problem.links]
        for term in problem.terms:
            if isinstance(term, LogSumExp):
                first = np.unique(term.group, return_index=True)[1]
                edges.append((rows + term.rows, rows + term.rows[first][term.members()]))
        heads, tails = (np.concatenate(ends) for ends in zip(*edges))
        graph = csr(np.ones(len(heads)), heads, tails, (rows + q.m, rows + q.m))
        labels = connected_components(graph, directed=False)[1]
        self.count = int(labels[:forms].max(initial=-1)) + 1
        labels[labels >= self.count] = 0  # whatever holds no variable joins the first part
        self.of_variable, self.of_form, self.of_row = np.split(labels, [forms, rows])

    def part(self, label: int) -> tuple[Array, Problem]:
        """The variables of one part, and its problem."""
        return self.union(np.arange(self.count) == label)

    def union(self, is_chosen: Array, offset: float = 0.0) -> tuple[Array, Problem]:
        """The variables of some parts, and their problem with this constant in its objective."""
        problem, q = self.problem, self.problem.quadratics
        columns = np.flatnonzero(is_chosen[self.of_variable])
        constant = np.append(offset, q.constant[1:])
        if self.count == 1:
            whole = replace(problem, quadratics=replace(q, constant=constant))
            return columns, whole.with_graph(lambda: problem.graph)
        mine = is_chosen[self.of_form[q.left]]
        products = {name: getattr(q, name)[mine] for name in ("row", "left", "right", "weight")}
        links = []
        for link in problem.links:
            here = is_chosen[self.of_row[link.rows]]
            if here.any():
                links.append(replace(link, rows=link.rows[here], variables=link.variables[here]))
        q = replace(q, constant=constant, **products)
        rows = np.append(0, 1 + np.flatnonzero(is_chosen[self.of_row[1:]]))
        part = replace(problem, quadratics=q, links=tuple(links)).keep_rows(rows)
        part = part.keep_variables(columns, np.zeros(q.n))
        return columns, part.with_graph(lambda: self._graph_of(is_chosen))

    def _graph_of(self, is_chosen: Array) -> Graph | None:
        return None if self._graphs is None else self._graphs.union(is_chosen)

    @cached_property
    def _graphs(self) -> Parts | None:
        problem, graph = self.problem, self.problem.graph
        if graph is None:
            return None
        rows = problem.constraints.rows[: len(graph.rows)]
        return Parts(graph, self.of_variable[~problem.is_derived], self.of_row[rows])
