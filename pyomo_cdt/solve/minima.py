"""The minima of a problem, put together from those of its parts."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.incumbent import distances
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.solve.outcome import Outcome
from pyomo_cdt.solve.part import Part

Placed = list[tuple[Array, Part]]  # each part with its variables
TWIN = "a different point has the same value"
RIVALS = 3  # the next best minima that are passed on; some may prove to be no minima


def list_minima(
    outcome: Outcome, problem: Problem, x: Array, value: float, placed: Placed, wanted: int
) -> None:
    """The best combinations of the parts' minima, and the twins and rivals of the very best."""
    best, rivals = [(value, x)], []
    for columns, part in placed:
        own, unit = part.gap.incumbent, part.scaled.unit
        others = [] if own.x is None else part.gap.pool.apart_from(own.value, own.x)
        if part.family.symmetry:  # minima of one value are then images of each other
            outcome.ambiguity = part.family.symmetry
            values = [own.value] + [other for other, _ in others]
            others = [pair for pair, v in zip(others, values) if pair[0] > v + own.tie]
        elif own.x is not None:
            if twins := [y for other, y in others if other <= own.value + own.tie]:
                outcome.ambiguity = outcome.ambiguity or TWIN
                outcome.differing += columns[_differing(part.problem, own.x, twins)].tolist()
                outcome.twins += [_with(x, columns, part, y) for y in twins if len(placed) == 1]
            worse = others[len(twins) :] + [(part.problem.objective(y), y) for y in part.runners_up]
            rivals += [((other - own.value) * unit, columns, part, y) for other, y in worse]
        changed = [
            (total + max(other - own.value, 0) * unit, _with(point, columns, part, y))
            for total, point in (best if wanted > 1 else ())
            for other, y in others
        ]
        best = sorted(best + changed, key=lambda pair: pair[0])[:wanted]
    outcome.values = [total for total, _ in best]
    outcome.points = [problem.project(point) for _, point in best]
    rivals.sort(key=lambda rival: rival[0])
    outcome.rivals = [problem.project(_with(x, *rival[1:])) for rival in rivals[:RIVALS]]
    outcome.is_isolated = all(part.family.proves_isolation for _, part in placed)


def _with(x: Array, columns: Array, part: Part, y: Array) -> Array:
    """The point with another one for this part."""
    x = x.copy()
    x[columns] = part.scaled.outward(y)
    return x


def _differing(problem: Problem, x: Array, twins: list[Array]) -> Array:
    """The variables in which any twin differs from x, the most different first."""
    distance = distances(problem, x, np.array(twins)).max(0)
    return np.argsort(-distance, kind="stable")[: (distance > 1).sum()]
