"""Record which tests could notice each generated mutant, and choose among them.

This is finer than the coverage of lines: a condition forced true can be noticed only by a test in
which it is false at some time. A test file is run again when it or the package has changed.
"""

import builtins
import hashlib
import json
from collections import Counter, defaultdict
from pathlib import Path

import mutation_sites
import pytest
from mutation_runner import OPTIONS, cpu_seconds, forked, substitute

CACHE = ".mutation_cache"
OVERHEAD = 0.01  # seconds that pytest spends around any test


class Recorder:
    """A pytest plugin. For each test that passes: its time, and the mutants that it reaches."""

    def __init__(self):
        self.tests, self.failed, self._reached = {}, [], set()

    def probe(self, number, kind, value):
        if number not in self._reached and mutation_sites.may_change(kind, value):
            self._reached.add(number)
        return value

    def pytest_collection_finish(self):
        self._on_import = self._reached

    def pytest_runtest_logstart(self):
        self._reached, self._started = set(self._on_import), cpu_seconds()

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failed.append(report.nodeid)
        elif report.when == "teardown" and report.nodeid not in self.failed:
            self.tests[report.nodeid] = cpu_seconds() - self._started, sorted(self._reached)


def recorded(root, package, mutants, files, jobs):
    """The records of these test files, from the cache where it is up to date."""
    sources = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    common = sources + repr(mutants).encode()
    (root / CACHE).mkdir(exist_ok=True)
    caches = {
        file: root / CACHE / f"{file.stem}.{hashlib.sha256(common + file.read_bytes()).hexdigest()}"
        for file in files
    }
    missing = [file for file in files if not caches[file].exists()]
    codes = _instrumented(package, mutants) if missing else {}

    def record(file, tell):
        recorder = Recorder()
        setattr(builtins, mutation_sites.PROBE, recorder.probe)
        substitute(codes)
        status = pytest.main([*OPTIONS, str(file)], plugins=[recorder])
        if status in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
            tell({"tests": recorder.tests, "failed": recorder.failed})

    for file, found in forked(record, missing, jobs, root):
        if found is None:
            raise SystemExit(f"The tests in {file} do not run, even without a mutation.")
        for outdated in (root / CACHE).glob(f"{file.stem}.*"):
            outdated.unlink()
        caches[file].write_text(json.dumps(found))
        print(f"recorded {file.name}", flush=True)
    return [json.loads(cache.read_text()) for cache in caches.values()]


def _instrumented(package, mutants):
    numbered = defaultdict(list)
    for number, mutant in enumerate(mutants):
        numbered[Path(package, mutant.path)].append((number, mutant))
    return {
        path: compile(mutation_sites.instrumented(path.read_text("utf-8"), own), path, "exec")
        for path, own in numbered.items()
    }


class Coverage:
    def __init__(self, mutants, records):
        self.failed = [test for record in records for test in record["failed"]]
        self.reaching, self._seconds, self._paths = defaultdict(list), {}, {}
        for record in records:
            for test, (seconds, numbers) in record["tests"].items():
                self._seconds[test] = seconds + OVERHEAD
                self._paths[test] = Counter(mutants[number].path for number in numbers)
                for number in numbers:
                    self.reaching[mutants[number]].append(test)

    def chosen(self, mutant, budget):
        """The most promising tests that fit in the budget, at least one, with their times.

        A test is promising if it is fast, if much of what it reaches is in the mutant's module, and
        if few other cases of the same test function come before it.
        """

        def cost(test):
            return self._seconds[test] * self._paths[test].total() / self._paths[test][mutant.path]

        cases, costs, chosen = Counter(), {}, {}
        for test in sorted(self.reaching[mutant], key=cost):
            cases[function := test.partition("[")[0]] += 1
            costs[test] = cost(test) * cases[function]
        for test in sorted(costs, key=costs.get):
            if self._seconds[test] <= budget or not chosen:
                chosen[test] = self._seconds[test]
                budget -= chosen[test]
        return chosen
