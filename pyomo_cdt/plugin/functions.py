"""``explain``, ``extract`` and ``verify``. None of them changes the model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from pyomo.common.collections import ComponentMap

from pyomo_cdt.errors import ModelError
from pyomo_cdt.plugin import options

if TYPE_CHECKING:
    from pyomo_cdt.canonical.labelled import CanonicalProblem


def explain(model: Any) -> None:
    """Print what is recognised in the model, and how ``method="auto"`` would start."""
    from pyomo_cdt.plugin import report
    from pyomo_cdt.plugin.extraction import Extraction
    from pyomo_cdt.reading.model import Model
    from pyomo_cdt.runtime.libraries import numerical_limits

    with numerical_limits(None):
        extraction = Extraction(Model(model))
        print("\n".join(report.recognised(extraction) + report.outlook(extraction)))


def extract(model: Any) -> CanonicalProblem:
    """The model's canonical problem, after reductions and before scaling."""
    from pyomo_cdt.plugin.extraction import Extraction
    from pyomo_cdt.reading.model import Model
    from pyomo_cdt.reductions.listed import SAME_OBJECTIVE

    return Extraction(Model(model), SAME_OBJECTIVE).labelled()


@dataclass(frozen=True)
class Verification:
    """What ``verify`` found out about the point in a model, in the model's own sense."""

    status: Literal["optimal", "improvable", "unknown", "infeasible"]
    value: float  # the objective at the point
    bound: float  # no feasible point is better than this
    better_value: float | None = None
    better_point: ComponentMap | None = None  # variable: value

    @property
    def gap(self) -> float:
        return abs(self.value - self.bound)

    def __str__(self) -> str:
        return {
            "optimal": f"The point is proved globally optimal, with objective {self.value:.10g}.",
            "improvable": f"A better point exists: {self.better_value} against {self.value}.",
            "unknown": f"No better point was found, and a gap of {self.gap:.3g} is left.",
            "infeasible": "The point violates the model's bounds or constraints.",
        }[self.status]


def verify(model: Any, **settings: Any) -> Verification:
    """Judge the point that is in the model. The keywords are the solver's options."""
    from pyomo_cdt.certify.tolerance import VANISHING, default_gap, solvers_gap
    from pyomo_cdt.graph.point import Point
    from pyomo_cdt.plugin.job import run_job
    from pyomo_cdt.runtime.libraries import numerical_limits
    from pyomo_cdt.solve.outcome import allowed_gap

    config = options.merged(options.Config(), settings)
    # Half the gap for the search and half for the point leaves no room between the two answers.
    config.rel_gap, config.abs_gap = config.rel_gap / 2, config.abs_gap and config.abs_gap / 2
    job = run_job(model, config, before_solving=_require_values)
    written, outcome = job.model, job.outcome
    if written is None:
        return Verification("unknown", math.nan, math.nan)
    with numerical_limits(config.threads):
        point = Point(written.graph, written.start())
        feasible = point.is_feasible() and not written.confirm(point)
        default = max(default_gap(point, outcome.resolution), solvers_gap(point))
        if default > VANISHING and job.extraction and len(job.extraction.problem.nearly_dependent):
            default = VANISHING  # the last digits of huge terms that cancel prove nothing
    value, sense = point.value, written.sense
    allowed = 2 * allowed_gap(value, default, options.settings_of(config))
    known = sense * value, sense * (min(outcome.bound, value) if feasible else outcome.bound)
    if feasible and outcome.bound < math.inf and value - outcome.bound <= allowed:
        return Verification("optimal", *known)
    if job.solutions and (not feasible or outcome.values[0] < value - allowed / 2):
        better = sense * outcome.values[0], job.solutions[0]
        return Verification("improvable" if feasible else "infeasible", *known, *better)
    return Verification("unknown" if feasible else "infeasible", *known)


def _require_values(model: Any) -> None:
    for variable in model.variables:
        if variable.value is None or not math.isfinite(variable.value):
            raise ModelError(
                f"Cannot verify the point: variable '{variable.name}' has no value; solve first."
            )
