"""Least squares from many starts held in one array, of which the worse half is dropped often.

Unknowns that occur linearly are solved for at every point (variable projection, with Kaufman's
Jacobian), so their starts do not matter. Independent parts share each sweep over the graph, but
each has its own steps and its own ranking of the starts.
"""

import numpy as np

from pyomo_cdt.graph.derivatives import GraphDerivatives
from pyomo_cdt.graph.fits import GraphFit
from pyomo_cdt.numerics.arrays import Array, finite, ranges
from pyomo_cdt.numerics.least_squares import LeastSquares
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.clock import Clock

STEPS_A_ROUND = 6  # after which a start that leads to the best minimum is seldom in the worse half
FINALISTS = 4  # starts that run to their end
ROUGH, FINE = 1e-7, 1e-14  # the least relative gain of a step: in the rounds, and at the end
OTHER_MINIMUM = 1e-4  # relative; ends of the rough rounds that differ by more are not one minimum
POLISHING_STEPS = 20  # on all unknowns, since the linear ones were solved for to half their digits
RIDGE = 1e-14  # on unit columns, so that dependent ones share their coefficient
CACHED = 200_000  # numbers in the largest array of one sweep


class ManyStarts:
    """``labels`` gives the part of each unknown. May raise ``TooDense``.

    Inside, arrays run over starts, parts, and then a part's residuals and unknowns, padded with 0.
    """

    def __init__(self, fit: GraphFit, labels: Array) -> None:
        self._graph = graph = fit.graph
        self._derivatives = derivatives = GraphDerivatives(graph)
        self._places, counts = derivatives.entries_of(graph.rows)
        rows = np.arange(len(counts)).repeat(counts)
        columns = derivatives.pattern.indices[self._places]
        owners = np.zeros(len(counts), int)
        owners[rows] = labels[columns]
        self._unknowns, self._rows = (labels, _ranks(labels)), (owners, _ranks(owners))
        self._shape = labels.max() + 1, self._rows[1].max() + 1, self._unknowns[1].max() + 1
        entries = owners[rows], self._rows[1][rows], self._unknowns[1][columns]
        self._entries = np.ravel_multi_index(entries, self._shape)
        self._is_linear = self._padded(fit.linear_unknowns(self._unknowns, owners)) > 0
        self._linear = np.flatnonzero(self._is_linear.any(0))  # places that are so in some part
        self._bounds = self._padded(graph.lower), self._padded(graph.upper)
        self._is_unbounded = np.isinf([graph.lower, graph.upper]).all()
        self._low, self._high = np.zeros((2, *self._shape[:2]))
        self._low[self._rows], self._high[self._rows] = graph.low, graph.high
        self._has_intervals = (graph.low < graph.high).any()

    def _padded(self, x: Array) -> Array:
        padded = np.zeros((*x.shape[:-1], self._shape[0], self._shape[2]))
        padded[(..., *self._unknowns)] = x
        return padded

    def step_work(self, starts: int) -> float:
        (parts, rows, unknowns), entries = self._shape, self._derivatives.pattern.nnz
        work = costs.fit_step(len(self._graph.stages), entries, parts * rows, unknowns, starts)
        return work * (1 + bool(len(self._linear)))

    def __call__(self, starts: Array, clock: Clock, last_steps: int) -> tuple[Array, Array]:
        """The ends of the finalists, in rows; and the value of every start, in each part.

        The first start is never dropped, and stays first. The others come in order of merit, and
        those that were dropped have the values that they had reached, which may be infinite.
        """
        x, dropped = self._padded(starts), list[Array]()
        while len(x) > FINALISTS:
            x, values, goes_on = self._descended(x, clock, ROUGH, STEPS_A_ROUND)
            count = max(len(x) // 2, FINALISTS)
            count = count if goes_on[:count].any() else FINALISTS
            x, dropped = x[:count], [values[count:], *dropped]
        x, values, _ = self._descended(x, clock, FINE, last_steps)
        if len(self._linear):
            x = self._completed(x)[0]
            x, values, _ = self._descended(x, clock, FINE, min(last_steps, POLISHING_STEPS), False)
        return x[(slice(None), *self._unknowns)], np.vstack([values, *dropped])

    def _descended(
        self, x: Array, clock: Clock, tolerance: float, steps: int, projects: bool = True
    ) -> tuple[Array, Array, Array]:
        """The ends, their values and which were cut short. Each part sorts all but its first."""
        x, (count, parts, size) = x.copy(), x.shape
        evaluate = self._projected if projects and len(self._linear) else self._linearised

        def residuals(points: Array, which: Array) -> tuple[Array, Array]:
            if parts == 1:
                clock.work += self.step_work(len(points))
                r, jacobians = evaluate(points[:, None])
                return r[:, 0], jacobians[:, 0]
            starts, part = np.divmod(which, parts)
            x[starts, part] = points
            active, starts = np.unique(starts, return_inverse=True)
            clock.work += self.step_work(len(active))
            r, jacobians = evaluate(x[active])
            return r[starts, part], jacobians[starts, part]

        lower, upper = (np.tile(bounds, (count, 1)) for bounds in self._bounds)
        descent = LeastSquares(residuals, bounds=None if self._is_unbounded else (lower, upper))
        ends, values, goes_on = descent.descend(x.reshape(-1, size), clock, tolerance, steps)
        values = values.reshape(count, parts)
        goes_on = goes_on.reshape(count, parts)
        order = _order(values, goes_on), np.arange(parts)
        return ends.reshape(x.shape)[order], values[order], goes_on[order]

    def _linearised(self, x: Array) -> tuple[Array, Array]:
        """How far each residual is outside its interval, and the Jacobians of that."""
        graph, derivatives = self._graph, self._derivatives
        r, jacobians = np.zeros((len(x), *self._shape[:2])), np.zeros((len(x), *self._shape))
        size, flat = 1 + CACHED // derivatives.pattern.nnz, jacobians.reshape(len(x), -1)
        for some in (slice(first, first + size) for first in range(0, len(x), size)):
            values = graph.values(x[(some, *self._unknowns)].T)
            r[(some, *self._rows)] = values.take(graph.rows, 0).T
            flat[some, self._entries] = derivatives.gradients(values).take(self._places, 0).T
        if not self._has_intervals:
            return r - self._low, jacobians
        r -= r.clip(self._low, self._high)
        jacobians[(r == 0) & (self._low < self._high)] = 0
        return r, jacobians

    def _completed(self, x: Array) -> tuple[Array, Array, Array]:
        """The points with their best linear unknowns; the free ones' columns, and their inverse."""
        x, own = np.where(self._is_linear, 0.0, x), self._linear
        r, jacobians = self._linearised(x)
        r, columns = finite(r), finite(jacobians[..., own]) * self._is_linear[:, None, own]
        for _ in range(2):  # the second time, those that have met a bound are held there
            inverse = _pseudoinverse(columns)
            best = x[..., own] - (inverse @ r[..., None])[..., 0]
            if self._is_unbounded:
                x[..., own] = best
                break
            inside = best.clip(*(bounds[:, own] for bounds in self._bounds))
            r, x[..., own] = r + (columns @ (inside - x[..., own])[..., None])[..., 0], inside
            if (is_free := inside == best).all():
                break
            columns, inverse = columns * is_free[..., None, :], inverse * is_free[..., None]
        return x, columns, inverse

    def _projected(self, x: Array) -> tuple[Array, Array]:
        x, columns, inverse = self._completed(x)
        r, jacobians = self._linearised(x)
        jacobians *= ~self._is_linear[:, None]
        return r, jacobians - columns @ (inverse @ jacobians)


def _order(values: Array, goes_on: Array) -> Array:
    """Of the starts in each part: the first, and then the others by their values.

    Where all finalists would be at the best minimum, the last one is the next best minimum.
    """
    order = np.argsort(np.vstack([np.full(values.shape[1], -np.inf), values[1:]]), 0)
    if len(order) > FINALISTS:
        values, goes_on = (np.take_along_axis(each, order, 0) for each in (values, goes_on))
        is_best = values <= values[1] * (1 + OTHER_MINIMUM)
        is_other = ~is_best & ~goes_on & (values < np.inf) & is_best[FINALISTS - 1]
        is_other[0], last = False, FINALISTS - 1
        places, parts = is_other.argmax(0)[is_other.any(0)], np.flatnonzero(is_other.any(0))
        order[last, parts], order[places, parts] = order[places, parts], order[last, parts]
    return order


def _ranks(labels: Array) -> Array:
    """The place of each among those with its label."""
    counts, ranks = np.bincount(labels), np.empty(len(labels), int)
    ranks[np.argsort(labels, kind="stable")] = ranges(0 * counts, counts)
    return ranks


def _pseudoinverse(columns: Array) -> Array:
    rows = columns.swapaxes(-1, -2)
    units = finite(rows / (sizes := abs(rows).max(-1, keepdims=True)))
    normal = units @ units.swapaxes(-1, -2) + RIDGE * units.shape[-1] * np.eye(units.shape[-2])
    return finite(np.linalg.inv(normal) @ units / sizes)
