"""Small blocks of variables that the equations of a problem tie together, sorted by shape."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.numerics.arrays import Array, add_up, entry_pairs

LARGEST_BLOCK = 40  # variables, with those that a determinant brings
MOST_SHAPES = 100  # each is examined in exact arithmetic
ONE = -1  # in place of a variable, in a linear or constant term

Term = tuple[float, ...]  # an equation, two variables, and three factors of their coefficient


class Shape(NamedTuple):
    """Blocks whose equations are the same to the last bit. Each adds up its terms to zero."""

    variables: Array  # a row for each block, the auxiliary ones last
    terms: tuple[Term, ...]
    definitions: tuple[int, ...]  # the equation that defines each auxiliary variable


def find_shapes(problem: Problem) -> list[Shape] | None:
    """The blocks, if all constraints are equations within small ones."""
    limits = problem.constraints
    if not len(limits.rows):
        return []
    if (limits.low != limits.high).any() or not np.isfinite(limits.low).all():
        return None
    q = problem.quadratics.take(limits.rows)
    incidence = q.incidence()
    graph = sp.bmat([[None, incidence.T], [incidence, None]], format="csr")
    count, labels = connected_components(graph, directed=False)
    of_variable, of_row = labels[: q.n], labels[q.n :]
    sizes = np.bincount(of_variable, minlength=count)
    if sizes.max() > LARGEST_BLOCK or not sizes[of_row].all():
        return None
    row, first, second, factors = _terms(problem)
    equation = _ranks(of_row)[0]
    # Variables are told apart by the terms that hold them, whatever their order in the model.
    marks = np.floor(1e6 * np.cos(equation[row] + np.cos(factors.prod(1))))
    mark = add_up(np.append(first, second) + 1, np.tile(marks, 2), q.n + 1)[1:]
    for _ in range(2):  # and then by their partners in those terms
        own = np.append(mark, 0)
        marks = np.floor(1e6 * np.cos(marks + own[first] + own[second]))
        mark = add_up(np.append(first, second) + 1, np.tile(marks, 2), q.n + 1)[1:]
    place, members, starts = _ranks(of_variable, mark, problem.is_derived)
    ends = np.sort(np.append(place, ONE)[np.column_stack([first, second])], axis=1)
    table = np.column_stack([equation[row], ends, factors])
    _, order, table_starts = _ranks(of_row[row], *table.T[::-1])
    table, lengths = table[order], np.bincount(of_row[row], minlength=count)
    defining = np.full(problem.m + 1, -1)
    defining[limits.rows] = equation
    shapes: list[Shape] = []
    for size, length in np.unique(np.column_stack([sizes, lengths])[lengths > 0], axis=0):
        blocks = np.flatnonzero((sizes == size) & (lengths == length))
        variables = members[starts[blocks, None] + np.arange(size)]
        terms = table[table_starts[blocks, None] + np.arange(length)]
        definitions = defining[problem.defined_by[variables]]
        keys = np.column_stack([terms.reshape(len(blocks), -1), definitions])
        keys = np.ascontiguousarray(keys).view(f"V{8 * keys.shape[1]}").ravel()
        _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
        if len(shapes) + len(examples) > MOST_SHAPES:
            return None
        for kind, k in enumerate(examples):
            defined = tuple(definitions[k][definitions[k] >= 0].tolist())
            shapes.append(
                Shape(variables[kinds == kind], tuple(map(tuple, terms[k].tolist())), defined)
            )
    return shapes


def _terms(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """The row, the two variables and the factors of each term. Nothing is rounded."""
    limits = problem.constraints
    q = problem.quadratics.take(limits.rows)
    tables = [
        [q.offsets[:, None], q.forms],
        [q.constant[:, None], q.linear],
        [-limits.low[:, None], sp.csr_matrix(q.linear.shape)],
        [np.ones((1, 1)), sp.csr_matrix((1, q.n))],
    ]
    forms = sp.vstack([sp.hstack([sp.csr_matrix(a), b]) for a, b in tables], format="csr")
    forms.eliminate_zeros()
    affine = np.arange(2 * q.m)
    left = np.append(q.left, len(q.offsets) + affine)
    right = np.append(q.right, np.full(2 * q.m, forms.shape[0] - 1))
    owner, i, j = entry_pairs(forms, left, right)
    weight, row = np.append(q.weight, np.ones(2 * q.m)), np.append(q.row, affine % q.m)
    factors = np.sort(np.column_stack([weight[owner], forms.data[i], forms.data[j]]), axis=1)
    return row[owner], forms.indices[i] - 1, forms.indices[j] - 1, factors


def _ranks(groups: Array, *keys: Array) -> tuple[Array, Array, Array]:
    """Each item's rank in its group, the items in that order, and where each group starts."""
    order, sizes = np.lexsort((*keys, groups)), np.bincount(groups)
    starts, ranks = np.cumsum(sizes) - sizes, np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - starts[groups[order]]
    return ranks, order, starts
