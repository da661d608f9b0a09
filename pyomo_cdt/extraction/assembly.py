"""Lay a reading out as the arrays of a canonical problem."""

import math
from collections import defaultdict
from dataclasses import dataclass, fields
from itertools import chain
from typing import Any

import numpy as np

from pyomo_cdt.canonical.links import Link
from pyomo_cdt.canonical.outer import Interval, NegativeLog, Outer
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.errors import ModelError
from pyomo_cdt.extraction import domains
from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Algebra, Atom, Domain, Poly, add_into
from pyomo_cdt.extraction.bases import signed_bases
from pyomo_cdt.extraction.polynomials import recover_squares, with_shared_monomials
from pyomo_cdt.extraction.reading import VIOLATION, Reading, limits_of, name_of
from pyomo_cdt.extraction.rows import convex_absolutes
from pyomo_cdt.extraction.terms import Term, split_terms
from pyomo_cdt.extraction.walker import describe
from pyomo_cdt.numerics.arrays import Array, add_up, csr, row_of_entries

NAMED = 3  # obstacles; the others are only counted
LONGEST = 50  # characters of an obstacle's expression


@dataclass(frozen=True, eq=False)
class Assembly:
    """A problem, and what ties it to the reading."""

    problem: Problem
    symbols: Array  # the symbol of each variable
    first_row: int  # the problem's row for the first of the reading's rows
    obstacles: list[str]  # the terms that are outside the canonical form, in the model's names
    dropped: list[int]  # the atoms of which only the domain is left
    closes_domain: bool = False  # the problem has points on the edge of an open domain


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


def assemble(reading: Reading, reduce: bool = True) -> Assembly:
    algebra, rows = reading.algebra, _Rows()
    terms, rest = split_terms(reading)
    if not all(map(math.isfinite, reading.objective.values())):
        raise _not_finite(reading.goal)
    if reduce:
        terms, rest = recover_squares(algebra, terms, rest)
    rows.polys = [rest] + [term.argument for term in terms]
    rows.owners = [reading.goal] * len(rows.polys)
    first_row = len(rows.polys)
    for row in reading.rows:
        algebra.spend(len(row.poly))
        poly = with_shared_monomials(algebra, row.poly) if reduce else row.poly
        rows.add(row.component, poly, row.low, row.high, tolerance=row.tolerance)
    atoms = _Atoms(reading, rows)
    dropped = atoms.keep_domains(terms, may_move=reduce)
    flat = _Flattened(algebra, rows.polys)
    if atoms.unused or any(symbol in algebra.atoms for symbol in flat.symbols.tolist()):
        atoms.define()
        flat = _Flattened(algebra, rows.polys)
    # A variable in no row needs no solving, unless its bounds contradict each other.
    bounds, empty = {}, []
    for symbol, variable in reading.walker.variables.items():
        algebra.spend(ITEM_WORK)
        low, high, whole = bounds[symbol] = domain_of(variable)
        if np.ceil(low) > np.floor(high) if whole else low > high:
            empty.append(symbol)
    symbols = np.union1d(flat.symbols, np.array(empty + atoms.unused, int))
    free = (-np.inf, np.inf, False)
    limits = np.array([bounds.get(s, free) for s in symbols.tolist()], float).reshape(-1, 3)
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
    is_closed = any(algebra.domains[s].is_open for s in set(dropped) - set(atoms.unused))
    return Assembly(problem, symbols, first_row, atoms.obstacles, dropped, is_closed)


def domain_of(variable: Any) -> tuple[float, float, bool]:
    whole = not variable.is_continuous()
    if whole and not variable.is_integer():
        raise ModelError(
            f"The domain of {name_of(variable)} is neither an interval nor a range of integers; "
            "choose among its values with binary variables."
        )
    return (*limits_of(variable), whole)


class _Atoms:
    """Gives each atom that the rows still mention a variable, and rows that determine it."""

    def __init__(self, reading: Reading, rows: _Rows) -> None:
        self._reading, self._rows = reading, rows
        self._linked: dict[tuple[str, float], list[tuple[int, int]]] = defaultdict(list)
        self.defined_by: dict[int, int] = {}
        self.obstacles: list[str] = []
        self._convex: set[int] = set()  # absolute values that need only be bounded from below
        self.unused: list[int] = []  # in no row, but kept so that they must have a value

    def keep_domains(self, terms: list[Term], may_move: bool) -> list[int]:
        """Add rows for the domains of atoms that no row or term holds, and return those atoms."""
        reading, algebra = self._reading, self._reading.algebra
        held = {
            (id(term.argument), Domain(0.0, math.inf, term.kind is NegativeLog))
            for term in terms
            if term.kind.needs_positive
        }
        dropped = [
            symbol
            for symbol, domain in algebra.domains.items()
            if (id(algebra.atoms[symbol].argument), domain) not in held
        ]
        live = algebra.reachable(self._rows.polys) if dropped else set()
        dropped = [symbol for symbol in dropped if symbol not in live]
        for symbol in dropped:
            row, is_enough = domains.keep(reading, symbol, may_move)
            if row is not None:
                self._rows.add(reading.owners[symbol], *row, tolerance=domains.SLACK)
            if not is_enough:
                self.unused.append(symbol)
        return dropped

    def define(self) -> None:
        algebra, rows = self._reading.algebra, self._rows
        done, limited = set(self.unused), {k: ends for k, _, *ends in rows.limits}
        others = [poly for k, poly in enumerate(rows.polys) if k not in limited]
        constraints = ((rows.polys[k], low, high) for k, (low, high) in limited.items())
        self._convex = convex_absolutes(algebra, constraints, [*others, dict.fromkeys(done, 1.0)])
        for symbol in self.unused:
            self._define(symbol, algebra.atoms[symbol], self._reading.owners[symbol])
        for poly, owner in zip(rows.polys, rows.owners):  # both grow as atoms are defined
            for symbol in algebra.mentioned(poly):
                if symbol in algebra.atoms and symbol not in done:
                    done.add(symbol)
                    self._define(symbol, algebra.atoms[symbol], owner)

    def _define(self, symbol: int, atom: Atom, owner: Any) -> None:
        algebra, rows = self._reading.algebra, self._rows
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
        else:
            node = self._reading.walker.origins[symbol]
            many = len(self.obstacles) >= NAMED
            self.obstacles.append("" if many else f"{_briefly(node)} in {name_of(owner)}")

    def links(self, symbols: Array) -> tuple[Link, ...]:
        links, signed = [], signed_bases(self._reading)
        for (function, exponent), pairs in self._linked.items():
            rows, own = np.array(pairs).T
            variables = np.asarray(np.searchsorted(symbols, own))
            links.append(Link(function, exponent, rows, variables, not signed.isdisjoint(own)))
        return tuple(links)


def _briefly(node: Any) -> str:
    text = describe(node)
    return text if len(text) <= LONGEST else f"{text[:LONGEST]}..."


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
        raise _not_finite(rows.owners[row])


def _not_finite(component: Any) -> ModelError:
    return ModelError(
        f"Cannot solve {name_of(component)}: a coefficient is NaN or infinite; check its data."
    )
