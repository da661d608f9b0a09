"""A finished job as the ``Results`` of ``pyomo.contrib.solver``."""

from __future__ import annotations

import math
from typing import Any

from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition

from pyomo_cdt.plugin.job import Job
from pyomo_cdt.plugin.loader import Loader
from pyomo_cdt.solve.outcome import Verdict

# verdict: the condition of the new interface, and the classic condition and status by name
CONDITIONS = {
    Verdict.OPTIMAL: (TerminationCondition.convergenceCriteriaSatisfied, "optimal", "ok"),
    Verdict.LOCAL: (TerminationCondition.convergenceCriteriaSatisfied, "locallyOptimal", "ok"),
    Verdict.UNSETTLED: (TerminationCondition.iterationLimit, "maxIterations", "aborted"),
    Verdict.INFEASIBLE: (TerminationCondition.provenInfeasible, "infeasible", "warning"),
    Verdict.UNBOUNDED: (TerminationCondition.unbounded, "unbounded", "warning"),
    Verdict.NOT_FOUND: (TerminationCondition.locallyInfeasible, "noSolution", "warning"),
    Verdict.TIME_LIMIT: (TerminationCondition.maxTimeLimit, "maxTimeLimit", "aborted"),
    Verdict.NODE_LIMIT: (TerminationCondition.iterationLimit, "maxIterations", "aborted"),
    Verdict.INTERRUPTED: (TerminationCondition.interrupted, "userInterrupt", "aborted"),
}


def make_results(block: Any, job: Job, solver: Any, config: Any) -> Results:
    outcome, model = job.outcome, job.model
    points = [] if outcome.verdict is Verdict.UNBOUNDED else job.solutions
    results = Results()
    results.termination_condition = CONDITIONS[outcome.verdict][0]
    results.solution_loader = Loader(block, model, points)
    results.solver_name, results.solver_version = solver.name, solver.version()
    results.solver_config = config
    results.solver_log = job.log
    values, gap = [], None
    if points:
        proved = outcome.verdict is Verdict.OPTIMAL
        results.solution_status = SolutionStatus.optimal if proved else SolutionStatus.feasible
    if model is not None and model.goal is not None:
        results.objective_bound = model.sense * outcome.bound + 0.0
        if points:
            values = [model.sense * value + 0.0 for value in outcome.values]
            results.incumbent_objective, gap = values[0], outcome.values[0] - outcome.bound
    extra = {
        "message": job.message,
        "method": outcome.found_by or None,
        "proof": outcome.proved_by or None,
        "gap": gap,
        "relative_gap": gap and (gap / abs(values[0]) if values[0] else math.inf),
        "nodes": outcome.nodes,
        "starts": outcome.starts,
        "starts_at_best": outcome.starts_at_best,
        "objectives": tuple(values),
        "ambiguous": bool(job.ambiguity),
        "ambiguity": job.ambiguity or None,
        "conflict": job.conflict,
    }
    for name, value in extra.items():
        results.extra_info[name] = value
    results.timing_info.start_timestamp = job.started
    results.timing_info.wall_time = job.wall_time
    results.timing_info.extraction_time = job.extraction_time
    results.timing_info.solve_time = job.wall_time - job.extraction_time
    results.timing_info.timer = job.timer
    return results
