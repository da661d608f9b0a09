"""A direct way from a long least-squares objective to the arrays of its problem.

It takes a model without constraints whose terms are squares of quadratics, squared misfits of
ranges, and products of affine forms. Nothing may cancel, overflow or be undefined, so no reduction
could apply and no message is needed. Any other model goes through polys.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as E

from pyomo_cdt.canonical.outer import UNCONSTRAINED, Outer, Range, Square
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.canonical.quadratics import Quadratics
from pyomo_cdt.extraction.algebra import ITEM_WORK, LARGEST_LEAD
from pyomo_cdt.extraction.assembly import Assembly, domain_of
from pyomo_cdt.extraction.reading import Reading, rows_of_fixed
from pyomo_cdt.extraction.tables import ROOT, VARIABLE, Irregular, Table, Tabulator
from pyomo_cdt.extraction.walker import Unreadable, Walker
from pyomo_cdt.numerics.arrays import Array, Sparse, add_up, csr

FEWEST_TERMS = 200  # below this, the walker is as fast
BATCH = 2048  # terms; their nodes stay in the processor's cache from one level to the next
CANCELLED = 1e-6  # of its parts; in a smaller sum, the order of adding them could matter


class _Batch(NamedTuple):
    """``rows`` are the rest of the objective and then the terms' arguments, over ``forms``."""

    forms: Table
    rows: Table
    weight: Array
    distance: Array  # 0 for a square


def read_long_fit(goal: Any, checkpoint: Callable[[], None]) -> tuple[Reading, Assembly] | None:
    """The reading holds only the variables, since the assembly is all that is made of it."""
    factor, terms = _terms(goal.expr)
    if len(terms) < FEWEST_TERMS:
        return None
    reading = Reading(Walker(checkpoint), goal, int(goal.sense))
    tabulate = Tabulator(reading.walker)
    try:
        batches = [
            _batch(*tabulate(terms[k : k + BATCH]), factor * reading.sense)
            for k in range(0, len(terms), BATCH)
        ]
        _require(tabulate.variables and not rows_of_fixed(reading.walker))
        order = tabulate.written_order()
        outers = _outers(batches)
        quadratics = _quadratics(batches, np.argsort(order), checkpoint)
    except (Irregular, Unreadable):
        return None
    limits: list[float] = []
    for number in order.tolist():
        reading.algebra.spend(ITEM_WORK)
        variable = reading.walker.variables[reading.algebra.new_symbol()] = tabulate.variables[
            number
        ]
        limits += domain_of(variable)
    lower, upper, whole = np.reshape(limits, (-1, 3)).T.copy()
    free = np.full(len(order), -1)
    problem = Problem(quadratics, outers, UNCONSTRAINED, lower, upper, whole == 1, free, ())
    return reading, Assembly(problem, np.arange(len(order)), problem.m, [], [])


def _require(condition: Any) -> None:
    if not condition:
        raise Irregular


def _terms(node: Any) -> tuple[float, list[Any]]:
    """The expression as a number times a sum; no terms if it is anything else."""
    factor = 1.0
    while type(node) not in native_numeric_types and hasattr(node, "args"):
        first, last = (type(node.args[k]) in (int, float) for k in (0, -1)) if node.args else (0, 0)
        if isinstance(node, E.SumExpression):
            return factor, list(node.args)
        if node.is_named_expression_type():
            node = node.expr
        elif isinstance(node, E.ProductExpression) and (first or last):
            number, node = node.args if first else node.args[::-1]
            factor *= number
        elif isinstance(node, E.DivisionExpression) and last and node.args[1]:
            factor, node = factor / node.args[1], node.args[0]
        else:
            break
    return factor, []


def _batch(terms: Table, filed: Table, factor: float) -> _Batch:
    is_product = filed.right >= 0
    is_affine = filed.counts(filed.right != VARIABLE) == 0
    is_plain = filed.right == VARIABLE
    is_plain[is_product] = is_affine[filed.left[is_product]] & is_affine[filed.right[is_product]]
    is_quadratic = filed.counts(~is_plain) == 0
    _require((terms.right >= 0).all())
    order = np.argsort(terms.owner, kind="stable")
    left, right, weight = terms.left[order], terms.right[order], factor * terms.weight[order]
    in_rest = is_affine[left] & is_affine[right]
    constant, owner = factor * terms.constant.sum(keepdims=True), np.zeros(in_rest.sum(), int)
    rest = Table(constant, owner, left[in_rest], right[in_rest], weight[in_rest])
    _require((in_rest | (left == right)).all())
    arguments, weight = left[~in_rest], weight[~in_rest]
    distance, is_range = np.zeros(len(weight)), ~is_quadratic[arguments]
    misfits = filed.take(arguments[is_range])
    _require(len(misfits.owner) == len(misfits.constant) and (misfits.right == ROOT).all())
    arguments[is_range], distance[is_range] = misfits.left, -misfits.constant / misfits.weight
    weight[is_range] *= misfits.weight**2
    _require(
        is_quadratic[arguments].all() and _is_positive(weight) and _is_positive(distance[is_range])
    )
    rows = Table.joined([rest, filed.take(arguments)])
    # Each filed polynomial is used once, so the forms are numbered as the products come.
    products = np.flatnonzero(rows.right >= 0)
    ends = np.column_stack([rows.left[products], rows.right[products]])
    is_new = np.column_stack([np.ones(len(ends), bool), ends[:, 0] != ends[:, 1]])
    rows.left[products], rows.right[products] = np.cumsum(is_new).reshape(-1, 2).T - 1
    return _Batch(filed.take(ends[is_new]), rows, weight, distance)


