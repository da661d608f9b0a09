"""Show that the tests can fail: break the code that a verdict rests on, one way at a time.

    python benchmarks/mutations.py --sample 200 --seed 0    # generated from the syntax tree
    python benchmarks/mutations.py --written                # those listed in mutants.py

The first run of generated mutants runs all the tests once, to see which of them reach what. No
source file is changed. A survivor needs a test, or a reason in ``harmless_mutants.txt``; otherwise
the exit status is 1.
"""

import argparse
import hashlib
import importlib
import os
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mutants import MUTANTS
from mutation_coverage import Coverage, recorded
from mutation_runner import first_failure, first_named_failure, forked, substitute
from mutation_sites import generate

# The code that a verdict rests on: files and folders in the package. Searches only propose.
VERDICT_CODE = """
    reading/ graph/ extraction/ reductions/ canonical/ certify/
    structures/points.py structures/distances.py structures/positions.py structures/pins.py
    structures/phasors.py structures/equation_blocks.py structures/implied_vectors.py
    structures/ratios.py
    numerics/arrays.py numerics/intervals.py numerics/rounding.py numerics/patterns.py
    numerics/symmetric.py numerics/separators.py numerics/cubes.py numerics/inexact.py
    numerics/dependence.py plugin/extraction.py plugin/audit.py solve/outcome.py
"""
# Imported once, before any fork.
LIBRARIES = """
    pyomo.environ scipy.optimize scipy.stats cvxpy highspy qdldl cyipopt hypothesis.strategies
    mpmath matplotlib.figure
"""
BUDGET = 15.0  # CPU seconds of tests for one mutant; if a third survive, 200 take 20 minutes


class Project(NamedTuple):
    root: Path = Path(__file__).resolve().parents[1]
    name: str = "pyomo_cdt"
    code: str = VERDICT_CODE
    libraries: str = LIBRARIES

    @property
    def package(self):
        return self.root / self.name

    def mutants(self):
        found = []
        for entry in self.code.split():
            place = self.package / entry
            for path in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
                found += generate(
                    path.relative_to(self.package).as_posix(), path.read_text("utf-8")
                )
        return found

    def harmless(self):
        """The reason for each name. In the file, a reason is indented below its name."""
        reasons, name = {}, ""
        for line in (self.root / "benchmarks/harmless_mutants.txt").read_text("utf-8").splitlines():
            if line.startswith(" ") and line.strip():
                reasons[name] = f"{reasons.get(name, '')} {line.strip()}".strip()
            elif line.strip() and not line.startswith("#"):
                name = line.strip()
        return reasons

    def import_libraries(self):
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # threads do not fork
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        os.environ["PYTHONPATH"] = str(self.root)
        for library in self.libraries.split():
            with suppress(ImportError):
                importlib.import_module(library)
        if self.name in sys.modules:
            raise SystemExit(f"{self.name} is already imported, so no mutation would reach it.")


def options(arguments):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("text", nargs="?", default="", help="only mutants whose name holds this")
    add("--path", default="", help="only mutants whose path in the package holds this")
    add("--written", action="store_true", help="those in mutants.py, not the generated ones")
    add("--sample", type=int, help="so many, drawn at random")
    add("--seed", type=int, default=0)
    add("--jobs", type=int, default=2)
    add("--budget", type=float, default=BUDGET, help="CPU seconds of tests for a generated mutant")
    add("--tests", nargs="+", default=["*"], metavar="NAME", help="only tests/test_NAME.py")
    add("--list", action="store_true", help="print the mutants, and run nothing")
    return parser.parse_args(arguments)


def sampled(mutants, size, seed):
    """Drawn by a hash of the name, so that a sample stays much the same as the code changes."""
    return sorted(mutants, key=lambda m: hashlib.sha256(f"{seed} {m.name}".encode()).digest())[
        :size
    ]


def place(mutant):
    return f"{mutant.path}:{mutant.span[0]}" if hasattr(mutant, "span") else mutant.path


def main(project, arguments=None):
    args = options(arguments)
    mutants = MUTANTS if args.written else project.mutants()
    chosen = [mutant for mutant in mutants if args.text in mutant.name and args.path in mutant.path]
    if args.sample is not None:
        chosen = sampled(chosen, args.sample, args.seed)
    if not chosen:
        raise SystemExit("No mutant matches.")
    if args.list:
        print(*(f"{place(mutant):32}{mutant.name}" for mutant in chosen), sep="\n")
        return 0
    project.import_libraries()
    if not args.written:
        files = sorted({f for n in args.tests for f in project.root.glob(f"tests/test_{n}.py")})
        records = recorded(project.root, project.package, mutants, files, args.jobs)
        coverage = Coverage(mutants, records)
        for test in coverage.failed:
            print(f"left out, since it fails without a mutation: {test}")

    def attempt(mutant, tell):
        path = project.package / mutant.path
        substitute({path: compile(mutant.applied(path.read_text("utf-8")), path, "exec")})
        if args.written:
            tell(first_named_failure(tell, mutant.tests))
        else:
            tell(first_failure(tell, coverage.chosen(mutant, args.budget)))

    counts, harmless = Counter(), project.harmless()
    for mutant, failure in forked(attempt, chosen, args.jobs, project.root):
        if failure:
            result, detail = "caught", f"by {failure}"
        elif mutant.name in harmless:
            result, detail = "harmless", harmless[mutant.name]
        elif args.written:
            result, detail = "SURVIVED", f"the tests '{mutant.tests}'"
        else:
            ran, reaching = coverage.chosen(mutant, args.budget), coverage.reaching[mutant]
            result, detail = "SURVIVED", f"{len(ran)} of the {len(reaching)} tests that reach it"
        counts[result] += 1
        print(f"{place(mutant):32}{mutant.name}\n    {result}: {detail}", flush=True)
    print(
        f"{len(chosen)} mutants: {counts['caught']} caught, {counts['harmless']} harmless, "
        f"{counts['SURVIVED']} unexplained"
    )
    return 1 if counts["SURVIVED"] else 0


if __name__ == "__main__":
    sys.exit(main(Project()))
