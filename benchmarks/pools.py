"""Generated pooling problems beside SCIP, which needs PySCIPOpt."""

import statistics
import sys
from functools import partial
from pathlib import Path

import library
import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import pooling

HEADS = ["Feeds, tanks, products, qualities", "cdt proves", "SCIP proves", "Median time", "Ratio"]
SIZES, SEEDS, SECONDS = [(3, 1, 2, 1), (5, 2, 3, 2), (6, 2, 4, 3), (8, 3, 4, 3)], 5, 5


def row(size):
    """The time is ours, and the ratio to SCIP's is the median among those that both prove."""

    def run(seed, name):
        return library.solve(pooling.pooling(*size, np.random.default_rng(seed)), name, SECONDS)

    for name in library.SOLVERS:
        run(SEEDS, name)  # pays for the imports
    runs = np.array([list(map(partial(run, seed), library.SOLVERS)) for seed in range(SEEDS)])
    proved, seconds = runs[..., 1] > 0, runs[..., 2]
    counts = [f"{count} of {SEEDS}" for count in proved.sum(0)]
    median = f"{statistics.median(seconds[:, 0]):.2f} s"
    return ", ".join(map(str, size)), *counts, median, library.ratio(proved, seconds)
