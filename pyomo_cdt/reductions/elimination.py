"""Put an expression in the place of a variable that only gives it a name."""

from __future__ import annotations

import math
from collections import Counter
from itertools import compress
from typing import NamedTuple

import numpy as np

from pyomo_cdt.errors import ModelError
from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, add_into, is_affine, scaled
from pyomo_cdt.extraction.formulation import Formulation, Row, Source, Values
from pyomo_cdt.extraction.walker import formulated
from pyomo_cdt.extraction.writing import Writer
from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.graph.rounding import movement
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.runtime.words import SHOWN, some

WORDS = {
    "fixed": "fixed by",
    "defined": "defined by",
    "root": "the root of",
    "epigraph": "the epigraph variable of",
}
MARGIN = 10  # keeps the tolerance of an eliminated variable's bounds well inside a constraint's
SHORT = 12  # variables; putting a longer linear definition into products would fill them


class Elimination(NamedTuple):
    """The variable is whatever makes the row equal ``level``."""

    symbol: int
    row: Row
    level: float
    kind: str  # a key of ``WORDS``


class Eliminations(Reduction):
    """Some that do not depend on one another. They are made in the graph, which is read again."""

    most_rounds = 4  # enough for an objective variable, an epigraph, a residual and a difference

    def __init__(self, before: Formulation, made: list[Elimination]) -> None:
        self.made, algebra, source = made, before.algebra, before.source
        self._definitions = [_solved(algebra, each) for each in made]
        writer, spent = Writer(before), {id(each.row) for each in made}
        rows = [row for row in before.rows if id(row) not in spent]
        for each, poly in zip(made, self._definitions):
            writer.replace(each.symbol, writer.poly(poly))
            rows += _bounds_as_rows(before, each, poly)
        roots = [writer.poly(poly) for poly in (before.objective, *(row.poly for row in rows))]
        for node in [source.atoms[atom] for atom in algebra.domains if atom in source.atoms]:
            roots.append(node)  # in a row without limits, so that its domain outlives the others
            rows.append(Row(source.owner(node), {}, -math.inf, math.inf, 0.0))
        old, limits = source.graph, [(row.low, row.high) for row in rows]
        graph = writer.graph(np.arange(old.n), roots, limits, old.domains)
        source = Source(graph, source.variables, [before.goal, *(row.component for row in rows)])
        gone = {each.symbol for each in made}
        variables = {j: variable for j, variable in before.variables.items() if j not in gone}
        tolerances = [row.tolerance for row in rows]
        super().__init__(before, formulated(source, variables, tolerances, algebra.checkpoint))

    @classmethod
    def find(cls, formulation: Formulation) -> Eliminations | None:
        try:
            return cls(formulation, made) if (made := _eliminations(formulation)) else None
        except ModelError:  # as with log(x) and x == 0, which is no fault of the spelling
            return None

    def backward(self, values: Values) -> None:
        """Fixed variables come first, since the other definitions may hold them."""
        algebra, known = self.before.algebra, set(self.before.variables)
        for each, poly in zip(self.made, self._definitions):
            if algebra.atoms:
                algebra.evaluate_atoms(atoms := algebra.reachable([poly], known), values)
                known |= atoms
            low, high = self.before.variables[each.symbol].bounds
            values[each.symbol] = min(max(algebra.evaluate(poly, values), low), high)
        self._correct(values)

    def _correct(self, values: Values) -> None:
        """Meet each spent row as it was written, where its poly has lost digits that it keeps."""
        source, graph = self.before.source, self.before.source.graph
        made = [each for each in self.made if source.node_of(each.row.poly) is not None]
        nodes = np.array([source.node_of(each.row.poly) for each in made], int)
        at = graph.values(np.array([values.get(j, 0.0) for j in range(graph.n)]))
        misses = at[nodes] - [each.level for each in made]
        is_off = np.isfinite(misses) & (abs(misses) > [each.row.tolerance for each in made])
        if is_off.any():
            is_off &= abs(misses) > movement(graph, at, nodes)
        for each, miss in compress(zip(made, misses.tolist()), is_off):
            old, excess = values[each.symbol], miss / each.row.poly[_key(each)]
            new = math.sqrt(max(old * old - excess, 0)) if each.kind == "root" else old - excess
            values[each.symbol] = self.before.variables[each.symbol].nearest(new)

    @property
    def notes(self) -> list[str]:
        variables = self.before.variables
        texts = [
            f"{variables[symbol].component.name} is {WORDS[kind]} '{row.component.name}'"
            for symbol, row, _, kind in self.made[:SHOWN]
        ]
        return [some(texts, len(self.made))]


