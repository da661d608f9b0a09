"""Generated state estimation, and its solve beside Ipopt's."""

import time

import numpy as np
import peers
import pyomo.environ as pyo
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

LOOPS = 0.2  # of the other neighbours in the plane that are joined too: 1.4 lines a bus in all
FLOW_ERROR, VOLTAGE_ERROR = 0.01, 0.004  # standard deviations, per unit
CASES = [(100, 1.0), (1000, 1.0), (10_000, 1.0), (1000, 0.7)]  # buses, and the share of meters
HEADS = ["Buses", "Meters", "Verdict", "Gap", "Time", "NL writer and Ipopt", "Ratio"]


class MeteredGrid:
    """A spanning tree always has flow meters. Of all other meters, the share ``metered`` exists."""

    def __init__(self, buses, seed=0, metered=1.0, voltage_error=VOLTAGE_ERROR):
        rng = np.random.default_rng(seed)
        places = rng.random((buses, 2))
        corners = np.sort(Delaunay(places).simplices)
        pairs = np.unique(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0)
        lengths = np.linalg.norm(np.subtract(*places[pairs.T]), axis=1)
        tree = minimum_spanning_tree(sp.csr_matrix((lengths, pairs.T), (buses, buses)))
        in_tree = np.asarray(tree[tuple(pairs.T)]).ravel() > 0
        exists = in_tree | (rng.random(len(pairs)) < LOOPS)
        angles = 0.3 * np.sin(3 * places).sum(1)
        self.voltages = rng.uniform(0.97, 1.05, buses) * np.exp(1j * (angles - angles[0]))
        # A meter reads the real part of v[bus] * conj(sum of factor * v[other]).
        self.meters, currents = [], [[] for _ in range(buses)]
        for (i, j), is_needed in zip(pairs[exists].tolist(), in_tree[exists]):
            y = 1 / complex(rng.uniform(0.005, 0.03), rng.uniform(0.03, 0.2))
            currents[i] += [(i, y + 0.01j), (j, -y)]
            currents[j] += [(j, y + 0.01j), (i, -y)]
            if is_needed or rng.random() < metered:
                self._add_power(i, currents[i][-2:])
        for bus in range(buses):
            if rng.random() < metered:
                self._add_power(bus, currents[bus])
            if bus == 0 or rng.random() < metered:
                self.meters.append((bus, [(bus, 1 + 0j)], 2 * voltage_error))
        v = self.voltages
        self.readings = [
            (v[bus] * np.conj(sum(y * v[k] for k, y in current))).real + rng.normal(0, error)
            for bus, current, error in self.meters
        ]

    def _add_power(self, bus, current):
        for turn in (1, 1j):
            self.meters.append((bus, [(k, turn * y) for k, y in current], FLOW_ERROR))

    def misfit(self, product):
        """``product(i, k)`` gives the real and the imaginary part of ``v[i] * conj(v[k])``."""

        def read(bus, k, y):
            real, imaginary = product(bus, k)
            return y.real * real + y.imag * imaginary

        return sum(
            ((sum(read(bus, k, y) for k, y in current) - float(reading)) / error) ** 2
            for (bus, current, error), reading in zip(self.meters, self.readings)
        )

    def rectangular(self, e, f):
        return self.misfit(
            lambda i, k: (e[i] * e[k] + f[i] * f[k], 0 if i == k else f[i] * e[k] - e[i] * f[k])
        )

    def polar(self, size, angle):
        def product(i, k):
            if i == k:
                return size[i] ** 2, 0
            return (size[i] * size[k] * part(angle[i] - angle[k]) for part in (pyo.cos, pyo.sin))

        return self.misfit(product)

    def model(self, polar=False):
        """With the flat start that estimators use."""
        m, buses = pyo.ConcreteModel(), range(len(self.voltages))
        m.first = pyo.Var(buses, initialize=1.0, bounds=(0, None) if polar else None)
        m.second = pyo.Var(buses, initialize=0.0)
        m.second[0].fix(0)
        m.misfit = pyo.Objective(
            expr=(self.polar if polar else self.rectangular)(m.first, m.second)
        )
        return m


def row(buses, metered):
    model = MeteredGrid(buses, metered=metered).model()
    peer = peers.nl_writer_time(model) + peers.ipopt_from_values(model)[1]
    started = time.perf_counter()
    results = pyo.SolverFactory("cdt").solve(model)
    seconds = time.perf_counter() - started
    gap = 1 - results.problem.lower_bound / results.problem.upper_bound
    outcome = results.solver.termination_condition, f"{gap:.1%}"
    times = f"{seconds:.2f} s", f"{peer:.2f} s", f"{seconds / peer:.1f}"
    return f"{buses:,}", f"{metered:.0%}", *outcome, *times
