"""The steps that solve a part's *core*: the terms that a family owns, without the others."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.methods.starts import filled, is_defined
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.solve import points
from pyomo_cdt.solve.part import Part


def _pieces(part: Part, context: Context) -> list[tuple[Array, Part]]:
    """The core's independent parts, each with its variables, to be worked on in this context."""
    assert part.core is not None
    subset, components, _ = part.core
    own = replace(context.branch(quiet=True), clock=context.clock)
    own.settings = replace(own.settings, abs_gap=None, solutions=1)
    start = part.scaled.outward(part.start)
    for label in range(len(part.pieces), components.count):
        columns, problem = components.part(label)
        columns = subset.columns[columns]
        part.pieces.append((columns, Part(problem, start[columns], own)))
    for _, piece in part.pieces:
        piece.context = own
    return part.pieces


def from_core(part: Part) -> None:
    """Solve the core on its own, and start the whole problem from there."""
    problem, context = part.problem, part.context
    with context.within(budgets.DESCENT_SHARE) as own:
        for _, piece in _pieces(part, own):
            if piece.family.knows_starts or not part.family.has_start:
                _search(piece)
    x, is_solved = part.scaled.outward(filled(problem, part.start)), False
    for columns, piece in part.pieces:
        if piece.has_descended and piece.gap.incumbent.x is not None:
            x[columns], is_solved = piece.scaled.outward(piece.gap.incumbent.x), True
    if not is_solved:
        return
    with suppress(OutOfTime):  # the point is offered all the same
        for columns, piece in part.pieces:
            x = _best_placed(part, x, columns, piece)
    if is_defined(problem, x := part.scaled.inward(x)):
        part.core_start = _core_start(part, x)
        ends = (part.family.descend(start, context) for start in _starts(part, x))
        value = min(part.offer(end, "lowrank") for end in ends)
        part.ends += [value] * part.is_guided


def _starts(part: Part, x: Array) -> Iterator[Array]:
    """The core's answer with the other variables fitted to it, and with the user's values.

    From values that do not suit the core, a descent would spoil its answer before mending them.
    """
    if part.core_start is None:
        yield x
        return
    is_other = np.isnan(part.core_start)
    yield part.family.local.holding(x, ~(is_other | part.problem.is_derived), part.context)
    if np.isfinite(part.start[is_other]).any() and not part.gap.is_settled:
        yield x


def _core_start(part: Part, x: Array) -> Array | None:
    """x with NaN outside the core, if that has a start and leaves some variables to vary."""
    is_other = ~part.problem.is_derived
    for columns, piece in part.pieces:
        is_other[columns] &= not piece.family.knows_starts
    is_wanted = part.core and part.core.knows_starts and not part.family.has_start
    return np.where(is_other, np.nan, x) if is_wanted and is_other.any() else None


def _best_placed(part: Part, x: Array, columns: Array, piece: Part) -> Array:
    """x with the turned or mirrored copy of a piece that suits the other terms best."""
    copies = piece.family.copies(piece.scaled.inward(x[columns]), part.context)
    starts = np.tile(x, (1 + len(copies), 1))
    for start, copy in zip(starts[1:], copies):
        start[columns] = piece.scaled.outward(copy)
    return min(starts, key=lambda y: _merit(part.problem, part.scaled.inward(y)))


def _merit(problem: Problem, x: Array) -> tuple[bool, float]:
    x = problem.complete(x)
    return not problem.is_feasible(x), problem.objective(x)


def _search(piece: Part) -> None:
    points.from_structure(piece)
    if piece.family.knows_starts and piece.has_start and not piece.gap.is_settled:
        points.from_start(piece)
    if piece.family.rounds_dual and not piece.gap.is_settled:
        points.from_dual(piece)


def by_core(part: Part) -> None:
    """The core's bound, plus the floor of the other terms."""
    assert part.core is not None
    (subset, components, _), best = part.core, part.gap.incumbent.x
    if subset.floor == -np.inf:
        return
    with part.context.within(budgets.CORE_SHARE) as own:
        for columns, piece in _pieces(part, own):
            was_proved = piece.has_descended and piece.family.rounds_dual
            if best is not None and not piece.gap.is_closed:
                start = piece.scaled.inward(part.scaled.outward(best)[columns])
                piece.offer(piece.family.descend(start, own), "local solve")
            if not (piece.gap.is_closed or was_proved):
                piece.take(piece.family.proofs(piece.gap, own))
    total = components.total(piece.proof for _, piece in part.pieces)
    part.raise_unscaled_bound(subset.back(total), "recognised terms")
