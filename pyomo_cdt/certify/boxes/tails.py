"""Bounds on a fit in one nonlinear unknown, where that runs to infinity or to a singular point.

There the columns of the linear unknowns vanish or overflow, and no box bounds them. But any factor
of a column can go into its unknown, so each is divided by its largest scale.
"""

import numpy as np

from pyomo_cdt.certify.boxes.projection import Forms, least_length, whitening
from pyomo_cdt.graph.asymptotics import Asymptotics
from pyomo_cdt.graph.editing import Editor
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.graph.stages import PRODUCT, SUM
from pyomo_cdt.numerics.arrays import Array, finite
from pyomo_cdt.numerics.intervals import Span
from pyomo_cdt.numerics.rounding import OUTWARDS, ROUNDING

STARTS = 2.0 ** np.arange(-16, 33)  # distances, or their reciprocals, from which a bound is tried
# Over the root of their number: an entry of a unit column that errs by more loses weight.
TRUSTED = 0.2


class Tails:
    """The rows of the graph are residuals, which are affine in all unknowns but one."""

    def __init__(self, graph: Graph, is_linear: Array) -> None:
        [self._unknown], editor = np.flatnonzero(~is_linear).tolist(), Editor(graph.nodes)
        columns = [_slopes(graph, editor, j) for j in np.flatnonzero(is_linear).tolist()]
        rows = np.concatenate([graph.rows, *columns])
        self._graph = editor.graph(
            np.arange(graph.n), [rows[0], *rows], np.zeros((len(rows), 2)), graph.domains
        )
        self._rows, *self._columns = np.split(self._graph.rows, 1 + len(columns))

    def least(self, point: Array, sign: int, power: int) -> Array:
        """Of the squares, at ``sign * s**power`` from the point, for all s from each start on.

        It holds for any linear unknowns. At their values in the point, no residual should overflow.
        """
        limits = Asymptotics(self._graph, self._unknown, point, sign, power, STARTS)
        if (k := limits.steepest) in (0, 1):
            return self._least(limits)
        # The same tails, with s**k in place of s, make other exponentials the scales.
        other = Asymptotics(self._graph, self._unknown, point, sign, power / k, STARTS**k)
        return np.maximum(self._least(limits), self._least(other))

    def _least(self, limits: Asymptotics) -> Array:
        g = _forms(limits.over(self._rows))
        columns = Forms(*(np.stack(each, 1) for each in zip(*map(_forms, self._divided(limits)))))
        centres = columns.terms[..., 0]
        shares = (columns.error / np.linalg.norm(centres, axis=2, keepdims=True)).max(1)
        weights = finite(1 / np.hypot(1, shares * np.sqrt(shares.shape[1]) / TRUSTED))
        weights *= np.isfinite(g.error)
        terms, errors = columns.weighted(weights[:, None])
        basis = whitening(terms[..., 0])
        errors = abs(basis) @ (errors + OUTWARDS * abs(terms[..., 0]))
        columns = Forms(np.einsum("bij,bjka->bika", basis, terms), errors)
        lengths = least_length(g.weighted(weights), columns)[0]
        return np.where(limits.is_undefined, np.inf, lengths**2)

    def _divided(self, limits: Asymptotics) -> list[Span]:
        """Each column over its largest scale, less what a constant column can stand in for."""
        fixed = [
            limits.constant[c] for c in self._columns if (limits.terms.rate[c] == -np.inf).all()
        ]
        spans = []
        for column in self._columns:
            constant, varies = limits.constant[column], (limits.terms.rate[column] > -np.inf).any()
            if varies and any(_is_multiple(constant, c) for c in fixed):
                constant = 0 * constant
            spans.append(limits.over_largest(column, constant))
        return spans


def _is_multiple(vector: Array, other: Array) -> bool:
    k = abs(other).argmax()
    return bool((abs(vector - vector[k] / other[k] * other) <= ROUNDING * abs(vector)).all())


def _forms(span: Span) -> Forms:
    """With one idle axis."""
    low, high = span[0].T, span[1].T
    middle = finite((low + high) / 2)
    return Forms(np.stack([middle, 0 * middle], -1), np.maximum(high - middle, middle - low))


def _slopes(graph: Graph, editor: Editor, j: int) -> Array:
    """A node for the derivative of each row by a variable in which it is affine."""
    slopes, (kind, _, counts, operands, weight) = {j: editor.sum([], 1.0)}, graph.nodes
    starts = graph.nodes.starts()
    for node in np.flatnonzero((kind == SUM) | (kind == PRODUCT)).tolist():
        edges = slice(starts[node], starts[node] + counts[node])
        own = operands[edges].tolist()
        if slopes.keys().isdisjoint(own):
            continue
        if kind[node] == SUM:
            slopes[node] = editor.sum(
                [(slopes[k], w) for k, w in zip(own, weight[edges]) if k in slopes]
            )
        else:  # only one of the factors holds the variable
            slopes[node] = editor.product(*(slopes.get(k, k) for k in own))
    zero = editor.sum([])
    return np.array([slopes.get(row, zero) for row in graph.rows.tolist()])
