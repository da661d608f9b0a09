"""Show that the tests can fail: break the proof code in a copy, one way at a time, and run them.

    python benchmarks/mutations.py [--jobs 2] [TEXT]

With TEXT, only the mutations whose name holds it are applied. The exit status is 1 if any survives.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mutants import MUTANTS

ROOT = Path(__file__).resolve().parents[1]
COPIED = ("pyomo_cdt", "tests", "benchmarks", "examples")
TESTS_FAILED = 1  # pytest's exit status, as against an error in collecting or running them


def catching_test(mutant):
    """The first test that fails under the mutation, or None."""
    with tempfile.TemporaryDirectory() as folder:
        for name in COPIED:
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "pyomo_cdt", mutant.path)
        path.write_text(mutant.applied(path.read_text(encoding="utf-8")), encoding="utf-8")
        file, _, words = mutant.tests.partition(" ")
        done = subprocess.run(
            [
                sys.executable,
                "-m",
                "pytest",
                "-xq",
                "--tb=no",
                f"tests/test_{file}.py",
                "-k",
                words,
            ],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": folder},
            capture_output=True,
            text=True,
        )
    failure = re.search(r"^(?:FAILED|ERROR) \S+::(\S+)", done.stdout, re.M)
    return failure[1] if failure and done.returncode == TESTS_FAILED else None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", nargs="?", default="")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    chosen, survivors = [mutant for mutant in MUTANTS if args.text in mutant.name], 0
    with ThreadPoolExecutor(args.jobs) as pool:
        for mutant, test in zip(chosen, pool.map(catching_test, chosen)):
            print(f"{mutant.name:62}{f'caught by {test}' if test else 'SURVIVED'}", flush=True)
            survivors += test is None
    print(f"{len(chosen)} mutations: {len(chosen) - survivors} caught, {survivors} survived")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
