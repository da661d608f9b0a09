"""How wide a gap may be and still count as closed."""

from dataclasses import dataclass

import numpy as np

from pyomo_cdt.canonical.outer import Exponential, Power
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, floor_of_terms
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.numerics.rounding import ROUNDING

SQUARES_GAP = 1e-13  # for a sum of squares, relative to its size at the centre
NESTED_GAP = 1e-20  # the same around other functions, where long ranges leave short residuals
GENERAL_GAP = 1e-9  # for any other objective, relative to the size of its parts at the point
LIGHTEST_GAP = 1e-10  # and where those all vanish, relative to the lightest part nearby
HEAVIEST_GAP = 1e-5  # of that part is the most that heavy parts which cancel can excuse
NOISE_GAP = 8  # times the rounding of the value, which the bound has too, and more often
MODERATE = 1e3  # rounding at points further out than this does not widen the gap any more
INVISIBLE = 1e-4  # the share of a value not near zero that the default gap may amount to
DISTANCES = 4.0 ** np.arange(-6, 1)  # at which "nearby" may end, in the scaled variables
STEEPEST = 1e5  # growth from one of those to the next; an eighth power stays below it


@dataclass
class Tolerance:
    """The gap that one part may leave. ``offset`` is the rest of the objective, in its units."""

    relative: float
    absolute: float | None
    offset: float = 0.0
    share: float = 1.0


def applicable(default: float, value: float) -> float:
    """What counts of the default gap: all of it only if it cannot tell the value from zero."""
    return default if abs(value) <= default else min(default, INVISIBLE * abs(value))


def default_gap(problem: Problem, x: Array) -> float:
    """The absolute gap of a scaled problem: it follows the data, and covers rounding at x."""
    fits = not any(isinstance(term, Exponential) for term in problem.terms)
    if fits and floor_of_terms(problem) > NO_BOUND:
        return _squares_gap(problem, x)
    size = _parts(problem, x).sum()
    if (lightest := _lightest(problem, x, 1.0)) > STEEPEST * size:
        lightest = _lightest_before_a_wall(problem, x)
    general = min(GENERAL_GAP * size, HEAVIEST_GAP * lightest)
    return float(general + LIGHTEST_GAP * lightest + NOISE_GAP * problem.doubt(x, MODERATE))


def _lightest(problem: Problem, x: Array, distance: float) -> float:
    """The size of the lightest part at about this distance from x."""
    step = distance * np.cos(1.0 + np.arange(problem.n))  # any direction that favours no variable
    probes = (
        problem.complete((x + way * step).clip(problem.lower, problem.upper)) for way in (1, -1)
    )
    nearby = np.maximum(*(_parts(problem, probe) for probe in probes))
    return float(nearby[nearby > 0].min()) if nearby.any() else 0.0


def _lightest_before_a_wall(problem: Problem, x: Array) -> float:
    """Its size where it starts to grow too steeply to say anything about the values near x."""
    reached, last = 0.0, _lightest(problem, x, DISTANCES[0])
    for distance in DISTANCES[1:]:
        if (size := _lightest(problem, x, distance)) > STEEPEST * last > 0:
            break
        reached = last = size
    return reached


def _parts(problem: Problem, x: Array) -> Array:
    """The size at x of each product, linear part and term of the objective."""
    q = problem.quadratics
    u, own, linear = q.forms @ x + q.offsets, q.row == 0, slice(0, q.linear.indptr[1])
    products = q.weight[own] * u[q.left[own]] * u[q.right[own]]
    lines = q.linear.data[linear] * x[q.linear.indices[linear]]
    return finite(np.abs(np.concatenate([products, lines, problem.row_values(q(x))[1:]])))


def _squares_gap(problem: Problem, x: Array) -> float:
    q, sizes = problem.quadratics, _parts(problem, np.zeros(problem.n))
    share = SQUARES_GAP if problem.is_canonical else NESTED_GAP
    for term in problem.terms:
        if isinstance(term, Power):  # no larger a residual may pass than under a fourth power
            degrees = term.exponent * np.where(q.is_linear[term.rows], 1, 2)
            sizes[term.rows - problem.m] *= share ** np.maximum(degrees / 4 - 1, 0)
    sizes = np.sort(sizes[sizes > 0])
    # The lower median, so that a few heavy terms cannot excuse errors in the light ones.
    size = min(sizes.sum(), len(sizes) * sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0.0
    reach = np.abs(x).clip(1.0 * ~problem.is_derived, MODERATE)
    rows = ROUNDING * q.absolute(reach)
    forms = ROUNDING * (q.absolute.forms @ reach + q.absolute.offsets)
    noise = sum(term.value(term.minimiser() + rows[term.rows]).sum() for term in problem.terms)
    return float(share * size + noise + q.weight[q.row == 0] @ forms[q.left[q.row == 0]] ** 2)
