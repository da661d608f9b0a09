"""One small example of each thing that docs/architecture.md says can be added."""

import numpy as np

from pyomo_cdt.canonical.outer import Outer
from pyomo_cdt.extraction.formulation import Term
from pyomo_cdt.families.family import Family
from pyomo_cdt.relaxations.relaxation import Relaxation, Relaxed


class OneVariable(Family):
    """Starts from the best point of a grid."""

    description = "one variable"
    has_start = True

    @classmethod
    def find(cls, problem):
        return cls(problem) if problem.is_bounded[~problem.is_derived].tolist() == [True] else None

    def start(self, context):
        problem = self.problem
        grid = np.linspace(*np.nan_to_num([problem.lower, problem.upper], posinf=0, neginf=0), 999)
        return min(map(problem.complete, grid), key=problem.objective)


class Cosh(Outer):
    """``w cosh(u)``"""

    name = "hyperbolic cosine"

    def value(self, u):
        return self.weight * np.cosh(u)

    def slope(self, u):
        return self.weight * np.sinh(u)

    curvature = value

    def conjugate(self, s):
        return s * np.arcsinh(s / self.weight) - np.hypot(self.weight, s)

    def minimiser(self):
        return np.zeros(len(self.rows))


def cosh_pattern(formulation, atom, weight):
    return [Term(Cosh, atom.argument, weight)] if atom.function == "cosh" and weight > 0 else []


class ByIntervals(Relaxation):
    """The bound of interval arithmetic, and the middle of the box."""

    is_strong = True

    def applies(self, box):
        return box.is_bounded.all()

    def relax(self, request, context):
        box = self.propagate(request.box.lower, request.box.upper)
        return Relaxed(box.least, (box.lower + box.upper) / 2)
