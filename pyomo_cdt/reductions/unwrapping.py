"""Take increasing functions off the objective, such as the root in a root mean square."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_cdt.canonical.wrapper import Layer, Wrapper
from pyomo_cdt.extraction.algebra import ONE, scaled
from pyomo_cdt.extraction.formulation import Formulation
from pyomo_cdt.extraction.signs import is_nonnegative
from pyomo_cdt.reductions.convex_terms import split_terms
from pyomo_cdt.reductions.reduction import Reduction

INCREASING = ("exp", "sinh", "asinh", "tanh", "atan")  # on all numbers


class Unwrapping(Reduction):
    """Leaves the innermost objective. The wrapper takes that to the one as written."""

    def __init__(self, before: Formulation, after: Formulation, layers: tuple[Layer, ...]) -> None:
        super().__init__(before, after)
        self.wrapper = Wrapper(layers)

    @classmethod
    def find(cls, formulation: Formulation) -> Unwrapping | None:
        if formulation.algebra.signed_bases:  # read as an exponential, x**y may yet be negative
            return None
        inner, layers = formulation, list[Layer]()
        while found := _peeled(inner):
            inner = found[0]
            layers.insert(0, found[1])
        return cls(formulation, inner, tuple(layers)) if layers else None

    @property
    def notes(self) -> list[str]:
        return ["a monotone function is taken off the objective, and off its progress below"]


def _peeled(formulation: Formulation) -> tuple[Formulation, Layer] | None:
    objective, algebra = formulation.objective, formulation.algebra
    if len(objective) != 1 + (ONE in objective) or not all(map(math.isfinite, objective.values())):
        return None
    [key] = objective.keys() - {ONE}
    if key not in algebra.atoms:
        return None
    (function, argument, exponent), variables = algebra.atoms[key], formulation.variables
    if function in INCREASING:
        least = -math.inf
    elif function in ("log", "power") and is_nonnegative(algebra, variables, argument):
        least = 0.0
    else:
        return None
    terms, _ = split_terms(formulation)
    if terms and not any(algebra.has_atoms(term.argument) for term in terms):
        return None  # it is canonical as it stands
    sign = 1 if (objective[key] > 0) == (exponent > 0) else -1
    layer = Layer(function, exponent, sign, objective[key], objective.get(ONE, 0.0), least)
    return replace(formulation, objective=scaled(argument, sign)), layer
