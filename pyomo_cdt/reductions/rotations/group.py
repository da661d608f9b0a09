"""What the variables that describe one rotation have in common, however they do it."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from pyomo_cdt.extraction.formulation import Variable
from pyomo_cdt.numerics.arrays import EPS

Pattern: TypeAlias = tuple[int, ...]  # a product of a group's letters, numbered from 0; sorted
Combination: TypeAlias = dict[Pattern, float]
Entries: TypeAlias = Sequence[tuple[int, float]]  # a combination of entries, numbered row by row

CONSTANT = 9  # numbers 1, after the nine entries
SHORTFALL = 8 * EPS  # relative; bounds that miss some rotations by less miss them by rounding


class Group:
    """Some variables, with the limits of their one-variable rows as bounds.

    The model multiplies their *letters*: a quaternion's components, or cosines and sines. A group
    may be read in several *conventions*, and a set of those is the bits of a number.
    """

    conventions: int  # those that fit all that has been seen of the model

    def __init__(self, symbols: Sequence[int], variables: Sequence[Variable], owner: Any) -> None:
        self.symbols, self.variables, self.owner = symbols, variables, owner

    @property
    def is_exact(self) -> bool:
        """Whether the bounds admit every rotation."""
        raise NotImplementedError

    def fitting(self, combination: Combination) -> int:
        """The conventions in which it is an affine function of the matrix."""
        raise NotImplementedError

    def is_telling(self, patterns: Iterable[Pattern]) -> bool:
        """Whether a sum of these that fits is unlikely to do so by chance."""
        return True

    def entries(self, pattern: Pattern) -> Entries:
        """What a pattern contributes to a combination that fits."""
        raise NotImplementedError

    def matrix(self, values: Sequence[float]) -> list[float] | None:
        """Row by row; None if the values describe no rotation."""
        raise NotImplementedError

    def values(self, matrix: Sequence[float]) -> Sequence[float]:
        """Those with this matrix that are within the bounds, if any are, and nearest the start."""
        raise NotImplementedError

    @property
    def start(self) -> list[float]:
        return [variable.nearest(variable.start) for variable in self.variables]

    def best_of(self, choices: Iterable[Sequence[float]], scales: Sequence[float]) -> list[float]:
        """The one least outside the bounds, and then nearest the start, in these units."""
        start = self.start

        def rank(values: Sequence[float]) -> tuple[float, float]:
            ends = list(zip(values, self.variables, start, scales))
            excess = max(scale * max(v.lower - x, x - v.upper) for x, v, _, scale in ends)
            return max(excess, SHORTFALL), sum((scale * (x - x0)) ** 2 for x, _, x0, scale in ends)

        return list(min(choices, key=rank))
