"""The solver of ``pyomo.contrib.solver``'s factory."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

from pyomo_cdt.plugin import options
from pyomo_cdt.version import __version__

if TYPE_CHECKING:
    from pyomo_cdt.plugin.job import Job


class Solver(SolverBase):
    """Solves sums of squared quadratics globally, and says whether that is proved."""

    CONFIG = options.Config()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(name=keywords.pop("name", "cdt"))
        for group in ("solver_options", "options"):
            for name, value in options.as_mapping(keywords.pop(group, None) or {}).items():
                self.config.solver_options[name] = value
        options.apply(self.config, keywords)
        options.merged(self.config)  # a misspelt option fails here and not at the first solve

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), options.portable(options.merged(self.config)))

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """The numbers of the release, without a suffix such as ``rc1`` or ``.dev0``."""
        release = re.split(r"[^\d.]", __version__)[0]
        return tuple(int(part) for part in release.split(".") if part)

    def solve(self, model: Any, **keywords: Any) -> Results:
        config = options.merged(self.config, keywords)
        results = self._run(model, config)[0]
        if config.raise_exception_on_nonoptimal_result:
            self._raise_unless_converged(results)
        if config.load_solutions:
            if not results.solution_loader.get_number_of_solutions():
                advice = "Pass load_solutions=False to get the results."
                raise NoSolutionError(f"{results.extra_info.message} {advice}")
            results.solution_loader.load_solution()
        return results

    @staticmethod
    def _raise_unless_converged(results: Results) -> None:
        if results.termination_condition != TerminationCondition.convergenceCriteriaSatisfied:
            advice = NoOptimalSolutionError.default_message
            raise NoOptimalSolutionError(f"{results.extra_info.message} {advice}")

    def _run(self, model: Any, config: options.Config) -> tuple[Results, Job]:
        """Solve, and leave the model's values as they are."""
        from pyomo.core.staleflag import StaleFlagManager

        from pyomo_cdt.plugin.job import run_job
        from pyomo_cdt.plugin.results import make_results

        job = run_job(model, config)
        StaleFlagManager.mark_all_as_stale()
        return make_results(model, job, self, config), job


def _rebuilt(kind: type[Solver], settings: dict[str, Any]) -> Solver:
    return kind(**settings)
