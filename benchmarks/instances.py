"""Seeded instances, each with a model and the value that a solver should reach."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from scipy.optimize import least_squares
from scipy.spatial import KDTree


@dataclass
class Network:
    """Sensors in the unit square, each measuring its distance to about ``degree`` others."""

    sensors: int
    anchors: int
    noise: float
    seed: int = 0
    degree: float = 17.0

    def __post_init__(self):
        rng = np.random.default_rng([self.seed, self.sensors])
        self.places = rng.random((self.sensors + self.anchors, 2))
        if self.anchors == 4:
            self.places[-4:] = [(a, b) for a in (0.125, 0.875) for b in (0.125, 0.875)]
        reach = np.sqrt(self.degree / (np.pi * len(self.places)))
        pairs = KDTree(self.places).query_pairs(reach, output_type="ndarray")
        self.first, self.second = pairs[pairs.min(1) < self.sensors].T
        exact = np.hypot(*(self.places[self.first] - self.places[self.second]).T)
        self.squares = (exact * rng.normal(1, self.noise, len(exact))) ** 2

    def model(self):
        m = pyo.ConcreteModel()
        m.p = pyo.Var(range(self.sensors), "xy")
        spots = [(m.p[i, "x"], m.p[i, "y"]) for i in range(self.sensors)]
        spots += self.places[self.sensors :].tolist()
        m.misfit = pyo.Objective(
            expr=pyo.quicksum(
                ((spots[i][0] - spots[j][0]) ** 2 + (spots[i][1] - spots[j][1]) ** 2 - square) ** 2
                for i, j, square in zip(self.first, self.second, self.squares.tolist())
            )
        )
        return m

    def _arms(self, x):
        places = np.vstack([x.reshape(-1, 2), self.places[self.sensors :]])
        return places[self.first] - places[self.second]

    def _jacobian(self, x):
        arms, rows = self._arms(x), np.repeat(np.arange(len(self.first)), 4)
        columns = 2 * np.column_stack([self.first, self.second]).repeat(2, 1) + [0, 1, 0, 1]
        whole = sp.csr_matrix(
            (np.hstack([2 * arms, -2 * arms]).ravel(), (rows, columns.ravel())),
            (len(arms), self.places.size),
        )
        return whole[:, : len(x)]

    @cached_property
    def reference(self):
        """The local minimum next to the true positions, by SciPy."""
        size = self.squares.mean()
        fit = least_squares(
            lambda x: ((self._arms(x) ** 2).sum(1) - self.squares) / size,
            self.places[: self.sensors].ravel(),
            lambda x: self._jacobian(x) / size,
            ftol=1e-10,
            x_scale="jac",
            max_nfev=60,
        )
        return 2 * fit.cost * size**2

    def is_solved_by(self, value):
        return value <= self.reference * (1 + 1e-4) + 1e-18


def long_sum(n, seed=0):
    """``(sum(x)^2 - 4)^2 + sum w (x - c)^2``, and its minimum from a cubic in ``sum(x)``."""
    rng = np.random.default_rng(seed)
    weights, centres = rng.uniform(1, 2, n), rng.normal(0, n**-0.5, n)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n))
    pulls = (
        w * (m.x[i] - c) ** 2 for i, (w, c) in enumerate(zip(weights.tolist(), centres.tolist()))
    )
    m.goal = pyo.Objective(expr=(sum(m.x.values()) ** 2 - 4) ** 2 + sum(pulls))
    stiffness, rest = 1 / (1 / weights).sum(), centres.sum()
    sums = np.roots([4, 0, 2 * stiffness - 16, -2 * stiffness * rest]).real
    return m, float(((sums**2 - 4) ** 2 + stiffness * (sums - rest) ** 2).min())
