"""A bound for a grid that rank cuts cannot prove whole: the sum of bounds on its regions.

A region has the meters that read only its buses, and is proved at its own minimum. Its misfit is
smaller than the grid's, so its magnitudes are better known. Where its proof fails even so, it gives
up the buses at fault.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.disjoint import DisjointTerms
from pyomo_cdt.families.grids.proving import GridProof
from pyomo_cdt.methods.local import Local
from pyomo_cdt.numerics.arrays import Array, csr
from pyomo_cdt.numerics.bisection import bisection
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.structures.phasors import find_phasors

FEW_WEAK = 12  # weak buses in a region; with more, tensions fail too often, and slowly
CLOSE = 0.01  # of a region's misfit; a gap this small is less than its dropped meters lose
ALLOWED = 1e-3  # of that misfit is spent on making its matrix definite, which stays well within it
POOR = 0.8  # of that misfit; with a lower bound, dropping a few buses is likely to gain
OVERSHOOTS = (0.1, 0.1)  # of tensions; larger ones confine better, but fail more often


class _Fit(NamedTuple):
    """The meters among some buses, at their own minimum."""

    buses: Array  # their numbers in the grid, in the order of the proof's
    value: float
    proof: GridProof

    def without(self, some: Array) -> Array:
        return np.setdiff1d(self.buses, self.buses[some])


@dataclass
class _Region:
    fit: _Fit | None  # the next to be tried
    bound: CheckedBound = NO_BOUND

    @property
    def promise(self) -> float:
        """What a proof of its fit would gain."""
        return 0.0 if self.fit is None else (1 - CLOSE) * self.fit.value - max(self.bound.value, 0)


class Regions:
    def __init__(self, problem: Problem, x: Array, whole: GridProof, context: Context) -> None:
        """``whole`` is the proof of x that did not suffice."""
        self._x, self._whole, self._context = x, whole, context
        self._terms, grid = DisjointTerms(problem), whole.grid
        phasors, n = grid.phasors, grid.buses
        rows, buses = np.tile(phasors.row, 2), np.append(phasors.first, phasors.second)
        self._bus, self._reads = phasors.bus, csr(np.ones(len(rows)), rows, buses, (grid.rows, n))
        metered = grid.lines[grid.gain.reshape(2, -1).any(0)]
        self._lines = csr(np.ones(len(metered)), metered[:, 0], metered[:, 1], (n, n))
        self._regions: list[_Region] = []

    def bounds(self, work: float, with_tensions: bool) -> Iterator[tuple[str, CheckedBound]]:
        """A new sum after each step, the cheapest steps first, until the work is done."""
        clock = self._context.clock
        enough = clock.work + work
        for steps in [self._divide()] + [self._without_weak(), self._repair()] * with_tensions:
            with suppress(np.linalg.LinAlgError):
                while clock.work < enough and next(steps, None):
                    yield "rank cuts by regions", self._terms.total(self._known)
            self._whole.grid.limit_by_regions(self._terms, self._known)
            yield "rank cuts and localisation", self._whole.by_cuts()

    @property
    def _known(self) -> list[CheckedBound]:
        return [region.bound for region in self._regions]

    def _divide(self) -> Iterator[bool]:
        """Halve what metered lines connect until few buses are weak, and try the cuts alone."""
        labels = connected_components(self._lines, False)[1]
        waiting = [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]
        waiting.sort(key=len)
        while waiting:
            if (fit := self._fit(buses := waiting.pop())) is None:
                continue
            if len(fit.proof.weak_buses) > FEW_WEAK:
                reads = sp.csr_matrix(self._reads[self._rows(buses)][:, buses].sign())
                side = bisection(reads, self._lines[buses][:, buses], self._context.rng)
                waiting += [buses[side], buses[~side]]
            else:
                self._regions.append(_Region(fit, fit.proof.by_cuts()))
            yield True

    def _without_weak(self) -> Iterator[bool]:
        """Each region without any of its weak buses, which is quick and seldom fails."""
        for region in self._regions:
            if region.fit and region.promise > 0 and len(weak := region.fit.proof.weak_buses):
                if strong := self._fit(region.fit.without(weak)):
                    region.bound = max(region.bound, _proved(strong))
                yield True

    def _repair(self) -> Iterator[bool]:
        """The region with the most to gain, each time without the buses at which it last failed."""
        while hopeful := [region for region in self._regions if region.promise > 0]:
            region = max(hopeful, key=lambda region: region.promise)
            fit, region.fit = cast(_Fit, region.fit), None
            region.bound = max(region.bound, bound := _proved(fit))
            if bound.value < POOR * fit.value and len(faulty := fit.proof.faulty_buses()):
                region.fit = self._fit(fit.without(faulty))
            yield True

    def _rows(self, buses: Array) -> Array:
        """The meters that read some of these buses and no other."""
        is_inside = np.bincount(buses, minlength=self._reads.shape[1]) > 0
        return np.flatnonzero((self._reads @ is_inside > 0) & (self._reads @ ~is_inside == 0))

    def _fit(self, buses: Array) -> _Fit | None:
        """None if the meters are too few to disagree, or to show which variables are pairs."""
        (context := self._context).clock.check()
        if len(rows := self._rows(buses)) < 2 * len(buses) or not len(rows):
            return None
        columns, problem = self._terms.only(rows + 1)
        if (phasors := find_phasors(problem)) is None:
            return None
        value = problem.objective(x := Local(problem)(self._x[columns], context))
        numbers = self._bus[columns[np.unique(phasors.bus, return_index=True)[1]]]
        return _Fit(numbers, value, GridProof(problem, x, ALLOWED * value, context))


def _proved(fit: _Fit) -> CheckedBound:
    best = fit.proof.by_cuts()
    rounds = fit.proof.by_tensions(OVERSHOOTS)
    with suppress(np.linalg.LinAlgError):
        while best.value < (1 - CLOSE) * fit.value and (found := next(rounds, None)):
            best = max(best, found[1])
    return best
