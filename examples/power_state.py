"""Estimate the voltages of an AC grid from noisy power flows and voltage magnitudes.

    python examples/power_state.py

In rectangular coordinates, v = e + jf, every measurement is a quadratic. The grid is a ring with a
few chords, so heavily loaded that its angles wind once around the ring. From the usual flat start a
local solver does not find that winding.
"""

import numpy as np
import pyomo.environ as pyo
from comparison import compare

NOISE = 0.002  # per unit, on every measurement


def voltage_error(model, truth):
    return max(abs(model.e[i].value + 1j * model.f[i].value - v) for i, v in enumerate(truth))


def main(buses=30):
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(buses) / buses + rng.normal(0, 0.05, buses)
    truth = rng.uniform(0.95, 1.05, buses) * np.exp(1j * (angles - angles[0]))
    lines = [(i, (i + 1) % buses) for i in range(buses)] + [
        (i, i + 2) for i in range(0, buses - 2, 5)
    ]

    m = pyo.ConcreteModel()
    m.e = pyo.Var(range(buses), initialize=1.0)
    m.f = pyo.Var(range(buses), initialize=0.0)
    m.f[0].fix()  # the reference angle
    m.e[0].setlb(0)
    e, f = m.e, m.f
    readings = [(e[i] ** 2 + f[i] ** 2, abs(truth[i]) ** 2) for i in range(0, buses, 3)]
    for i, j in lines:
        admittance = 1 / complex(rng.uniform(0.01, 0.05), rng.uniform(0.1, 0.3))
        g, b = admittance.real, admittance.imag
        power = truth[i] * np.conj(admittance * (truth[i] - truth[j]))
        in_phase = e[i] * (e[i] - e[j]) + f[i] * (f[i] - f[j])
        crossed = e[i] * f[j] - f[i] * e[j]
        readings += [
            (g * in_phase + b * crossed, power.real),
            (g * crossed - b * in_phase, power.imag),
        ]
    m.misfit = pyo.Objective(
        expr=sum(((q - rng.normal(exact, NOISE)) / NOISE) ** 2 for q, exact in readings)
    )
    return compare(
        m, lambda solved: f"worst voltage error {voltage_error(solved, truth):.1e}"
    ), truth


if __name__ == "__main__":
    main()