def _is_positive(values: Array) -> bool:
    return bool(((values > 0) & (values < np.inf)).all())


def _outers(batches: list[_Batch]) -> tuple[Outer, ...]:
    weight = np.concatenate([batch.weight for batch in batches])
    distance = np.concatenate([batch.distance for batch in batches])
    squares, ranges = np.flatnonzero(distance == 0), np.flatnonzero(distance)
    outers = (
        Square(squares + 1, weight[squares]),
        Range(ranges + 1, weight[ranges], distance[ranges]),
    )
    return tuple(sorted((o for o in outers if len(o.rows)), key=lambda outer: outer.rows[0]))


def _quadratics(
    batches: list[_Batch], symbols: Array, checkpoint: Callable[[], None]
) -> Quadratics:
    """``symbols`` gives the column of each variable."""
    table = Table.joined([batch.forms for batch in batches])
    forms = _matrix(table, np.s_[:], symbols)
    lead = forms.data[forms.indptr[:-1]]
    _require(((abs(lead) > 1 / LARGEST_LEAD) & (abs(lead) < LARGEST_LEAD)).all())
    forms.data /= np.repeat(lead, np.diff(forms.indptr))
    offsets = table.constant / lead + 0.0  # which leaves one kind of zero
    _require(np.isfinite(offsets).all() and _is_positive(abs(forms.data)))
    checkpoint()
    distinct, form = _distinct(forms, offsets)
    checkpoint()
    table = _rows(batches)
    is_product = table.right >= 0
    left, right = table.left[is_product], table.right[is_product]
    table.weight[is_product] *= lead[left] * lead[right]
    table.left[is_product] = np.minimum(form[left], form[right])
    table.right[is_product] = np.maximum(form[left], form[right])
    had_products = table.counts(is_product) > 0
    table = _collected(table)
    checkpoint()
    is_product = table.right >= 0
    row, left, right, weight = (column[is_product] for column in table[1:])
    forms, linear = forms[distinct], _matrix(table, ~is_product, symbols)
    # Weights of zero have taken away no form or variable, and lowered no row's degree.
    _require(_covers(len(distinct), left, right))
    _require(_covers(len(symbols), forms.indices, linear.indices))
    _require(
        np.array_equal(had_products, table.counts(is_product) > 0) and table.counts()[1:].all()
    )
    _require(np.isfinite(table.constant).all())
    return Quadratics(forms, offsets[distinct], row, left, right, weight, linear, table.constant)


def _covers(count: int, *numbers: Array) -> bool:
    return bool(np.bincount(np.concatenate(numbers), minlength=count).all())


def _collected(table: Table) -> Table:
    """Without weights of zero, and with equal entries added up where the first of them stood."""
    kept = np.flatnonzero(table.weight)
    owner, left, right, weight = (column[kept] for column in table[1:])
    pairs = left.astype(np.int64) * (right.max(initial=0) + 2) + right + 1
    order = np.lexsort((pairs, owner))
    is_first = (np.diff(owner[order], prepend=-1) != 0) | (np.diff(pairs[order], prepend=-1) != 0)
    group, first = np.cumsum(is_first) - 1, order[is_first]
    totals, sizes = (add_up(group, each[order], len(first)) for each in (weight, abs(weight)))
    _require((abs(totals) > CANCELLED * sizes).all())  # which no infinite or NaN total is
    weight[first] = totals
    first.sort()
    return Table(table.constant, owner[first], left[first], right[first], weight[first])


def _rows(batches: list[_Batch]) -> Table:
    """Those of all batches, with their rests added up in row 0."""
    tables, forms = [], 0
    for batch in batches:
        shift = forms * (batch.rows.right >= 0)
        tables.append(
            batch.rows._replace(left=batch.rows.left + shift, right=batch.rows.right + shift)
        )
        forms += len(batch.forms.constant)
    is_term = np.concatenate([np.arange(len(table.constant)) > 0 for table in tables])
    table, row = Table.joined(tables), np.cumsum(is_term) * is_term
    constant = np.append(table.constant[~is_term].sum(), table.constant[is_term])
    order = np.argsort(owner := row[table.owner], kind="stable")
    return Table(constant, owner[order], *(column[order] for column in table[2:]))


def _matrix(table: Table, which: Array | slice, symbols: Array) -> Sparse:
    """Of entries that are variables, none of them twice in one polynomial."""
    weight, shape = table.weight[which], (len(table.constant), len(symbols))
    matrix = csr(weight, table.owner[which], symbols[table.left[which]], shape)
    _require(matrix.nnz == len(weight) and _is_positive(abs(weight)))
    matrix.sort_indices()
    return matrix


def _distinct(forms: Sparse, offsets: Array) -> tuple[Array, Array]:
    """The first of each set of equal forms, and each form's place among those."""
    entries = _mixed(forms.data.view(np.uint64) + _mixed(forms.indices.astype(np.uint64) + 1))
    keys = np.add.reduceat(entries, forms.indptr[:-1]) + _mixed(offsets.view(np.uint64))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    is_first = (original := first[which]) == np.arange(len(keys))
    copies, originals = np.flatnonzero(~is_first), original[~is_first]
    _require(not (forms[copies] != forms[originals]).nnz)
    _require((offsets[copies] == offsets[originals]).all())
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[original]


def _mixed(bits: Array) -> Array:
    """A hash of 64-bit words. The factor is odd, so that it loses none of them."""
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits
