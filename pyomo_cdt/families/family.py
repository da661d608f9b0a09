"""What a kind of structure offers the solve. The base class is for a problem that has none."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pyomo_cdt.canonical.derivatives import Derivatives
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.duality.lagrangian import DualChecker
from pyomo_cdt.certify.subsets import Selection
from pyomo_cdt.methods.diving import dive
from pyomo_cdt.methods.local import Local
from pyomo_cdt.methods.lowrank import FIRST_MU, LowRank
from pyomo_cdt.methods.newton import Newton
from pyomo_cdt.methods.starts import nudged, random_start, spectral_start
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.relaxations.pointwise import PointBounds
from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.gap import Gap

Finding = tuple[str, CheckedBound | Array]  # the name of a step, and its bound or local minimum
Stair = tuple[Array, CheckedBound, float | None]  # a lifted point, its bound, its value if feasible

COPIES = 48  # of a symmetric minimum; in the plane, one is then within some degrees of any other
BRANCHABLE = 64  # variables; a tree over so few is likely to finish, and finds points itself
FEW_RESTARTS, MANY_RESTARTS = 3, 10  # without a gain: where each is strong, and where it is not
FEW_DIVES = 1  # the same where a search among assignments follows; dives mostly end alike
SMALLEST_LIFT = 6  # variables; in fewer, plain restarts find the minimum sooner
START_SPREAD, RESTART_SPREAD, DUAL_SPREAD = 0.3, 1.0, 0.1  # of new columns, in scaled units
MU_A_COLUMN = 0.1  # more columns come nearer to the SDP, which is only of use with a smaller mu
MOST_COLUMNS = 4  # of a lifted restart
STALLED = 1e-2  # a stair that raises the bound by less than this share of the gap is the last
SOLVED = 0.05  # so is a stair whose bound is within this share of the gap of the lifted value


class Family:
    """The searches for good points and bounds of one connected problem."""

    description = ""  # for ``explain``
    symmetry = ""  # why every minimum has equally good neighbours, if it has
    proves_isolation = False  # whether its points are known to have no flat direction
    knows_starts: ClassVar[bool] = False  # whether its start beats solving a piece of the problem
    is_costly = False  # whether a descent from a bad start takes longer than all the rest
    rounds_dual = False  # whether the best points come from its proofs, so that a search needs them
    stairs: tuple[int, ...] = (1, 2, 4, 8)  # the columns of the low-rank dual, stair by stair

    def __init__(self, problem: Problem) -> None:
        self.problem, self.local = problem, Local(problem)
        self.weak_variables = np.zeros((0, 1), int)  # in groups: those that a proof failed at
        self._lifts: dict[int, LowRank] = {}

    @classmethod
    def find(cls, problem: Problem) -> Family | None:
        """The family, if the problem's algebra shows that it belongs."""
        return cls(problem)

    @classmethod
    def owned(cls, problem: Problem) -> Selection | None:
        """What the family could take of a problem that has more. Here, all plain terms."""
        q, rows = problem.quadratics, np.zeros(problem.m, bool)
        for term in problem.terms:
            rows[term.rows] = True
        rows &= q.incidence() @ (1.0 * problem.is_derived) == 0
        return Selection(rows, np.zeros(len(q.row), bool)) if rows.any() else None

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the problem and sets up for itself."""
        return type(self).find, (self.problem,), {"weak_variables": self.weak_variables}

    def units(self) -> tuple[Array, Array] | None:
        """A centre and a size for each variable, where fitted ones would spoil the structure."""
        return None

    @property
    def has_start(self) -> bool:
        """Whether ``start`` pays. A lifted one does for terms that no constraint holds back."""
        problem = self.problem
        return bool(problem.terms and problem.has_only_bounds and not problem.integer.any())

    def start(self, context: Context) -> Array:
        """The best guess that needs no values from the user."""
        guess = spectral_start(self.problem, self.derivatives)
        return self.squeezed(np.zeros(self.problem.n) if guess is None else guess, context)

    def restart(self, number: int, context: Context) -> Array:
        """One more start, of a kind that goes round with the number."""
        if self.has_start and self.problem.n >= SMALLEST_LIFT and number % 4 != 2:
            return self.lifted_restart(number, context)
        return random_start(self.problem, context)

    def restarts_wanted(self, x: Array | None, tree_follows: bool) -> int:
        """How many restarts without a gain it takes to trust the best point."""
        if x is not None and self.problem.integer.any() and not self.problem.is_canonical:
            return FEW_DIVES
        return FEW_RESTARTS if tree_follows and not self.has_start else MANY_RESTARTS

    def descend(self, x: Array, context: Context) -> Array:
        """A local minimum from any point, with integers rounded."""
        return self.local(
            dive(self.local, x, context) if self.problem.integer.any() else x, context
        )

    def restarted(self, number: int, context: Context) -> Array:
        """The minimum from one more start. For variety, Ipopt stays near every third random one."""
        x = self.restart(number, context)
        is_random = not (self.has_start or self.problem.integer.any())
        if is_random and self.local.is_by_ipopt and number % 3 != 2:
            return self.local.from_afar(x, context)
        return self.descend(x, context)

    def from_samples(self, samples: Array, context: Context) -> Array | None:
        """A local minimum from many rough points at once, if there is a cheap way to one."""
        return None

    def crossed(self, x: Array, other: Array, context: Context) -> Array | None:
        """A local minimum with the best of two others."""
        return None

    def without_outliers(
        self, robust: Problem, x: Array, newton: Newton, context: Context
    ) -> Array | None:
        """A repair of the minimum x of ``robust``, which is this problem under robust losses."""
        return None

    def twins(self, x: Array, context: Context) -> list[Array]:
        """Points that may be as good as x."""
        return [-x]

    @property
    def has_quick_proofs(self) -> bool:
        """Multipliers prove nothing outside the canonical form."""
        return self.problem.is_canonical

    def copies(self, x: Array, context: Context) -> list[Array]:
        """The minimum x turned and mirrored in many ways, where its symmetry allows that."""
        return []

    def quick_proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        """The bounds that are worth a try at every new best point."""
        if (x := gap.incumbent.x) is not None:
            yield "multipliers at the point", self._point_bounds.bound(x, gap.target)

    def proofs(self, gap: Gap, context: Context) -> Iterator[Finding]:
        """Steps towards a bound, before any tree. The caller stops asking once the gap closes."""
        if context.settings.method == "lowrank" or (self.has_start and self.problem.n > BRANCHABLE):
            yield from self.staircase(gap, context)

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.problem.quadratics, self.problem.is_curved)

    @cached_property
    def checker(self) -> DualChecker:
        return DualChecker(self.problem)

    @cached_property
    def _point_bounds(self) -> PointBounds:
        return PointBounds(self.problem)

    def column(self) -> Quadratics | None:
        """What one column of the low-rank iteration adds to each row, if there is a short form."""
        return None

    def _lift(self, columns: int) -> LowRank:
        if columns not in self._lifts:
            self._lifts[columns] = LowRank(self.problem, columns, self.column())
        return self._lifts[columns]

    def squeezed(
        self, x: Array, context: Context, columns: int = 1, spread: float = START_SPREAD
    ) -> Array:
        """Where the low-rank iteration leads from x."""
        lifted = self._lift(columns)
        z = lifted.lift(nudged(self.problem, x, context), context, spread)
        return lifted.squeeze(z, context, FIRST_MU * MU_A_COLUMN ** (columns - 1))

    def lifted_restart(self, number: int, context: Context) -> Array:
        columns = min(2 + number // 4, MOST_COLUMNS)
        return self.squeezed(random_start(self.problem, context), context, columns, RESTART_SPREAD)

    def staircase(self, gap: Gap, context: Context) -> Iterator[Finding]:
        """The low-rank dual with more and more columns: its bounds, and the points it rounds to."""
        limit, share = context.settings.time_limit, gap.tolerance.share
        z, started, first = None, context.clock.work, gap.bound
        for columns in self.stairs:
            before = gap.bound.value
            if (stair := self.stair(z, columns, gap, context)) is None:
                return
            z, bound, value = stair
            yield "low-rank dual", bound
            yield "lowrank", self.rounded(z, columns, context)
            work = context.clock.work - started
            if value is None:
                has_stalled = abs(gap.bound.value - before) <= STALLED * gap.width < np.inf
                if (has_stalled and columns > 2) or work > budgets.STAIRCASE:
                    return
            elif value - gap.bound.value <= SOLVED * gap.width < np.inf or (
                gap.bound > first and work > budgets.patience(limit, share, budgets.STAIRCASE)
            ):
                return

    def stair(self, z: Array | None, columns: int, gap: Gap, context: Context) -> Stair | None:
        """From the lifted point of the stair below, if there is one. None if it diverges."""
        lifted, x, n = self._lift(columns), gap.incumbent.x, self.problem.n
        if z is None:
            z = np.zeros(n) if x is None else x
        z, s = lifted.relax(lifted.lift(z, context, DUAL_SPREAD), context)
        if not np.isfinite(z).all():
            return None
        return z, repaired_bound(self.checker, s, z[:n] if x is None else x), None

    def rounded(self, z: Array, columns: int, context: Context) -> Array:
        """A local minimum from a lifted point."""
        return self.descend(self._lift(columns).squeeze(z, context), context)
