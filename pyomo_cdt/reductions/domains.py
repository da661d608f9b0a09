"""Keep the domain of a function whose value has dropped out, as in ``0 * log(x)``.

A point at which Pyomo cannot evaluate the model is not feasible. A row confines the argument to
the closure of the domain, so a bound holds for the infimum. A point that the solver then leaves on
the edge, or within its tolerance of it, is moved just inside.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from itertools import product

from pyomo_cdt.canonical.outer import NegativeLog
from pyomo_cdt.extraction.absolutes import Limited
from pyomo_cdt.extraction.algebra import NONZERO, ONE, Algebra, Domain, Poly
from pyomo_cdt.extraction.formulation import Formulation, Row, Values
from pyomo_cdt.extraction.signs import is_nonnegative
from pyomo_cdt.numerics.arrays import EPS
from pyomo_cdt.reductions.reduction import Reduction

# Moves, relative to a variable or to 1. The first leaves an exact zero, and its tenth power is
# still a float. The last is well within the violation that a constraint may have.
MOVES = (1e-30, *(10.0**k for k in range(-15, -6)))
SLACK = 1e-9  # the violation tolerated in the row of a domain, which a move must be able to undo
MOST_TRIED = 20  # variables of one argument
MARGIN = 4 * EPS  # of an argument's size: Pyomo adds its parts in another order


class Domains(Reduction):
    may_move = True  # whether to count on the way back for the edge of an open domain

    def __init__(self, before: Formulation, dropped: list[int]) -> None:
        self._dropped, source = dropped, before.source
        rows, kept = list(before.rows), list(before.kept)
        for symbol in dropped:
            row, is_enough = _row_for(before, symbol, self.may_move)
            if row is not None:
                rows.append(Row(source.owner(source.atoms.get(symbol, 0)), *row, SLACK))
            if not is_enough:
                kept.append(symbol)
            elif before.algebra.domains[symbol].is_open:
                self.is_exact = False
        after = replace(before, source=source.as_polys(), rows=rows, kept=tuple(kept))
        super().__init__(before, after)

    @classmethod
    def find(cls, formulation: Formulation) -> Domains | None:
        """For the atoms with a domain that no row or term holds."""
        algebra = formulation.algebra
        held = {
            (id(term.argument), Domain(0.0, math.inf, term.kind is NegativeLog))
            for term in formulation.terms
            if term.kind.needs_positive
        }
        dropped = [
            symbol
            for symbol, domain in algebra.domains.items()
            if (id(algebra.atoms[symbol].argument), domain) not in held
        ]
        live = algebra.reachable(formulation.polys) if dropped else set()
        dropped = [symbol for symbol in dropped if symbol not in live]
        return cls(formulation, dropped) if dropped else None

    def backward(self, values: Values) -> None:
        _move_inside(self.before, self._dropped, values)


class StrictDomains(Domains):
    """A function with an open domain stays in the problem."""

    may_move = False


def _row_for(formulation: Formulation, symbol: int, may_move: bool) -> tuple[Limited | None, bool]:
    """A row for an atom's domain, if one is needed, and whether the atom itself can then go."""
    algebra, variables = formulation.algebra, formulation.variables
    if symbol in algebra.bases:  # x**y is also defined for some x <= 0
        return None, False
    argument, (low, high, is_open) = algebra.atoms[symbol].argument, algebra.domains[symbol]
    own = [variables[s] for s in algebra.reachable([argument]) if s in variables]
    is_discrete = all(variable.is_integer for variable in own)
    if is_open and is_discrete and _has_whole_values(algebra, argument):
        if low == -math.inf:
            return (algebra.square(argument), 1.0, math.inf), True
        return (argument, low + 1, high - 1), True
    is_met_below = low == -math.inf or (low == 0 and is_nonnegative(algebra, variables, argument))
    is_implied = high == math.inf and is_met_below
    is_enough = not is_open or (may_move and not is_discrete)
    return None if is_implied else (argument, low, high), is_enough


def _has_whole_values(algebra: Algebra, poly: Poly) -> bool:
    """Whether a poly in integer variables is linear, with whole coefficients."""
    return all(
        type(key) is not tuple and key not in algebra.atoms and c % 1 == 0
        for key, c in poly.items()
    )


def _move_inside(formulation: Formulation, symbols: list[int], known: dict[int, float]) -> None:
    """Change the variables' values in ``known`` very slightly, so that these atoms are defined."""
    algebra, variables = formulation.algebra, formulation.variables
    algebra.evaluate_atoms(algebra.reachable(algebra.atoms[s].argument for s in symbols), known)
    if all(_is_inside(algebra, symbol, known) for symbol in symbols):
        return
    under = {s: algebra.reachable([algebra.atoms[s].argument]) for s in symbols}
    earlier: dict[int, list[int]] = defaultdict(list)  # variable: atoms that must stay defined

    def holds(symbol: int) -> bool:
        algebra.evaluate_atoms(under[symbol], known)
        return _is_inside(algebra, symbol, known)

    for symbol in symbols:
        free = [s for s in sorted(under[symbol]) if s in variables and not variables[s].is_integer]
        moves = () if holds(symbol) else product(MOVES, free[:MOST_TRIED], (1, -1))
        for move, s, way in moves:
            before, (low, high) = known[s], variables[s].bounds
            known[s] = min(max(before + way * move * max(1.0, abs(before)), low), high)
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
