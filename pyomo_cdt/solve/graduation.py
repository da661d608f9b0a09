"""A start for a structure under robust losses, from its own solves with changing weights."""

from contextlib import suppress

import numpy as np

from pyomo_cdt.families.listed import core_of, scaled_family
from pyomo_cdt.methods.reweighting import Reweighting
from pyomo_cdt.methods.starts import filled, is_defined
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve.part import Part

NAME = "reweighting"
NARROWING = 3.0  # of the sums from one width to the next; a larger step loses good measurements
WIDEST = 1e12  # a loss that is no square even then is not robust but singular
NEARLY_SQUARE = 0.5  # the least trust in any square under the first loss
SETTLED, MOST_ROUNDS = 0.01, 10  # a change of trust, and rounds, after which Ipopt can finish


def from_losses(part: Part) -> None:
    """Graduated non-convexity: from the least-squares answer, narrow the losses step by step."""
    losses = part.losses
    assert losses is not None
    x, width = part.scaled.outward(filled(part.problem, part.start)), 1.0
    with part.context.within(budgets.DESCENT_SHARE) as own:
        x = _minimum(losses, 1.0, x, own)
        while width < WIDEST and losses.trust(x, width).min() < NEARLY_SQUARE:
            width *= NARROWING
        while (width := width / NARROWING) > 1 and not own.clock.expired:
            x = _minimum(losses, losses.trust(x, width), x, own)
        x = part.scaled.inward(_settled(losses, x, own))
    if is_defined(part.problem, x):
        rough = part.gap.offer(x, NAME, is_rough=True)  # Ipopt may leave the constraints for good
        part.ends.append(min(rough, part.offer(part.family.descend(x, part.context), NAME)))


def _settled(losses: Reweighting, x: Array, context: Context) -> Array:
    """A point near a minimum of the true losses. From far off, Ipopt seldom finds one."""
    trust = np.full(len(losses.forms), np.inf)
    for _ in range(MOST_ROUNDS):
        before, trust = trust, losses.trust(x, 1.0)
        if largest(trust - before) < SETTLED or context.clock.expired:
            break
        x = _minimum(losses, trust, x, context)
    return x


def _minimum(losses: Reweighting, trust: Array | float, x: Array, context: Context) -> Array:
    """Of the structure with these weights, from the family's own start if it has one.

    While outliers still pull, the minimum next to the last one may be wound the wrong way.
    """
    x = x.copy()
    with suppress(OutOfTime):
        if (core := core_of(losses.weighted(trust))) is None:
            return x
        for columns, piece in map(core.components.part, range(core.components.count)):
            (scaled, family), columns = scaled_family(piece), core.subset.columns[columns]
            start = family.start(context) if family.has_start else scaled.inward(x[columns])
            x[columns] = scaled.outward(family.descend(start, context))
    return x
