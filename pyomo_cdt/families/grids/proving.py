"""The proof of one state of a grid: rank cuts, and tensions where a line has none yet."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import CheckedBound
from pyomo_cdt.certify.rank.grid_cuts import Grid, Shares
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr, finite
from pyomo_cdt.numerics.modes import Softness
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric
from pyomo_cdt.relaxations.tensions import Structure, definite_tensions
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.costs import rank_cut_round

SPENT, ALL = 0.6, 0.999  # of each weight goes to the cuts: if tensions need the rest, and if not
LEAST_THETA = 0.2  # below this a cut costs far more and gains little
MOST_THETA = 1 - 1e-6  # above this it is dropped: it cannot even pay for its own tie
TIES = 0.25  # of the stress that a line's cut gains goes to its tie
TAUT = 0.25  # of the allowed gap goes to tensions that lift the scale and phase, which are flat
FLOW_TAUT = 0.05  # of that is for flow meters, to lift a bus with two equally good voltages
ROUNDING_ROOM = 100.0  # the cuts stay so weak that their rounding is this much below that lift
CAP_STEP = 1.3  # the least factor by which a try lowers what one cut may cost
LOAD, BALANCINGS = 0.85, 40  # of what voltage meters and ties can pay; and tries at coming under it
WEAK = 0.5  # a magnitude that may fall below this gives a poor cut
MOST_WEAK = 100  # such buses; each may need tensions of its own, and with more they take minutes
OVERSHOOTS = (1.0, 0.1, 3.0, 0.1, 0.02)  # large ones confine, and small ones give the best bound
STIRRED = 0.05  # of the lowest mode's largest squared move: a bus that moves more takes part in it
FAULTY = 0.3  # the same for a bus that is to lose its meters, which few should
SETTING_UP = 4  # matrices of tensions that take as long as a region's minimum and its cuts


class GridProof:
    def __init__(self, problem: Problem, x: Array, allowed: float, context: Context) -> None:
        """``allowed`` is the gap that may be left."""
        self.grid, self._context = (grid := Grid(problem, x)), context
        rows, columns = grid.assemble.rows, grid.assemble.columns
        self._entries = entries = grid.entries[:, : grid.rows].T.tocsr()
        each, shape = np.arange(len(rows)), (len(rows), 2 * grid.buses)
        self._rigidity = sp.csr_matrix(
            entries @ csr(2.0 * (columns < grid.buses), each, rows, shape)
        )
        self._touching = sp.csr_matrix(abs(entries) @ csr(np.ones(len(rows)), each, rows, shape))
        traces, squares = entries @ (1.0 * (rows == columns)), entries.power(2) @ np.ones(len(rows))
        is_voltage = abs(entries) @ (1.0 * (rows != columns)) == 0
        lift = TAUT * allowed / max(is_voltage.sum(), grid.buses * FLOW_TAUT, 1)
        self._taut = lift * finite(traces / squares) * np.where(is_voltage, 1, FLOW_TAUT)
        self._strongest = TAUT * allowed / (grid.buses * grid.allowance * ROUNDING_ROOM)
        metric = self._touching.T @ np.sqrt(grid.minorant.weight)
        self._softness = Softness(grid.factorise, metric + np.median(metric))
        self.loose_buses = np.zeros(0, int)
        self._last = grid.matrix(grid.minorant.stress, np.zeros(len(grid.lines)))  # that was tried
        context.clock.work += SETTING_UP * self._matrix_work

    @property
    def _matrix_work(self) -> float:
        return rank_cut_round(self._last.nnz) / 2  # a round assembles two

    @property
    def weak_buses(self) -> Array:
        return np.flatnonzero(self.grid.low < WEAK)

    @property
    def is_too_large(self) -> bool:
        """Whether the misfit of so many meters leaves even buses with a voltage meter weak."""
        weak = self.weak_buses
        return len(weak) > MOST_WEAK and bool(self.grid.voltage_weight[weak].any())

    def faulty_buses(self) -> Array:
        """Those that move most in the modes that tensions failed to lift: weak ones, if any are."""
        values, modes = self._softness.lowest(self._last, self._context.rng)
        moves = np.add(*np.split(modes[:, : max(1, (values < 0).sum())] ** 2, 2))
        among = self.weak_buses if len(self.weak_buses) else np.arange(self.grid.buses)
        return among[(moves[among] > FAULTY * moves[among].max(0)).any(1)]

    def by_cuts(self) -> CheckedBound:
        return self.grid.bound(self._shares(ALL), self.grid.minorant.stress + self._taut)

    def by_tensions(
        self, overshoots: tuple[float, ...] = OVERSHOOTS
    ) -> Iterator[tuple[str, CheckedBound]]:
        """Each bound confines the lines without a cut, and some of them then get one."""
        grid = self.grid
        for overshoot in overshoots if len(self.weak_buses) <= MOST_WEAK else ():
            if (cut := grid.cut(shares := self._shares(SPENT))) is None:
                return
            matrix = partial(self._matrix, line_stress=cut[1])
            mode = self._softness.lowest(matrix(grid.minorant.stress), self._context.rng)[1][:, 0]
            moves = (mode**2).reshape(2, -1).sum(0)
            self.loose_buses = np.argsort(-moves)[: (moves > STIRRED * moves.max()).sum()]
            own = grid.minorant.stress, self._taut, grid.value, self._rigidity, self._touching
            structure = Structure(cut[0], *own, matrix, self._strains, self._softness)
            tension = definite_tensions(structure, overshoot, self._context)
            matrix(tension)
            yield "rank cuts and tensions", (bound := grid.bound(shares, tension))
            if not np.isfinite(bound.value):
                return
            grid.confine(shares, tension, np.flatnonzero((grid.low[grid.lines] < WEAK).any(1)))
            yield "rank cuts and localisation", self.by_cuts()

    def _matrix(self, tension: Array, line_stress: Array) -> Sparse:
        self._context.clock.work += self._matrix_work
        self._last = self.grid.matrix(tension, line_stress)
        return self._last

    def _strains(self, rows: Array, modes: Array) -> Array:
        assemble = self.grid.assemble
        return self._entries[rows] @ (modes[assemble.rows] * modes[assemble.columns])

    def _shares(self, spent: float) -> Shares:
        """As much as rounding allows, and less at buses whose ``d^2`` could not be paid for."""
        grid, home = self.grid, self.grid.home
        spans = grid.high[grid.lines].sum(1) ** 2
        gains = grid.gain * grid.low[home] ** 2 * np.tile(np.isfinite(spans), 2)
        sharers = (
            grid.members.T.multiply(grid.members @ (1.0 * (gains > 0))).max(1).toarray().ravel()
        )
        ends = np.where(gains > 0, np.minimum(spent / sharers, self._strongest / gains), 0.0)
        costs = ends * grid.cost
        caps = np.full(len(ends), costs.max(initial=0) / LEAST_THETA)
        for turn in range(BALANCINGS):
            theta = np.fmax(costs / (costs + caps), LEAST_THETA)
            ends, costs = ends * (theta < MOST_THETA), costs * (theta < MOST_THETA)
            gains = gains * (ends > 0)
            ties = finite(TIES * sum(np.split(ends * gains * (1 - theta), 2)) / spans)
            supply = sp.csr_matrix(grid.incidence.T @ sp.diags(ties) @ grid.incidence)
            own = spent * grid.voltage_weight + (grid.voltage_weight + supply.diagonal() == 0)
            solve = Factoriser(supply)(Symmetric(supply), own + grid.allowance * supply.diagonal())
            if solve is None:
                break
            # The budget holds if every load is below 1, since its matrix has no positive coupling.
            loads = solve(add_up(home, costs * (1 / theta - 1), grid.buses))
            if loads.max() < (1 + LOAD) / 2:
                return Shares(ends, theta, spent, ties)
            # The dearest cuts give way first, since cheap ones may be just as much needed.
            step = CAP_STEP ** max(1, turn - BALANCINGS // 2)
            caps /= np.where(loads > LOAD, np.maximum(loads / LOAD, step), 1)[home]
        return Shares(0 * ends, 1 + 0 * ends, 0.0, np.zeros(len(spans)))
