"""Words for what else fits as well as the answer: a twin, a flat direction, or a rival minimum."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

from pyomo_cdt.certify.stationarity import is_stationary
from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.point import Point
from pyomo_cdt.graph.stages import PRODUCT
from pyomo_cdt.inference.active import NoSlope
from pyomo_cdt.inference.linear_fit import LinearFit
from pyomo_cdt.inference.quadratic_forms import NoFit
from pyomo_cdt.inference.weighting import within_noise
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.plugin.respelling import spellings
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.clock import OutOfTime
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.words import SHOWN, some
from pyomo_cdt.solve.minima import TWIN
from pyomo_cdt.solve.outcome import Outcome, Verdict

# Beyond these sizes, a look for flat directions would be a large part of every solve.
MOST_VARIABLES, MOST_NODES, MOST_MIXED = 1000, 100_000, 500
NEARER = 0.01  # of the way to the best point; one that gains as much there is no minimum
NOT_UNIQUE = "the best minimum is not unique: "
FLAT = "the misfit is flat in some direction"
MINIMA = (Verdict.OPTIMAL, Verdict.LOCAL, Verdict.NODE_LIMIT, Verdict.UNSETTLED)


def ambiguities(
    extraction: Extraction | None, outcome: Outcome, points: list[Point], context: Context
) -> list[str]:
    """One warning for equally good points and one for a rival, where there are any."""
    equal, rival = outcome.ambiguity, ""
    names = "" if extraction is None else extraction.some_variables(outcome.differing)
    is_due = outcome.verdict in MINIMA and context.settings.method != "local"
    if extraction is not None and points and is_due and not context.clock.expired:
        model = extraction.model
        seeks_flat = equal in ("", TWIN) and not outcome.is_isolated and _is_small(model.graph)
        with context.clock.running(), suppress(NoFit, NoSlope, TooDense, OutOfTime):
            if (seeks_flat or outcome.rivals) and model.goal is not None:
                fit = LinearFit(next(spellings(model)).graph, points[0].x)
                if seeks_flat and len(free := fit.flat_variables()):
                    equal, names = FLAT, _names(model, free)
                elif seeks_flat and outcome.twins:
                    twins = map(extraction.backward, outcome.twins)
                    equal *= not all(_is_same(model, fit, points[0], x) for x in twins)
                rival = _rival(model, fit, points[0], map(extraction.backward, outcome.rivals))
    equal = equal and NOT_UNIQUE + equal + f"; equal minima differ in {names}" * bool(names)
    return [warning for warning in (equal, rival) if warning]


def _is_small(graph: Graph) -> bool:
    """Whether it is quickly read as a fit. A dense quadratic has too many mixed products."""
    if graph.n > MOST_VARIABLES or graph.size > MOST_NODES:
        return False
    nodes = graph.summands.nodes
    left, right = graph.first_operands(nodes[graph.nodes.kind[nodes] == PRODUCT], 2)
    return bool((left != right).sum() <= MOST_MIXED)


def _is_same(model: Model, fit: LinearFit, best: Point, x: Array) -> bool:
    """Whether two descents only ended at different places in one long and narrow minimum."""
    middle = Point(model.graph, (best.x + x) / 2)
    return middle.is_feasible() and fit.is_beside(x) and fit.is_beside(middle.x)


def _rival(model: Model, fit: LinearFit, best: Point, others: Iterable[Array]) -> str:
    """The first of some minima that fits within the noise, and that is not the best one again."""
    fewest = max(len(fit.measured.residuals) - model.graph.n, 1)  # degrees of freedom
    for x in others:
        rise = fit.misfit.rise(x)
        if not (rise <= within_noise(fewest) * fit.squares and (dof := fit.dof)):
            continue  # the first test spares the factorisation that the second needs
        if rise <= within_noise(dof) * dof * fit.variance and len(columns := fit.differing(x)):
            point, nearer = (Point(model.graph, x + t * (best.x - x)) for t in (0, NEARER))
            is_on_a_slope = nearer.is_feasible() and fit.misfit.rise(nearer.x) < rise * (1 - NEARER)
            if point.is_feasible() and not is_on_a_slope and is_stationary(point):
                values = (f"{model.sense * each.value:.6g}" for each in (point, best))
                return (
                    f"another minimum fits within the noise, at {' against '.join(values)}, "
                    f"and differs in {_names(model, columns)}"
                )
    return ""


def _names(model: Model, columns: Array) -> str:
    return some([model.variables[j].name for j in columns[:SHOWN]], len(columns))
