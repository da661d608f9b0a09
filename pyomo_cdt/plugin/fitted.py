"""A Pyomo model as a fit at the values that it holds, in the model's own variables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Var
from pyomo.core.base.component import ComponentBase

from pyomo_cdt.errors import ModelError, name_of
from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.graph.point import Point
from pyomo_cdt.graph.printing import Printer
from pyomo_cdt.inference.active import NoSlope
from pyomo_cdt.inference.linear_fit import LinearFit
from pyomo_cdt.inference.quadratic_forms import NoFit
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.plugin.respelling import Spelling, spellings
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.libraries import numerical_limits

CANNOT = "Cannot give standard errors"
NAMED = 6  # variables of a residual: those of two points in space
UNUSED, FIXED = -2, -1


class FittedModel:
    def __init__(self, block: Any) -> None:
        self.model = model = Model(block)
        if model.goal is None:
            raise ModelError(f"{CANNOT}: the model has no objective, and so no misfit.")
        if not model.graph.n:
            raise ModelError(f"{CANNOT}: {name_of(model.goal)} has no variable that is not fixed.")
        self.point = Point(model.graph, model.start())
        for j in np.flatnonzero(np.isnan(self.point.x))[:1]:
            raise ModelError(f"{CANNOT}: {name_of(model.variables[j])} has no value; solve first.")
        if not math.isfinite(self.point.value):
            raise ModelError(f"{CANNOT}: {name_of(model.goal)} is undefined at these values.")
        self.linear, self.dof, spelling = _linearised(model, self.point.x)
        everything = [
            *block.component_data_objects(Var, active=True),
            *model.variables,
            *model.fixed,
        ]
        # In the order of declaration. One that is fixed or unused has a place beyond the columns.
        self._places = ComponentMap((v, FIXED if v.fixed else UNUSED) for v in everything)
        self._places.update(zip(model.variables, range(model.graph.n)))
        for j in spelling.dropped:
            del self._places[model.variables[j]]
        self._is_undetermined = np.append(self.linear.is_undetermined, [True, False])
        self._variances = np.append(self.linear.variances, [0, 0])

    def errors(self, variance: float) -> ComponentMap:
        errors = np.sqrt(np.where(self._variances > 0, variance * self._variances, 0.0))
        errors = np.where(self._is_undetermined, np.inf, errors).tolist()
        return ComponentMap((variable, errors[j]) for variable, j in self._places.items())

    def why_no_error(self, variable: Any) -> str:
        """Why that of an unfixed variable is 0 or infinite; empty if there is just no noise."""
        if (j := self._places[variable]) == UNUSED:
            return "unused"
        if self._is_undetermined[j]:
            return "undetermined"
        if self.model.graph.integer[j]:
            return "held, as an integer"
        if self.linear.active.is_at_bound[j] or self.linear.misfit.is_held[j]:
            return "held at a bound"
        return "" if self._variances[j] else "held by the constraints"

    def covariance(self, variables: Iterable[Any], variance: float) -> Array:
        """An undetermined variable has an infinite variance, and NaN for its covariances."""
        columns = np.array(list(self._columns(variables)), int)
        own, matrix = np.flatnonzero(columns >= 0), np.zeros((len(columns),) * 2)
        with numerical_limits(None):
            matrix[np.ix_(own, own)] = variance * self.linear.covariance(columns[own])
        free = np.flatnonzero(self._is_undetermined[columns])
        matrix[free], matrix[:, free], matrix[free, free] = np.nan, np.nan, np.inf
        return matrix

    def _columns(self, variables: Any) -> Iterator[int]:
        if isinstance(variables, ComponentBase) and variables.ctype is Var:
            for variable in variables.values() if variables.is_indexed() else [variables]:
                if variable not in self._places:
                    name = name_of(variable)
                    raise ModelError(f"Cannot give a covariance: {name} is no unknown of the fit.")
                yield self._places[variable]
        elif isinstance(variables, Iterable) and not isinstance(variables, ComponentBase | str):
            for each in variables:
                yield from self._columns(each)
        else:
            raise ModelError(f"Cannot give a covariance: {variables} is not a variable.")

    def residual(self, k: int) -> str:
        """As it is written; and its variables, where that is too long to show them."""
        misfit, node = self.linear.misfit, self.linear.measured.nodes[k]
        text = Printer(misfit.graph, lambda j: self.model.variables[j].name)(node)
        columns = misfit.derivatives.pattern[node].indices
        names = [self.model.variables[j].name for j in columns[:NAMED]]
        names += ["..."] * (len(columns) > NAMED)
        return f"{text}, in {' '.join(names)}" if "..." in text else text


def _linearised(model: Model, x: Array) -> tuple[LinearFit, int | None, Spelling]:
    """With its degrees of freedom, in the first spelling that shows the model to be a fit."""
    obstacle = ""
    for spelling in spellings(model):
        try:
            linear = LinearFit(spelling.graph, x, spelling.is_multiplied_out).corrected()
            return linear, linear.dof, spelling
        except NoFit as error:
            text = Printer(error.graph, lambda j: model.variables[j].name)(error.node)
            obstacle = obstacle or text
        except NoSlope as error:
            name = name_of(model.variables[error.args[0]])
            raise ModelError(f"{CANNOT}: the model has no derivative by {name} here.") from None
        except TooDense:
            raise ModelError(f"{CANNOT}: the model's derivatives are too large.") from None
    raise ModelError(
        f"{CANNOT}: {name_of(model.goal)} is not a sum of squares or robust losses to be "
        f"minimised, because of {obstacle}."
    )
