"""Soundness: solve seeded problems in one to four variables and compare with brute force.

    python benchmarks/sweep.py [--count 2000] [--first 0] [--jobs 2]

Each problem is one Python function that runs on NumPy arrays and on Pyomo variables alike. The
reference is the best feasible point of a grid, polished by SciPy, and shares no code with the
solver. The exit status is 1 if any verdict or bound is refuted.
"""

import argparse
import itertools
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import pyomo_cdt  # noqa: F401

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
        """The least objective at any feasible point that was seen, in plain units."""
        low, high = self.lower.clip(-REACH), self.upper.clip(None, REACH)
        axes = [
            np.arange(np.ceil(a), np.floor(b) + 1) if whole else np.linspace(a, b, GRID[self.n])
            for a, b, whole in zip(low, high, self.integer)
        ]
        grid = np.array([axis.ravel() for axis in np.meshgrid(*axes)])
        values, violations = self.objective(grid), self.violation(grid)
        best = values[violations <= 0].min(initial=np.inf)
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
            if self.violation(t := t.clip(*box)) <= 1e-10 and -np.inf < self.objective(t) < best:
                best = self.objective(t)
        return float(best)


def judge(seed, limits=None):
    """The solver's verdict, whether its point is as good as brute force's, and any fault."""
    problem = Problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = problem.brute_force()
    model = problem.model()
    results = pyo.SolverFactory("cdt").solve(model, options=limits or LIMITS, load_solutions=False)
    verdict, factor = str(results.solver.termination_condition), problem.sense * problem.weight
    ends = [results.problem.lower_bound / factor, results.problem.upper_bound / factor]
    bound, claimed = ends[:: problem.sense]
    size = abs(reference) if np.isfinite(reference) else 0.0
    value, fault = np.inf, None
    if len(results.solution):
        with_status, results.solver.status = results.solver.status, "ok"
        model.solutions.load_from(results)
        t = (np.array([x.value for x in model.x.values()]) - problem.shift) / problem.unit
        value = problem.objective(t)
        outside = np.maximum(problem.lower - t, t - problem.upper).max()
        if (
            max(problem.violation(t), outside, np.abs(t - np.round(t))[problem.integer].sum())
            > 2e-6
        ):
            fault = f"the point is infeasible ({with_status})"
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
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    verdicts, missed, faults = Counter(), 0, 0
    with ProcessPoolExecutor(args.jobs) as pool:
        for seed, (verdict, found, fault) in zip(seeds, pool.map(judge, seeds)):
            verdicts[verdict] += 1
            missed += not found
            faults += fault is not None
            if fault or not found or (args.verbose and verdict not in ("optimal", "infeasible")):
                note = f"FAULT: {fault}" if fault else "" if found else "missed"
                print(f"seed {seed} ({KINDS[seed % len(KINDS)]}): {verdict} {note}", flush=True)
    counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    print(f"{args.count} problems: {counts}; {missed} worse than brute force; {faults} faults")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
