"""Functions outside the canonical form, each tied to a variable by ``x[j] = f(q_k(x))``.

Nesting goes through those variables, so the derivatives of any smooth model follow from the first
two derivatives of a function of one argument.
"""

from dataclasses import dataclass

from pyomo_cdt.graph.functions import derivative
from pyomo_cdt.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Link:
    """One function, a key of ``FUNCTIONS`` or ``"power"``, applied to several rows."""

    function: str
    exponent: float
    rows: Array
    variables: Array
    is_partial: bool = False  # the model has points outside the domain too, as x**y has for x < 0

    @property
    def is_implied(self) -> bool:
        """Whether quadratic constraints already say the same, so that it only supplies values."""
        return self.function == "abs"

    def value(self, u: Array) -> Array:
        return self.derivative(u, 0)

    def derivative(self, u: Array, order: int) -> Array:
        return derivative(self.function, self.exponent, u, order)
