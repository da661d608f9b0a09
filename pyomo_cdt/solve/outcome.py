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


class Cause(enum.IntEnum):
    """Why the proofs of a part stopped, from the most hopeful to the least."""

    CLOSING = enum.auto()  # a search ended while its gap was heading for zero
    UNCONFINED = enum.auto()  # some variables need bounds, with which a proof is likely
    UNTRIED = enum.auto()  # no search began, or a limit ended it before it showed a trend
    SLOW = enum.auto()  # the bound was rising, but not fast enough
    STALLED = enum.auto()  # the bound was not rising
    TOO_OPEN = enum.auto()  # some variables need bounds, and there are too many to search even so
    TOO_LARGE = enum.auto()  # for any relaxation that is worth branching on
    # The rest are outside the canonical form, and say what keeps the boxes off.
    TOO_MANY = enum.auto()  # unknowns
    TOO_LONG = enum.auto()  # an expression
    SIGNED_BASE = enum.auto()  # of a power with a variable exponent
    INTEGERS = enum.auto()


@dataclass(frozen=True)
class Stop:
    cause: Cause
    unconfined: list[int] = field(default_factory=list)  # the variables that need bounds
    unknowns: int = 0  # how many there are, where that is the cause
    time_limit: float = 0.0  # with which a closing search would get the work that it needs
    growth: float = 1.0  # that work, over what it has had
    functions: tuple[str, ...] = ()  # of the part, that are outside the canonical form

    def hopelessness(self) -> tuple[Cause, float]:
        return self.cause, self.time_limit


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
    stops: list[Stop] = field(default_factory=list)  # one for each part that is left unproved
    twins: list[Array] = field(default_factory=list)  # those equal minima, beside the best
    rivals: list[Array] = field(default_factory=list)  # the next best minima, in order
    is_isolated: bool = False  # whether the best minimum is known to have no flat direction
    weak: list[Array] = field(default_factory=list)  # groups of variables at which a proof failed
    empty_variables: list[int] = field(default_factory=list)  # of a part that is proved infeasible
    work: float = 0.0  # the most that any part took in its last phase
    contradictions: dict[str, str] = field(default_factory=dict)  # a step that was voided: why
    proof: CheckedBound = NO_BOUND  # the bound on the problem itself, before the wrapper

    @property
    def unconfined(self) -> list[int]:
        """The variables that a proof needs bounds on."""
        return [j for stop in self.stops for j in stop.unconfined]


def allowed_gap(value: float, default: float, settings: Settings) -> float:
    """The widest gap that counts as closed at this value, given the default absolute one."""
    absolute = applicable(default, value) if settings.abs_gap is None else settings.abs_gap
    return max(settings.rel_gap * abs(value), absolute)


def stopped(context: Context) -> Verdict:
    return Verdict.INTERRUPTED if context.clock.interrupt.is_set() else Verdict.TIME_LIMIT
