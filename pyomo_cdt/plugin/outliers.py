"""Words for the terms of a robust fit that the answer leaves unexplained."""

import numpy as np

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.graph.point import Point
from pyomo_cdt.inference.weighting import EXACT, noise_of
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.structures.residuals import ABSOLUTE, SQUARE, find_residuals

FAR = 3.0  # scales of its loss, beyond which a residual counts as an outlier
SHOWN, NAMED = 3, 6  # terms, and variables of each


def outliers(extraction: Extraction | None, points: list[Point]) -> list[str]:
    """A line for the log, if the objective is a robust fit with measurements to spare."""
    if extraction is None or not points:
        return []
    problem = extraction.problem
    residuals, unknowns = find_residuals(problem), int((~problem.is_derived).sum())
    if residuals is None or len(residuals.kind) <= unknowns:
        return []
    robust = np.flatnonzero(residuals.kind != SQUARE)
    sizes = np.abs(residuals(problem.complete(extraction.forward(points[0].x))))[robust]
    if (is_absolute := residuals.kind[robust] == ABSOLUTE).any():
        # An absolute value has no scale, so take that of the noise.
        sizes[is_absolute] /= max(noise_of(sizes[is_absolute], unknowns), EXACT)
    count = int((sizes > FAR).sum())
    line = f"Outliers: {count} of {len(robust)} robust terms are more than {FAR:g} scales off"
    worst, incidence = [], residuals.rows.incidence()
    for k in np.argsort(-sizes)[: min(count, SHOWN)]:
        columns = _own_variables(problem, incidence[robust[k]].indices)
        names = extraction.names(columns[:NAMED]) + ["..."] * (len(columns) > NAMED)
        worst.append(f"term {k + 1} ({', '.join(names)}) by {sizes[k]:.3g}")
    return [f"{line}; the worst: {', '.join(worst)}" if worst else line]


def _own_variables(problem: Problem, columns: Array) -> Array:
    """The model's variables on which these depend."""
    under, incidence = problem.defined_by.copy(), problem.definitions.incidence()
    for link in problem.links:
        under[link.variables] = link.rows
    while (is_derived := under[columns] >= 0).any():
        columns = np.union1d(columns[~is_derived], incidence[under[columns[is_derived]]].indices)
    return np.sort(columns)
