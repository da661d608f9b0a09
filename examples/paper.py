"""The experiments of Wu, Li and Gao, with their printed figures beside ours.

    python examples/paper.py

The paper gives the starts of Example 4.1 and the true positions of its 6 and 20 sensors. The rest
is not printed there: the matrices of Table 2, all noise and the 50 positions are freshly drawn, and
the reach of 0.5 for 6 sensors is inferred from which sensors the paper calls ambiguous.
"""

import numpy as np
import pyomo.environ as pyo
import sensors
from comparison import compare

# start: the limit in the paper
STARTS = {
    (0.81472369, 0.90579194): (0, 1),
    (0.60684258, 0.48598247): (1, 0),
    (-0.61543234, -0.79193703): (0, -1),
    (-0.92181297, -0.73820724): (-1, 0),
}
# variables and equations: the paper's objective after 50 steps with rho = 0.1, before refinement
TABLE_2 = {(20, 25): 4.4e-8, (30, 35): 8.0e-6, (40, 50): 2.3e-5, (50, 60): 3.3e-4}
# The true positions of Example 5.2, in units of 1e-4. The first six are those of Example 5.1.
DIGITS = """
    5818 0968  0791 0091  7342 8470  1936 6169  8506 7257  4301 2720  9846 5671
    3429 3741  2070 6663  6176 5756  1644 2955  6533 2237  6673 8736  2161 6226
    7701 3595  1894 1458  8786 8741  4776 6487  2370 5215  2197 0249
"""
POSITIONS = np.array(DIGITS.split(), float).reshape(-1, 2) / 1e4


def example_4_1(start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=dict(enumerate(start)))
    m.goal = pyo.Objective(expr=sum(((m.x[0] + s * m.x[1]) ** 2 - 1) ** 2 for s in (1, -1)) / 2)
    return m


def system(n, equations, rng):
    """Equations ``|B x|^2 = d`` with a planted solution, which are the paper's ``x'Ax = d``."""
    m, planted = pyo.ConcreteModel(), rng.random(n)
    m.x = pyo.Var(range(n), initialize=lambda *_: rng.random())
    m.goal = pyo.Objective(expr=0)
    for b in rng.random((equations, n, n)) / np.sqrt(n):
        square = sum(sum(c * m.x[j] for j, c in enumerate(row)) ** 2 for row in b.tolist())
        m.goal.expr += (square - ((b @ planted) ** 2).sum()) ** 2 / 2
    return m


def main(systems=tuple(TABLE_2), drawn=50):
    rng, results = np.random.default_rng(0), []
    for start, limit in STARTS.items():
        print(f"\nExample 4.1 from {start}. The paper reaches {limit}.")
        options = {"method": "saddle", "rho": 1, "mu": 0.1, "schedule": "harmonic"}
        results.append(compare(example_4_1(start), _point, **options))
    for size in systems:
        print(
            f"\nTable 2, size {size}, fresh data. The paper: {TABLE_2[size]}, about 1e-8 refined."
        )
        results.append(compare(system(*size, rng)))
    for truth, reach, noise, remark in [
        (POSITIONS[:6], 0.5, 0, "Three have mirror positions, so the objective is the measure."),
        (POSITIONS, 0.3, 1e-3, "The paper: RMSD 6.4e-4, the root of its 4.1e-7. Mirrors exist."),
        (
            rng.random((drawn, 2)),
            0.3,
            1e-3,
            "Fresh positions. The paper: RMSD 4.5e-3, the root of its 2.0e-5.",
        ),
    ]:
        print(f"\n{len(truth)} sensors, reach {reach}, noise {noise}. {remark}")
        model = sensors.network(truth, reach, noise, rng)
        results.append(compare(model, lambda m, t=truth: f"RMSD {sensors.rmsd(m, t):.1e}"))
    return results


def _point(model):
    return f"x = ({round(model.x[0].value, 4) + 0:g}, {round(model.x[1].value, 4) + 0:g})"


if __name__ == "__main__":
    main()
