"""Centre and scale a problem, so that methods see numbers near 1 whatever the model's units.

The sizes are a robust least-squares fit in logarithms (after Curtis and Reid): each part of a form
should be as large as the form, each part of a row as large as the row, and each term as large as
the objective. Sizes are powers of two, so scaling rounds nothing.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_cdt.canonical.centring import CANCELLED, centre_of
from pyomo_cdt.canonical.outer import FEASIBILITY
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.graph.editing import rescaled
from pyomo_cdt.graph.graph import Graph
from pyomo_cdt.numerics.arrays import Array, add_up, csr, finite, row_of_entries, scale_rows
from pyomo_cdt.numerics.rounding import DATA_ROUNDING
from pyomo_cdt.numerics.symmetric import rough_least_squares

OBJECTIVE_WEIGHT = 0.1  # terms of an objective differ in size on purpose, so they count for less
OFFSET_WEIGHT = 0.3  # a form's offset is often small by chance
BOX_WEIGHT = 0.05  # bounds on continuous variables are often far wider than their values
FITS = 3, 1e-6  # how many reweighted fits, and how accurate each; sizes are only powers of two
LARGEST_LOG = 60  # of a size, so that its fourth power is still a float
GUARD = 1e-4  # a bound this small only keeps a variable off 0, and says nothing of its size
PRIOR_WEIGHT = 1e-3  # the pull of a size towards 1, which only decides what nothing else does

Units = tuple[Array, Array]  # the centre and the sizes of the variables


@dataclass(frozen=True, eq=False)
class Scaled:
    """``problem`` is the original in y, with ``x = centre + size * y``, divided by ``unit``."""

    problem: Problem
    centre: Array
    size: Array
    row_size: Array

    @property
    def unit(self) -> float:
        return float(self.row_size[0])

    @property
    def origin(self) -> Array:
        """``y + origin`` is x, but for the units."""
        return self.centre / self.size

    def inward(self, x: Array) -> Array:
        return (x - self.centre) / self.size

    def outward(self, y: Array) -> Array:
        return self.centre + self.size * y


def scale(
    problem: Problem,
    units: Units | None = None,
    start: Array | None = None,
    answer: Array | None = None,
) -> Scaled:
    """A completed ``answer`` gives the sizes of derived variables, by which rows are measured."""
    if units is not None:
        centre, size = units
    else:
        centre = centre_of(problem, start)
        is_at_bound = (centre == problem.lower) | (centre == problem.upper)
        is_guard = is_at_bound & (abs(centre) <= GUARD)
        fitted = _fitted_sizes(problem, centre * ~(problem.is_derived | is_guard))
        size = np.minimum(fitted, _half_widths(problem))
    size = np.where(problem.integer, 1.0, 2.0 ** np.round(np.log2(size)))
    for link in problem.links:
        centre[link.variables], size[link.variables] = 0, 1
    q = problem.quadratics.substitute(centre, sp.diags(size))
    q = replace(q, data_error=_data_error(problem, centre))
    if answer is None:
        row_size = _row_sizes(problem, q)
    else:
        extent = sp.diags(np.where(problem.is_derived, abs(answer - centre) / size, 1.0))
        row_size = _row_sizes(problem, q.substitute(np.zeros(problem.n), extent))
    unit = float(row_size[0])
    constraints = problem.constraints.rescaled(row_size[problem.constraints.rows], unit)
    scaled = replace(
        problem,
        quadratics=q.times(1 / row_size),
        terms=tuple(term.rescaled(row_size[term.rows], unit) for term in problem.terms),
        constraints=replace(constraints, weight=np.minimum(constraints.weight, FEASIBILITY)),
        lower=(problem.lower - centre) / size,
        upper=(problem.upper - centre) / size,
    )

    def scaled_graph() -> Graph | None:
        if (graph := problem.graph) is None:
            return None
        own, rows = ~problem.is_derived, np.append(0, problem.constraints.rows[: len(graph.rows)])
        return rescaled(graph, centre[own], size[own], row_size[rows])

    return Scaled(scaled.with_graph(scaled_graph), centre, size, row_size)


def _data_error(problem: Problem, centre: Array) -> Array:
    """The rounding of each constraint's data, which centring would hide by cancelling them."""
    q, limits = problem.quadratics, problem.constraints
    ends = np.maximum(np.abs(finite(limits.low)), np.abs(finite(limits.high)))
    data_error = q.data_errors.copy()
    if len(limits.rows):
        data_error[limits.rows] += DATA_ROUNDING * (q.magnitudes(centre)[limits.rows] + ends)
    return data_error


def term_sizes(problem: Problem, q: Quadratics) -> Array:
    """The positive sizes that the objective's products, linear parts and terms have near 0."""
    reach = q.absolute.forms @ np.ones(q.n) + q.absolute.offsets
    own = q.row == 0
    parts = [np.abs(q.weight[own]) * reach[q.left[own]] * reach[q.right[own]]]
    parts.append(np.abs(q.linear.data[: q.linear.indptr[1]]))
    extent = q.absolute(np.ones(q.n))
    parts += [term.weight * extent[term.rows] ** term.degrees() for term in problem.terms]
    sizes = np.concatenate(parts)
    return sizes[(sizes > 0) & np.isfinite(sizes)]


