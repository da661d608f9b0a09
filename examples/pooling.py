"""Blend feeds through shared tanks into products, at the most profit within quality limits.

    python examples/pooling.py

Whatever leaves a tank has that tank's mixture, so each share of a feed multiplies each flow out of
the tank. Those products give the model many local optima.
"""

import numpy as np
import pyomo.environ as pyo
from comparison import compare


def pooling(feeds, tanks, products, qualities, rng):
    """Cheap feeds are poor, and dear products are strict. Each tank takes most of the feeds."""
    quality = rng.uniform(0.5, 6, (feeds, qualities)).round(1)
    limit = rng.uniform(2.2, 4, (products, qualities)).round(1)
    cost = (20 - 2.5 * quality.mean(1) + rng.uniform(-1, 1, feeds)).round(1)
    price = (25 - 3 * limit.mean(1) + rng.uniform(-1, 1, products)).round(1)
    demand, supply = rng.integers(10, 40, products).tolist(), rng.integers(20, 60, feeds).tolist()
    taken = (rng.choice(feeds, max(2, round(0.6 * feeds)), replace=False) for _ in range(tanks))
    pipes = [(i, t) for t, own in enumerate(taken) for i in sorted(own.tolist())]

    m = pyo.ConcreteModel()
    m.share = pyo.Var(pipes, bounds=(0, 1))
    m.flow = pyo.Var(range(tanks), range(products), bounds=lambda m, t, j: (0, demand[j]))
    paths = {(i, t, j): m.share[i, t] * m.flow[t, j] for i, t in pipes for j in range(products)}
    m.whole = pyo.Constraint(range(tanks), rule=lambda m, t: sum(m.share[:, t]) == 1)
    m.demand = pyo.Constraint(range(products), rule=lambda m, j: sum(m.flow[:, j]) <= demand[j])
    m.supply, m.quality = pyo.ConstraintList(), pyo.ConstraintList()
    for feed in sorted({i for i, _ in pipes}):
        m.supply.add(sum(v for (i, _, _), v in paths.items() if i == feed) <= supply[feed])
    for (product, k), most in np.ndenumerate(limit):
        own = (float(quality[i, k] - most) * v for (i, _, j), v in paths.items() if j == product)
        m.quality.add(sum(own) <= 0)
    profit = sum(float(price[j] - cost[i]) * v for (i, _, j), v in paths.items())
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def main(feeds=6, tanks=2, products=4, qualities=3):
    model = pooling(feeds, tanks, products, qualities, np.random.default_rng(0))
    return compare(model, lambda solved: f"{sum(v.value for v in solved.flow.values()):.1f} sold")


if __name__ == "__main__":
    main()
