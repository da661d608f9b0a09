"""Dispatch the generators of an AC grid at the least cost, and prove that nothing is cheaper.

    python examples/optimal_power_flow.py

With voltages v = e + jf, the power that enters a line is a quadratic. A local solver finds a good
dispatch but cannot say how good. The dual can, and on a grid its matrix splits into small blocks.
"""

import numpy as np
import pyomo.environ as pyo
from comparison import compare

LOWEST, HIGHEST = 0.95, 1.05  # voltages, per unit
RATING = 1.2  # of each line


def grid(buses, seed=0):
    """A ring with a few chords, a load at every bus and a generator at every third."""
    rng = np.random.default_rng(seed)
    lines = [(i, (i + 1) % buses) for i in range(buses)]
    lines += [(i, i + 4) for i in range(0, buses - 5, 5)]
    admittance = {}
    for i, j in lines:
        impedance = complex(rng.uniform(0.01, 0.03), rng.uniform(0.05, 0.1))
        admittance[i, j] = admittance[j, i] = 1 / impedance
    load, plants = rng.uniform(0.1, 0.4, buses), range(0, buses, 3)

    m = pyo.ConcreteModel()
    m.e = pyo.Var(range(buses), bounds=(-HIGHEST, HIGHEST), initialize=1.0)
    m.f = pyo.Var(range(buses), bounds=(-HIGHEST, HIGHEST), initialize=0.0)
    m.f[0].fix()  # the reference angle
    m.e[0].setlb(0)
    m.pg = pyo.Var(plants, bounds=(0, 2))
    m.qg = pyo.Var(plants, bounds=(-1, 1))
    m.p, m.q = pyo.Var(list(admittance)), pyo.Var(list(admittance))
    m.rules = pyo.ConstraintList()
    e, f = m.e, m.f
    for (i, j), y in admittance.items():
        in_phase = e[i] * (e[i] - e[j]) + f[i] * (f[i] - f[j])
        crossed = e[i] * f[j] - f[i] * e[j]
        m.rules.add(m.p[i, j] == y.real * in_phase + y.imag * crossed)
        m.rules.add(m.q[i, j] == y.real * crossed - y.imag * in_phase)
        m.rules.add(m.p[i, j] ** 2 + m.q[i, j] ** 2 <= RATING**2)
    for i in range(buses):
        m.rules.add((LOWEST**2, e[i] ** 2 + f[i] ** 2, HIGHEST**2))
        for made, flow, used in (m.pg, m.p, load[i]), (m.qg, m.q, 0.3 * load[i]):
            leaving = sum(flow[line] for line in admittance if line[0] == i)
            m.rules.add(leaving + used == (made[i] if i in plants else 0))
    m.cost = pyo.Objective(
        expr=sum(rng.uniform(10, 40) * p + rng.uniform(1, 5) * p**2 for p in m.pg.values())
    )
    return m


def main(buses=60):
    return compare(grid(buses), lambda m: f"generation {pyo.value(sum(m.pg.values())):.4f}")


if __name__ == "__main__":
    main()
