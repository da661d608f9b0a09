"""Linear programs over small semidefinite blocks, by Clarabel."""

from __future__ import annotations

from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_cdt.numerics.arrays import Array, Sparse, csr, finite, largest, scale_rows
from pyomo_cdt.runtime.clock import check_deadline

SOON, NEVER = 1e-3, 1e9  # seconds, since Clarabel takes neither 0 nor infinity as a time limit
MOST_STEPS = 150  # power grids take up to about 100
OUT_OF_REACH = 1.01  # times the most that a row can be
SUPERNODAL = 20  # the order of a block from which the supernodal factorisation is the faster one
# A block of order 2 as a second-order cone, which is much cheaper: (a + c, a - c, 2b).
AS_CONE = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]])


class ConicSolution(NamedTuple):
    """``cost + matrix's`` is the sum of the ``blocks``, apart from its first element."""

    y: Array | None  # None if the multipliers are a ray, which shows that nothing is feasible
    s: Array  # positive at an upper limit
    blocks: list[Array]


class ConicProgram(NamedTuple):
    """``y[0] = 1``, ``low <= matrix y <= high``, and each ``y[places[k][c]]`` is semidefinite.

    These must imply ``|y| <= 1``.
    """

    matrix: Sparse
    low: Array
    high: Array
    places: list[Array]  # for each order, a stack of symmetric matrices of indices

    def minimise(self, cost: Array, seconds: float, threads: int = 1) -> ConicSolution:
        """The last iterate, whether or not it has converged."""
        check_deadline()
        norms = np.sqrt(self.matrix[:, 1:].power(2) @ np.ones(len(cost) - 1))
        equal = self.low == self.high
        # A limit far out of reach would throw the solver's first iterate as far.
        reach = OUT_OF_REACH * (abs(self.matrix) @ np.ones(len(cost)))
        kinds = [equal, ~equal & (self.high < reach), ~equal & (self.low > -reach)]
        which = [np.flatnonzero(kind & (norms > 0)) for kind in kinds]
        rows = np.concatenate(which)
        factors = np.repeat([1.0, 1.0, -1.0], list(map(len, which))) / norms[rows]
        limits = factors * np.where(factors > 0, self.high[rows], self.low[rows])
        parts = [scale_rows(factors, self.matrix[rows])]
        cones = [clarabel.ZeroConeT(len(which[0]))]
        cones.append(clarabel.NonnegativeConeT(len(rows) - len(which[0])))
        for places in self.places:
            count, order, _ = places.shape
            packing = _packing(order)
            height, each = packing.shape[0], np.arange(count)[:, None]
            at = (each * height + packing.row).ravel(), places.reshape(count, -1)[:, packing.col]
            values, shape = np.tile(-packing.data, count), (count * height, len(cost))
            parts.append(csr(values, at[0], at[1].ravel(), shape))
            cone = clarabel.SecondOrderConeT(3) if order == 2 else clarabel.PSDTriangleConeT(order)
            cones += [cone] * count
        whole = sp.vstack(parts, format="csc")
        right = np.pad(limits, (0, whole.shape[0] - len(rows))) - whole[:, 0].toarray().ravel()
        unit, none = largest(cost[1:]) or 1.0, sp.csc_matrix((len(cost) - 1,) * 2)
        settings = self._settings(seconds, threads)
        solver = clarabel.DefaultSolver(none, cost[1:] / unit, whole[:, 1:], right, cones, settings)
        try:
            found = solver.solve()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Rust is no Exception
            raise np.linalg.LinAlgError(f"Clarabel failed: {error}") from None
        ends = np.cumsum([part.shape[0] for part in parts])
        z, *packed = np.split(unit * finite(np.array(found.z)), ends[:-1])
        blocks = [
            (duals.reshape(len(places), -1) @ _packing(places.shape[1])).reshape(places.shape)
            for duals, places in zip(packed, self.places)
        ]
        is_ray = "PrimalInfeasible" in str(found.status)
        y = None if is_ray else np.append(1.0, finite(np.array(found.x)))
        s = np.bincount(rows, factors * z, len(self.low))
        return ConicSolution(y, s, blocks)

    def _settings(self, seconds: float, threads: int) -> clarabel.DefaultSettings:
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.chordal_decomposition_enable = False
        settings.time_limit, settings.max_iter = min(max(seconds, SOON), NEVER), MOST_STEPS
        widest = max((places.shape[1] for places in self.places), default=0)
        settings.direct_solve_method = "faer" if widest >= SUPERNODAL else "qdldl"
        settings.max_threads = threads
        return settings


def _packing(order: int) -> sp.coo_matrix:
    """From a flattened symmetric matrix to Clarabel's vector for its cone."""
    if order == 2:
        return sp.coo_matrix(AS_CONE)
    i, j = np.tril_indices(order)
    halves, each = np.where(i == j, 0.5, 0.5**0.5), np.arange(len(i))
    places = np.tile(each, 2), np.append(i * order + j, j * order + i)
    return sp.coo_matrix((np.tile(halves, 2), places), shape=(len(i), order**2))
