"""Take increasing functions off the objective, such as the root in a root mean square."""

import math
from dataclasses import replace

from pyomo_cdt.canonical.wrapper import Layer, Wrapper
from pyomo_cdt.extraction.algebra import ONE, scaled
from pyomo_cdt.extraction.bases import signed_bases
from pyomo_cdt.extraction.reading import Reading
from pyomo_cdt.extraction.signs import is_nonnegative
from pyomo_cdt.extraction.terms import split_terms

INCREASING = ("exp", "sinh", "asinh", "tanh", "atan")  # on all numbers


def unwrapped(reading: Reading) -> tuple[Reading, Wrapper]:
    """The reading with the innermost objective, and what takes that to the one as written."""
    layers: tuple[Layer, ...] = ()
    if signed_bases(reading):  # such a power is read as an exponential, but may be negative
        return reading, Wrapper()
    while found := _peeled(reading):
        reading, layers = found[0], (found[1], *layers)
    return reading, Wrapper(layers)


def _peeled(reading: Reading) -> tuple[Reading, Layer] | None:
    objective, algebra = reading.objective, reading.algebra
    if len(objective) != 1 + (ONE in objective) or not all(map(math.isfinite, objective.values())):
        return None
    [key] = objective.keys() - {ONE}
    if key not in algebra.atoms:
        return None
    function, argument, exponent = algebra.atoms[key]
    if function in INCREASING:
        least = -math.inf
    elif function in ("log", "power") and is_nonnegative(reading, argument):
        least = 0.0
    else:
        return None
    terms, _ = split_terms(reading)
    if terms and not any(algebra.has_atoms(term.argument) for term in terms):
        return None  # it is canonical as it stands
    sign = 1 if (objective[key] > 0) == (exponent > 0) else -1
    layer = Layer(function, exponent, sign, objective[key], objective.get(ONE, 0.0), least)
    return replace(reading, objective=scaled(argument, sign)), layer
