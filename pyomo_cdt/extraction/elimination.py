"""Find variables that only give a name to an expression, so that it can stand in their place."""

import math
from collections import Counter

from pyomo_cdt.extraction.algebra import ONE, Poly, is_affine, scaled
from pyomo_cdt.extraction.reading import Elimination, Reading, Row, limits_of

SHORT = 12  # variables; putting a longer linear definition into products would fill them


class _Uses:
    """How each variable is used."""

    def __init__(self, reading: Reading) -> None:
        algebra = reading.algebra
        self.plain: Counter[int] = Counter()  # constraints that hold it as x or as x**2
        self.vector: dict[int, int] = {}  # of a variable: the row that fixes its vector's length
        buried = []
        for number, row in enumerate(reading.rows):
            algebra.spend(len(row.poly))
            keys = [key for key in row.poly if key != ONE]
            if row.low == row.high and all(type(k) is tuple and k[0] == k[1] for k in keys):
                self.vector.update((_plain_symbol(key), number) for key in keys)
            for key in row.poly:
                symbol = _plain_symbol(key)
                if symbol in reading.walker.variables:
                    self.plain[symbol] += 1
                else:
                    buried.append({key: 1.0})
        self.confined: set[int] = set()  # under a function of which only the domain is left
        if algebra.domains:
            live = algebra.reachable([reading.objective, *(row.poly for row in reading.rows)])
            self.confined = algebra.reachable({s: 1.0} for s in algebra.domains if s not in live)
        self.buried = algebra.reachable(buried) | self.confined  # constrained in any other way
        objective = reading.objective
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


def find_eliminations(reading: Reading) -> list[Elimination]:
    """Eliminations that do not depend on one another."""
    rows = [row for row in reading.rows if not row.component.is_variable_type()]
    if not rows:
        return []
    fixings, uses = {}, _Uses(reading)
    for row in rows:
        reading.algebra.spend(len(row.poly))
        symbols = [key for key in row.poly if key != ONE]
        if row.low == row.high and len(symbols) == 1 and symbols[0] not in uses.confined:
            variable = reading.walker.variables.get(symbols[0])
            if variable is not None and variable.is_continuous():
                low, high = limits_of(variable)
                if low <= (row.low - row.poly.get(ONE, 0.0)) / row.poly[symbols[0]] <= high:
                    fixings[symbols[0]] = Elimination(variable, row.component, row.low, "fixed")
    found = (_definition(reading, uses, row, fixings) for row in rows)
    return [*fixings.values(), *filter(None, found)]


def _definition(
    reading: Reading, uses: _Uses, row: Row, fixings: dict[int, Elimination]
) -> Elimination | None:
    """The variable that this row alone determines, if there is one worth eliminating."""
    variables, poly = reading.walker.variables, row.poly
    reading.algebra.spend(len(poly))
    linear = all(key == ONE or key in variables for key in poly)
    candidates = []
    for key, coefficient in poly.items():
        symbol = _plain_symbol(key)
        if uses.plain[symbol] != 1 or symbol in uses.buried or symbol in fixings:
            continue
        variable = variables[symbol]
        if not variable.is_continuous():
            continue
        low, high = limits_of(variable)
        free, curved = low == -math.inf and high == math.inf, symbol in uses.curved
        kind, level = "defined", row.low
        if row.low != row.high:
            cost = reading.objective.get(symbol, 0.0)
            kind, level = "epigraph", row.low if cost * coefficient > 0 else row.high
            suits = key == symbol and cost != 0 and not curved and math.isfinite(level)
            suits = suits and math.isinf(row.high - row.low)
            # The row, and not the variable's own bound, must be what stops it.
            if suits and math.isfinite(low if cost > 0 else high):
                suits = cost > 0 and low <= 0 and _is_positive(reading, poly, key, level)
        elif key != symbol:
            kind = "root"
            suits = low >= 0 and curved and symbol not in uses.multiplied
            suits = suits and _is_positive(reading, poly, key, level)
        elif linear:
            suits = free and (len(poly) <= SHORT or not curved)
        else:
            # An unused variable's row still keeps a function such as exp from overflowing.
            needed = curved or symbol in reading.objective
            suits = symbol not in uses.multiplied and not (curved and _is_crossed(uses, poly))
            suits = suits and (needed or (free and _is_polynomial(reading, poly)))
        if suits:
            rank = (not free, symbol in uses.multiplied, -abs(coefficient), symbol)
            candidates.append((rank, Elimination(variable, row.component, level, kind)))
    return min(candidates)[1] if candidates else None


def _is_crossed(uses: _Uses, poly: Poly) -> bool:
    """Whether it multiplies two unit vectors, as does the third column of a rotation."""
    pairs = [[uses.vector.get(s) for s in key] for key in poly if isinstance(key, tuple)]
    return bool(pairs) and all(None not in pair and pair[0] != pair[1] for pair in pairs)


def _is_polynomial(reading: Reading, poly: Poly) -> bool:
    atoms = reading.algebra.atoms
    return all(atoms[s].is_polynomial for s in reading.algebra.reachable([poly]) if s in atoms)


def _is_positive(reading: Reading, poly: Poly, key: object, level: float) -> bool:
    """Whether solving ``poly = level`` for the key gives a sum of squares that is no constant."""
    rest = {**poly, ONE: poly.get(ONE, 0.0) - level}
    rest = scaled(rest, -1 / rest.pop(key))
    varies = not is_affine(rest) or len(rest) > 1
    return varies and reading.algebra.is_sum_of_squares(rest)
