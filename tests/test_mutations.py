"""The tool that mutates the package, tried on a package of three functions."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import mutations
import pytest
from mutation_sites import generate

TOY = """
def root(x):
    if x >= 0 and x != 7:
        return x**0.5

def halvings(n):
    while True:
        if n == 0:
            return True
        n //= 2

def is_positive(xs):
    return all(xs)
"""
TOY_TESTS = """
from toy.sums import halvings, is_positive, root

def test_root(): assert root(4) == 2
def test_negative(): assert root(-4) is None
def test_halvings(): assert halvings(5)
def test_positive(): assert is_positive([1, 1])
def test_broken(): assert root(7)
"""
MAIN = """
import pathlib, sys, mutation_runner, mutations
mutation_runner.HANG_SECONDS = 1
sys.exit(mutations.main(mutations.Project(pathlib.Path.cwd(), "toy", "sums.py", "")))
"""


def test_each_kind_of_guard_is_mutated_and_nothing_else():
    source = "def f(a: int | None, b):\n    return 'é', (a & b).any() if a < 1 or b else {1} & b\n"
    mutants = {mutant.name: mutant.applied(source) for mutant in generate("f.py", source)}
    assert {name.removeprefix("f: ") for name in mutants} == {
        "a < 1 or b -> true",
        "a < 1 or b -> false",
        "a < 1 -> false",
        "b -> false",
        "a < 1 -> a > 1",
        "a -> all true",
        "b -> all true",
        "(a & b).any() -> (a & b).all()",
    }
    assert mutants["f: a < 1 -> a > 1"] == source.replace("a < 1", "(a > 1)")


def test_the_packages_mutants_parse_and_no_reason_is_outdated():
    project = mutations.Project()
    mutants = project.mutants()
    assert set(project.harmless()) <= {mutant.name for mutant in mutants}
    sample = mutations.sampled(mutants, 30, 0)
    assert sample != mutations.sampled(mutants, 30, 1)
    for mutant in sample:
        source = (project.package / mutant.path).read_text("utf-8")
        assert ast.dump(ast.parse(mutant.applied(source))) != ast.dump(ast.parse(source))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the tool forks")
def test_failures_hangs_and_survivors_are_told_apart(tmp_path):
    files = {
        "toy/sums.py": TOY,
        "tests/test_toy.py": TOY_TESTS,
        "benchmarks/harmless_mutants.txt": "root: x != 7 -> true\n    Seven has a root.\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)

    def run(*arguments):
        env = {**os.environ, "PYTHONPATH": str(Path(mutations.__file__).parent)}
        command = [sys.executable, "-c", MAIN, "--jobs", "1", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.returncode, " ".join(done.stdout.split())

    status, report = run()
    assert "fails without a mutation: tests/test_toy.py::test_broken" in report
    assert "x >= 0 -> true caught: by tests/test_toy.py::test_negative" in report
    assert "n == 0 -> false caught: by a hang or crash in tests/test_toy.py::test_halv" in report
    assert "x != 7 -> true harmless: Seven has a root." in report
    assert "all(xs) -> any(xs) SURVIVED: 1 of the 1 tests" in report and status == 1
    status, report = run("root: x != 7")
    assert "recorded" not in report and "1 caught, 1 harmless" in report and status == 0
    assert (tmp_path / "toy/sums.py").read_text() == TOY
