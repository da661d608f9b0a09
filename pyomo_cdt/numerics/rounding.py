"""The one model of rounding: a result is off by a few epsilons of the sizes that went into it."""

from typing import Any

import numpy as np

from pyomo_cdt.numerics.arrays import EPS


def allowance(count: Any) -> Any:
    """The relative error of a sum or factorisation of this many numbers, whose errors vary."""
    return EPS * (16 + 2 * count**0.5)


ROUNDING = allowance(0)  # of a handful of operations, such as evaluating a row
OUTWARDS = allowance(50_000)  # of intervals and linear programs, whose operations are not counted
EXTENDED = float(np.finfo(np.longdouble).eps) / EPS  # long doubles round this much less, if at all
WHOLE = 1e-9  # a bound this close to a whole number counts as that number
DATA_ROUNDING = 2 * EPS  # of a decimal datum, and of the few operations that prepare it
