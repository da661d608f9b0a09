"""Recognise Huber's loss in a choice between two branches.

With a residual r and a threshold d, the branches ``w r^2 + k`` for ``|r| <= d`` and
``w (2 d |r| - d^2) + k`` beyond are ``w d^2 huber(r^2 / d^2) + k``.
"""

import math
from typing import NamedTuple

from pyomo_cdt.extraction.algebra import ONE, Algebra, Poly, add_into, pruned, scaled
from pyomo_cdt.numerics.arrays import EPS

SAME = 16 * EPS  # two spellings of one coefficient differ by a few roundings each


class HuberLoss(NamedTuple):
    """``weight * huber(argument) + constant``"""

    argument: Poly
    weight: float
    constant: float


def huber_of_choice(
    algebra: Algebra, excess: Poly, then: Poly, otherwise: Poly
) -> HuberLoss | None:
    """The loss that is ``then`` where ``excess <= 0`` and ``otherwise`` elsewhere, if one is."""
    return _huber(algebra, excess, then, otherwise) or _huber(
        algebra, scaled(excess, -1.0), otherwise, then
    )


def excess_of_range(algebra: Algebra, low: Poly, body: Poly, high: Poly) -> Poly:
    """What is at most 0 where ``low <= body <= high``; empty unless the limits are numbers."""
    if not (low.keys() | high.keys() <= {ONE} and _varying(body)):
        return {}
    least, most = low.get(ONE, 0.0), high.get(ONE, 0.0)
    centred = pruned(add_into({ONE: -(least + most) / 2}, body))
    return {**algebra.function("abs", centred), ONE: (least - most) / 2}


def _huber(algebra: Algebra, excess: Poly, near: Poly, far: Poly) -> HuberLoss | None:
    if not (size := _magnitude(algebra, near, far)):
        return None
    square, slope, shift = algebra.square(size), _ratio(algebra, far, size), size.get(ONE, 0.0)
    weight, own = _ratio(algebra, near, square), square.get(ONE, 0.0)
    threshold = slope / (2 * weight)
    if not 0 < threshold < math.inf:
        return None
    cap, constant = weight * threshold**2, near.get(ONE, 0.0) - weight * own
    meets = cancel(far.get(ONE, 0.0), -slope * shift, cap, -near.get(ONE, 0.0), weight * own)
    limit = excess.get(ONE, 0.0)
    by_size, by_square = _ratio(algebra, excess, size), _ratio(algebra, excess, square)
    switches = (by_size > 0 and cancel(limit, by_size * threshold, -by_size * shift)) or (
        by_square > 0 and cancel(limit, by_square * threshold**2, -by_square * own)
    )
    return HuberLoss(scaled(square, threshold**-2), cap, constant) if meets and switches else None


def _magnitude(algebra: Algebra, near: Poly, far: Poly) -> Poly:
    """What could be a multiple of ``|r|`` in these branches; empty if nothing is."""
    tail, squares = list(_varying(far)), list(_varying(near))
    atom = algebra.atoms.get(tail[0]) if len(tail) == 1 else None
    if atom is not None and (atom.function == "abs" or atom.exponent == 0.5):
        return {tail[0]: 1.0}
    base, power = base_of(algebra, squares[0]) if len(squares) == 1 else ({}, 0)
    return base if power == 2 and algebra.is_sum_of_squares(base) else {}  # then r is |r|


def _varying(poly: Poly) -> Poly:
    return {key: c for key, c in poly.items() if key != ONE}


def cancel(*parts: float) -> bool:
    """Whether they add up to 0, but for rounding."""
    return abs(sum(parts)) <= SAME * sum(map(abs, parts)) < math.inf


def _ratio(algebra: Algebra, first: Poly, second: Poly) -> float:
    """The f with ``first = f * second`` but for their constants; NaN if there is none."""
    first, second = _varying(first), _varying(second)
    if len(first) == len(second) == 1 and first.keys() != second.keys():
        [(one, a)], [(other, b)] = first.items(), second.items()
        (base, power), (rival, same) = base_of(algebra, one), base_of(algebra, other)
        return a / b * abs(proportion(base, rival)) ** power if power == same else math.nan
    return proportion(first, second)


def base_of(algebra: Algebra, key: int | tuple[int, int]) -> tuple[Poly, int]:
    """A poly and a power p such that the key is ``|poly|^p``; an empty poly if there is none."""
    if isinstance(key, int):
        atom = algebra.atoms.get(key)
        return (atom.argument if atom is not None and atom.function == "abs" else {}), 1
    if key[0] != key[1]:
        return {}, 2
    atom = algebra.atoms.get(key[0])
    is_named = atom is not None and atom.function == "quadratic"
    return (algebra.atoms[key[0]].argument if is_named else dict(algebra.entries(key[0]))), 2


def proportion(first: Poly, second: Poly) -> float:
    """The f with ``first = f * second``; NaN if there is none."""
    if not first or first.keys() != second.keys():
        return math.nan
    factor, *others = (c / second[key] for key, c in first.items())
    return factor if factor and all(cancel(factor, -other) for other in others) else math.nan
