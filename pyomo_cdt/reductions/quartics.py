"""Write cubic and quartic parts as squares of quadratics, or else in few auxiliary variables."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from operator import is_

from pyomo_cdt.canonical.outer import Square
from pyomo_cdt.extraction.algebra import Algebra, Poly, add_into, pruned
from pyomo_cdt.extraction.formulation import Formulation, Term
from pyomo_cdt.extraction.monomials import (
    MOST_PRODUCTS,
    Expander,
    TooLarge,
    has_faint_part,
    multiplied_out,
    to_poly,
)
from pyomo_cdt.extraction.squares import best_squares, complete_squares
from pyomo_cdt.reductions.reduction import Reduction

SMALL = 100_000  # products; up to this, written squares are multiplied out along with the rest
GROWTH = 4  # monomials replace a factored polynomial only if there are at most this many a key
PRODUCTS_EACH = 20  # for each of those monomials; an expansion that needs more will not be short
# How to find squares, whether to open the affine forms for it, and how many products to spend.
ATTEMPTS = (
    (best_squares, True, SMALL),
    (complete_squares, False, MOST_PRODUCTS),
    (complete_squares, True, MOST_PRODUCTS),
)
GENTLE_ATTEMPTS = ATTEMPTS[1:2]  # moves no origin and adds no constant, so light terms survive


class Quartics(Reduction):
    """It changes how the functions are held and not what they are, so the graph stays."""

    @classmethod
    def find(cls, formulation: Formulation) -> Quartics | None:
        algebra, source, rest = formulation.algebra, formulation.source, formulation.outside_terms
        if not (algebra.atoms and all(map(math.isfinite, formulation.objective.values()))):
            return None
        terms, rest = _recover_squares(algebra, formulation.terms, rest)
        rows = []
        for row in formulation.rows:
            algebra.spend(len(row.poly))
            rows.append(row._replace(poly=_with_shared_monomials(algebra, row.poly)))
            if (node := source.node_of(row.poly)) is not None:
                source.note(rows[-1].poly, node)
        after = replace(formulation, terms=terms, rest=rest, rows=rows)
        return None if all(map(is_, after.polys, formulation.polys)) else cls(formulation, after)


def _high_part(algebra: Algebra, poly: Poly) -> tuple[Poly, Poly]:
    """Split a poly into its polynomial keys of degree 3 and 4, and the others."""
    high, low = {}, {}
    expander = Expander(algebra, centre=None)
    for key, c in poly.items():
        low[key] = c
        if algebra.has_atoms({key: c}):
            with suppress(TooLarge):
                expander.expand({key: c})
                high[key] = low.pop(key)
    return high, low


def _with_shared_monomials(algebra: Algebra, poly: Poly) -> Poly:
    """The poly with a multiplied-out quartic part rewritten over few auxiliary quadratics."""
    high, low = _high_part(algebra, poly)
    if not high:
        return poly
    with suppress(TooLarge):
        monomials = multiplied_out(algebra, high, True, PRODUCTS_EACH * GROWTH * len(high))
        if sum(len(monomial) > 2 for monomial in monomials) <= GROWTH * len(high):
            return pruned(add_into(low, to_poly(algebra, monomials)))
    return poly


def _recover_squares(algebra: Algebra, terms: list[Term], rest: Poly) -> tuple[list[Term], Poly]:
    """The objective with its cubic and quartic rest turned into squares, where that can be done."""
    high, low = _high_part(algebra, rest)
    if not high:
        return terms, rest
    squares: Poly = {}
    others = []
    for term in terms:
        if term.kind is Square and not algebra.has_atoms(term.argument):
            add_into(squares, algebra.square(term.argument), term.weight)
        else:
            others.append(term)
    # The Gram matrix is best chosen with the whole polynomial in view, its quadratic part too.
    plain = {k: c for k, c in low.items() if not algebra.has_atoms({k: c})}
    whole = {**squares, **high, **plain}
    outside = {key: c for key, c in low.items() if key not in plain}
    is_delicate = False
    with suppress(TooLarge):
        is_delicate = has_faint_part(algebra, whole, SMALL)
    for polynomial, kept, remainder in [(whole, others, outside), (high, terms, low)]:
        for recover, open_forms, budget in GENTLE_ATTEMPTS if is_delicate else ATTEMPTS:
            with suppress(TooLarge):
                monomials = multiplied_out(algebra, polynomial, open_forms, budget)
                found = recover(monomials, algebra.spend) if any(monomials) else ([], monomials)
                if found is not None:
                    new = [Term(Square, to_poly(algebra, root), w) for w, root in found[0]]
                    return kept + new, pruned(add_into(remainder, to_poly(algebra, found[1])))
        if not squares:
            break
    return terms, rest if is_delicate else _with_shared_monomials(algebra, rest)
