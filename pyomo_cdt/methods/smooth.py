"""The outer terms of a problem, rescaled for the interior-point method."""

import numpy as np

from pyomo_cdt.canonical.outer import Exponential
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array

LONGEST_EXPONENT = 2.0  # Newton's model of exp is no good for a longer step up
TO_ZERO = 0.8  # how much of the way a positive argument may go, since its curvature soars there


def term_rows(problem: Problem) -> Array:
    return np.concatenate([np.zeros(0, int), *(term.rows for term in problem.terms)])


class ScaledTerms:
    """``V(centre + size * u) / unit``, with one element for each of ``term_rows``."""

    def __init__(self, problem: Problem, centre: Array, size: Array, first: Array) -> None:
        """``first`` is where the unscaled arguments start."""
        self._problem, self._rows = problem, term_rows(problem)
        self._centre, self._size, self.unit = centre, size, 1.0
        counts = [len(term.rows) for term in problem.terms]
        self._positive = np.repeat([term.needs_positive for term in problem.terms], counts)
        self._steep = np.repeat([isinstance(term, Exponential) for term in problem.terms], counts)
        first = np.where(self._positive & (first <= 0), size, first)
        self.start = (first - centre) / size

    def derivatives(self, u: Array) -> tuple[Array, Array]:
        q = np.zeros(self._problem.m)
        q[self._rows] = self._centre + self._size * u
        slope, curvature = self._problem.slopes(q), self._problem.curvatures(q)
        factor = self._size / self.unit
        return slope[self._rows] * factor, curvature[self._rows] * self._size * factor

    def longest_step(self, u: Array, du: Array) -> float:
        q, dq = self._centre + self._size * u, self._size * du
        shrinking = (-dq / (TO_ZERO * q))[self._positive].max(initial=1.0)
        return 1 / max(shrinking, dq[self._steep].max(initial=0.0) / LONGEST_EXPONENT)
