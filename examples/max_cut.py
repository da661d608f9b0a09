"""Split the nodes of a graph in two so that as many edges as possible run between the halves.

    python examples/max_cut.py

Ipopt has no integers: its line is the continuous relaxation, rounded.
"""

import itertools

import numpy as np
import pyomo.environ as pyo
from comparison import compare, solve_locally


def relax_and_round(model):
    model.side.domain = pyo.UnitInterval
    results = solve_locally(model)
    for side in model.side.values():
        side.value = round(side.value)
    return results


def main(nodes=50):
    rng = np.random.default_rng(0)
    edges = [pair for pair in itertools.combinations(range(nodes), 2) if rng.random() < 0.3]
    m = pyo.ConcreteModel()
    m.side = pyo.Var(range(nodes), domain=pyo.Binary, initialize=lambda *_: int(rng.integers(2)))
    m.cut = pyo.Objective(
        expr=sum((m.side[i] - m.side[j]) ** 2 for i, j in edges), sense=pyo.maximize
    )
    return compare(m, lambda _: f"of {len(edges)} edges", relax_and_round), edges


if __name__ == "__main__":
    main()
