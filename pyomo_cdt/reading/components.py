"""Find the active components of a Pyomo model, and refuse what cannot be solved."""

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ActiveComponent

from pyomo_cdt.errors import ModelError, name_of
from pyomo_cdt.numerics.rounding import WHOLE

NAMED = 5  # objectives, in the message that there are too many

# Components that must be transformed away first, by the name of their type.
REMEDIES = {
    SOSConstraint.__name__: "write it with binary variables (for a Piecewise component, choose "
    "pw_repn='INC' or 'CC')",
    LogicalConstraint.__name__: "apply TransformationFactory('core.logical_to_linear')",
    "Disjunction": "apply TransformationFactory('gdp.bigm') or 'gdp.hull'",
    "Disjunct": "apply TransformationFactory('gdp.bigm') or 'gdp.hull'",
    "Complementarity": "apply TransformationFactory('mpec.simple_nonlinear')",
    "Arc": "apply TransformationFactory('network.expand_arcs')",
    "DerivativeVar": "apply TransformationFactory('dae.finite_difference') or 'dae.collocation'",
    "Integral": "apply TransformationFactory('dae.finite_difference') or 'dae.collocation'",
}


def active_parts(model: Any) -> tuple[Any, list[Any]]:
    """The one active objective, or None, and the active constraints."""
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Expected a Pyomo model or block from pyomo.environ, and got {type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract; solve model.create_instance(data).")
    if not model.active:
        raise ModelError(f"Model '{model.name}' is deactivated; call its activate() first.")
    for kind in sorted(model.collect_ctypes(active=True), key=lambda kind: kind.__name__)[::-1]:
        if kind in (Block, Constraint, Objective, Suffix):
            continue
        if kind.__name__ in REMEDIES or issubclass(kind, ActiveComponent):
            for component in model.component_data_objects(kind, active=True):
                remedy = REMEDIES.get(kind.__name__, "transform or deactivate it")
                name = component.parent_component().name
                raise ModelError(f"Cannot solve {kind.__name__} '{name}': {remedy}.")
    _refuse_sos_suffixes(model)
    goals = list(model.component_data_objects(Objective, active=True))
    if len(goals) > 1:
        names = ", ".join(f"'{goal.name}'" for goal in goals[:NAMED])
        raise ModelError(f"Several objectives are active ({names}); deactivate all but one.")
    constraints = list(model.component_data_objects(Constraint, active=True))
    for component in goals + constraints:
        if hasattr(component, "template_expr"):  # asking makes Pyomo build the expression
            _ = component.args if component.ctype is Objective else component.expr
    return next(iter(goals), None), constraints


def _refuse_sos_suffixes(model: Any) -> None:
    """Solvers that read NL files make an SOS set of the variables with one nonzero ``sosno``."""
    for suffix in model.component_objects(Suffix, active=True):
        if suffix.local_name == "sosno" and suffix.export_enabled() and any(suffix.values()):
            raise ModelError(
                f"Cannot solve the SOS sets that the suffix '{suffix.name}' declares, with 'ref' "
                "for their order: write them with binary variables, and deactivate the suffix."
            )


def limits_of(component: Any) -> tuple[float, float]:
    """The bounds of a variable or a constraint, infinite where it has none."""
    try:
        low, high = component.lb, component.ub
    except (ValueError, TypeError) as error:
        message = f"Cannot read the bounds of {name_of(component)}; give them values. {error}"
        raise ModelError(message) from None
    low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    if not (low < math.inf and high > -math.inf):
        raise ModelError(f"The bounds of {name_of(component)} are {low} and {high}; correct them.")
    return low, high


def domain_of(variable: Any) -> tuple[float, float, bool]:
    """Its bounds, which are whole for an integer, and whether it is one."""
    low, high = limits_of(variable)
    if variable.is_continuous():
        return low, high, False
    if not variable.is_integer():
        raise ModelError(
            f"The domain of {name_of(variable)} is neither an interval nor a range of integers; "
            "choose among its values with binary variables."
        )
    return float(np.ceil(low - WHOLE)), float(np.floor(high + WHOLE)), True
