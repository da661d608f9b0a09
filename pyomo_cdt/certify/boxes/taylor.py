"""A quadratic that lies below the objective on each box, and so a bound. See docs/bounds.md.

Going back through the graph, each weighted node is replaced by something no larger that is linear
in earlier nodes, plus a product of two of them. The product is then written in the box's own axes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cdt.certify.boxes.enclosure import Enclosure
from pyomo_cdt.graph.stages import Calls, Products, Sums
from pyomo_cdt.numerics.arrays import SMALLEST, Array, finite
from pyomo_cdt.numerics.cubes import convexity_shift, minimisers, times

NARROW = 0.5  # a concave function keeps its curvature if that varies by less than this ratio
EXACT = 1e-3  # of the blame goes to a convex square, which loses nothing but widens the intervals


class Quadratic(NamedTuple):
    """``constant + slopes . e + e'(matrix)e`` on the cube."""

    constant: Array
    slopes: Array
    matrix: Array

    def convex(self) -> Quadratic:
        """One that is no larger on the cube; minus infinity if a number is missing."""
        is_sound = np.isfinite(self.constant + self.slopes.sum(0) + self.matrix.sum((0, 1)))
        matrix = np.where(is_sound, self.matrix + self.matrix.swapaxes(0, 1), 0.0) / 2
        shift, axes = convexity_shift(matrix), len(matrix)
        constant = np.where(is_sound, self.constant - axes * shift, -np.inf)
        slopes = np.where(is_sound, self.slopes, 0.0)
        return Quadratic(constant, slopes, matrix + np.eye(axes)[..., None] * shift)


