"""Keep the domain of a function whose value has dropped out, as in ``0 * log(x)``.

A point at which Pyomo cannot evaluate the model is not feasible. A row confines the argument to
the closure of the domain, so a bound holds for the infimum. A point that the solver then leaves on
the edge, or within its tolerance of it, is moved inside by a hair.
"""

import math
from collections import defaultdict
from itertools import product

from pyomo_cdt.extraction.algebra import NONZERO, ONE, Algebra, Poly
from pyomo_cdt.extraction.reading import Reading, limits_of
from pyomo_cdt.extraction.rows import Limited
from pyomo_cdt.extraction.signs import is_nonnegative
from pyomo_cdt.numerics.arrays import EPS

# Moves, relative to a variable or to 1. The first leaves an exact zero, and its tenth power is
# still a float. The last is well within the violation that a constraint may have.
HAIRS = (1e-30, *(10.0**k for k in range(-15, -6)))
SLACK = 1e-9  # the violation tolerated in the row of a domain, which a move must be able to undo
MOST_TRIED = 20  # variables of one argument
MARGIN = 4 * EPS  # of an argument's size: Pyomo adds its parts in another order


def keep(reading: Reading, symbol: int, may_move: bool) -> tuple[Limited | None, bool]:
    """A row for an atom's domain, if one is needed, and whether the atom itself can then go.

    ``may_move`` says whether to count on ``move_inside`` for the edge of an open domain.
    """
    algebra, variables = reading.algebra, reading.walker.variables
    if symbol in reading.walker.bases:  # x**y is also defined for some x <= 0
        return None, False
    argument, (low, high, is_open) = algebra.atoms[symbol].argument, algebra.domains[symbol]
    own = [variables[s] for s in algebra.reachable([argument]) if s in variables]
    is_discrete = not any(variable.is_continuous() for variable in own)
    if is_open and is_discrete and _has_whole_values(algebra, argument):
        if low == -math.inf:
            return (algebra.square(argument), 1.0, math.inf), True
        return (argument, low + 1, high - 1), True
    is_implied = high == math.inf and (
        low == -math.inf or (low == 0 and is_nonnegative(reading, argument))
    )
    is_enough = not is_open or (may_move and not is_discrete)
    return None if is_implied else (argument, low, high), is_enough


def _has_whole_values(algebra: Algebra, poly: Poly) -> bool:
    """Whether a poly in integer variables is linear, with whole coefficients."""
    return all(
        type(key) is not tuple and key not in algebra.atoms and c % 1 == 0
        for key, c in poly.items()
    )


def move_inside(reading: Reading, symbols: list[int], known: dict[int, float]) -> None:
    """Change the variables' values in ``known`` by a hair, so that these atoms are defined."""
    algebra, variables = reading.algebra, reading.walker.variables
    algebra.evaluate_atoms(algebra.reachable(algebra.atoms[s].argument for s in symbols), known)
    if all(_is_inside(algebra, symbol, known) for symbol in symbols):
        return
    under = {s: algebra.reachable([algebra.atoms[s].argument]) for s in symbols}
    earlier: dict[int, list[int]] = defaultdict(list)  # variable: atoms that must stay defined

    def holds(symbol: int) -> bool:
        algebra.evaluate_atoms(under[symbol], known)
        return _is_inside(algebra, symbol, known)

    for symbol in symbols:
        free = [s for s in sorted(under[symbol]) if s in variables and variables[s].is_continuous()]
        moves = () if holds(symbol) else product(HAIRS, free[:MOST_TRIED], (1, -1))
        for hair, s, way in moves:
            before, (low, high) = known[s], limits_of(variables[s])
            known[s] = min(max(before + way * hair * max(1.0, abs(before)), low), high)
            if holds(symbol) and all(map(holds, earlier[s])):
                break
            known[s] = before
        for s in free if holds(symbol) else ():
            earlier[s].append(symbol)


def _is_inside(algebra: Algebra, symbol: int, known: dict[int, float]) -> bool:
    argument, domain = algebra.atoms[symbol].argument, algebra.domains[symbol]
    u = algebra.evaluate(argument, known)
    size = sum(abs(algebra.evaluate({k: c}, known)) for k, c in argument.items() if k != ONE)
    room = abs(u) if domain == NONZERO else min(u - domain.low, domain.high - u)
    return room > MARGIN * size or (room == size == 0 and not domain.is_open)
