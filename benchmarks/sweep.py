"""Soundness: solve seeded problems in one to four variables and compare with brute force.

    python benchmarks/sweep.py [--count 2000] [--first 0] [--jobs 2] [--exposed]

Each problem is one Python function that runs on NumPy arrays and on Pyomo variables alike. The
reference is the best feasible point of a grid, polished by SciPy, and shares no code with the
solver. The exit status is 1 if any verdict or bound is refuted.

A good point found early hides a faulty proof. So ``--exposed`` turns the heuristics off, starts
from a poor point, and has the solver check every bound, cut and box against the reference.
"""

import argparse
import itertools
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy.optimize import minimize

from pyomo_cdt.plugin import options
from pyomo_cdt.plugin.job import run_job

KINDS = ("square", "range", "exp", "lse", "abs", "power", "log", "polynomial", "quadratic", "tie")
GRID = {1: 4001, 2: 161, 3: 37, 4: 17}  # points on each axis
REACH = 4.0  # of the grid, along a free variable
LIMITS = {"time_limit": 5.0}


class Problem:
    """Drawn in plain units t. The model's variables are ``x = shift + unit * t``."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = 1 + seed // len(KINDS) % 4
        self.kind = KINDS[seed % len(KINDS)]
        self.weight = 10.0 ** rng.uniform(-8, 8)
        self.sense = int(rng.choice([1, -1], p=[0.8, 0.2]))
        self.integer = (rng.random(n) < 0.6) & (rng.random() < 0.25)
        boxed = self.kind in ("quadratic", "polynomial") or rng.random() < 0.5
        self.lower = np.where(boxed | (rng.random(n) < 0.2), -rng.uniform(0.2, 3, n), -np.inf)
        self.upper = np.where(boxed | (rng.random(n) < 0.2), rng.uniform(0.2, 3, n), np.inf)
        odd = ~self.integer & (rng.random() < 0.3)
        self.unit = np.where(odd, 10.0 ** rng.uniform(-3, 3, n), 1.0)
        self.shift = (
            np.where(odd & (self.kind != "polynomial"), rng.normal(0, 100, n), 0.0) * self.unit
        )
        self.terms = [self._term() for _ in range(rng.integers(1, 4))]
        if self.kind == "tie":  # mirror-image wells, told apart by a slight tilt
            self.terms = [
                lambda t, _, r=r, i=i: (t[i] ** 2 - r) ** 2
                for i, r in enumerate(rng.uniform(0.1, 2, n).tolist())
            ]
            self.terms.append(lambda t, _: 0.1 * (t[0] * t[-1] - 0.3) ** 2 + 0.01)
        elif not boxed:
            radius = float(rng.uniform(0, 3))
            self.terms.append(lambda t, _: 0.3 * (sum(v * v for v in t) - radius) ** 2)
        tilt = self._affine(
            10.0 ** rng.uniform(-7, -3) if self.kind == "tie" else rng.random() < 0.7
        )
        self.terms.append(lambda t, _: tilt(t))
        self.rows = [self._row() for _ in range(rng.choice(3, p=[0.5, 0.3, 0.2]))]
        self.start = rng.normal(0, 2, n) if rng.random() < 0.5 else None

    def _affine(self, size=1.0):
        *slopes, offset = (size * self.rng.standard_normal(self.n + 1)).tolist()
        return lambda t: sum(a * v for a, v in zip(slopes, t)) + offset

    def _quadratic(self):
        pairs = list(itertools.combinations_with_replacement(range(self.n), 2))
        weights, rest = self.rng.standard_normal(len(pairs)).tolist(), self._affine()
        return lambda t: sum(w * t[i] * t[j] for w, (i, j) in zip(weights, pairs)) + rest(t)

    def _norm(self):
        centre = self.rng.standard_normal(self.n).tolist()
        return lambda t: sum((v - c) ** 2 for v, c in zip(t, centre))

    def _term(self):
        q, r, norm, line = self._quadratic(), self._quadratic(), self._norm(), self._affine()
        w, d = float(10.0 ** self.rng.uniform(-1, 1)), float(self.rng.uniform(0.3, 2))
        even, factor = int(self.rng.choice([4, 6])), r if self.rng.random() < 0.5 else line
        return {
            "square": lambda t, _: w * q(t) ** 2,
            "range": lambda t, f: w * (f.sqrt(norm(t)) - d) ** 2,
            "exp": lambda t, f: w * f.exp(0.3 * q(t)),
            "lse": lambda t, f: w * f.log(f.exp(q(t)) + d * f.exp(r(t))),
            "abs": lambda t, _: w * abs(q(t)),
            "power": lambda t, _: w * (0.5 * q(t)) ** even,
            "log": lambda t, f: -w * f.log(norm(t) + d - 0.3),
            "polynomial": lambda t, _: w * q(t) * factor(t),
            "quadratic": lambda t, _: w * q(t),
            "tie": None,
        }[self.kind]

    def _row(self):
        """``body <= 0``, or ``body == 0``."""
        q, line = self._quadratic(), self._affine()
        body = [line, q, q, lambda t: q(t) * line(t) - 1][self.rng.integers(4)]
        return body, self.rng.random() < 0.25 and not self.integer.any()

    def objective(self, t, functions=np):
        return sum(term(t, functions) for term in self.terms)

    def violation(self, t):
        values = [abs(body(t)) if equal else body(t) for body, equal in self.rows]
        return np.max([0 * t[0], *values], axis=0)

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.n))
        for i, x in m.x.items():
            x.domain = pyo.Integers if self.integer[i] else pyo.Reals
            x.bounds = (
                self.shift[i] + self.unit[i] * np.array([self.lower[i], self.upper[i]])
            ).tolist()
            if self.start is not None:
                x.set_value(
                    float(self.shift[i] + self.unit[i] * self.start[i]), skip_validation=True
                )
        t = [(m.x[i] - float(self.shift[i])) / float(self.unit[i]) for i in range(self.n)]
        m.goal = pyo.Objective(
            expr=self.sense * self.weight * self.objective(t, pyo), sense=self.sense
        )
        m.rows = pyo.ConstraintList()
        for body, equal in self.rows:
            m.rows.add(body(t) == 0 if equal else body(t) <= 0)
        return m

    def brute_force(self):
        """The best and a poor feasible point that were seen, in plain units; None for none."""
        low, high = self.lower.clip(-REACH), self.upper.clip(None, REACH)
        axes = [
            np.arange(np.ceil(a), np.floor(b) + 1) if whole else np.linspace(a, b, GRID[self.n])
            for a, b, whole in zip(low, high, self.integer)
        ]
        grid = np.array([axis.ravel() for axis in np.meshgrid(*axes)])
        values, violations = self.objective(grid), self.violation(grid)
        feasible = np.flatnonzero((violations <= 0) & np.isfinite(values))
        ranked = list(grid.T[feasible[np.argsort(values[feasible])]])
        best, poor = (ranked[0], ranked[len(ranked) // 3]) if ranked else (None, None)
        rows = [
            {"type": "eq" if equal else "ineq", "fun": lambda t, body=body: -body(t)}
            for body, equal in self.rows
        ]
        order = np.argsort(values + 1e3 * (violations - 0.1).clip(0))
        for start in grid.T[[*order[:60:10], *self.rng.choice(order, 6)]]:
            box = np.where(self.integer, start, [self.lower, self.upper])
            t = minimize(
                self.objective, start, method="SLSQP", bounds=box.T, constraints=rows, tol=1e-13
            ).x
            least = np.inf if best is None else self.objective(best)
            if self.violation(t := t.clip(*box)) <= 1e-10 and -np.inf < self.objective(t) < least:
                best = t
        return best, poor

    def values(self, model, t):
        return ComponentMap(zip(model.x.values(), (self.shift + self.unit * t).tolist()))


def judge(seed, limits=None, exposed=False):
    """The solver's verdict, whether its point is as good as brute force's, and any fault."""
    problem = Problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best, poor = problem.brute_force()
    reference = np.inf if best is None else float(problem.objective(best))
    model, debugging = problem.model(), {}
    if exposed:
        known = None if best is None else problem.values(model, best)
        debugging = {"heuristics": False, "optimum": known}
        for x, start in () if poor is None else problem.values(model, poor).items():
            x.set_value(start, skip_validation=True)
    job = run_job(model, options.merged(options.Config(), limits or LIMITS), **debugging)
    verdict, bound = job.outcome.verdict.name.lower(), job.outcome.bound / problem.weight
    size = abs(reference) if np.isfinite(reference) else 0.0
    value, fault = np.inf, "; ".join(job.warnings) or None
    if job.solutions:
        x = np.array([job.solutions[0].get(x, 0.0) for x in model.x.values()])
        t, claimed = (x - problem.shift) / problem.unit, job.outcome.values[0] / problem.weight
        value = problem.objective(t)
        outside = np.maximum(problem.lower - t, t - problem.upper).max()
        fraction = np.abs(t - np.round(t))[problem.integer].sum()
        if max(problem.violation(t), outside, fraction) > 2e-6:
            fault = f"the point is infeasible ({verdict})"
        elif abs(value - claimed) > 1e-7 * (1 + abs(value)):
            fault = f"the objective is {value}, not {claimed}"
    found = value <= reference + 1.01e-4 * size + 1e-7
    if bound > reference + 1e-7 * size + 1e-8:
        fault = f"the bound {bound} is past the feasible value {reference}"
    elif verdict == "optimal" and not (found and value - bound <= 1e-4 * abs(value) + 1e-7):
        fault = f"optimal at {value} with bound {bound}, against {reference}"
    elif verdict == "unbounded":
        fault = "unbounded, which no problem here is"
    return verdict, bool(found), fault


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--verbose", action="store_true", help="list the unproved problems too")
    parser.add_argument("--exposed", action="store_true", help="without heuristics; see above")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    verdicts, missed, faults = Counter(), 0, 0
    with ProcessPoolExecutor(args.jobs) as pool:
        for seed, (verdict, found, fault) in zip(
            seeds, pool.map(partial(judge, exposed=args.exposed), seeds)
        ):
            verdicts[verdict] += 1
            missed += not found
            faults += fault is not None
            if (
                fault
                or not (found or args.exposed)
                or (args.verbose and verdict not in ("optimal", "infeasible"))
            ):
                note = f"FAULT: {fault}" if fault else "" if found else "missed"
                print(f"seed {seed} ({KINDS[seed % len(KINDS)]}): {verdict} {note}", flush=True)
    counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    print(f"{args.count} problems: {counts}; {missed} worse than brute force; {faults} faults")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