def _half_widths(problem: Problem) -> Array:
    width = problem.upper - problem.lower
    return np.where(width > 0, width / 2, np.inf)


def _fitted_sizes(problem: Problem, centre: Array) -> Array:
    """Fit the logarithms of the sizes of variables, forms and rows; return those of variables."""
    q = problem.quadratics
    forms, rows = q.n, q.n + len(q.offsets)  # where their unknowns start
    entries: list[tuple[Array, Array, Array]] = []
    targets: list[Array] = []
    all_weights: list[Array] = []

    def balance(
        factor: Array, weights: Array | float, *powers: tuple[Array, Array | float]
    ) -> None:
        """Ask that ``factor`` times the given powers of unknown sizes be 1."""
        kept = np.flatnonzero(np.isfinite(factor) & (factor != 0))
        columns = np.concatenate([unknown[kept] for unknown, _ in powers])
        values = np.concatenate([np.broadcast_to(p, factor.shape)[kept] for _, p in powers])
        places = sum(map(len, targets)) + np.tile(np.arange(len(kept)), len(powers))
        entries.append((values, places, columns))
        targets.append(-np.log(np.abs(factor[kept])))
        all_weights.append(np.broadcast_to(weights, factor.shape)[kept])

    def surviving(after: Array, before: Array) -> Array:
        return np.where(np.abs(after) > CANCELLED * before, after, 0)

    offsets = q.forms @ centre + q.offsets
    offsets = surviving(offsets, q.absolute.forms @ np.abs(centre) + q.absolute.offsets)
    constant = q.linear @ centre + q.constant
    constant = surviving(constant, q.absolute.linear @ np.abs(centre) + q.absolute.constant)
    limits, weights = problem.constraints, np.where(np.arange(q.m), 1, OBJECTIVE_WEIGHT)
    own = constant[limits.rows]
    room = np.maximum(finite(np.abs(limits.low - own)), finite(np.abs(limits.high - own)))
    constant[limits.rows], constant[0] = surviving(room, np.abs(own)), 0
    balance(q.forms.data, 1, (q.forms.indices, 1), (forms + row_of_entries(q.forms), -1))
    balance(offsets, OFFSET_WEIGHT, (forms + np.arange(len(offsets)), -1))
    balance(q.weight, weights[q.row], (forms + q.left, 1), (forms + q.right, 1), (rows + q.row, -1))
    owner = row_of_entries(q.linear)
    balance(q.linear.data, weights[owner], (q.linear.indices, 1), (rows + owner, -1))
    balance(constant, 1, (rows + np.arange(q.m), -1))
    for term in problem.terms:
        degrees, objective = term.degrees(), np.full(len(term.rows), rows)
        balance(term.weight, OBJECTIVE_WEIGHT, (rows + term.rows, degrees), (objective, -1))
        balance(np.where(degrees == 0, 1, term.minimiser()), 1, (rows + term.rows, -1))
    for link in problem.links:
        balance(np.ones(len(link.rows)), 1, (link.variables, 1))
        balance(np.ones(len(link.rows)), OBJECTIVE_WEIGHT, (rows + link.rows, 1))
    variables = np.arange(q.n)
    balance(_half_widths(problem), np.where(problem.integer, 1, BOX_WEIGHT), (variables, -1))
    balance(np.ones(q.n), PRIOR_WEIGHT, (variables, 1))
    target, weights = np.concatenate(targets), np.concatenate(all_weights)
    values, places, columns = map(np.concatenate, zip(*entries))
    entries.clear()
    matrix = csr(values, places, columns, (len(target), rows + q.m))
    del values, places, columns  # in a large model, they take more memory than the matrix
    logs = np.zeros(matrix.shape[1])
    trust = weights
    for _ in range(FITS[0]):  # reweighting keeps a stray coefficient from dragging the rest along
        logs += rough_least_squares(
            scale_rows(trust, matrix), trust * (target - matrix @ logs), FITS[1]
        )
        trust = weights / np.sqrt(1 + np.abs(matrix @ logs - target))
    return np.exp(logs[: q.n].clip(-LARGEST_LOG, LARGEST_LOG))


def _row_sizes(problem: Problem, q: Quadratics) -> Array:
    """The largest part of each row, and for the objective the typical size of its parts."""
    norms = np.sqrt(add_up(row_of_entries(q.forms), q.forms.data**2, len(q.offsets)))
    reach = np.maximum(norms, np.abs(q.offsets))
    products = np.abs(q.weight) * norms[q.left] * reach[q.right]
    squares = add_up(q.row, products**2, q.m)
    sizes = np.sqrt(squares + add_up(row_of_entries(q.linear), q.linear.data**2, q.m))
    for term in problem.terms:
        sizes[term.rows[term.degrees() == 0]] = 1
    for link in problem.links:
        sizes[link.rows] = 1
    parts = term_sizes(problem, q)
    sizes[0] = np.median(parts) if len(parts) else 1
    sizes[~(sizes > 0) | ~np.isfinite(sizes)] = 1
    return 4.0 ** np.round(np.log2(sizes) / 2)  # even powers, whose roots are exact too
