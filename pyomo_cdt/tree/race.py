"""Trees with different relaxations share the work, by the gaps that they are heading for.

Which relaxation suits a model shows only in the run: the linear one takes hundreds of nodes a
second, and the semidefinite one gains far more at each. Each tree covers the whole problem, so the
best of their bounds holds.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_cdt.runtime import budgets
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.tree.gap import Gap
from pyomo_cdt.tree.heuristics import NAME
from pyomo_cdt.tree.search import Tree
from pyomo_cdt.tree.trend import AHEAD, Trend

PAUSE = 1.0  # seconds between lines of the log
TURN, LONGEST_TURN = 0.02, 0.3  # the work of one turn at least, and at most
GROWTH = 0.2  # of a tree's work so far, for its next turn
UNTRIED_SHARE, LEAST_SHARE = 0.5, 0.05  # of the leader's work
HANDICAP = 1.5  # on the gap of a tree with dearer nodes, since more nodes leave a plateau sooner
STEEPNESS = 3  # a tree's share falls with this power of its gap over the leader's


class _Entrant(Trend):
    def __init__(self, tree: Tree) -> None:
        super().__init__()
        self.tree = tree


class Race:
    def __init__(self, trees: list[Tree], gap: Gap) -> None:
        self._entrants, self._gap = [_Entrant(tree) for tree in trees], gap
        self.nodes, self.hit_node_limit = 0, False
        self.trend = Trend()  # of the best bound, against the work of all

    @property
    def bound(self) -> float:
        return max(entrant.bounds[-1] for entrant in self._entrants)

    @property
    def is_futile(self) -> bool:
        """Whether it would not go on, however patient."""
        return self._next() is None or NAME in self._gap.contradictions or self._is_outrun()

    @property
    def leader(self) -> Tree:
        return max(self._entrants, key=lambda entrant: entrant.bounds[-1]).tree

    def search(
        self, patience: float, most_work: float, context: Context, status: Callable[[], str]
    ) -> None:
        """Raise the bound until the gap closes, stops closing, or a limit is reached."""
        gap, clock, limit = self._gap, context.clock, context.settings.node_limit
        started, review, width = clock.work, patience / 2, np.inf
        while not gap.is_closed and NAME not in gap.contradictions:
            if (entrant := self._next()) is None:
                break
            if (room := np.inf if limit is None else limit - self.nodes) <= 0:
                self.hit_node_limit = True
                break
            self._turn(entrant, room, context)
            text = f"{self.nodes} nodes, {len(entrant.tree)} open, {status()}"
            context.log.progress("branching", text, PAUSE * (len(entrant.works) > 2))
            work, has_no_bound = (
                clock.work - started,
                gap.incumbent.value < np.inf == -gap.bound.value,
            )
            if work > most_work or self._is_outrun():
                break
            if has_no_bound and work > budgets.BRIEFLY * patience:
                break  # splitting has not made the free variables bounded
            if work > review:
                is_closing = review < patience or gap.width < budgets.CLOSING * width
                lacking = self.trend.work_to_close(gap) - self.trend.works[-1]
                is_closing |= lacking < clock.remaining < np.inf  # the user has allowed that time
                is_endless = review >= budgets.LONGEST * patience and clock.deadline == np.inf
                if not is_closing or is_endless:
                    break
                review, width = 2 * review, gap.width

    def _turn(self, entrant: _Entrant, room: float, context: Context) -> None:
        """The bound counts even if the turn is cut short."""
        if len(entrant.works) == 1:
            leader = max(self._entrants, key=lambda each: each.works[-1])
            entrant.tree = leader.tree.restarted(entrant.tree.solver)
        tree, gap, clock = entrant.tree, self._gap, context.clock
        before, counted = clock.work, tree.nodes
        try:
            tree.advance(np.clip(GROWTH * entrant.works[-1], TURN, LONGEST_TURN), room, context)
        finally:
            self.nodes += tree.nodes - counted
            gap.raise_bound((bound := tree.bound).at_most(gap.incumbent.value), NAME)
            entrant.add(work := max(clock.work - before, TURN / 2), bound.value)
            self.trend.add(work, self.bound)

    def _next(self) -> _Entrant | None:
        """The one that is furthest behind its share. An untried one counts its first node."""
        entrants = [entrant for entrant in self._entrants if entrant.tree]
        if len(entrants) < 2:
            return next(iter(entrants), None)
        tried = [entrant for entrant in entrants if len(entrant.works) > 1]
        horizon = AHEAD * max((entrant.works[-1] for entrant in tried), default=0.0)
        value = self._gap.incumbent.value
        gaps = {entrant: entrant.gap_at(horizon, value) for entrant in tried}
        cheapest = min(entrants, key=lambda entrant: entrant.tree.solver.work)
        gaps = {each: gap * (1 if each is cheapest else HANDICAP) for each, gap in gaps.items()}
        least = min(gaps.values(), default=0.0)

        def due(entrant: _Entrant) -> float:
            if entrant not in gaps:
                return entrant.tree.solver.work / UNTRIED_SHARE
            ratio = least / gaps[entrant] if gaps[entrant] > least else 1.0
            return entrant.works[-1] / max(ratio**STEEPNESS, LEAST_SHARE)

        return min(entrants, key=due)

    def _is_outrun(self) -> bool:
        """Whether a bound from elsewhere is far beyond what any of the trees is heading for."""
        value, far = self._gap.incumbent.value, budgets.OUTRUN * self._gap.width
        return all(
            entrant.works[-1] > budgets.FIRST_NODES
            and entrant.gap_at(AHEAD**2 * entrant.works[-1], value) > far
            for entrant in self._entrants
        )
