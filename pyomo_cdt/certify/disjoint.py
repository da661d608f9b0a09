"""Bounds on disjoint sets of terms add up, even where the sets share variables."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound, certified, floor_of_terms
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.numerics.rounding import allowance


class DisjointTerms:
    """Makes problems of some of the terms, and adds up bounds that count no term twice."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._floor = problem, floor_of_terms(problem).value
        if not (problem.has_only_bounds and np.isfinite(self._floor)):
            raise ValueError("The problem is no plain sum of terms that are never negative.")
        self._rows: dict[int | None, Array] = {}  # of each problem made, by its identity

    def only(self, rows: Array) -> tuple[Array, Problem]:
        """The variables in these rows, and the sum of their terms in those, without bounds."""
        rows = np.setdiff1d(rows, 0)
        kept = self.problem.keep_rows(np.append(0, rows))
        q, free = kept.quadratics.times(1.0 * (np.arange(kept.m) > 0)), np.full(kept.n, np.inf)
        kept = replace(kept, quadratics=q, lower=-free, upper=free)
        columns = np.unique(q.incidence().indices)
        problem = kept.keep_variables(columns, np.zeros(kept.n))
        self._rows[problem.identity] = rows
        return columns, problem

    def labelled(self, bounds: Iterable[CheckedBound]) -> tuple[Array, Array]:
        """The set that each row is in, and the least sum of each. Set 0 has the rows left over."""
        labels, least = np.zeros(self.problem.m, int), [0.0]
        for bound in (bound for bound in bounds if bound.value > 0):
            if bound.identity not in self._rows or bound.box is not None:
                raise ValueError("A bound is not for any set of this problem's terms.")
            if labels[rows := self._rows[bound.identity]].any():
                raise ValueError("Two bounds count the same term.")
            labels[rows] = len(least)
            least.append(bound.value)
        return labels, np.array(least)

    def total(self, bounds: Iterable[CheckedBound]) -> CheckedBound:
        least = self.labelled(bounds)[1]
        rounding = allowance(len(least)) * (abs(self._floor) + least.sum())
        return certified(self._floor + least.sum() - rounding, self.problem)
