"""A sum of squared ratios of affine functions. It is searched like any fit, and has a proof."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.ratios import RatioChecker
from pyomo_cdt.families.family import Family, Finding
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.gap import Gap


class RatioFit(Family):
    description = "a fit of ratios of affine functions"

    def __init__(self, problem: Problem, checker: RatioChecker) -> None:
        super().__init__(problem)
        self._ratio_checker = checker

    @classmethod
    def find(cls, problem: Problem) -> RatioFit | None:
        if not any(link.exponent < 0 for link in problem.links):
            return None
        checker = RatioChecker(problem)
        return cls(problem, checker) if checker.applies else None

    @property
    def has_quick_proofs(self) -> bool:
        return True

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        if (x := gap.incumbent.x) is not None:
            yield "bounded denominators", self._ratio_checker.bound(x)
