"""Soundness of the linear tree: seeded quadratic programs with linear and bilinear rows.

    python benchmarks/sweep_bilinear.py [--count 200] [--first 0]

The heuristics and the other relaxations are off. The reference is the best of many runs of SciPy,
and the solver checks every cut, narrowing and bound against it. The exit status is 1 if one fails.
"""

import argparse
import sys
import warnings
from collections import Counter
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy.optimize import minimize

from pyomo_cdt.plugin import options
from pyomo_cdt.plugin.job import run_job
from pyomo_cdt.relaxations.linear import Linear

STARTS, NODES = 12, 150


class Problem:
    """Drawn in plain units t around a feasible point. The model has ``x = shift + unit * t``."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(4, 8))
        self.lower, self.upper = rng.choice([-1.0, 0.0], n), rng.uniform(1, 3, n)
        self.unit = 10.0 ** rng.integers(-2, 3, n) if seed % 3 == 1 else np.ones(n)
        self.shift = rng.normal(0, 20, n) * self.unit * (seed % 6 == 1)
        self.inside, self.objective = rng.uniform(0.1, 0.9, n), self._quadratic(2 * n)
        bodies = [self._form() for _ in range(3)] + [self._quadratic(3) for _ in range(2)]
        self.rows = [(body, *self._limits(body(self.inside))) for body in bodies]

    def _form(self):
        own = self.rng.choice(self.n, self.rng.choice([1, 2, 3]), replace=False).tolist()
        slopes, offset = self.rng.normal(size=len(own)).tolist(), float(self.rng.normal())
        return lambda t: offset + sum(c * t[j] for c, j in zip(slopes, own))

    def _quadratic(self, count):
        pairs = [(self._form(), self._form()) for _ in range(count)]
        pairs += [(pairs[0][0],) * 2] * (self.rng.random() < 0.5)
        return lambda t: sum(first(t) * second(t) for first, second in pairs)

    def _limits(self, value):
        below, above = self.rng.uniform(0, 0.5, 2).tolist()
        kinds = [(0, 0), (below, np.inf), (np.inf, above), (below, above)]
        below, above = kinds[self.rng.integers(len(kinds))]
        return float(value - below), float(value + above)

    def reference(self):
        rules = [
            {"type": "eq", "fun": lambda t, f=f, a=a: f(t) - a} for f, a, b in self.rows if a == b
        ]
        for f, a, b in self.rows:
            ends = [(sign, end) for sign, end in ((1, a), (-1, b)) if a < b and np.isfinite(end)]
            rules += [
                {"type": "ineq", "fun": lambda t, f=f, s=s, e=e: s * (f(t) - e)} for s, e in ends
            ]
        box, points = np.column_stack([self.lower, self.upper]), [self.inside]
        for start in self.rng.uniform(self.lower, self.upper, (STARTS, self.n)):
            t = minimize(self.objective, start, bounds=box, constraints=rules, tol=1e-13).x
            points += [t] * all(a - 1e-11 <= f(t) <= b + 1e-11 for f, a, b in self.rows)
        return min(points, key=self.objective)

    def model(self):
        m, lower, upper = pyo.ConcreteModel(), *(self.shift + self.unit * [self.lower, self.upper])
        m.x = pyo.Var(range(self.n), bounds=lambda _, j: (lower[j], upper[j]))
        t = [(m.x[j] - float(self.shift[j])) / float(self.unit[j]) for j in range(self.n)]
        m.goal, m.rows = pyo.Objective(expr=self.objective(t)), pyo.ConstraintList()
        for f, a, b in self.rows:
            m.rows.add(f(t) == a if a == b else (a, f(t), b))
        return m


def judge(seed):
    """The verdict, and what is wrong with it."""
    problem = Problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        t = problem.reference()
    model, best = problem.model(), problem.objective(t)
    known = ComponentMap(zip(model.x.values(), (problem.shift + problem.unit * t).tolist()))
    config = options.merged(options.Config(), {"node_limit": NODES})
    with patch("pyomo_cdt.tree.nodes.RELAXATIONS", [Linear]):
        job = run_job(model, config, heuristics=False, optimum=known)
    is_false = job.outcome.bound > best + 1e-7 * (1 + abs(best))
    return job.outcome.verdict.name, [*job.warnings, *["the bound is too high"] * int(is_false)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    arguments, verdicts = parser.parse_args(), Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        verdict, faults = judge(seed)
        verdicts["FAULT" if faults else verdict] += 1
        for fault in faults:
            print(f"seed {seed}: {fault}")
    print(dict(verdicts))
    sys.exit(verdicts["FAULT"] > 0)
