"""The search for cuts that a relaxation's moments violate."""

from functools import cache

import numpy as np

from pyomo_cdt.certify.nodes.cuts import NO_CUTS, SIGNS, Factors, product_cuts
from pyomo_cdt.numerics.arrays import Array


@cache
def _triples(count: int) -> tuple[Array, ...]:
    i = np.arange(count)
    return np.nonzero((i[:, None, None] < i[:, None]) & (i[:, None] < i))


def all_products(factors: Factors) -> Array:
    """Those of any two factors, but for each variable's own, which is always there."""
    usable, n = np.flatnonzero(factors.usable), len(factors.has_span)
    first, second = (usable[end] for end in np.triu_indices(len(usable), 1))
    kept = (second != first + n) | (first >= n)
    return product_cuts(first[kept], second[kept])


def violated(
    factors: Factors,
    moments: Array,
    present: Array,
    most: int,
    least: float,
    has_products: bool = False,
) -> Array:
    """Up to ``most`` new cuts that the moments of (1, w) violate by more than ``least``.

    Only triangles are sought for a program that already ``has_products``.
    """
    values = factors.table @ moments @ factors.table.T
    products = NO_CUTS if has_products else all_products(factors)
    found, depths = [products], [2 * values[products[:, 0], products[:, 1]]]
    spanned = np.flatnonzero(factors.has_span)
    i, j, k = (spanned[corner] for corner in _triples(len(spanned)))
    y = values[factors.count : factors.one, factors.count : factors.one]
    ij, ik, jk = y[i, j], y[i, k], y[j, k]
    for signs, (a, b) in enumerate(SIGNS):
        depth = 1 + a * ij + b * ik + a * b * jk
        low = np.flatnonzero(depth < -least)
        found.append(np.column_stack([i[low], j[low], k[low], np.full(len(low), signs)]))
        depths.append(depth[low])
    cuts, depth = np.vstack(found), np.concatenate(depths)
    order = np.argsort(depth)[: most + len(present)]
    cuts = cuts[order[depth[order] < -least]]
    new, old = (np.ravel_multi_index(c.T + 1, (factors.one + 5,) * 4) for c in (cuts, present))
    return cuts[~np.isin(new, old)][:most]
