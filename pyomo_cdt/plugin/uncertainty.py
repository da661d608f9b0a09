"""``uncertainty`` and its result. They load no numerical library until they are used."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap

from pyomo_cdt.errors import OptionError

if TYPE_CHECKING:
    from pyomo_cdt.numerics.arrays import Array
    from pyomo_cdt.plugin.fitted import FittedModel


@dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """How well the data determine the variables of a fit. Printing it gives a report."""

    errors: ComponentMap  # variable: standard error
    undetermined: list[Any]  # the variables that can move at no cost; their errors are infinite
    dof: int | None  # measurements to spare; None if the squares are multiplied out
    variance: float  # of a weighted residual
    _fit: FittedModel = field(kw_only=True)
    _report: str = field(kw_only=True)

    def covariance(self, variables: Iterable[Any]) -> Array:
        """In the order of the variables. An indexed one stands for all its members."""
        return self._fit.covariance(variables, self.variance)

    def __repr__(self) -> str:
        return self._report


def uncertainty(model: Any, variance: float | None = None) -> Uncertainty:
    """Linearise a fit at the values in the model, which is not changed.

    By default the variance of a weighted residual is estimated from the misfit. ``variance=1`` says
    that each residual is already divided by its standard deviation.
    """
    from pyomo_cdt.plugin.fit_report import fit_report, why_no_variance
    from pyomo_cdt.plugin.fitted import FittedModel
    from pyomo_cdt.runtime.libraries import numerical_limits

    if variance is not None and not (isinstance(variance, Real) and 0 < variance < math.inf):
        raise OptionError(f"The variance must be a positive number or None, and not {variance!r}.")
    with numerical_limits(None):
        fit = FittedModel(model)
        used = fit.linear.variance if variance is None else float(variance)
        if math.isnan(used):
            logging.getLogger("pyomo_cdt").warning(why_no_variance(fit))
        errors = fit.errors(used)
        undetermined = [variable for variable, error in errors.items() if error == math.inf]
        report = fit_report(fit, errors, variance)
        return Uncertainty(errors, undetermined, fit.dof, used, _fit=fit, _report=report)
