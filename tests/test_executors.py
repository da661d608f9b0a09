"""Restarts, parts and subtrees on other processes, some of which die."""

import multiprocessing
import os
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import pyomo.environ as pyo
import pytest
from models import rugged, solve


class Watched(Executor):
    """Passes tasks on and notes their kinds. The first subtree may kill its worker, once."""

    def __init__(self, executor, marker=None):
        self.executor, self.marker, self.kinds = executor, marker, set()

    def submit(self, function, *arguments):
        kind = next(a.__name__ for a in arguments if callable(a))
        self.kinds.add(kind)
        if self.marker and kind == "_explore":
            return self.executor.submit(DiesOnce(str(self.marker)), function, *arguments)
        return self.executor.submit(function, *arguments)


class DiesOnce:
    def __init__(self, marker):
        self.marker = marker

    def __call__(self, function, *arguments):
        if not os.path.exists(self.marker):
            open(self.marker, "w").close()
            os._exit(1)
        return function(*arguments)


@contextmanager
def dask_executor():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", scheduler_port=0, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask_executor,
}


def hard():
    return rugged(4, 1, bounds=(-2, 2))


def two_parts():
    model = pyo.ConcreteModel()
    model.a, model.b = rugged(2, 0, bounds=(-2, 2)), rugged(3, 1, bounds=(-2, 2))
    model.a.goal.deactivate(), model.b.goal.deactivate()
    model.goal = pyo.Objective(expr=model.a.goal.expr + model.b.goal.expr)
    return model


@pytest.fixture(scope="module")
def minima():
    return {build: solve(build()).problem.upper_bound for build in (hard, two_parts)}


def assert_proved(results, minimum):
    assert str(results.solver.termination_condition) == "optimal"
    assert results.problem.lower_bound <= minimum * (1 + 1e-9)
    assert results.problem.upper_bound == pytest.approx(minimum)


@pytest.mark.parametrize("kind", EXECUTORS)
@pytest.mark.usefixtures("without_boxes")
def test_all_three_kinds_of_work_go_to_the_executor(kind, minima):
    with EXECUTORS[kind]() as executor:
        watched = Watched(executor)
        for build, minimum in minima.items():
            assert_proved(solve(build(), executor=watched), minimum)
    assert watched.kinds == {"_restart", "_explore", "follow"}


@pytest.mark.parametrize("kind", ["processes", "dask"])
@pytest.mark.usefixtures("without_boxes")
def test_the_work_of_a_dying_worker_is_redone(kind, minima, tmp_path):
    with EXECUTORS[kind]() as executor:
        results = solve(hard(), executor=Watched(executor, tmp_path / "died"))
    assert (tmp_path / "died").exists()
    assert_proved(results, minima[hard])
