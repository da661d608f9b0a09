"""What a solve can conclude."""

import enum
from dataclasses import dataclass, field

import numpy as np

from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.tolerance import applicable
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings


class Verdict(enum.Enum):
    OPTIMAL = "a feasible point, and a checked bound that meets it"
    LOCAL = "a local minimum that is not proved global"
    UNSETTLED = "a feasible point at which the local solver did not converge"
    INFEASIBLE = "a checked certificate that no point is feasible"
    UNBOUNDED = "a feasible ray along which the objective falls without end"
    NOT_FOUND = "no feasible point, and no certificate that there is none"
    TIME_LIMIT = "the time limit"
    NODE_LIMIT = "the node limit"
    INTERRUPTED = "an interruption"


@dataclass
class Outcome:
    """Values and bounds are those of the problem with its wrapper, which is minimised."""

    verdict: Verdict
    points: list[Array] = field(default_factory=list)  # the best first
    values: list[float] = field(default_factory=list)
    bound: float = -np.inf
    found_by: str = ""
    proved_by: str = ""
    nodes: int = 0
    starts: int = 0  # of the unproved part whose best value the fewest starts have reached
    starts_at_best: int = 0
    resolution: float = 0.0  # the absolute gap at which the search was content
    ambiguity: str = ""  # why the best minimum is not unique, if that was noticed
    differing: list[int] = field(default_factory=list)  # variables in which equal minima differ
    open_variables: list[int] = field(default_factory=list)  # of the largest part left unproved
    was_searched: bool = False  # whether boxes or a tree took that part on
    weak: list[Array] = field(default_factory=list)  # groups of variables at which a proof failed
    unconfined: list[int] = field(default_factory=list)  # variables that a proof needs bounds on
    empty_variables: list[int] = field(default_factory=list)  # of a part that is proved infeasible
    work: float = 0.0  # the most that any part took in its last phase
    contradictions: dict[str, str] = field(default_factory=dict)  # a step that was voided: why
    proof: CheckedBound = NO_BOUND  # the bound on the problem itself, before the wrapper


def allowed_gap(value: float, default: float, settings: Settings) -> float:
    """The widest gap that counts as closed at this value, given the default absolute one."""
    absolute = applicable(default, value) if settings.abs_gap is None else settings.abs_gap
    return max(settings.rel_gap * abs(value), absolute)


def stopped(context: Context) -> Verdict:
    return Verdict.INTERRUPTED if context.clock.interrupt.is_set() else Verdict.TIME_LIMIT
