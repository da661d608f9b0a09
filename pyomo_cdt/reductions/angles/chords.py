"""Find the squares of angles in an objective: priors on headings, and measured turns."""

import math
from typing import Any, NamedTuple

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE
from pyomo_cdt.extraction.formulation import Formulation
from pyomo_cdt.numerics.arrays import EPS
from pyomo_cdt.reductions.angles.turns import GROUND


class Chord(NamedTuple):
    """The square ``gain * (phase_a - phase_b - target)^2``, where b may be ``GROUND``."""

    pair: tuple[int, int]
    target: float
    gain: float


def find_chords(
    formulation: Formulation, units: dict[int, float]
) -> tuple[dict[Any, Chord], dict[int, float]]:
    """By their keys. Also the units, with those of variables that are only compared with angles."""
    algebra, variables, chords, units = formulation.algebra, formulation.variables, {}, dict(units)
    for key, weight in formulation.objective.items():
        algebra.spend(ITEM_WORK)
        if type(key) is not tuple or key[0] != key[1] or not weight > 0:
            continue
        form = dict(algebra.entries(key[0]))
        offset, known = form.pop(ONE, 0.0), [symbol for symbol in form if symbol in units]
        is_continuous = all(s in variables and not variables[s].is_integer for s in form)
        if not (known and len(form) <= 2 and is_continuous):
            continue
        a, b, *_ = [known[0], *(symbol for symbol in form if symbol != known[0]), GROUND]
        slope = form[a] / units[a]
        if b != GROUND:
            unit = -form[b] / slope
            if not (unit > 0 and math.isclose(units.setdefault(b, unit), unit, rel_tol=4 * EPS)):
                continue
        chords[key] = Chord((a, b), -offset / slope, slope * slope)
    return chords, units
