"""A Pyomo model as a fit at the values that it holds, in the model's own variables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Var

from pyomo_cdt.errors import ModelError, name_of
from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.graph.point import Point
from pyomo_cdt.graph.printing import Printer
from pyomo_cdt.inference.linearisation import Linearisation, NoSlope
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
        self._places = {id(v): (v, FIXED if v.fixed else UNUSED) for v in everything}
        self._places.update((id(v), (v, j)) for j, v in enumerate(model.variables))
        for j in spelling.dropped:
            del self._places[id(model.variables[j])]
        self._is_undetermined = np.append(self.linear.is_undetermined, [True, False])

    def errors(self, variance: float) -> ComponentMap:
        variances = np.append(self.linear.variances, [0, 0])
        errors = np.sqrt(np.where(variances > 0, variance * variances, 0.0))
        errors = np.where(self._is_undetermined, np.inf, errors).tolist()
        return ComponentMap((variable, errors[j]) for variable, j in self._places.values())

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
        for each in [variables] if hasattr(variables, "ctype") else variables:
            if getattr(each, "ctype", None) is not Var:
                raise ModelError(f"Cannot give a covariance: {each} is not a variable.")
            for variable in each.values() if each.is_indexed() else [each]:
                if id(variable) not in self._places:
                    name = name_of(variable)
                    raise ModelError(f"Cannot give a covariance: {name} is no unknown of the fit.")
                yield self._places[id(variable)][1]

    def residual(self, k: int) -> str:
        """As it is written; and its variables, where that is too long to show them."""
        misfit, node = self.linear.misfit, self.linear.measured.nodes[k]
        text = Printer(misfit.graph, lambda j: self.model.variables[j].name)(node)
        columns = misfit.derivatives.pattern[node].indices
        names = [self.model.variables[j].name for j in columns[:NAMED]]
        names += ["..."] * (len(columns) > NAMED)
        return f"{text}, in {' '.join(names)}" if "..." in text else text


def _linearised(model: Model, x: Array) -> tuple[Linearisation, int | None, Spelling]:
    """With its degrees of freedom, in the first spelling that shows the model to be a fit."""
    obstacle = ""
    for spelling in spellings(model):
        try:
            linear = Linearisation(spelling.graph, x, spelling.is_multiplied_out)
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
