"""Metamorphic test: solve random small models, each written in several ways, and judge the answers.

    python benchmarks/metamorphic.py [--count 1000] [--first 0] [--jobs 2] [--kind KIND]
    python benchmarks/metamorphic.py --show SEED [--kind KIND]

A seed gives a model of each kind, and four rewritings of each. Every answer is held against Pyomo's
own evaluation, the points of a grid search, and the model's other answers. An exception, or a
warning from the solver's logger, is a fault too. The exit status is 1 if there is any.
"""

import argparse
import logging
import math
import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import permutations, product
from logging.handlers import BufferingHandler

import numpy as np
import pyomo.environ as pyo
from oracle import UNDEFINED, Oracle, rounding
from random_models import KINDS, draw, evaluate, pick
from rewritings import Written, draw_changes, draw_distant_changes

import pyomo_cdt  # noqa: F401

REWRITINGS = (draw_changes, draw_changes, draw_changes, draw_distant_changes)
LIMITS = {"node_limit": 25, "time_limit": 0.5}
REL_GAP = 1e-4  # the solver's default
FEASIBILITY = 1e-6  # the solver's promise, of the larger of 1 and a row's bound
SLIGHT = 1e-7  # of the objective's terms: room for the default absolute gap
LAST_DIGITS = 1000  # times the error of rounding each number once: the last three digits
ROUNDINGS = (
    16  # times the error of rounding each number once: a solver rearranges, and rounds again
)


@dataclass
class Answer:
    """One solve. Values are those of the drawn model, which is minimised."""

    written: Written
    verdict: str = "error"
    bound: float = -math.inf
    value: float = math.inf
    slack: float = 0.0  # the error that is excused in the value
    last_digits: float = 0.0  # what they can move the value by, which is the default gap
    point: np.ndarray | None = None
    faults: list[str] = field(default_factory=list)


def writings(seed, drawn, oracle):
    """The plain model and its rewritings, each with a feasible start or None."""
    rng = np.random.default_rng([seed, 0])
    for k, changes in enumerate([(), *(each(rng) for each in REWRITINGS)]):
        written = Written(drawn, changes, (seed, k + 1))
        near = oracle.feasible[np.abs(oracle.feasible).max(axis=1) <= 10]
        starts = pick(np.random.default_rng([seed, k + 1]), ([], [], near, oracle.witnesses[:1]))
        yield written, starts[seed % len(starts)] if len(starts) else None


def value_at(written, oracle, t):
    """The written objective at ``t`` and its excused error. Infinite where it is not defined."""
    try:
        written.place(t)
        for row in written.model.rows.values():
            math.fabs(pyo.value(row.body))
        return float(pyo.value(written.model.goal) / written.weight), slack(written, oracle, t)
    except UNDEFINED:
        return math.inf, 0.0


def slack(written, oracle, t):
    """The error excused in the objective at the model's values, which stand for ``t``."""
    model = written.model
    error = rounding(model.goal.expr) / abs(written.weight)
    # A row that rounding moves takes the optimum with it, by a multiplier that is not known here.
    data_error = sum(rounding(expression) for _, expression in written.definitions)
    data_error += sum(
        rounding(x.value or 0) / abs(unit) for x, unit in zip(written.x, written.units)
    )
    return float(ROUNDINGS * error + (SLIGHT + ROUNDINGS * data_error) * oracle.size(t))


def infeasibilities(model):
    for x in model.component_data_objects(pyo.Var):
        if x.value is not None:
            if (x.has_lb() and x.value < x.lb) or (x.has_ub() and x.value > x.ub):
                yield f"{x.name} = {x.value} is outside {x.bounds}"
            if x.is_integer() and x.value != round(x.value):
                yield f"{x.name} = {x.value} is not whole"
    for row in model.rows.values():
        excess, side = -min(row.lslack(), row.uslack()), row.lb if row.has_lb() else row.ub
        if not excess <= FEASIBILITY * max(1, abs(side)) + ROUNDINGS * rounding(row.body):
            yield f"{row.name} is violated by {excess}"


@contextmanager
def captured(name):
    """The warnings of a logger, which go nowhere else."""
    logger, handler = logging.getLogger(name), BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield handler.buffer
    finally:
        logger.handlers, logger.propagate = before


def solve(written, start, oracle, limits):
    """Solve, and check all that can be checked at the returned point."""
    model, answer = written.model, Answer(written)
    at_start, excused = (math.inf, 0.0) if start is None else value_at(written, oracle, start)
    if at_start < math.inf and any(infeasibilities(model)):
        at_start = math.inf
    with captured("pyomo_cdt") as records:
        results = pyo.SolverFactory("cdt").solve(model, options=limits, load_solutions=False)
    answer.faults += [f"warning: {record.getMessage()}" for record in records]
    answer.verdict = str(results.solver.termination_condition)
    ends = [results.problem.lower_bound, results.problem.upper_bound]
    answer.bound, claimed = (end / written.weight for end in ends[:: int(model.goal.sense)])
    if len(results.solution):
        results.solver.status = "ok"
        model.solutions.load_from(results)
        check_point(answer, claimed, oracle)
    elif answer.verdict in ("optimal", "locallyOptimal"):
        answer.faults.append("there is no point")
    worse = answer.value > at_start + excused + answer.slack
    if worse and answer.verdict != "unbounded" and not answer.faults:
        answer.faults.append(f"the start was worth {at_start}, and the answer {answer.value}")
    return answer


