"""Plan a multifrontal factorisation: which columns of a sparse matrix are eliminated together.

A *front* is the dense matrix in which some columns, its pivots, are eliminated. Any plan gives the
same result. A good one keeps the fronts narrow and few.
"""

from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from pyomo_cdt.numerics.arrays import Array, Sparse, csr, row_of_entries

FEW_PIVOTS = 48  # a front with fewer spends more time in Python than in LAPACK
ONE_FRONT = 150  # columns, up to which planning takes longer than a dense factorisation
FULL = 0.2  # of its entries; a matrix that stores more is as good as dense
DENSE = 10.0  # times the root of the order: the length of a dense row, as in COLAMD
PIECE = 16  # entries in each piece of a dense row


def front_of_columns(matrix: Sparse) -> Array:
    """The number of the front in which each column is a pivot."""
    fronts = np.zeros(matrix.shape[1], int)
    if _is_one_front(matrix):
        return fronts
    graph = _column_graph(matrix)
    order = _minimum_degree(graph)
    fronts[order] = _supernodes(sp.triu(graph[order][:, order], 1, "csr"))
    return fronts


def stretched(rows: Sparse, equations: Sparse) -> tuple[Sparse, Sparse]:
    """Both matrices with further columns, which hold running sums along their few dense rows.

    Such a row then has one entry, and further equations define the sums. It would otherwise join
    all its columns in one front.
    """
    both = sp.vstack([rows, equations], "csr")
    n, is_dense = both.shape[1], np.diff(both.indptr) > DENSE * both.shape[1] ** 0.5
    if not 0 < is_dense.sum() <= n**0.5 or _is_one_front(both):
        return rows, equations
    short = sp.csr_matrix(sp.diags(1.0 * ~is_dense) @ both)
    order = _minimum_degree(_column_graph(short))  # in which neighbours mostly follow each other
    dense = both[is_dense][:, order].sorted_indices()
    counts, owner = -(-np.diff(dense.indptr) // PIECE), row_of_entries(dense)
    ends = np.cumsum(counts)
    piece = (ends - counts)[owner] + (np.arange(dense.nnz) - dense.indptr[owner]) // PIECE
    later = np.setdiff1d(np.arange(total := ends[-1]), ends - counts)
    sums = csr(np.ones(len(later)), later, later - 1, (total, total)) - sp.identity(total)
    sizes = abs(dense).max(1).toarray().ravel()  # the sums are in these units
    pieces = csr(dense.data / sizes[owner], piece, order[dense.indices], (total, n))
    totals = csr(sizes, np.flatnonzero(is_dense), ends - 1, (len(is_dense), total))
    whole = sp.bmat([[short, totals], [pieces, sums]], "csr")
    return whole[: rows.shape[0]], whole[rows.shape[0] :]


def _is_one_front(matrix: Sparse) -> bool:
    rows, n = matrix.shape
    return bool(n <= ONE_FRONT or matrix.nnz > FULL * max(rows, n) * n)


def _column_graph(matrix: Sparse) -> Sparse:
    """It joins the columns that share a row."""
    pattern = sp.csr_matrix(matrix != 0, dtype=np.float32)
    return sp.csr_matrix(pattern.T @ pattern)


def _minimum_degree(graph: Sparse) -> Array:
    """SuperLU's order, which SciPy gives only with a factorisation: here one that drops all.

    Vertices of high degree would make it slow, and belong at the end anyway.
    """
    is_hub = graph.getnnz(1) > DENSE * graph.shape[0] ** 0.5
    others = np.flatnonzero(~is_hub)
    if len(others):
        matrix = (graph[others][:, others] != 0) * 1e-9 + sp.identity(len(others))
        settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        others = others[np.argsort(spilu(matrix.tocsc(), 0.5, 1, **settings).perm_c)]
    return np.append(others, np.flatnonzero(is_hub))


def _supernodes(upper: Sparse) -> Array:
    """Eliminate the vertices in order, and join the fronts of each with those of its children."""
    n, starts = upper.shape[0], upper.indptr.tolist()
    waiting: dict[int, list[tuple[list[int], set[int]]]] = defaultdict(list)  # pivots, and the rest
    last = np.empty(n + 1, int)  # the last pivot of each vertex's front
    for j in range(n + 1):  # the extra vertex is the parent of all roots
        children = sorted(waiting.pop(j, [([], set())]), key=lambda child: -len(child[1]))
        pivots, rest = children[0]
        width = len(rest)
        rest.update(upper.indices[starts[j] : starts[min(j + 1, n)]].tolist())
        rest.update(*(other for _, other in children[1:]))
        rest.discard(j)
        room = max(FEW_PIVOTS, len(rest) // 2)
        adds_no_zero = len(rest) < width
        groups = [pivots] if adds_no_zero or len(pivots) < room else [[], pivots]
        for own, _ in children[1:]:
            if len(groups[0]) + len(own) <= room:
                groups[0] += own
            elif len(groups[-1]) + len(own) <= FEW_PIVOTS:
                groups[-1] += own
            else:
                groups.append(own)
        for group in groups[1:]:
            last[group] = max(group)
        groups[0].append(j)
        waiting[j + 1 if j + 1 in rest else min(rest, default=n)].append((groups[0], rest))
    last[groups[0]] = n
    return np.unique(last[:n], return_inverse=True)[1]
