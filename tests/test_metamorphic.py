"""A slice of benchmarks/metamorphic.py, and checks that its judge can tell a lie."""

import logging
from fractions import Fraction

import metamorphic
import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import Oracle
from random_models import KINDS, Model, Row, Variable, draw
from rewritings import CHANGES, Written

LIMITS = {"node_limit": 10, "time_limit": 0.5}  # an answer must be true wherever it is cut short
X = ("var", 0)
# (x^2 - 1)^2 + 0.3 x on x <= 1.5, with wells near -1.04 and 0.96
WELLS = Model(
    (Variable(None, None),),
    (("**", ("+", ("**", X, 2), Fraction(-1)), 2), ("*", Fraction(3, 10), X)),
    (Row(X, "<=", Fraction(3, 2)),),
    (1.5,),
)


@pytest.mark.parametrize("seed", range(20))
def test_a_random_model_and_its_rewritings_get_true_answers(seed):
    _, faults = metamorphic.judge(seed, "tree", LIMITS)
    assert faults == []


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_fit_and_its_rewritings_get_true_answers(kind):
    seed = {"recurrence": 10, "offset": 7, "integers": 6}[kind]  # each invites a false "optimal"
    _, faults = metamorphic.judge(seed, kind, LIMITS)
    assert faults == []


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_oracle_knows_a_point_that_fits(kind):
    with metamorphic.quietly():
        for oracle in (Oracle(draw(seed, kind)) for seed in range(4)):
            rounded = len(oracle.drawn.terms) * 0.005**2  # data have at least two decimals
            assert min(map(oracle.value, oracle.witnesses)) <= rounded


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_judge_catches_a_gap_that_is_too_wide(kind):
    with metamorphic.quietly():
        oracle = Oracle(draw(0, kind))
        answer = metamorphic.Answer(Written(oracle.drawn, (), (0,)), "optimal", bound=0.0)
        value, _ = metamorphic.value_at(answer.written, oracle, np.add(oracle.drawn.landmark, 1))
        metamorphic.check_point(answer, value, oracle)
    assert answer.faults == [f"the value is {value} and the bound 0.0"]


@pytest.mark.parametrize("change", CHANGES)
def test_a_rewriting_keeps_the_objective_and_the_feasible_points(change):
    compared = 0
    with metamorphic.quietly():
        for seed in range(6):
            oracle = Oracle(draw(seed))
            written = Written(oracle.drawn, (change,), (seed,))
            for t in oracle.witnesses[:1]:
                value, excused = metamorphic.value_at(written, oracle, t)
                assert value == pytest.approx(oracle.value(t), abs=excused)
                assert not list(metamorphic.infeasibilities(written.model))
                compared += 1
    assert compared >= 3


def wrong_well(model):
    model.x[0].setlb(0)
    return "is past the value"


def lost_row(model):
    model.x[0].setlb(2)
    model.rows.deactivate()
    return "is violated"


def false_infeasible(model):
    model.x[0].setlb(2)
    return "is feasible"


def false_unbounded(model):
    model.goal.expr = model.x[0]
    return "levels off"


def other_objective(model):
    model.goal.expr = model.goal.expr - 1e-5
    return "the objective is"


def warning(model):
    logging.getLogger("pyomo_cdt.anywhere").warning("a contradiction")
    return "a contradiction"


@pytest.mark.parametrize(
    "lie", [wrong_well, lost_row, false_infeasible, false_unbounded, other_objective, warning]
)
def test_the_judge_catches_a_solver_that_answers_for_another_model(lie, monkeypatch):
    honest, expected = pyo.SolverFactory("cdt"), []

    class Liar:
        def solve(self, model, **options):
            goal = model.goal.expr
            expected.append(lie(model))
            results = honest.solve(model, **options)
            model.goal.expr = goal
            model.x[0].setlb(None)
            model.rows.activate()
            return results

    monkeypatch.setattr(metamorphic.pyo, "SolverFactory", lambda name: Liar())
    with metamorphic.quietly():
        (answer,) = metamorphic.examine(Oracle(WELLS), [(Written(WELLS, (), (0,)), None)], {})
    assert any(expected[0] in fault for fault in answer.faults), answer.faults


def test_the_oracle_finds_the_deeper_well():
    with metamorphic.quietly():
        best = Oracle(WELLS).witnesses[0]
    assert best[0] == pytest.approx(np.roots([4, 0, -4, 0.3]).min(), abs=1e-5)