def check_point(answer, claimed, oracle):
    written, faults = answer.written, answer.faults
    t = written.point()
    try:
        value = float(pyo.value(written.model.goal) / written.weight)
        faults += infeasibilities(written.model)
        answer.slack = slack(written, oracle, t)
        answer.last_digits = LAST_DIGITS * rounding(written.model.goal.expr) / abs(written.weight)
    except UNDEFINED as error:
        faults.append(f"the model is not defined at the point {t}: {error}")
        return
    answer.point, answer.value = t, value
    if not abs(value - claimed) <= answer.slack:
        faults.append(f"the objective is {value}, not {claimed}")
    if answer.verdict == "optimal" and not abs(value - answer.bound) <= gap(answer):
        faults.append(f"the value is {value} and the bound {answer.bound}")
    for row in written.drawn.rows:  # a small factor on a row must not switch it off
        size = 1 + abs(evaluate(row.body, t)) + np.abs(t).max() ** 4
        if row.violation(t) > (100 * FEASIBILITY + answer.slack / oracle.size(t)) * size:
            faults.append(f"a row of the plain model is violated by {row.violation(t)}")


def gap(answer):
    return 1.01 * REL_GAP * abs(answer.value) + answer.slack + answer.last_digits


def check_claims(answer, witnesses, oracle):
    """Hold the verdict and the bound against points that are known to be feasible."""
    if answer.verdict == "unbounded" and not oracle.falls_without_end():
        answer.faults.append("the objective levels off, or nothing is feasible")
    for t in witnesses:
        value, excused = value_at(answer.written, oracle, t)
        if answer.verdict == "infeasible" and value < math.inf:
            answer.faults.append(f"{t} is feasible")
            return
        if answer.bound > value + excused + answer.slack:
            answer.faults.append(f"the bound {answer.bound} is past the value {value} at {t}")
            return


def check_agreement(answers, oracle):
    """Proved optima agree, unless the lower one gained from the tolerance on a row."""
    for low, high in permutations([a for a in answers if a.point is not None], 2):
        if low.verdict == high.verdict == "optimal" and not (low.faults or high.faults):
            gain = 10 * math.sqrt(np.nan_to_num(oracle.violation(low.point)))
            if high.value - low.value > gap(low) + gap(high) + gain * oracle.size(low.point):
                high.faults.append(f"the optimum is {high.value}, but {low.value} in another form")


@contextmanager
def quietly():
    """The oracle steps outside domains on purpose, and neither NumPy nor Pyomo need say so."""
    with warnings.catch_warnings(), captured("pyomo.core"), captured("pyomo.common"):
        warnings.simplefilter("ignore")
        yield


def examine(oracle, cases, limits):
    """The judged answers to several writings of the oracle's model."""
    answers = []
    for written, start in cases:
        try:
            answers.append(solve(written, start, oracle, limits))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            answers.append(Answer(written, faults=[f"{error!r} in {place.name}"]))
    points = [a.point.clip(*oracle.box) for a in answers if a.point is not None]
    witnesses = oracle.witnesses + [t for t in points if np.isfinite(oracle.value(t))]
    for answer in answers:
        check_claims(answer, witnesses, oracle)
    check_agreement(answers, oracle)
    return answers


def title(written):
    return ", ".join(written.changes) or "plain"


def judge(seed, kind, limits=LIMITS):
    """The verdicts on a seed's model and its rewritings, and the faults among them."""
    with quietly():
        oracle = Oracle(draw(seed, kind))
        answers = examine(oracle, writings(seed, oracle.drawn, oracle), limits)
    faults = [f"({title(a.written)}) {a.verdict}: {fault}" for a in answers for fault in a.faults]
    return [answer.verdict for answer in answers], faults


def show(seed, kind):
    with quietly():
        oracle = Oracle(draw(seed, kind))
        for written, start in writings(seed, oracle.drawn, oracle):
            if start is not None:
                value_at(written, oracle, start)
            print(f"--- {kind}, {title(written)}\n{written}")
        for t in oracle.witnesses:
            print(f"--- the plain model is worth {oracle.value(t)} at {t}, as a minimisation")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--count", type=int, default=1000, help="seeds, of five solves for each kind"
    )
    parser.add_argument("--kind", choices=KINDS, help="only this kind of model")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--show", type=int, metavar="SEED", help="print and judge one seed's models"
    )
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    kinds = [args.kind] if args.kind else KINDS
    if args.show is not None:
        seeds = [args.show]
        for kind in kinds:
            show(args.show, kind)
    models = list(product(seeds, kinds))
    verdicts, total = Counter(), 0
    with ProcessPoolExecutor(min(args.jobs, len(models))) as pool:
        for (seed, kind), (seen, faults) in zip(models, pool.map(judge, *zip(*models))):
            verdicts.update(seen)
            total += len(faults)
            for fault in faults:
                print(f"seed {seed}, {kind} {fault}", flush=True)
    counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    print(f"{verdicts.total()} solves of {len(models)} models: {counts}; {total} faults")
    return 1 if total else 0


if __name__ == "__main__":
    sys.exit(main())
