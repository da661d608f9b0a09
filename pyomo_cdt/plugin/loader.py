"""Values, duals and reduced costs of the minima that were found."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError

from pyomo_cdt.extraction.model import Extraction
from pyomo_cdt.extraction.pyomo_private import SelectingLoader
from pyomo_cdt.methods.sensitivity import sensitivities


class Loader(SelectingLoader):
    """Solutions are numbered from 0, the best first. Duals are computed when first asked for."""

    def __init__(
        self, model: Any, extraction: Extraction | None, values: list[ComponentMap]
    ) -> None:
        super().__init__(model)
        self._extraction = extraction
        self._values = values
        self._prices: dict[int, tuple[dict[Any, float], ComponentMap]] = {}

    def get_number_of_solutions(self) -> int:
        return len(self._values)

    def get_solution_ids(self) -> list[int]:
        return list(range(len(self._values)))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._values:
            raise NoSolutionError
        values = self._values[self.selected or 0]
        if vars_to_load is None:
            return ComponentMap(values)
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if not self._values:
            raise NoDualsError
        duals = self._sensitivities()[0]
        return dict(duals) if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._values:
            raise NoReducedCostsError
        costs = self._sensitivities()[1]
        chosen = self._values[0] if vars_to_load is None else vars_to_load
        return ComponentMap((v, costs.get(v, 0.0)) for v in chosen)

    def _sensitivities(self) -> tuple[dict[Any, float], ComponentMap]:
        number, extraction = self.selected or 0, self._extraction
        assert extraction is not None
        if number not in self._prices:
            assembly, written, sense = extraction.unreduced, extraction.written, extraction.sense
            x = extraction.unreduced_point(self._values[number])
            of_rows, of_bounds = sensitivities(assembly.problem, x)
            duals = dict.fromkeys(extraction.constraints, 0.0)
            for row, price in zip(written.rows, of_rows[assembly.first_row :].tolist()):
                duals[row.component] = sense * price + 0.0
            variables, pairs = written.walker.variables, zip(assembly.symbols, of_bounds.tolist())
            costs = ((variables[s], sense * p + 0.0) for s, p in pairs if s in variables)
            self._prices[number] = duals, ComponentMap(costs)
        return self._prices[number]
