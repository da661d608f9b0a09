"""Every use of a name that Pyomo keeps private, so that a change in Pyomo is met in one place."""

from typing import Any

from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.opt.base.solvers import OptSolver


def apply_operation(node: Any, arguments: list[Any]) -> float:
    """The value of an expression's outermost operator at these arguments."""
    return float(node._apply_operation(arguments))


def parse_options(text: str) -> dict[str, Any]:
    return OptSolver._options_string_to_dict(text)


def attach_symbols(results: Any, symbols: Any) -> None:
    """Give classic results the symbol map, or None, by which a model loads their solutions."""
    results._smap_id, results._smap = None, symbols


def key_by_symbols(solution: Any) -> None:
    """Say that a classic solution's keys are symbols, and not component identifiers."""
    solution._cuid = False


class SelectingLoader(SolutionLoader):
    """A loader whose ``selected`` follows ``solution(i)``."""

    def __init__(self, model: Any) -> None:
        self._pyomo_model = model
        self.selected: int | None = None

    def _set_solution_id(self, solution_id: int | None) -> int | None:
        numbers = self.get_solution_ids()
        if solution_id is not None and solution_id not in numbers:
            raise ValueError(f"No solution {solution_id!r}: there are {len(numbers)}, from 0.")
        previous, self.selected = self.selected, solution_id
        return previous
