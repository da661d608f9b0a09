"""Starting points for any problem."""

import numpy as np
import scipy.linalg

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import Scaled
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.runtime.clock import check_deadline
from pyomo_cdt.runtime.context import Context

NUDGE = 1e-3  # enough to leave a saddle or a plane of symmetry, too little to leave a basin
WIDE = 20.0  # a box wider than this, in scaled units, says little about where minima are
WIDE_SHARE = 0.3  # of the starts, which fill such a box all the same
NUDGES = np.append(NUDGE * 3.0 ** np.arange(7), 1 + np.arange(20) ** 2 / 4)  # slower beyond 1
LOG_SPREAD = 0.3, 0.7  # mean and deviation: most starts lie within a few scaled units
FACTORS = 3.0, 30.0, 30.0, 1000.0  # by which a user's value may be out; the middle one is usual
FLIPPED = 0.2  # the chance that a start has the other sign than the user's value
PROPORTIONAL_SHARE = 0.6  # of varied starts; coordinates, which want the others, have wide basins
BOXED_SHARE = 0.8  # of varied starts; the others go by the data, since bounds may be far too wide
WIDEST_RATIO = 1e5  # of sizes drawn from a box that holds 0
DAMPER = 0.3  # keeps T finite where a magnitude is 0


def filled(problem: Problem, start: Array) -> Array:
    """The user's start, with the centre for what is missing, within the bounds."""
    return np.where(np.isnan(start), 0.0, start).clip(problem.lower, problem.upper)


def is_defined(problem: Problem, x: Array) -> bool:
    """Whether the objective, the links and their slopes are finite at x."""
    x = problem.complete(x)
    q = problem.quadratics(x)
    slopes = [link.derivative(q[link.rows], 1) for link in problem.links]
    return bool(np.isfinite(np.concatenate([x, [problem.objective(x)], *slopes])).all())


def nudged(problem: Problem, x: Array, context: Context) -> Array:
    """A point close to x, or further away if that is what it takes for it to be defined."""
    for spread in NUDGES:
        step = spread * context.rng.standard_normal(problem.n)
        # Logarithms and roots mostly want every variable positive.
        for trial in (x + step, x + np.abs(step)):
            trial = _reflected(problem, trial)
            if is_defined(problem, trial):
                return trial
    return x


def _reflected(problem: Problem, x: Array) -> Array:
    inside = x.clip(problem.lower, problem.upper)
    return (2 * inside - x).clip(problem.lower, problem.upper)


def random_start(problem: Problem, context: Context) -> Array:
    """Uniform in a box, and normal around the centre with a random spread where there is none."""
    check_deadline()
    spread = float(np.exp(context.rng.normal(*LOG_SPREAD)))
    x = _reflected(problem, spread * context.rng.standard_normal(problem.n))
    width = problem.upper - problem.lower
    boxed = problem.is_bounded & ((width <= WIDE) | (context.rng.random() < WIDE_SHARE))
    x = np.where(boxed, problem.lower + width * context.rng.random(problem.n), x)
    return x if is_defined(problem, x) else nudged(problem, x, context)


def varied_starts(scaled: Scaled, start: Array, count: int, context: Context) -> Array:
    """Values for the unknowns in each row, on the scales of the user's start and of the bounds.

    Half are spread in proportion to each value, as suits rates and amplitudes. The others are
    spread around the start or the centre, as suits coordinates.
    """
    problem, rng, own = scaled.problem, context.rng, ~scaled.problem.is_derived
    lower, upper, origin = problem.lower[own], problem.upper[own], scaled.origin[own]
    shape, given = (count, own.sum()), start[own]
    spread = np.exp(rng.normal(*LOG_SPREAD, (count, 1)))
    middle = finite(given) * (rng.random((count, 1)) < 0.5)
    around = middle + spread * rng.standard_normal(shape)
    value = np.where(np.nan_to_num(given + origin) != 0, given + origin, 1.0)
    factors = rng.choice(FACTORS, (count, 1)) ** rng.uniform(-1, 1, shape)
    signs = np.where(rng.random(shape) < np.where(np.isnan(given), 0.5, FLIPPED), -1, 1)
    is_proportional = rng.random((count, 1)) < PROPORTIONAL_SHARE
    y = np.where(is_proportional, signs * factors * value - origin, around)
    # What misses the bounds, or has only those to go by, is drawn between them.
    low, high, share = lower + origin, upper + origin, rng.random(shape)
    least = np.where(low * high > 0, np.minimum(abs(low), abs(high)), (high - low) / WIDEST_RATIO)
    signs = np.where(low >= 0, 1, np.where(high <= 0, -1, rng.choice([-1, 1], shape)))
    by_orders = signs * least * (np.where(signs > 0, high, -low) / least) ** share - origin
    inside = np.where(is_proportional, by_orders, lower + share * (upper - lower))
    is_drawn = (
        (y < lower) | (y > upper) | (np.isnan(given) & (rng.random((count, 1)) < BOXED_SHARE))
    )
    y = np.where(is_drawn & np.isfinite(inside), inside, y)
    return (2 * y.clip(lower, upper) - y).clip(lower, upper)


def spectral_start(problem: Problem, derivatives: Derivatives) -> Array | None:
    """For a dense fit of ``x'A_k x`` to magnitudes: the direction that the large ones share.

    It is the top eigenvector of ``sum T(y_k) A_k`` against ``sum A_k``, with the ``A_k`` of unit
    trace, y the magnitudes relative to their mean, and a bounded increasing T.
    """
    q = problem.quadratics
    if not (derivatives.is_dense and problem.terms and problem.has_only_bounds):
        return None
    target = -q(np.zeros(q.n))
    for term in problem.terms:
        target[term.rows] += term.minimiser()
    usable = (q.traces > 0) & np.isfinite(target) & (np.arange(q.m) > 0)
    if usable.sum() < q.n or not (target[usable] > 0).any():
        return None
    unit = np.where(usable, 1 / q.traces, 0.0)
    y = np.where(usable, target * unit, 0.0).clip(0)
    y /= y[usable].mean()
    pencil = derivatives.hessian(unit * (y - 1) / (y + DAMPER)).core, derivatives.hessian(unit).core
    check_deadline()
    try:
        direction = scipy.linalg.eigh(*pencil, subset_by_index=[q.n - 1, q.n - 1])[1][:, 0]
    except np.linalg.LinAlgError:
        return None
    size = np.sqrt(abs(target[usable].sum() / q.quadratic_part(direction)[usable].sum()))
    return size * direction
