"""The families, in the order in which they are tried."""

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import Scaled, scale
from pyomo_cdt.families.box_quadratics.family import BoxQuadratic
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.grids.family import PhasorFit
from pyomo_cdt.families.manifolds.family import Manifolds
from pyomo_cdt.families.networks.clocks.family import Clocks
from pyomo_cdt.families.networks.family import NormFit
from pyomo_cdt.families.networks.intervals.family import DistanceIntervals
from pyomo_cdt.families.networks.pinned import Pinned
from pyomo_cdt.families.packing.family import Packing
from pyomo_cdt.families.positions.family import Positions
from pyomo_cdt.families.ratios.family import RatioFit
from pyomo_cdt.families.robust.family import RobustFit
from pyomo_cdt.numerics.arrays import Array


class ListedRobustFit(RobustFit):
    """A robust fit whose plain least-squares problem may belong to any family of this list."""

    @staticmethod
    def plain_family(problem: Problem) -> Family:
        return family_of(problem)


FAMILIES: list[type[Family]] = [
    Pinned,
    NormFit,
    PhasorFit,
    Manifolds,
    BoxQuadratic,
    ListedRobustFit,
    DistanceIntervals,
    Clocks,
    Packing,
    RatioFit,
]
AT_ONCE = Positions  # takes its parts of a problem all together, before any is tried on its own


def family_of(problem: Problem) -> Family:
    return next(filter(None, (kind.find(problem) for kind in FAMILIES)), None) or Family(problem)


def scaled_family(problem: Problem, start: Array | None = None) -> tuple[Scaled, Family]:
    """The problem in the units that suit its family, and the family of that."""
    scaled = scale(problem, family_of(problem).units(), start)
    return scaled, family_of(scaled.problem)
