"""Estimated seconds of each kind of step: Python's overhead, plus operations over their rate.

The figures were fitted on one core of an AMD EPYC. Only their proportions matter much.
"""

SET_UP = 5e-4  # a few sparse matrices
LOCAL_SEARCH = 2e-3  # setting one up
OPERATIONS_PER_ROW = 2e4  # to order and assemble a matrix for Ipopt, however sparse it is


def setting_up(edges: int) -> float:
    """Reading, reducing and scaling a model, and its first bounds."""
    return 1.5e-2 + 1e-5 * edges


def dense_newton_step(variables: int, rows: int, products: int) -> float:
    return 3e-4 + 3e-8 * products + 1e-10 * rows * variables**2


def sparse_newton_step(hessian_entries: float) -> float:
    return 2e-3 + 2e-7 * hessian_entries


def sparse_factorisation(entries: int, operations: float) -> float:
    return 2e-4 + 3e-8 * entries + 5e-10 * operations


def banded_factorisation(order: int, height: int) -> float:
    return 2e-11 * float(height) ** 2 * (order - 2 * height / 3)


def nlp_step(variables: int, rows: int) -> float:
    return 7e-4 + 4e-6 * (variables + rows)


def graph_step(stages: int, gradient_entries: int) -> float:
    return 4e-5 * stages + 3e-8 * gradient_entries


def graph_values(stages: int, nodes: int, points: int) -> float:
    return 2e-5 * stages + 5e-9 * nodes * points


def fit_step(stages: int, gradient_entries: int, rows: int, unknowns: int, starts: int) -> float:
    dense = rows * unknowns * (5e-9 + 1e-10 * unknowns)
    return 2e-4 + 3e-5 * stages + starts * (6e-9 * gradient_entries + dense)


def coordinate_step(entries: int) -> float:
    return 5e-5 + 3e-8 * entries


def placing_a_point(layouts: int) -> float:
    return 2e-4 + 1e-5 * layouts


def linear_program(entries: int, rows: int, steps: float) -> float:
    """A warm solve of so many simplex steps, with its check."""
    return 1.5e-4 + 1e-7 * entries + steps * (5e-6 + 2.5e-8 * rows)


def polytope(entries: int) -> float:
    return 3e-4 + 1e-7 * entries


def node(entries: int) -> float:
    """Propagating, keeping and splitting one node of the tree."""
    return 1.3e-3 + 5e-7 * entries


def conic_sdp(order: int) -> float:
    return 5e-3 + 1e-10 * order**6


def block_sdp(shapes: list[tuple[int, ...]]) -> float:
    """A whole solve, for so many blocks of each order. Larger ones take more steps."""
    entries, cubes = (sum(count * (k * (k + 1) / 2) ** p for count, k in shapes) for p in (1, 3))
    return 3e-3 + min(10 + 0.4 * entries**0.5, 90) * (1.7e-6 * entries + 1.7e-9 * cubes)


def interior_step(rows: int, order: int) -> float:
    return 4e-4 + 1e-10 * rows * order**2 * (rows + 8 * order)


def rank_one_interior_step(rows: int, order: int) -> float:
    return 4e-4 + 1.5e-11 * rows**2 * (rows + 12 * order + 600)


def splitting_step(order: int, factors: int = 0, entries: int = 0) -> float:
    """With all products of that many factors, and sparse rows with that many entries."""
    return 2e-4 + 1.5e-9 * order**3 + 1e-9 * factors * order * (factors + order) + 1e-8 * entries


def rank_cut_round(entries: int) -> float:
    return 5e-3 + 2e-7 * entries


def boxes(stages: int, nodes: int, axes: int, count: int) -> float:
    return 3e-4 * stages + count * (3e-6 * axes + 2e-8 * nodes * (2 + axes))
