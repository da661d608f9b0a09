"""Values, duals and reduced costs of the minima that were found."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError

from pyomo_cdt.certify.stationarity import fitted_multipliers
from pyomo_cdt.graph.point import Point
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reading.pyomo_private import SelectingLoader

AT_BOUND = 1e-6  # relative; an interior-point method comes nearer than this to a bound that binds


class Loader(SelectingLoader):
    """Solutions are numbered from 0, the best first. Duals are computed when first asked for."""

    def __init__(self, block: Any, model: Model | None, values: list[ComponentMap]) -> None:
        super().__init__(block)
        self._model = model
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
        """How fast the optimum changes with each limit, in the model's own sense."""
        number, model = self.selected or 0, self._model
        assert model is not None
        if number not in self._prices:
            graph, x = model.graph, model.vector(self._values[number])
            with np.errstate(all="ignore"):
                multipliers, slopes, *_ = fitted_multipliers(Point(graph, x))
            room = np.where(slopes > 0, x - graph.lower, graph.upper - x)
            is_held = graph.integer | (room <= AT_BOUND * np.maximum(1, abs(x)))
            duals = dict(zip(model.constraints, (0.0 - model.sense * multipliers).tolist()))
            costs = np.where(is_held & np.isfinite(slopes), model.sense * slopes + 0.0, 0.0)
            self._prices[number] = duals, model.labelled(costs)
        return self._prices[number]
