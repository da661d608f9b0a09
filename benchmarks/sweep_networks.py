"""Soundness of the rank cuts: try to prove every local minimum of small random networks.

    python benchmarks/sweep_networks.py [--count 500] [--first 0]

SciPy finds the minima from many starts. No bound, from whichever of them, may lie above the best.
The networks have one to three dimensions, squares or ranges, uneven weights, repeated measurements,
few or no anchors, and points near a line, where mirror images are nearly as good.
"""

import argparse
import sys

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import least_squares

import pyomo_cdt
from pyomo_cdt.families.networks.proofs.rank_proof import RankProof
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits
from pyomo_cdt.runtime.settings import Settings

STARTS = 12


class SmallNetwork:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.dimension, self.points, self.is_ranges = 1 + seed % 3, rng.integers(3, 9), seed % 2
        count = self.points + rng.choice([0, 1, self.dimension + 1, self.dimension + 2])
        self.places = rng.random((count, self.dimension))
        self.places[1:, -1] *= rng.choice([1, 0.05]) if self.dimension > 1 else 1
        pairs = np.argwhere(np.triu(rng.random((count, count)) < rng.uniform(0.6, 1), 1))
        chain = np.column_stack([np.arange(self.points - 1), np.arange(1, self.points)])
        self.ends = np.vstack([chain, pairs[pairs[:, 0] < self.points]])
        self.lengths = self._lengths(self.places[: self.points].ravel())
        self.lengths *= np.exp(rng.normal(0, 10 ** rng.uniform(-4, -1), len(self.ends)))
        self.weights = np.exp(rng.normal(0, 1, len(self.ends)))

    def _lengths(self, x):
        places = np.vstack([x.reshape(self.points, -1), self.places[self.points :]])
        return np.linalg.norm(places[self.ends[:, 0]] - places[self.ends[:, 1]], axis=1)

    def residuals(self, x):
        power = 1 if self.is_ranges else 2
        return self.weights**0.5 * (self._lengths(x) ** power - self.lengths**power)

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.points * self.dimension))
        spots = np.array(list(m.x.values()), object).reshape(self.points, -1).tolist()
        spots += self.places[self.points :].tolist()
        m.goal = pyo.Objective(expr=0)
        for (i, j), w, d in zip(self.ends, self.weights.tolist(), self.lengths.tolist()):
            square = sum((a - b) ** 2 for a, b in zip(spots[i], spots[j]))
            m.goal.expr += w * (pyo.sqrt(square) - d if self.is_ranges else square - d * d) ** 2
        return m

    def minima(self):
        """One for each value that was reached, the best first."""
        truth = self.places[: self.points].ravel()
        starts = [truth, *self.rng.random((STARTS, len(truth)))]
        fits = [
            least_squares(self.residuals, x, ftol=1e-14, xtol=1e-14, gtol=1e-14) for x in starts
        ]
        distinct = {f"{fit.cost:.4e}": (2 * fit.cost, fit.x) for fit in fits}
        return sorted(distinct.values(), key=lambda pair: pair[0])


def judge(seed):
    """How many minima were tried, whether the best was proved, and the bounds that are false."""
    network, context = SmallNetwork(seed), Context.start(Settings(seed=seed))
    problem, minima = pyomo_cdt.extract(network.model()), network.minima()[:4]
    order, best, bounds = [int(name[2:-1]) for name in problem.names], minima[0][0], []
    with numerical_limits(None):
        for value, x in minima:
            proof = RankProof(problem, x[order], 1e-4 * value, context)
            bounds.append(proof.by_cuts().value)
            if bounds[-1] < value * (1 - 1e-4):
                bounds += [bound.value for _, bound in proof.by_tensions()]
    false = [bound for bound in bounds if bound > best * (1 + 1e-9) + 1e-20]
    return len(minima), max(bounds) >= best * (1 - 1e-4), false


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    totals = np.zeros(3, int)
    for seed in range(args.first, args.first + args.count):
        tried, is_proved, false = judge(seed)
        totals += tried, is_proved, len(false)
        if false:
            print(f"seed {seed}: FAULT: the bounds {false} are above a feasible value", flush=True)
    print(
        f"{args.count} networks: {totals[0]} minima tried, {totals[1]} proved; {totals[2]} faults"
    )
    return 1 if totals[2] else 0


if __name__ == "__main__":
    sys.exit(main())
