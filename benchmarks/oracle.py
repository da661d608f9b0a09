"""What is known of a small model without the solver: good points, and the size of rounding."""

import contextlib
import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from random_models import evaluate
from scipy.optimize import minimize

EPSILON = np.finfo(float).eps
GRID = {1: 2001, 2: 81, 3: 21}  # points on each axis
REACH = 5.0  # of the even part of the grid, along a free variable
FAR = (7.0, 10.0, 30.0, 100.0, 1e4)  # and its further points
FEASIBLE = 1e-12  # a violation that only rounding explains, with data near 1
UNDEFINED = (ArithmeticError, ValueError, TypeError)  # the last from a complex power


class Oracle:
    """A grid and a local polish on a model of ``random_models``."""

    def __init__(self, drawn):
        self.drawn = drawn
        self.box = np.array([v.ends() for v in drawn.variables]).T
        self.integer = np.array([v.integer for v in drawn.variables])
        grid = self._grid(REACH, FAR)
        self.feasible = grid.T[np.isfinite(self.value(grid))]
        near = grid[:, np.abs(grid).max(axis=0) <= REACH + 2]
        self.witnesses = self._best(near, REACH * 20) + self._best(grid, None)

    def objective(self, t):
        return sum(evaluate(term, t) for term in self.drawn.terms)

    def size(self, t):
        """What errors in the objective are measured against."""
        return 1 + np.nansum([abs(evaluate(term, t)) for term in self.drawn.terms])

    def violation(self, t):
        return np.max([0 * t[0], *(row.violation(t) for row in self.drawn.rows)], axis=0)

    def value(self, t):
        """The objective, or infinity where the point is not defined and feasible."""
        values = self.objective(t)
        return np.where((self.violation(t) <= FEASIBLE) & np.isfinite(values), values, np.inf)

    def falls_without_end(self):
        """Whether the least value goes on falling as the box grows, and does not level off."""
        least = []
        for reach in (1e2, 1e4, 1e6):
            grid = self._grid(REACH, np.geomspace(REACH, reach, 12).round())
            points = self._best(grid, reach, starts=8)
            least.append(min((float(self.value(t)) for t in points), default=math.inf))
        first, second = (a - b for a, b in pairwise(least))
        return least[-1] < -1e5 or (second > 1e-3 and not second < first / 2)

    def _grid(self, reach, far):
        axes = []
        for (lower, upper), integer, mark in zip(self.box.T, self.integer, self.drawn.landmark):
            low, high = max(lower, -reach), min(upper, reach + 2)
            even = np.linspace(low, high, GRID[len(self.integer)])
            axis = np.r_[even.round() if integer else even, 0, mark, far, np.negative(far)]
            axes.append(np.unique(axis.clip(lower, upper)))
        return np.array([axis.ravel() for axis in np.meshgrid(*axes)])

    def _best(self, grid, reach, starts=2):
        """The best of the grid and, given a reach, of descents that stay within it."""
        points = [grid[:, self.value(grid).argmin()]]
        if reach and not self.integer.all():
            merit = self.objective(grid) + 100 * self.violation(grid)
            order = np.argsort(np.where(np.isfinite(merit), merit, np.inf))
            chosen = [*order[: 20 * starts : 20], self.violation(grid).argsort()[0]]
            points += [self._polished(grid[:, k], reach) for k in chosen]
        best = min(points, key=self.value)
        return [best] if np.isfinite(self.value(best)) else []

    def _polished(self, start, reach):
        box = np.where(self.integer, start, self.box.clip(-reach, reach))
        rows = [
            {"type": "eq", "fun": lambda t, r=row: evaluate(r.body, t) - float(r.side)}
            if row.relation == "=="
            else {"type": "ineq", "fun": lambda t, r=row: -r.violation(t) - FEASIBLE}
            for row in self.drawn.rows
        ]
        scale = self.size(start)
        found = minimize(
            lambda t: self.objective(t) / scale,
            start,
            method="SLSQP",
            bounds=box.T,
            constraints=rows,
            tol=1e-13,
            options={"maxiter": 30},
        )
        return found.x.clip(*box)


def rounding(expression):
    """How far a Pyomo expression can move if each number and each operation is rounded once."""
    return _value_and_error(expression)[1]


def _value_and_error(node):
    if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
        value = pyo.value(node)
        return value, EPSILON * abs(value)
    values, errors = zip(*map(_value_and_error, node.args))
    value = node._apply_operation(values)
    error = EPSILON * abs(value)
    for k, step in enumerate(errors):
        moves = [0.0]
        for moved in (values[k] - step, values[k] + step):
            with contextlib.suppress(*UNDEFINED):
                other = node._apply_operation((*values[:k], moved, *values[k + 1 :]))
                moves.append(math.fabs(other - value))
        error += max(moves)
    return value, error
