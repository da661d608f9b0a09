"""The exceptions that users can catch, and words that their messages share."""

from typing import Any

NOT_SMOOTH = (
    "is not smooth; model it with integer variables, or with pyomo.gdp and "
    "TransformationFactory('gdp.bigm')"
)


class ModelError(ValueError):
    """The model cannot be solved as it stands. The message names the component and the remedy."""


class OptionError(ValueError):
    """A setting is unknown, out of range, or does not suit this model."""


def name_of(component: Any) -> str:
    """Of a Pyomo component, with its kind. None stands for the objective of a model without one."""
    if component is None:
        return "the model"
    kind = "variable" if component.ctype.__name__ == "Var" else component.ctype.__name__.lower()
    return f"{kind} '{component.name}'"