class Expansion:
    """The Lagrangian, expanded around one point of each cube.

    ``multipliers`` go with the graph's rows. ``spare`` is what may be given away to
    keep the curvature of squares. A ``shallow`` expansion is only a guide: it takes the factors of
    the first products that it meets to be linear, as Gauss and Newton do.
    """

    def __init__(
        self,
        boxes: Enclosure,
        point: Array,
        multipliers: Array,
        spare: float,
        shallow: bool = False,
    ) -> None:
        self._boxes, self._point, self._is_shallow = boxes, point, shallow
        graph, (count, axes, width) = boxes.graph, boxes.slopes.shape
        self._spare, self._rounding = spare / count, 2 * boxes.limited.rounding
        self._weights = weights = np.zeros((count, width))
        self._sizes = np.maximum(abs(boxes.low), abs(boxes.high))
        self._slopes, self._matrix = np.zeros((axes, width)), np.zeros((axes, axes, width))
        self.blame = np.zeros((axes, width))  # how much of what is lost each axis causes
        self._is_direct = np.arange(count) == graph.objective  # only sums lead to it from there
        nodes = graph.rows
        limits = np.where(multipliers > 0, graph.high[:, None], graph.low[:, None])
        weights[graph.objective] = 1.0
        weights[nodes] = np.where(np.isfinite(limits), multipliers, 0.0)
        self._constant = np.zeros(width)
        self._gain(-weights[nodes] * finite(limits))
        for stage in reversed(graph.stages):
            if not weights[stage.nodes].any():
                continue
            if isinstance(stage, Sums):
                self._sums(stage, weights[stage.nodes])
            elif isinstance(stage, Products):
                self._products(stage, weights[stage.nodes])
            elif isinstance(stage, Calls):
                self._calls(stage, weights[stage.nodes])
            else:
                self._linear(stage.nodes, weights[stage.nodes])
        self._linear(slice(0, graph.n), weights[: graph.n])

    def quadratic(self) -> Quadratic:
        """In the cube's own coordinates; so far the products were in those from the point."""
        pull = times(self._matrix + self._matrix.swapaxes(0, 1), self._point)
        constant = self._constant + (pull * self._point).sum(0) / 2
        return Quadratic(constant, self._slopes - pull, self._matrix).convex()

    def least(self) -> tuple[Array, Array]:
        """A bound on each box, and where the quadratic comes nearest to it."""
        constant, slopes, matrix = self.quadratic()
        e = minimisers(slopes, matrix, self._point)
        half = times(matrix, e)
        noise = self._rounding * (abs(slopes).sum(0) + abs(matrix).sum((0, 1)) + abs(constant))
        bound = constant - (half * e).sum(0) - abs(slopes + 2 * half).sum(0) - noise
        return np.where(np.isnan(bound), -np.inf, bound), e

    def _gain(self, values: Array) -> None:
        self._constant += values.sum(0) - self._rounding * abs(values).sum(0)

    def _lose(self, weights: Array, errors: Array) -> None:
        self._constant -= np.where(weights == 0, 0.0, abs(weights) * errors).sum(0)

    def _at_point(self, nodes: Array) -> tuple[Array, Array]:
        slopes = self._boxes.slopes[nodes]
        return self._boxes.centre[nodes] + np.einsum("kjb,jb->kb", slopes, self._point), slopes

    def _pass(self, nodes: Array, weights: Array) -> None:
        if len(np.unique(nodes)) == len(nodes):
            self._weights[nodes] += weights
        else:
            np.add.at(self._weights, nodes, weights)

    def _linear(self, nodes: Array | slice, weights: Array) -> None:
        self._gain(weights * self._boxes.centre[nodes])
        self._lose(weights, self._boxes.error[nodes])
        self._slopes += np.einsum("kb,kjb->jb", weights, self._boxes.slopes[nodes])

    def _sums(self, stage: Sums, weights: Array) -> None:
        start, offsets = stage.nodes.start, stage.constant[:, None]
        sizes = stage.absolute
        self._weights[:start] += stage.matrix.T @ weights
        self._is_direct[:start] |= sizes.T @ self._is_direct[stage.nodes] > 0
        if not self._is_shallow:
            self._gain(weights * offsets)
            noise = self._rounding * (sizes @ self._sizes[:start])
            self._lose(weights, noise)

    def _products(self, stage: Products, weights: Array) -> None:
        left, right = stage.columns(2)
        a, a_slopes = self._at_point(left)
        b, b_slopes = (a, a_slopes) if (left == right).all() else self._at_point(right)
        if self._is_shallow:
            self._linear(left, weights * b)
            self._linear(right, weights * a)
        else:
            self._pass(left, weights * b)
            self._pass(right, weights * a)
            self._gain(-weights * a * b)
            sizes = abs(a) * self._sizes[right] + abs(b) * self._sizes[left]
            self._lose(weights, self._rounding * sizes)
            is_exact = (self._is_direct[stage.nodes] & (left == right))[:, None] & (weights > 0)
            blame = abs(weights) * np.where(is_exact, EXACT, 1.0)
            self._blame(blame * self._boxes.span[right], a_slopes)
            self._blame(blame * self._boxes.span[left], b_slopes)
        self._curve(left, right, a_slopes, b_slopes, weights)

    def _blame(self, amounts: Array, slopes: Array) -> None:
        self.blame += np.einsum("kb,kjb->jb", amounts, abs(slopes))

    def _curve(self, left: Array, right: Array, a: Array, b: Array, weights: Array) -> None:
        """Add ``weights (a . h + d)(b . h + d')``, for steps h from the point and errors d."""
        if not self._is_shallow:
            a_error, b_error = self._boxes.error[left], self._boxes.error[right]
            a_span, b_span = 2 * self._boxes.span[left], 2 * self._boxes.span[right]
            errors = a_error * (b_span + b_error) + b_error * a_span
            # For a convex square, (y + d)^2 >= (1 - theta) y^2 - (1 / theta - 1) d^2.
            is_convex = (left == right)[:, None] & (weights > 0)
            kept = np.where(is_convex, 1 / (1 + weights * a_error**2 / self._spare), 1.0)
            errors = np.where(is_convex, self._spare / (weights + SMALLEST), errors)
            self._lose(weights, errors + self._rounding * a_span * b_span)
            weights = weights * kept
        for j in range(len(self._matrix)):
            self._matrix[j] += np.einsum("kb,kjb->jb", weights * a[:, j], b)

    def _calls(self, stage: Calls, weights: Array) -> None:
        """``weights f(u) >= value + slope (u - p) + curvature (u - p)(u - q)``"""
        boxes, nodes = self._boxes, stage.operands
        ranges, (u, slopes) = boxes.function_ranges[stage.nodes.start], self._at_point(nodes)
        curvatures = weights * ranges.least_curvature, weights * ranges.most_curvature
        least, most = np.minimum(*curvatures) / 2, np.maximum(*curvatures) / 2
        touch, value, slope, noise = ranges.tangent(u)
        rise, secant_noise = ranges.secant()
        is_concave = most <= 0
        p, q = (np.where(is_concave, end, touch) for end in (ranges.low, ranges.high))
        value = weights * np.where(is_concave, ranges.at_low, value)
        slope = weights * np.where(is_concave, rise, slope)
        curvature = np.where(is_concave, most * (most <= NARROW * least), least)
        noise = np.where(is_concave, secant_noise, noise)
        if (is_kink := ranges.has_kink & (weights > 0)).any():  # there |u| >= u^2 / max |u|
            p, q, value, slope = (each * ~is_kink for each in (p, q, value, slope))
            curvature = np.where(is_kink, weights / ranges.size, curvature)
        # Where no such curve exists, the function's least value will do.
        is_sound = np.isfinite(value + slope + curvature + noise + p + q + boxes.error[nodes])
        flat = np.where(
            weights == 0, 0.0, weights * np.where(weights > 0, ranges.least, ranges.most)
        )
        p, q, slope, curvature, noise = (
            np.where(is_sound, each, 0.0) for each in (p, q, slope, curvature, noise)
        )
        tilt = slope + curvature * (2 * u - p - q)
        self._pass(nodes, tilt)
        self._curve(
            nodes, nodes, slopes, slopes, curvature.clip(0) if self._is_shallow else curvature
        )
        if not self._is_shallow:
            self._gain(np.where(is_sound, value, flat))
            for piece in (slope * (u - p), curvature * (u - p) * (u - q), -tilt * u):
                self._gain(piece)
            self._lose(weights, noise)
            self._lose(
                abs(slope) + abs(curvature) * (abs(u - p) + abs(u - q)),
                self._rounding * (ranges.size + abs(u)),
            )
            misfits = abs(weights) * boxes.misfits[stage.nodes.start]
            self._blame(misfits / (boxes.span[nodes] + boxes.error[nodes]), slopes)
