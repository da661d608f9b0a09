"""Some of a model's constraints, read as a model of their own. No Pyomo component changes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_cdt.reading.expressions import Reader
from pyomo_cdt.reading.model import Model
from pyomo_cdt.runtime.collector import collector_paused


class Mention:
    """Stands for a constraint without limits on a variable or an objective.

    It still asks that the variable lies in its domain, or that the objective is defined.
    """

    lb = ub = None

    def __init__(self, component: Any) -> None:
        self.component, self.name, self.ctype = component, component.name, component.ctype

    def to_bounded_expression(self) -> tuple[None, Any, None]:
        own = self.component
        return None, own if own.is_variable_type() else own.expr, None


class Submodel(Model):
    """It has no objective."""

    def __init__(self, constraints: list[Any], checkpoint: Callable[[], None]) -> None:
        self.goal, self.constraints, self.sense = None, constraints, 1
        with collector_paused(), np.errstate(all="ignore"):
            self._read(Reader(checkpoint))
