"""The functions of one argument that a model may use, each with its two derivatives."""

from collections.abc import Callable

import numpy as np

from pyomo_cdt.numerics.arrays import Array

Rule = Callable[[Array], Array]

# name: (f, f', f'')
FUNCTIONS: dict[str, tuple[Rule, Rule, Rule]] = {
    "exp": (np.exp, np.exp, np.exp),
    "log": (np.log, lambda u: 1 / u, lambda u: -1 / u**2),
    "log10": (np.log10, lambda u: 1 / (u * np.log(10)), lambda u: -1 / (u**2 * np.log(10))),
    "sin": (np.sin, np.cos, lambda u: -np.sin(u)),
    "cos": (np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u)),
    "tan": (np.tan, lambda u: 1 / np.cos(u) ** 2, lambda u: 2 * np.tan(u) / np.cos(u) ** 2),
    "sinh": (np.sinh, np.cosh, np.sinh),
    "cosh": (np.cosh, np.sinh, np.cosh),
    "tanh": (np.tanh, lambda u: 1 / np.cosh(u) ** 2, lambda u: -2 * np.tanh(u) / np.cosh(u) ** 2),
    "asin": (np.arcsin, lambda u: (1 - u * u) ** -0.5, lambda u: u * (1 - u * u) ** -1.5),
    "acos": (np.arccos, lambda u: -((1 - u * u) ** -0.5), lambda u: -u * (1 - u * u) ** -1.5),
    "atan": (np.arctan, lambda u: 1 / (1 + u * u), lambda u: -2 * u / (1 + u * u) ** 2),
    "asinh": (np.arcsinh, lambda u: (u * u + 1) ** -0.5, lambda u: -u * (u * u + 1) ** -1.5),
    "acosh": (np.arccosh, lambda u: (u * u - 1) ** -0.5, lambda u: -u * (u * u - 1) ** -1.5),
    "atanh": (np.arctanh, lambda u: 1 / (1 - u * u), lambda u: 2 * u / (1 - u * u) ** 2),
    "abs": (np.abs, np.sign, np.zeros_like),
    "huber": (  # Huber's loss, as a function of the squared residual
        lambda u: np.where(u <= 1, u, 2 * np.sqrt(abs(u)) - 1),
        lambda u: np.maximum(u, 1) ** -0.5,
        lambda u: np.where(u <= 1, 0.0, -0.5 * np.maximum(u, 1) ** -1.5),
    ),
}


def derivative(function: str, exponent: Array | float, u: Array, order: int) -> Array:
    """Derivative 0, 1 or 2 of a key of ``FUNCTIONS``; any other name means ``u**exponent``."""
    if function in FUNCTIONS:
        return FUNCTIONS[function][order](u)
    return (1, exponent, exponent * (exponent - 1))[order] * u ** (exponent - order)
