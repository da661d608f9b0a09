"""Interval arithmetic on arrays. A span is the lower ends and the upper ends."""

import numpy as np

from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, finite, signed_parts
from pyomo_cdt.numerics.rounding import OUTWARDS

Span = tuple[Array, Array]


def times(a: Span, b: Span, indeterminate: float = 0.0) -> Span:
    """Zero times infinity is 0 for intervals of numbers, and must be NaN for those of limits."""
    corners = np.array([a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]])
    corners[np.isnan(corners)] = indeterminate
    return corners.min(0), corners.max(0)


def product_spans(forms: Span, left: Array, right: Array) -> Span:
    a = forms[0][left], forms[1][left]
    low, high = times(a, (forms[0][right], forms[1][right]))
    return np.where(left == right, (np.maximum(a[0], -a[1]).clip(0) ** 2).T, low.T).T, high


def scaled(factor: Array, span: Span) -> Span:
    a, b = factor * span[0], factor * span[1]
    return np.minimum(a, b), np.maximum(a, b)


def mapped(matrix: Sparse, span: Span) -> Span:
    """The span of ``matrix @ x``."""
    up, down = signed_parts(matrix)
    return up @ span[0] + down @ span[1], up @ span[1] + down @ span[0]


class IntervalSums:
    """Sums of intervals by group, and what a bound on a sum says about each of its parts."""

    def __init__(self, group: Array, parts: Span, constant: Array, rounding: float) -> None:
        self._group, count = group, len(constant)
        self._ends = []
        for part, sign in zip(parts, (-1, 1)):
            known, endless = finite(part), np.isinf(part)
            pad = rounding * (add_up(group, np.abs(known), count) + np.abs(constant))
            total = add_up(group, known, count) + constant + sign * pad
            self._ends.append((known, endless, total, add_up(group, endless, count), sign * np.inf))
        low, high = (np.where(e[3] > 0, e[4], e[2]) for e in self._ends)
        self.span: Span = low, high

    def parts_within(self, span: Span) -> Span:
        low, high = (
            np.where(count[self._group] > endless, infinity, total[self._group] - known)
            for known, endless, total, count, infinity in self._ends
        )
        return span[0][self._group] - high, span[1][self._group] - low


def widened(span: Span) -> Span:
    return span[0] - OUTWARDS * np.abs(span[0]), span[1] + OUTWARDS * np.abs(span[1])


def narrow(span: Span, where: Array, by: Span) -> None:
    np.fmax.at(span[0], where, by[0])
    np.fmin.at(span[1], where, by[1])