def _key(elimination: Elimination) -> int | tuple[int, int]:
    return (elimination.symbol,) * 2 if elimination.kind == "root" else elimination.symbol


def _solved(algebra: Algebra, elimination: Elimination) -> Poly:
    """The row, solved for the variable."""
    rest = add_into({ONE: -elimination.level}, elimination.row.poly)
    coefficient = rest.pop(_key(elimination))
    poly = {key: -value / coefficient for key, value in rest.items() if value}
    return algebra.power(poly, 0.5) if elimination.kind == "root" else poly


def _bounds_as_rows(formulation: Formulation, elimination: Elimination, poly: Poly) -> list[Row]:
    variable = formulation.variables[elimination.symbol]
    low, high = variable.bounds
    if low <= 0 and formulation.algebra.is_sum_of_squares(poly):
        low = -math.inf
    # The value is clipped to its bounds on the way back, which moves the row that defined it.
    tolerance = VIOLATION / max(MARGIN, abs(elimination.row.poly[_key(elimination)]))
    is_limited = low > -math.inf or high < math.inf
    return [Row(variable.component, poly, low, high, tolerance)] * is_limited


class _Uses:
    """How each variable is used."""

    def __init__(self, formulation: Formulation) -> None:
        algebra = formulation.algebra
        self.plain: Counter[int] = Counter()  # constraints that hold it as x or as x**2
        self.vector: dict[int, int] = {}  # of a variable: the row that fixes its vector's length
        buried = []
        for number, row in enumerate(formulation.rows):
            algebra.spend(len(row.poly))
            keys = [key for key in row.poly if key != ONE]
            if row.low == row.high and all(type(k) is tuple and k[0] == k[1] for k in keys):
                self.vector.update((_plain_symbol(key), number) for key in keys)
            for key in row.poly:
                symbol = _plain_symbol(key)
                if symbol in formulation.variables:
                    self.plain[symbol] += 1
                else:
                    buried.append({key: 1.0})
        self.confined: set[int] = set()  # under a function of which only the domain is left
        if algebra.domains:
            live = algebra.reachable(
                [formulation.objective, *(row.poly for row in formulation.rows)]
            )
            self.confined = algebra.reachable({s: 1.0} for s in algebra.domains if s not in live)
        self.buried = algebra.reachable(buried) | self.confined  # constrained in any other way
        objective = formulation.objective
        nonlinear = {k: c for k, c in objective.items() if type(k) is tuple or k in algebra.atoms}
        self.curved = algebra.reachable([nonlinear])  # not just linear in the objective
        arguments = [algebra.atoms[s].argument for s in self.curved if s in algebra.atoms]
        products = [{k: c for k, c in poly.items() if type(k) is tuple} for poly in arguments]
        pairs = {k: c for k, c in objective.items() if type(k) is tuple}
        products.append({k: c for k, c in pairs.items() if k[0] != k[1] or c < 0})
        self.multiplied = algebra.reachable(products)  # a quadratic here would not be canonical


def _plain_symbol(key: int | tuple[int, int]) -> int:
    if isinstance(key, tuple):
        return key[0] if key[0] == key[1] else ONE
    return key


