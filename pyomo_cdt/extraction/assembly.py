"""Lay a formulation out as the arrays of a canonical problem."""

from collections import defaultdict
from dataclasses import fields
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyomo_cdt.canonical.links import Link
from pyomo_cdt.canonical.outer import Interval, Outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.errors import ModelError, name_of
from pyomo_cdt.extraction.absolutes import convex_absolutes
from pyomo_cdt.extraction.algebra import ONE, Algebra, Atom, Poly, add_into
from pyomo_cdt.extraction.formulation import Formulation, Term
from pyomo_cdt.extraction.writing import graph_of
from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.numerics.arrays import Array, add_up, csr, row_of_entries
from pyomo_cdt.runtime.words import SHOWN


class Assembly(NamedTuple):
    problem: Problem
    symbols: Array  # the symbol of each variable
    obstacles: list[str]  # the terms that are outside the canonical form; only a few have a text


class _Rows:
    """The rows of a problem as polys, with the component that each came from."""

    def __init__(self) -> None:
        self.polys: list[Poly] = []
        self.owners: list[Any] = []
        self.limits: list[tuple[int, float, float, float]] = []  # row, tolerance, low, high

    def add(self, owner: Any, poly: Poly, *limits: float, tolerance: float = VIOLATION) -> int:
        if limits:
            self.limits.append((len(self.polys), tolerance, limits[0], limits[1]))
        self.polys.append(poly)
        self.owners.append(owner)
        return len(self.polys) - 1

    def constraints(self) -> Interval:
        rows, *columns = np.array(self.limits, float).reshape(-1, 4).T
        return Interval(rows.astype(int), *columns)


def assemble(formulation: Formulation) -> Assembly:
    algebra, rows, terms = formulation.algebra, _Rows(), formulation.terms
    for poly in [formulation.outside_terms, *(term.argument for term in terms)]:
        rows.add(formulation.goal, poly)
    for row in formulation.rows:
        rows.add(row.component, row.poly, row.low, row.high, tolerance=row.tolerance)
    atoms, flat = _Atoms(formulation, rows), _Flattened(algebra, rows.polys)
    if not algebra.atoms.keys().isdisjoint([*flat.symbols.tolist(), *formulation.kept]):
        atoms.define()
        flat = _Flattened(algebra, rows.polys)

    # A variable in no row needs no solving, unless its bounds contradict each other.
    variables, free = formulation.variables, (-np.inf, np.inf, False)
    empty = [symbol for symbol, variable in variables.items() if variable.lower > variable.upper]
    symbols = np.union1d(flat.symbols, np.array([*empty, *formulation.kept], int))
    limits = np.reshape([variables.get(s, free)[:3] for s in symbols.tolist()], (-1, 3)) * 1.0
    quadratics = flat.quadratics(symbols)
    algebra.spend(quadratics.linear.nnz + quadratics.forms.nnz)
    outers = _outers(terms)
    _check_finite(quadratics, outers, rows)
    problem = Problem(
        quadratics,
        outers,
        rows.constraints(),
        limits[:, 0],
        limits[:, 1],
        limits[:, 2] == 1,
        np.array([atoms.defined_by.get(symbol, -1) for symbol in symbols.tolist()], int),
        atoms.links(symbols),
    )
    graph = partial(graph_of, formulation, symbols[~problem.is_derived].tolist())
    return Assembly(problem.with_graph(graph), symbols, atoms.obstacles)


