"""The families, in the order in which they are tried."""

from typing import NamedTuple

import numpy as np

from pyomo_cdt.canonical.outer import Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.scaling import Scaled, scale
from pyomo_cdt.certify.subsets import Subset
from pyomo_cdt.certify.transfers import Decomposition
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
from pyomo_cdt.methods.reweighting import Reweighting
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
# The families that may own some terms of a problem. The last takes any plain terms.
OWNERS: list[type[Family]] = [Manifolds, NormFit, Family]
FEW_PIECES = 20  # terms that fall into more independent parts than this are no use as a start
LEAST_SHARE = 0.5  # of the unknowns; a core with fewer leaves too many of them without a start
AT_ONCE = Positions  # takes its parts of a problem all together, before any is tried on its own


def family_of(problem: Problem) -> Family:
    return next(filter(None, (kind.find(problem) for kind in FAMILIES)), None) or Family(problem)


def scaled_family(problem: Problem, start: Array | None = None) -> tuple[Scaled, Family]:
    """The problem in the units that suit its family, and the family of that."""
    scaled = scale(problem, family_of(problem).units(), start)
    return scaled, family_of(scaled.problem)


class Core(NamedTuple):
    """The terms of a problem that some family owns, and their independent parts."""

    subset: Subset
    components: Decomposition
    share: float  # of the problem's unknowns that get a start from the families of these parts

    @property
    def knows_starts(self) -> bool:
        return bool(self.share > LEAST_SHARE)


def core_of(problem: Problem) -> Core | None:
    """That of the first owner which takes most of the problem; or else all the plain terms.

    Integers have searches of their own, so they may occur only beside a core that knows starts.
    """
    for kind in OWNERS:
        if (chosen := kind.owned(problem)) is None or chosen.is_all_of(problem):
            continue
        if (subset := Subset(problem, chosen)).problem.integer.any():
            continue
        if not 0 < (components := Decomposition(subset.problem)).count <= FEW_PIECES:
            continue
        is_known = np.zeros(problem.n, bool)
        for columns, piece in map(components.part, range(components.count)):
            is_known[subset.columns[columns]] = family_of(piece).knows_starts
        if is_known.any():
            is_known |= _is_linear_given(problem, is_known)
        core = Core(subset, components, float(is_known[~problem.is_derived].mean()))
        if core.knows_starts or (kind is Family and not problem.integer.any()):
            return core
    return None


def _is_linear_given(problem: Problem, is_known: Array) -> Array:
    """Which variables then follow by linear least squares, as positions do from rotations."""
    q, is_fitted = problem.quadratics, np.arange(problem.m) == 0
    for term in problem.terms:
        is_fitted[term.rows] = type(term) is Square
    varies = q.absolute.forms @ (1.0 * ~is_known) > 0
    is_square = (q.row == 0) & (q.left == q.right) & (q.weight > 0)
    is_bent = varies[q.left] & varies[q.right] & ~is_square
    is_linear = ~problem.integer & (q.incidence().T @ (1.0 * ~is_fitted) == 0)
    is_linear[q.forms[np.append(q.left[is_bent], q.right[is_bent])].indices] = False
    return is_linear


def losses_of(problem: Problem) -> Reweighting | None:
    """Its robust losses, if a family that brings starts would own the squares in their place."""
    if (losses := Reweighting.find(problem)) is None:
        return None
    if (core := core_of(losses.weighted(1.0))) is None or not core.knows_starts:
        return None
    return losses if core.subset.has_product[-len(losses.forms) :].all() else None


def has_structure(problem: Problem) -> bool:
    """Whether a family brings starts for the problem, or for most of it."""
    if family_of(problem).knows_starts:
        return True
    return (core := core_of(problem)) is not None and core.knows_starts
