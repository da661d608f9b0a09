"""The reductions, in the order in which they are tried."""

from pyomo_cdt.reductions.angles.reduction import Angles, LooseAngles
from pyomo_cdt.reductions.body_frames.reduction import BodyFrames
from pyomo_cdt.reductions.convex_terms import ConvexTerms
from pyomo_cdt.reductions.domains import Domains, StrictDomains
from pyomo_cdt.reductions.elimination import Eliminations
from pyomo_cdt.reductions.huber_splits import HuberSplits
from pyomo_cdt.reductions.plain_rows import PlainRows
from pyomo_cdt.reductions.presolve import Presolve
from pyomo_cdt.reductions.quartics import Quartics
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.reductions.rotations.reduction import Rotations
from pyomo_cdt.reductions.unwrapping import Unwrapping

REDUCTIONS: list[type[Reduction]] = [
    Eliminations,
    PlainRows,
    HuberSplits,
    Unwrapping,
    Rotations,
    Angles,
    BodyFrames,
    ConvexTerms,
    Quartics,
    Domains,
    Presolve,
]
# For ``extract``, whose problem has the model's own objective.
SAME_OBJECTIVE = [kind for kind in REDUCTIONS if kind is not Unwrapping]
# For a bound, where angles also occur outside sines and cosines.
RELAXING = [LooseAngles if kind is Angles else kind for kind in REDUCTIONS]
# For a second solve, when the model does not confirm the first: these rewrite no function.
SAFEST: list[type[Reduction]] = [ConvexTerms, StrictDomains]
# These only bring a model to a family. Where they fail, it is first solved with all the others.
DISPENSABLE: tuple[type[Reduction], ...] = (Rotations,)