class _Atoms:
    """Gives each atom that the rows still mention a variable, and rows that determine it."""

    def __init__(self, formulation: Formulation, rows: _Rows) -> None:
        self._formulation, self._rows = formulation, rows
        self._linked: dict[tuple[str, float], list[tuple[int, int]]] = defaultdict(list)
        self.defined_by: dict[int, int] = {}
        self.obstacles: list[str] = []
        self._convex: set[int] = set()  # absolute values that need only be bounded from below

    def define(self) -> None:
        algebra, rows = self._formulation.algebra, self._rows
        source, done = self._formulation.source, algebra.atoms.keys() & self._formulation.kept
        limited = {k: ends for k, _, *ends in rows.limits}
        others = [poly for k, poly in enumerate(rows.polys) if k not in limited]
        constraints = ((rows.polys[k], low, high) for k, (low, high) in limited.items())
        self._convex = convex_absolutes(algebra, constraints, [*others, dict.fromkeys(done, 1.0)])
        for symbol in sorted(done):
            self._define(symbol, algebra.atoms[symbol], source.owner(source.atoms.get(symbol, 0)))
        for poly, owner in zip(rows.polys, rows.owners):  # both grow as atoms are defined
            for symbol in algebra.mentioned(poly):
                if symbol in algebra.atoms and symbol not in done:
                    done.add(symbol)
                    self._define(symbol, algebra.atoms[symbol], owner)

    def _define(self, symbol: int, atom: Atom, owner: Any) -> None:
        algebra, rows = self._formulation.algebra, self._rows
        if atom.is_polynomial:
            poly = {**algebra.definition(atom), symbol: -1.0}
            self.defined_by[symbol] = rows.add(owner, poly, 0.0, 0.0)
            return
        self._linked[atom.function, atom.exponent].append((rows.add(owner, atom.argument), symbol))
        if atom.function == "abs":  # y = |z| exactly when y - z >= 0, y + z >= 0 and one is zero
            factor, form = algebra.form(atom.argument)
            entries = dict(algebra.entries(form))
            sides = [add_into({symbol: 1.0}, entries, sign * factor) for sign in (1, -1)]
            for side in sides:
                rows.add(owner, side, 0.0, np.inf)
            if symbol not in self._convex:
                rows.add(owner, algebra.multiply(*sides), -np.inf, 0.0)
        elif len(self.obstacles) >= SHOWN:
            self.obstacles.append("")
        else:
            source = self._formulation.source
            text = source.text(source.atoms[symbol]) if symbol in source.atoms else atom.function
            self.obstacles.append(f"{text} in {name_of(owner)}")

    def links(self, symbols: Array) -> tuple[Link, ...]:
        links, signed = [], self._formulation.algebra.signed_bases
        for (function, exponent), pairs in self._linked.items():
            rows, own = np.array(pairs).T
            variables = np.asarray(np.searchsorted(symbols, own))
            links.append(Link(function, exponent, rows, variables, not signed.isdisjoint(own)))
        return tuple(links)


class _Flattened:
    """Polys as arrays of entries, still in the algebra's numbering."""

    def __init__(self, algebra: Algebra, polys: list[Poly]) -> None:
        self.count = len(polys)
        keys = list(chain.from_iterable(polys))
        values = np.fromiter(chain.from_iterable(map(dict.values, polys)), float, len(keys))
        rows = np.repeat(np.arange(len(polys)), list(map(len, polys)))
        algebra.spend(len(keys))
        paired = np.fromiter((type(key) is tuple for key in keys), bool, len(keys))
        ends = np.fromiter(chain.from_iterable(k for k in keys if type(k) is tuple), int)
        algebra.spend(len(keys))
        forms, ends = np.unique(ends, return_inverse=True)
        self.products = rows[paired], ends[0::2], ends[1::2], values[paired]
        singles = np.fromiter((key for key in keys if type(key) is not tuple), int)
        self.linear = rows[~paired], singles, values[~paired]
        algebra.spend(len(keys))
        entries = list(map(algebra.entries, forms.tolist()))
        pairs = np.fromiter(chain.from_iterable(chain.from_iterable(entries)), float)
        algebra.spend(len(pairs))
        owners = np.repeat(np.arange(len(forms)), list(map(len, entries))).astype(int)
        self.forms, self.form_count = (owners, pairs[0::2].astype(int), pairs[1::2]), len(forms)
        self.symbols = np.setdiff1d(np.append(singles, self.forms[1]), [ONE])

    def quadratics(self, symbols: Array) -> Quadratics:
        def affine(entries: tuple[Array, Array, Array], count: int) -> tuple[Any, Array]:
            rows, keys, values = entries
            one = keys == ONE
            columns = np.searchsorted(symbols, keys[~one])
            matrix = csr(values[~one], rows[~one], columns, (count, len(symbols)))
            return matrix, add_up(rows[one], values[one], count)

        forms, linear = affine(self.forms, self.form_count), affine(self.linear, self.count)
        return Quadratics(*forms, *self.products, *linear)


def _outers(terms: list[Term]) -> tuple[Outer, ...]:
    rows: dict[type[Outer], list[int]] = defaultdict(list)
    for k, term in enumerate(terms):
        rows[term.kind].append(k)
    weights = np.array([term.weight for term in terms])
    parameters = np.array([term.parameter for term in terms])
    return tuple(
        kind(*(np.array(which) + 1, weights[which], parameters[which])[: len(fields(kind))])
        for kind, which in rows.items()
    )


def _check_finite(q: Quadratics, outers: tuple[Outer, ...], rows: _Rows) -> None:
    forms = add_up(row_of_entries(q.forms), np.abs(q.forms.data), len(q.offsets)) + q.offsets
    total = q.by_row(forms[q.left] + forms[q.right]) + q.constant
    total += add_up(row_of_entries(q.linear), q.linear.data, q.m)
    for outer in outers:
        total[outer.rows] += sum(getattr(outer, field.name) for field in fields(outer))
    for row in np.flatnonzero(~np.isfinite(total)):
        name = name_of(rows.owners[row])
        raise ModelError(f"Cannot solve {name}: a coefficient is NaN or infinite; check its data.")
