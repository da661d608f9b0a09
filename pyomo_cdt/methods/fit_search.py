"""The search for the minimum of a small fit, or of many, on the model as written."""

from __future__ import annotations

import numpy as np

from pyomo_cdt.canonical.components import Components
from pyomo_cdt.canonical.scaling import Scaled
from pyomo_cdt.graph.derivatives import TooDense
from pyomo_cdt.graph.fits import GraphFit
from pyomo_cdt.inference.weighting import within_noise
from pyomo_cdt.methods.many_starts import FINALISTS, ManyStarts
from pyomo_cdt.methods.starts import filled, varied_starts
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime.context import Context

MOST_UNKNOWNS = 100  # of a part; each step factorises a dense matrix for each start
MOST_NODES = 300_000  # of the graph, whose summands are edited one by one
STARTS = 64, 32, 16, 8  # of one round: the most of these whose first step is cheap enough
STEP_WORK = 0.04  # for that step, and for each of up to ``SHARING`` parts
SHARING = 10
LAST_STEPS = 300  # of the finalists, enough for a long curved valley
BRIEF_STEPS = 10  # where a local solve follows, or the ends are only starts
MOST_CLEARED = 5000  # residuals; clearing more would hold up the first descent by a second
CLEARED_SHARE = 4  # one start in so many goes to the fit without denominators first


class FitSearch:
    """``is_exact`` says whether its feasible ends are minima, and need no local solve."""

    def __init__(self, scaled: Scaled, fit: GraphFit, labels: Array) -> None:
        self._scaled, self.is_exact = scaled, fit.is_exact
        self.labels = labels
        self.noise = within_noise(max(fit.measurements - len(labels), 1))  # its share, at the most
        self._search = ManyStarts(fit, labels)
        allowed = STEP_WORK * min(labels.max() + 1, SHARING)
        self.count = next((k for k in STARTS if self._search.step_work(k) <= allowed), 0)
        cleared = fit.cleared() if self.count and len(fit.graph.rows) <= MOST_CLEARED else None
        self._cleared = None if cleared is None else ManyStarts(cleared, labels)

    @classmethod
    def find(cls, scaled: Scaled) -> FitSearch | None:
        problem = scaled.problem
        if problem.integer.any():
            return None
        labels = Components(problem).of_variable[~problem.is_derived]
        if not 0 < np.bincount(labels).max(initial=0) <= MOST_UNKNOWNS:
            return None
        if (graph := problem.graph) is None or graph.size > MOST_NODES:
            return None
        try:
            search = None if (fit := GraphFit.of(graph)) is None else cls(scaled, fit, labels)
        except TooDense:
            return None
        return search if search and search.count else None

    def __call__(self, start: Array, context: Context) -> tuple[Array, Array]:
        """One round: some of its ends, and how far every start ended above each part's best.

        The first is the end of the user's start, and the others come in order of merit.
        """
        problem, clock = self._scaled.problem, context.clock
        starts, own = varied_starts(self._scaled, start, self.count, context), ~problem.is_derived
        starts[0] = filled(problem, start)[own]
        if self._cleared is not None:
            some = starts[: max(self.count // CLEARED_SHARE, FINALISTS)]
            starts[1 : 1 + FINALISTS] = self._cleared(some, clock, BRIEF_STEPS)[0]
        ends, values = self._search(starts, clock, LAST_STEPS if self.is_exact else BRIEF_STEPS)
        points = np.zeros((len(ends), problem.n))
        points[:, own] = ends
        return points, np.nan_to_num(values - values.min(0), nan=np.inf, posinf=np.inf)
