"""Write a multiplied-out polynomial of degree four as squares of quadratics plus a quadratic.

With z the monomials of degree two or less, such a sum is ``z'Qz`` for a Gram matrix Q whose block
of degree two is semidefinite. For a small polynomial an SDP picks the Q that gives the best bound.
A large one is tried by completing squares one after another.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations

import numpy as np

from pyomo_cdt.extraction.algebra import ITEM_WORK
from pyomo_cdt.extraction.monomials import Monomial, Monomials
from pyomo_cdt.numerics.arrays import EPS, Array, add_up
from pyomo_cdt.numerics.interior import Program, solve_interior
from pyomo_cdt.numerics.least_squares import LeastSquares
from pyomo_cdt.numerics.rows import DenseRows
from pyomo_cdt.runtime.clock import Clock

Squares = list[tuple[float, Monomials]]  # weight, and what is squared
Spend = Callable[[int], None]  # is told of work done, and may raise to abandon it

LARGEST_BASIS = 70  # monomials in z; the SDP takes a second or two at this size
MATCHED = 2e-14  # a coefficient matched to this relative accuracy is matched up to rounding
RESIDUE = 2 * EPS  # a quadratic coefficient can be kept as it is, so only less than this is dropped
LONGEST_SQUARE = 300  # monomials
SDP_ACCURACY, SDP_FAILED = 1e-10, 1e-4  # what is asked, and a misfit that Newton cannot make good
RANK_THRESHOLDS = 1e-12, 1e-4, 1e-7  # the rank is not known, so the likely ones are tried in turn
DAMPING = 1e-13  # the SDP's roots are nearly exact, and only their singular matrix needs damping
STOPS = 0.75, 60  # tolerance and steps: at the right rank, every step at least halves the misfit
MIXED_WEIGHT = 0.2  # of a mixed monomial in scaling, since pure powers tell a letter's size best


def _times(first: Monomial, second: Monomial) -> Monomial:
    return tuple(sorted(first + second))


def _halves(monomial: Monomial) -> set[Monomial]:
    return set(combinations(monomial, 2)) if len(monomial) > 2 else set()


def _without(monomial: Monomial, half: Monomial) -> Monomial:
    rest = list(monomial)
    for letter in half:
        rest.remove(letter)
    return tuple(rest)


def complete_squares(polynomial: Monomials, spend: Spend) -> tuple[Squares, Monomials] | None:
    """Squares and a quadratic rest, if taking the leading squares in turn leaves nothing else."""
    return _complete(polynomial, spend, greedy=True) or _complete(polynomial, spend, greedy=False)


def _complete(
    polynomial: Monomials, spend: Spend, greedy: bool
) -> tuple[Squares, Monomials] | None:
    rest, sizes = dict(polynomial), {m: abs(c) for m, c in polynomial.items()}
    multiples: dict[Monomial, set[Monomial]] = defaultdict(set)
    for monomial in rest:
        spend(ITEM_WORK)
        for half in _halves(monomial):
            multiples[half].add(monomial)

    def is_left(monomial: Monomial) -> bool:
        share = MATCHED if len(monomial) > 2 else RESIDUE
        return abs(rest.get(monomial, 0.0)) > share * sizes.get(monomial, 0.0)

    squares = []
    for pivot in sorted(multiples, key=lambda half: (half[0] != half[1], half)):
        weight = rest.get(_times(pivot, pivot), 0.0)
        if not (weight > 0 and is_left(_times(pivot, pivot))):
            continue
        root = {}
        spend(len(multiples[pivot]))
        for monomial in filter(is_left, sorted(multiples[pivot])):
            is_square = monomial[::2] == monomial[1::2] and rest[monomial] > 0
            if greedy or not is_square:
                root[_without(monomial, pivot)] = rest[monomial] / (2 * weight)
        root[pivot] = 1.0
        if len(root) > LONGEST_SQUARE:
            return None
        for m, a in root.items():
            spend(ITEM_WORK * len(root))
            for n, b in root.items():
                monomial = _times(m, n)
                rest[monomial] = rest.get(monomial, 0.0) - weight * a * b
                sizes[monomial] = sizes.get(monomial, 0.0) + abs(weight * a * b)
                for half in _halves(monomial):
                    multiples[half].add(monomial)
        squares.append((weight, root))
    if any(len(monomial) > 2 and is_left(monomial) for monomial in rest):
        return None
    return squares, {m: c for m, c in rest.items() if len(m) <= 2 and is_left(m)}


def best_squares(polynomial: Monomials, spend: Spend) -> tuple[Squares, Monomials] | None:
    """Squares and a quadratic rest from the Gram matrix whose lower bound is highest."""
    basis = _basis(polynomial)
    if len(basis) > LARGEST_BASIS or len(basis[-1]) < 2:
        return None
    products = [_times(m, n) for m in basis for n in basis]
    monomials = sorted(set(products), key=lambda m: (len(m), m))
    number = {monomial: k for k, monomial in enumerate(monomials)}
    if any(monomial not in number for monomial in polynomial):
        return None
    which = np.array([number[product] for product in products]).reshape(len(basis), -1)
    unit, lengths = _sizes(polynomial)
    size = np.array([np.prod([lengths[letter] for letter in m]) for m in monomials]) / unit
    target = size * np.array([polynomial.get(monomial, 0.0) for monomial in monomials])
    indicators = 1.0 * (which == np.arange(len(monomials))[:, None, None])
    program = Program(indicators[0], DenseRows(indicators[1:]), target[1:], len(target) - 1)

    def count_work(_: object) -> bool:
        spend(indicators.size)
        return False

    gram = solve_interior(program, tolerance=SDP_ACCURACY, is_enough=count_work).primal
    high = np.array([len(monomial) > 2 for monomial in monomials])
    roots = _exact_roots(gram, which, target, high, sum(len(m) < 2 for m in basis), spend)
    if roots is None:
        return None
    made = add_up(which.ravel(), (roots.T @ roots).ravel(), len(target))
    rest = {m: c for m, c, h in zip(monomials, ((target - made) / size).tolist(), high) if not h}
    roots = roots / (size[which[0]] * unit)
    return [(unit, {m: c for m, c in zip(basis, root) if c}) for root in roots.tolist()], rest


def _basis(polynomial: Monomials) -> list[Monomial]:
    """1, the letters, and the pairs that can appear in a square."""
    letters = sorted({letter for monomial in polynomial for letter in monomial})
    pairs = {half for m in polynomial if len(m) == 4 for half in _halves(m)}
    pure = {a for a in letters if polynomial.get((a,) * 4, 0.0) > 0}
    pairs = {p for p in pairs if set(p) <= pure or polynomial.get(_times(p, p), 0.0) > 0}
    return [(), *((letter,) for letter in letters), *sorted(pairs)]


def _sizes(polynomial: Monomials) -> tuple[float, dict[int, float]]:
    """Powers of two, for the polynomial and each letter, that bring the coefficients near 1."""
    letters = sorted({letter for monomial in polynomial for letter in monomial})
    present = [monomial for monomial in polynomial if monomial]
    powers = np.array([[-1] + [m.count(letter) for letter in letters] for m in present])
    logs = np.log2(np.abs([polynomial[monomial] for monomial in present]))
    weights = np.array([len(set(m)) == 1 for m in present]) + MIXED_WEIGHT
    fitted = np.linalg.lstsq(weights[:, None] * powers, -weights * logs, rcond=None)[0]
    unit, *lengths = np.exp2(np.round(fitted)).tolist()
    return unit, dict(zip(letters, lengths))


def _exact_roots(
    gram: Array, which: Array, target: Array, high: Array, low: int, spend: Spend
) -> Array | None:
    """Rows R such that ``R'R`` has exactly the target's coefficients of degree 3 and 4."""
    if not np.isfinite(gram).all():
        return None
    flat, count = which.ravel(), len(target)

    def misfit(matrix: Array) -> Array:
        return np.where(high, target - add_up(flat, matrix.ravel(), count), 0.0)

    if np.abs(misfit(gram)).max() > SDP_FAILED * np.abs(target[high]).max():
        return None
    gram = gram + (misfit(gram) / np.bincount(flat))[which]
    values, vectors = np.linalg.eigh(gram[low:, low:])
    accuracy = MATCHED * np.abs(target[high]).max()

    def residuals(x: Array, _: Array) -> tuple[Array, Array]:
        roots = x.reshape(-1, len(gram))
        jacobian = np.zeros((count, *roots.shape))
        spend(jacobian.size)
        for column, entries in enumerate(which):
            jacobian[entries, :, column] = -2 * roots.T
        return misfit(roots.T @ roots)[None, high], jacobian[high].reshape(1, high.sum(), x.size)

    fit = LeastSquares(residuals, is_isotropic=True, damping=DAMPING)
    for threshold in RANK_THRESHOLDS:
        kept = values > threshold * values[-1]
        roots = (vectors[:, kept] / np.sqrt(values[kept])).T @ gram[low:]
        ends, _ = fit.minimise(
            roots.reshape(1, -1), Clock(), *STOPS, (accuracy * EPS / MATCHED) ** 2
        )
        roots = ends.reshape(roots.shape)
        if np.abs(misfit(roots.T @ roots)).max() <= accuracy:
            return roots
    return None
