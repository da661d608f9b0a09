"""Place departments in a hall at target distances from each other, under linear side constraints.

python examples/facility_layout.py
"""

import itertools

import numpy as np
import pyomo.environ as pyo
from comparison import compare

WIDTH, DEPTH = 60.0, 40.0  # metres


def main(departments=7, **options):
    rng = np.random.default_rng(3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(departments), bounds=(0, WIDTH), initialize=lambda *_: rng.uniform(0, WIDTH)
    )
    m.y = pyo.Var(
        range(departments), bounds=(0, DEPTH), initialize=lambda *_: rng.uniform(0, DEPTH)
    )
    m.at_the_dock = pyo.Constraint(expr=m.x[0] + m.y[0] <= 10)
    m.downstream = pyo.Constraint(expr=m.x[1] >= m.x[2] + 10)
    m.on_one_aisle = pyo.Constraint(expr=m.y[0] == m.y[1])

    def strain(i, j):
        target = rng.uniform(10, 45)
        return ((m.x[i] - m.x[j]) ** 2 + (m.y[i] - m.y[j]) ** 2) / target**2 - 1

    pairs = itertools.combinations(range(departments), 2)
    m.strain = pyo.Objective(expr=sum(strain(i, j) ** 2 for i, j in pairs))
    return compare(m, **options)


if __name__ == "__main__":
    main()
