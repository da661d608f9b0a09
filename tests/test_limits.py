"""Work that cannot be interrupted runs in a child process, which is ended and never left behind."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from models import WELL_X, build, four_minima, point, solve_new, verdict, well

import pyomo_cdt
from pyomo_cdt.methods import dual_sdp, nlp_solvers
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.numerics import isolated
from pyomo_cdt.numerics.interruptible import Interruptible
from pyomo_cdt.numerics.isolated import Child, ChildFailed, NoChild, Stopped
from pyomo_cdt.runtime.clock import OutOfTime

HOLD_THE_LOCK = "tell(0), sum(range(10**15))"


@pytest.fixture(autouse=True)
def started(monkeypatch):
    """The processes that the test starts. None of them, and no thread, may outlive it."""
    processes, threads, popen = [], set(threading.enumerate()), subprocess.Popen.__init__

    def note(self, *arguments, **options):
        popen(self, *arguments, **options)
        processes.append(self)

    monkeypatch.setattr(subprocess.Popen, "__init__", note)
    yield processes
    assert all(process.returncode is not None for process in processes)
    assert set(threading.enumerate()) <= threads


class Code:
    """An expression that becomes a function in the child, which then needs no test module."""

    def __init__(self, text):
        self.text = text

    def __reduce__(self):
        return eval, (f"lambda tell=None: ({self.text})", {})


def children(processes):
    return [process for process in processes if "_serve" in str(process.args)]


def test_one_child_serves_many_calls_and_survives_errors_and_printing():
    with Child(lambda: False) as child:
        pid, kept = child.call(os.getpid), child.keep(list, "ab")
        child.call(os.write, 1, b"noise")
        with pytest.raises(ChildFailed, match="ValueError"):
            child.call(int, "x")
        child.call(list.append, kept, "c")
        assert child.call("".join, kept) == "abc"
        assert child.call(bytes, big := bytes(10**6)) == big
        assert child.call(os.getpid) == pid != os.getpid()
        assert not {"pyomo", "numpy"} & child.call(Code("{*__import__('sys').modules}"))


def test_a_call_that_holds_the_lock_is_stopped():
    news = []
    with pytest.raises(Stopped):
        Child(lambda: bool(news)).call(Code(HOLD_THE_LOCK), listen=news.append)


def test_an_interrupt_in_the_parent_ends_the_child():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Child(lambda: False).call(Code(HOLD_THE_LOCK), listen=interrupt)


def test_a_child_that_dies_is_reported_and_replaced():
    with Child(lambda: False) as child:
        with pytest.raises(ChildFailed, match="died"):
            child.call(os._exit, 1)
        assert child.call(abs, -1) == 1


def test_the_child_of_an_unguarded_script_dies_with_it(tmp_path):
    (tmp_path / "busy.py").write_text(
        "import os\ndef work(tell):\n    tell(os.getpid())\n    sum(range(10**15))\n"
    )
    (tmp_path / "script.py").write_text(
        "import busy\nfrom pyomo_cdt.numerics.isolated import Child\n"
        "Child(lambda: False).call(busy.work, listen=lambda pid: print(pid, flush=True))\n"
    )
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE) as top:
        child = psutil.Process(int(top.stdout.readline()))
        top.kill()
    for _ in range(300):
        try:
            if child.status() == psutil.STATUS_ZOMBIE:
                return
            child.wait(0.1)
        except psutil.TimeoutExpired:
            continue
        except psutil.NoSuchProcess:
            return
    child.kill()
    pytest.fail("the child outlived its parent")


def call_in_a_child():
    with Child(lambda: False) as child:
        return child.call(abs, -2)


def test_a_daemonic_worker_can_have_a_child():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(call_in_a_child) == 2


@pytest.mark.parametrize("method", ["sdp", "saddle"])
def test_all_sdps_of_a_method_share_one_child(method, monkeypatch, started):
    monkeypatch.setattr(dual_sdp, "TINY_VARIABLES", 0)
    model = four_minima([0.0, 0.0])
    results = solve_new(model, method=method)
    assert "going on as" not in results.solver_log and len(children(started)) == 1
    assert sorted(np.abs(point(model))) == pytest.approx([0, 1], abs=1e-9)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "ANOTHER"])
@pytest.mark.parametrize("cause", ["deadline", "interrupt"])
def test_any_sdp_solver_is_ended(solver, cause, context, monkeypatch, started):
    def stop(*_):
        context.clock.interrupt.set() if cause == "interrupt" else setattr(
            context.clock, "deadline", -np.inf
        )

    monkeypatch.setattr(context.log, "progress", stop)  # which is called while the child works
    context.settings = type(context.settings)(sdp_solver=solver)
    problem = pyomo_cdt.extract(build(40, lambda *x: (sum(v**2 for v in x) - 1) ** 2))
    with pytest.raises(OutOfTime):
        dual_sdp.DualSdp(problem).solve(context, np.zeros(problem.n))
    assert len(children(started)) == 1


def on_a_sphere(n):
    return build(n, lambda *x: sum(x), lambda *x: sum(v**2 for v in x) == n, start=[-0.5] * n)


def test_a_local_solve_in_a_child_matches_one_at_home_and_keeps_its_last_step(context, monkeypatch):
    nlp, x, far = Nlp(pyomo_cdt.extract(on_a_sphere(3))), -np.arange(1.0, 4), np.full(3, np.inf)
    task = nlp, x, -far, far, context, 100, nlp_solvers.Barrier.COLD
    home, work = nlp_solvers.solve_nlp(*task), context.clock.work
    monkeypatch.setattr(nlp_solvers, "LONG_STEP", 0)
    assert nlp_solvers.solve_nlp(*task) == pytest.approx(home)
    assert home == pytest.approx(-1) and context.clock.work == pytest.approx(2 * work)
    steps = iter(range(100))
    monkeypatch.setattr(
        context.log, "progress", lambda *_: next(steps) == 1 and context.clock.interrupt.set()
    )
    early = nlp_solvers.solve_nlp(*task)
    assert early != pytest.approx(x) and early != pytest.approx(home)


def test_without_an_interpreter_the_solve_goes_on_at_home(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    monkeypatch.setattr(dual_sdp, "TINY_VARIABLES", 0)
    monkeypatch.setattr(nlp_solvers, "LONG_STEP", 0)
    with pytest.raises(NoChild):
        call_in_a_child()
    assert verdict(model := on_a_sphere(3)) == "optimal" and point(model) == pytest.approx(-1)
    log = solve_new(model := well(), method="sdp").solver_log
    assert "going on in this process" in log and "going on as" not in log
    assert model.x[0].value == pytest.approx(WELL_X)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell script")
def test_a_child_that_never_greets_is_waited_for_once(context, monkeypatch, tmp_path, started):
    (silent := tmp_path / "python").write_text("#!/bin/sh\nsleep 1000\nexit\n")
    silent.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(silent))
    monkeypatch.setattr(isolated, "LONGEST_START", 0.2)
    for _ in range(2):
        with Interruptible("test", is_long=True) as work:
            assert work.call(context, os.getpid) == os.getpid()
    assert len(children(started)) == 1


def test_the_limit_on_the_greeting_is_none_on_the_call(monkeypatch):
    with Child(lambda: False) as child:
        child.call(os.getpid)
        monkeypatch.setattr(isolated, "LONGEST_START", 0.0)
        assert child.call(time.sleep, 3 * isolated.POLL) is None


def test_a_call_that_kills_its_child_is_not_repeated_at_home(context):
    with pytest.raises(ChildFailed), Interruptible("test", is_long=True) as work:
        work.call(context, os._exit, 1)
