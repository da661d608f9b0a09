"""Run tests in a forked process that imports changed code from memory. It needs a POSIX system.

The parent has imported the libraries but not the package, so a fork pays only for the package.
A new interpreter that a test starts reads the files on disk, and does not see the change.
"""

import importlib.machinery
import multiprocessing.connection
import os
import pickle
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest

OPTIONS = ["-q", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
HANG_FACTOR, HANG_SECONDS = 3, 4  # a test hangs after so many times its usual time, plus so long
UNTIMED_SECONDS = 30  # stands for the usual time of a test that was not timed
WAITING = 10  # times its limit in CPU time is a test's limit by the clock, in case it only waits
FIRST_FEW = 5  # tests catch most mutants, so the files of the rest are collected only after them


def forked(job, tasks, jobs, root):
    """Each task with the last thing that ``job(task, tell)`` told, in the order that they end."""
    waiting, running = list(tasks)[::-1], {}
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the children are ended too
    with tempfile.TemporaryDirectory() as folder:
        try:
            while waiting or running:
                while waiting and len(running) < jobs:
                    task, note = waiting.pop(), Path(folder, str(len(waiting)))
                    note.write_bytes(pickle.dumps(None))
                    fork = multiprocessing.get_context("fork")
                    process = fork.Process(target=_child, args=(job, task, note, root))
                    process.start()
                    running[process.sentinel] = process, task, note
                for sentinel in multiprocessing.connection.wait(list(running)):
                    process, task, note = running.pop(sentinel)
                    _end(process)
                    yield task, pickle.loads(note.read_bytes())
        finally:
            for process, _, _ in running.values():
                _end(process)


def _child(job, task, note, root):
    os.setsid()  # so that whatever it starts can be ended with it
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.chdir(root)
    sys.path.insert(0, str(root))
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    job(task, lambda news: note.write_bytes(pickle.dumps(news)))
    os._exit(0)  # without waiting for a thread that a mutant left running


def _end(process):
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.join()


def substitute(codes):
    """From now on, importing one of these files runs the code given for it."""
    loader = importlib.machinery.SourceFileLoader
    from_disk = loader.get_code
    loader.get_code = lambda self, name: (
        codes.get(Path(self.path).resolve()) or from_disk(self, name)
    )


def limit(usual):
    """The process dies if it runs far longer than usual before the next call."""
    seconds = HANG_FACTOR * usual + HANG_SECONDS
    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.setitimer(signal.ITIMER_REAL, WAITING * seconds)


def cpu_seconds():
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


class Trial:
    """A pytest plugin. It tells beforehand what it will mean if the process ends."""

    def __init__(self, tell, seconds=None):
        self.tell, self.seconds, self.failed = tell, seconds, None

    def pytest_collection_modifyitems(self, items):
        if self.seconds is not None:
            named = {item.nodeid: item for item in items}
            items[:] = [named[test] for test in self.seconds if test in named]

    def pytest_runtest_logstart(self, nodeid):
        self.tell(f"a hang or crash in {nodeid}")
        limit(UNTIMED_SECONDS if self.seconds is None else self.seconds[nodeid])

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failed = report.nodeid

    def run(self, arguments):
        self.tell("a hang or crash on import")
        limit(HANG_SECONDS)
        return pytest.main([*OPTIONS, "-x", *arguments], plugins=[self])


def first_failure(tell, seconds):
    """What goes wrong first in tests that are known to pass, given with their usual times."""
    tests = list(seconds)
    for batch in filter(None, (tests[:FIRST_FEW], tests[FIRST_FEW:])):
        trial = Trial(tell, {test: seconds[test] for test in batch})
        if trial.run(sorted({test.partition("::")[0] for test in batch})):
            return trial.failed or "an error on import"
    return None


def first_named_failure(tell, tests):
    """The same for a test file's name and words for ``-k``. Only a test's own failure counts."""
    file, _, words = tests.partition(" ")
    (trial := Trial(tell)).run([f"tests/test_{file}.py", "-k", words])
    return trial.failed
