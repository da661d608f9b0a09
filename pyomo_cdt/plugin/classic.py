"""The solver of the classic ``SolverFactory`` and of the ``pyomo solve`` command."""

from __future__ import annotations

import math
from numbers import Integral
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results
from pyomo.core import SymbolMap
from pyomo.core.base.label import CNameLabeler, NumericLabeler
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import SolutionSet

from pyomo_cdt.errors import OptionError
from pyomo_cdt.plugin import options
from pyomo_cdt.plugin.solver import Solver
from pyomo_cdt.reading.pyomo_private import attach_symbols, key_by_symbols

if TYPE_CHECKING:
    from pyomo_cdt.plugin.job import Job

# Classic keywords about files and starts. We write no files, and always use the model's values.
WITHOUT_EFFECT = (
    "keepfiles",
    "solnfile",
    "solver_io",
    "file_determinism",
    "warmstart",
    "writer_config",
)
SUFFIXES = ("dual", "rc")
CONVERGED = ("optimal", "locallyOptimal")  # conditions that are also the status of a solution


class ClassicSolver(LegacySolverWrapper, Solver):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**_without_file_keywords(keywords))

    def set_options(self, given: Any) -> None:
        for name, value in options.as_mapping(given).items():
            self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        keywords = _without_file_keywords(keywords)
        select = keywords.pop("select", None) or 0
        if not isinstance(select, Integral) or select < 0:
            raise OptionError(f"Option select={select!r} is not valid: number solutions from 0.")
        suffixes = _requested(keywords.pop("suffixes", None) or ())
        report_timing = keywords.pop("report_timing", False)
        text = options.as_mapping(keywords.pop("options_string", ""))
        config = options.merged(self.config, text, keywords)
        results, job = self._run(model, config)
        classic = _header(model, results, job)
        if keywords.get("raise_exception_on_nonoptimal_result"):
            self._raise_unless_converged(results)
        suffixes |= {name for name, _ in active_import_suffix_generator(model)}
        loader = results.solution_loader
        if count := loader.get_number_of_solutions():
            if config.load_solutions and select >= count:
                raise OptionError(
                    f"Option select={select} asks for more than the {count} found, which are "
                    "numbered from 0; the option solutions sets how many are sought."
                )
            if config.load_solutions and not hasattr(model, "solutions"):  # a block
                loader.solution(select).load_solution()
            else:
                _add_solutions(classic, results, job, suffixes, config.symbolic_solver_labels)
                if config.load_solutions:
                    _load(model, classic, int(select))
        else:
            classic.solution.__class__ = _NoSolutions
        if report_timing:
            print(f"{job.extraction_time:12.2f} seconds required for extraction")
            print(f"{results.timing_info.solve_time:12.2f} seconds required for solver")
        return classic


class _NoSolutions(SolutionSet):
    """``pyomo solve --summary`` asks for the first solution whether or not there is one."""

    def __call__(self, i: int = 1) -> Solution:
        return super().__call__(i) if len(self) else Solution()


def _without_file_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """Of what Pyomo's writers are told, only the choice of labels means anything here."""
    kept = {name: value for name, value in keywords.items() if name not in WITHOUT_EFFECT}
    if kept.pop("executable", None) is not None:
        raise OptionError("Solver 'cdt' runs inside Python; leave out the option executable.")
    for_writer = options.as_mapping(kept.pop("io_options", None) or {})
    if "symbolic_solver_labels" in for_writer:
        kept.setdefault("symbolic_solver_labels", for_writer["symbolic_solver_labels"])
    return kept


def _requested(patterns: Any) -> set[str]:
    names = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = {name for name in SUFFIXES if pattern in (name, "*", ".*")}
        if not matches:
            raise OptionError(f"Option suffixes asks for '{pattern}'; choose from dual and rc.")
        names |= matches
    return names


def _header(model: Any, results: Results, job: Job) -> SolverResults:
    from pyomo_cdt.plugin.results import CONDITIONS

    classic = SolverResults()
    solver, problem = classic.solver, classic.problem
    _, condition, status = CONDITIONS[job.outcome.verdict]
    solver.name, solver.status = results.solver_name, SolverStatus(status)
    solver.termination_condition = TerminationCondition(condition)
    solver.termination_message = job.message
    solver.wallclock_time = solver.time = job.wall_time
    for name, value in results.extra_info.items():
        if name != "objectives":
            setattr(solver, name, value)
    solver.extraction_time, solver.solve_time = job.extraction_time, results.timing_info.solve_time
    solver.statistics.branch_and_bound.number_of_bounded_subproblems = job.outcome.nodes
    classic.extra_info = results.extra_info.value()
    classic.timing_info = {k: v for k, v in results.timing_info.items() if k != "timer"}
    attach_symbols(classic, None)
    problem.name = model.name
    if job.model is not None:
        variables, goal = job.model.variables, job.model.goal
        whole = [variable for variable in variables if not variable.is_continuous()]
        problem.number_of_variables = len(variables)
        problem.number_of_binary_variables = sum(variable.is_binary() for variable in whole)
        problem.number_of_integer_variables = len(whole)
        problem.number_of_continuous_variables = len(variables) - len(whole)
        problem.number_of_constraints = len(job.model.constraints)
        problem.number_of_objectives = int(goal is not None)
        if goal is not None:
            value, sense = results.incumbent_objective, job.model.sense
            ends = results.objective_bound, sense * math.inf if value is None else value
            problem.sense, (problem.lower_bound, problem.upper_bound) = goal.sense, ends[::sense]
    return classic


def _add_solutions(
    classic: SolverResults, results: Results, job: Job, suffixes: set[str], by_name: bool
) -> None:
    assert job.model is not None
    symbols = SymbolMap(CNameLabeler() if by_name else NumericLabeler("x"))
    best, *others = results.solution_loader.get_solution_ids()
    for number in [*others, best]:  # Pyomo reads ``solution(i)`` from place i - 1
        view, solution = results.solution_loader.solution(number), Solution()
        key_by_symbols(solution)
        solution.status = SolutionStatus.feasible
        if not number:
            condition = str(classic.solver.termination_condition)
            solution.status = SolutionStatus[
                condition if condition in CONVERGED else "stoppedByLimit"
            ]
        for variable, value in view.get_vars().items():
            solution.variable[symbols.getSymbol(variable)] = {"Value": value}
        for variable, cost in view.get_reduced_costs().items() if "rc" in suffixes else ():
            solution.variable[symbols.getSymbol(variable)]["Rc"] = cost
        for constraint, dual in view.get_duals().items() if "dual" in suffixes else ():
            solution.constraint[symbols.getSymbol(constraint)] = {"Dual": dual}
        if job.model.goal is not None:
            value = results.extra_info.objectives[number]
            solution.objective[symbols.getSymbol(job.model.goal)] = {"Value": value}
            solution.gap = abs(value - results.objective_bound)
        classic.solution.insert(solution)
    attach_symbols(classic, symbols)


def _load(model: Any, classic: SolverResults, select: int) -> None:
    """As the classic solvers do, but without Pyomo's warning when a limit was reached."""
    status, classic.solver.status = classic.solver.status, SolverStatus.ok
    model.solutions.load_from(classic, select=select)
    classic.solver.status = status
    classic.solution.clear()