def _eliminations(formulation: Formulation) -> list[Elimination]:
    if not (rows := formulation.rows):
        return []
    fixings, uses = {}, _Uses(formulation)
    for row in rows:
        formulation.algebra.spend(len(row.poly))
        symbols = [key for key in row.poly if key != ONE]
        if row.low == row.high and len(symbols) == 1 and symbols[0] not in uses.confined:
            variable = formulation.variables.get(symbols[0])
            if variable is not None and not variable.is_integer:
                low, high = variable.bounds
                if low <= (row.low - row.poly.get(ONE, 0.0)) / row.poly[symbols[0]] <= high:
                    fixings[symbols[0]] = Elimination(symbols[0], row, row.low, "fixed")
    found = (_definition(formulation, uses, row, fixings) for row in rows)
    return [*fixings.values(), *filter(None, found)]


def _definition(
    formulation: Formulation, uses: _Uses, row: Row, fixings: dict[int, Elimination]
) -> Elimination | None:
    """The variable that this row alone determines, if there is one worth eliminating."""
    algebra, variables, poly = formulation.algebra, formulation.variables, row.poly
    algebra.spend(len(poly))
    if algebra.bases and not algebra.bases.isdisjoint(algebra.reachable([poly])):
        return None  # written out as exp(y log(x)), its x**y would lose the points with x <= 0
    linear = all(key == ONE or key in variables for key in poly)
    candidates = []
    for key, coefficient in poly.items():
        symbol = _plain_symbol(key)
        if uses.plain[symbol] != 1 or symbol in uses.buried or symbol in fixings:
            continue
        variable = variables[symbol]
        if variable.is_integer:
            continue
        low, high = variable.bounds
        free, curved = low == -math.inf and high == math.inf, symbol in uses.curved
        kind, level = "defined", row.low
        if row.low != row.high:
            cost = formulation.objective.get(symbol, 0.0)
            kind, level = "epigraph", row.low if cost * coefficient > 0 else row.high
            suits = key == symbol and cost != 0 and not curved and math.isfinite(level)
            suits = suits and math.isinf(row.high - row.low)
            # The row, and not the variable's own bound, must be what stops it.
            if suits and math.isfinite(low if cost > 0 else high):
                suits = cost > 0 and low <= 0 and _is_positive(formulation, poly, key, level)
        elif key != symbol:
            kind = "root"
            suits = low >= 0 and curved and symbol not in uses.multiplied
            suits = suits and _is_positive(formulation, poly, key, level)
        elif linear:
            suits = free and (len(poly) <= SHORT or not curved)
        else:
            # An unused variable's row still keeps a function such as exp from overflowing.
            needed = curved or symbol in formulation.objective
            suits = symbol not in uses.multiplied and not (curved and _is_crossed(uses, poly))
            suits = suits and (needed or (free and _is_polynomial(formulation, poly)))
        if suits:
            rank = (not free, symbol in uses.multiplied, -abs(coefficient), symbol)
            candidates.append((rank, Elimination(symbol, row, level, kind)))
    return min(candidates)[1] if candidates else None


def _is_crossed(uses: _Uses, poly: Poly) -> bool:
    """Whether it multiplies two unit vectors, as does the third column of a rotation."""
    pairs = [[uses.vector.get(s) for s in key] for key in poly if isinstance(key, tuple)]
    return bool(pairs) and all(None not in pair and pair[0] != pair[1] for pair in pairs)


def _is_polynomial(formulation: Formulation, poly: Poly) -> bool:
    atoms = formulation.algebra.atoms
    return all(atoms[s].is_polynomial for s in formulation.algebra.reachable([poly]) if s in atoms)


def _is_positive(formulation: Formulation, poly: Poly, key: object, level: float) -> bool:
    """Whether solving ``poly = level`` for the key gives a sum of squares that is no constant."""
    rest = {**poly, ONE: poly.get(ONE, 0.0) - level}
    rest = scaled(rest, -1 / rest.pop(key))
    varies = not is_affine(rest) or len(rest) > 1
    return varies and formulation.algebra.is_sum_of_squares(rest)
