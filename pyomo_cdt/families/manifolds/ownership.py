"""What of a problem is a quadratic over orthonormal blocks, with ranges."""

from dataclasses import replace

import numpy as np

from pyomo_cdt.canonical.outer import Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.manifolds.directions import is_length
from pyomo_cdt.certify.subsets import Selection
from pyomo_cdt.structures.equation_blocks import find_shapes
from pyomo_cdt.structures.implied_vectors import implied_vectors


def owned_by_blocks(problem: Problem) -> Selection | None:
    q, limits = problem.quadratics, problem.constraints
    is_other = problem.is_derived | problem.integer
    is_plain = (incidence := q.incidence()) @ (1.0 * is_other) == 0
    rows, in_block = np.zeros(q.m, bool), np.zeros(q.n, bool)
    rows[limits.rows] = limits.low == limits.high
    if not (rows := rows & is_plain & ~q.is_linear).any():
        return None
    equations = replace(problem, links=()).keep_rows(np.append(0, np.flatnonzero(rows)))
    for variables, terms, definitions in find_shapes(equations) or ():
        in_block[variables] = implied_vectors(terms, definitions, variables.shape[1]) is not None
    if not in_block.any():
        return None
    rows &= incidence @ (1.0 * ~in_block) == 0
    for term in problem.terms:
        suits = is_length(q) if isinstance(term, Range) else q.is_linear & (type(term) is Square)
        rows[term.rows] = (suits & is_plain)[term.rows]
    # The objective must be convex in the free variables, so those may occur only in squares.
    has_other, has_free = (q.absolute.forms @ (1.0 * each) > 0 for each in (is_other, ~in_block))
    is_square = (q.left == q.right) & (q.weight > 0) & ~has_other[q.left]
    rows[0] = True
    return Selection(rows, is_square | ~(has_free[q.left] | has_free[q.right]))
