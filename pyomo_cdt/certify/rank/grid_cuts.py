"""Rank cuts for a grid: what a metered line knows of the phasors at its ends.

Phasors are taken relative to those of one point, ``u = v / v*``. With ``d_i = |u_i|^2 - 1``, the
flow meters at end i of a line read ``d_i`` and ``l = u_i conj(u_i - u_j)`` linearly. But
``|l|^2 = |u_i|^2 |u_i - u_j|^2``, so their weight becomes a stress on ``|u_i - u_j|^2`` wherever
``|u_i|`` is known to stay away from 0. That costs a multiple of ``d_i^2``. Voltage meters pay for
it, through *ties* along lines where a bus has none.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound, certified
from pyomo_cdt.certify.disjoint import DisjointTerms
from pyomo_cdt.certify.rank.minorant import Minorant, minorant_at
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, add_up_complex, csr, selection
from pyomo_cdt.numerics.patterns import Assembler
from pyomo_cdt.numerics.rounding import OUTWARDS, ROUNDING, allowance
from pyomo_cdt.numerics.symmetric import Factoriser, Solve, Symmetric
from pyomo_cdt.structures.phasors import find_phasors

SAFETY = 1e-6  # relative, on every limit and stress, for the rounding in computing it
MOST_SWEEPS = 50  # lines along which limits are carried from a voltage meter


class Shares(NamedTuple):
    """What the cuts spend: fractions of the weights of meters, and stresses for the ties."""

    ends: Array  # of the meters at each end of a line: first all lower ends, then all upper ones
    theta: Array  # for each end, in (0, 1): a larger one gains less, and costs less still
    voltage: float  # of every voltage meter
    ties: Array  # the weight of ``(d_i - d_j)^2`` on each line


class Grid:
    """A fit of Hermitian forms seen from one point, and limits on every point that is as good."""

    def __init__(self, problem: Problem, x: Array) -> None:
        if (phasors := find_phasors(problem)) is None:
            raise ValueError("The problem is no fit of phasors.")
        self._problem, self._x, self.phasors = problem, x, phasors
        self.minorant, self.value, self.ceiling = minorant_at(problem, x)
        v, row, i, j = phasors.voltages(x), phasors.row, phasors.first, phasors.second
        self.buses, self.rows, self._is_regular = len(v), problem.m - 1, bool(v.all())
        h, size = phasors.coefficient * v[i] * v[j].conj(), phasors.size * abs(v[i] * v[j])
        self._readings, self._sizes = add_up(row, h.real, self.rows), add_up(row, size, self.rows)
        self._size_at = csr(np.tile(size, 2), np.append(i, j), np.tile(row, 2), (len(v), self.rows))
        keys, line = np.unique((i.astype(np.int64) * len(v) + j)[i != j], return_inverse=True)
        self.lines = np.column_stack(np.divmod(keys, len(v)))
        self.home = self.lines.T.ravel()  # the bus at each end
        self.incidence = csr(
            np.repeat([1.0, -1.0], len(keys)),
            np.tile(np.arange(len(keys)), 2),
            self.home,
            (len(keys), len(v)),
        )
        self._lay_out(row, i, j, h)
        self._find_meters(row, i, j, h, line)
        self.allowance = allowance(2 * len(v))
        self.low, self.high = np.zeros(len(v)), np.full(len(v), np.inf)  # on each |u_i|
        self.reach = np.full(len(keys), np.inf)  # on each |u_i - u_j|
        self._limit_by_meters(np.zeros(self.rows, int), np.zeros(1))

    def _lay_out(self, row: Array, i: Array, j: Array, h: Array) -> None:
        """The real matrices of the rows, and then of each ``|u_i - u_j|^2``, in (Re u, Im u)."""
        n, (low, high), extra = self.buses, self.lines.T, self.rows + np.arange(len(self.lines))
        row, i, j = (
            np.concatenate(p)
            for p in ([row, extra, extra, extra], [i, low, high, low], [j, low, high, high])
        )
        h = np.append(h, np.repeat([1, 1, -2], len(extra))) / 2
        first, second = np.concatenate([i, n + i, n + i, i]), np.concatenate([j, n + j, j, n + j])
        values = np.tile(np.concatenate([h.real, h.real, -h.imag, h.imag]), 2)
        self.assemble = Assembler(
            np.append(first, second), np.append(second, first), (2 * n, 2 * n)
        )
        self.entries: Sparse = self.assemble.data_map(
            values, np.tile(row, 8), self.rows + len(extra)
        )
        self.factorise = Factoriser(self.assemble.pattern)

    def _find_meters(self, row: Array, i: Array, j: Array, h: Array, line: Array) -> None:
        """Rows that hold one bus alone, and rows that hold one line and at most its near end."""
        weight, is_line = self.minorant.weight, i != j
        lines, squares = (
            np.bincount(row[which], minlength=self.rows) for which in (is_line, ~is_line)
        )
        alone = ~is_line & (lines[row] == 0) & (squares[row] == 1)
        self._meters = row[alone], i[alone], h[alone].real
        self.voltage_weight = add_up(i[alone], weight[row[alone]] * h[alone].real ** 2, self.buses)
        square_at = np.full(self.rows, -1)
        square_at[row[~is_line]] = i[~is_line]
        row, h, ends = row[is_line], h[is_line], np.array([i[is_line], j[is_line]])
        is_single = (lines[row] == 1) & (squares[row] <= 1)
        side, entry = np.nonzero(is_single & ((square_at[row] == ends) | (squares[row] == 0)))
        end, row, h = side * len(self.lines) + line[entry], row[entry], h[entry]
        self.members = csr(np.ones(len(row)), row, end, (self.rows, len(self.home)))
        # Their weighted squared changes add up to at least (sqrt(gain)|l| - sqrt(cost)|d|)^2.
        twist = add_up_complex(end, weight[row] * h**2, len(self.home))
        total = add_up(end, weight[row] * abs(h) ** 2, len(self.home))
        self.gain = ((total - abs(twist)) / 2 - SAFETY * total).clip(0)
        self.cost = self.members.T @ (weight * (abs(self._readings) + OUTWARDS * self._sizes) ** 2)

    def limit_by_regions(self, terms: DisjointTerms, bounds: Iterable[CheckedBound]) -> None:
        """Narrow the limits, since no region can take what the others are known to need."""
        if terms.problem.identity != self._problem.identity:
            raise ValueError("The regions are of another problem.")
        labels, least = terms.labelled(bounds)
        values = self._problem.row_values(self._problem.quadratics(self._x))[1:]
        # This much is gained by a region's bound over the least of its rows' minorants.
        needs = least + add_up(labels[1:], self._offsets**2 - values, len(least))
        rounding = (
            self.ceiling - self.value + SAFETY * (values.sum() + self._offsets @ self._offsets)
        )
        self._limit_by_meters(labels[1:], (needs - rounding).clip(0))

    @property
    def _offsets(self) -> Array:
        """A row's minorant is ``(sqrt(weight) D + o)^2 - o^2``, for an o of at most this size."""
        stress, weight, error = self.minorant
        return (abs(stress) + error) / (2 * np.sqrt(weight))

    def _limit_by_meters(self, regions: Array, needs: Array) -> None:
        """No rows can take more than the whole objective, less what the other regions need."""
        weight, offsets = self.minorant.weight, self._offsets
        spare = max(offsets @ offsets + self.ceiling - self.value - needs.sum(), 0.0)

        def radius(own: Array) -> Array:
            return (1 + SAFETY) * np.sqrt(spare + own)

        row, bus, h = self._meters
        change = (radius(needs[regions[row]]) + offsets[row]) / np.sqrt(weight[row]) / abs(h)
        np.fmax.at(self.low, bus, np.sqrt((1 - change).clip(0)))
        np.fmin.at(self.high, bus, np.sqrt(1 + change))
        touched = (self.members.T @ selection(regions, len(needs))).sign()
        self._radii = radius(touched @ needs) + np.sqrt(self.members.T @ offsets**2)
        self._carry()

    def _carry(self) -> None:
        """Limits on a line from those at its metered end, and on each end from the other's."""
        far = self.lines[:, ::-1].T.ravel()
        for _ in range(MOST_SWEEPS):
            before, low, high = self.low.copy(), self.low[self.home], self.high[self.home]
            flows = self._radii + np.sqrt(self.cost) * np.maximum(1 - low**2, high**2 - 1)
            reach = (1 + SAFETY) * flows / np.sqrt(self.gain) / low
            self.reach = np.fmin(self.reach, np.fmin(*np.split(reach, 2)))
            np.fmax.at(self.low, far, low - np.tile(self.reach, 2))
            np.fmin.at(self.high, far, high + np.tile(self.reach, 2))
            if (before == self.low).all():
                break

    def cut(self, shares: Shares) -> tuple[Minorant, Array] | None:
        """The minorant that is left and the stress on each line; None if the shares overspend."""
        ends, ties, (stress, weight, error) = (
            shares.ends.clip(0),
            shares.ties.clip(0),
            self.minorant,
        )
        # (a - b)^2 >= (1 - theta) a^2 - (1 / theta - 1) b^2, and for the ties
        # |d_i - d_j| <= |u_i - u_j| (|u_i| + |u_j|).
        theta = shares.theta.clip(SAFETY, 1)
        gained = (1 - SAFETY) * ends * self.gain * self.low[self.home] ** 2 * (1 - theta)
        lost = np.where(ties > 0, (1 + SAFETY) * ties * self.high[self.lines].sum(1) ** 2, 0.0)
        demand = (1 + SAFETY) * add_up(self.home, ends * self.cost * (1 / theta - 1), self.buses)
        supply = max(shares.voltage, 0) * self.voltage_weight
        budget = sp.csr_matrix(self.incidence.T @ sp.diags(ties) @ self.incidence)
        sizes = supply + demand + 2 * budget.diagonal()
        shift = supply - demand - self.allowance * sizes + (sizes == 0)
        if not np.isfinite(lost).all() or Factoriser(budget)(Symmetric(budget), shift) is None:
            return None
        spent = self.members @ ends
        spent[self._meters[0]] = max(shares.voltage, 0)
        left = Minorant(stress, weight * (1 - spent - ROUNDING), error)
        return left, gained.reshape(2, -1).sum(0) - lost

    def matrix(self, tension: Array, line_stress: Array) -> Sparse:
        return self.assemble.filled(self.entries @ np.append(tension, line_stress))

    def bound(self, shares: Shares, tension: Array) -> CheckedBound:
        return self._underestimator(shares, tension)[0]

    def confine(self, shares: Shares, tension: Array, lines: Array) -> None:
        """Limit these lines by what the bound from these tensions allows."""
        bound, solve = self._underestimator(shares, tension)
        for line in lines.tolist() if solve is not None else ():
            pair = np.bincount(self.lines[line], [1.0, -1.0], 2 * self.buses)
            image = solve(pair)  # type: ignore[misc]
            resistance = pair @ image + ROUNDING * (abs(pair) @ abs(image))
            reach = (1 + SAFETY) * np.sqrt((self.ceiling - bound.value) * resistance)
            self.reach[line] = np.fmin(self.reach[line], reach)
        self._carry()

    def _underestimator(self, shares: Shares, tension: Array) -> tuple[CheckedBound, Solve | None]:
        """``P >= bound + u^H M u``, and the inverse of M."""
        if (
            not (self._is_regular and np.isfinite(tension).all())
            or (cut := self.cut(shares)) is None
        ):
            return NO_BOUND, None
        minorant, line_stress = cut
        sizes = self._size_at @ abs(tension) + 2 * (abs(self.incidence).T @ abs(line_stress))
        matrix = Symmetric(self.matrix(tension, line_stress))
        if (solve := self.factorise(matrix, -self.allowance * np.tile(sizes, 2))) is None:
            return NO_BOUND, None
        loss = minorant.price(tension) + tension @ self._readings
        value = self.value - loss - self.allowance * (abs(tension) @ self._sizes)
        return certified(value, self._problem), solve
