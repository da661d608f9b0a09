"""The dual of what rank cuts leave: the cheapest tensions on the rows with a definite matrix.

The tensions differ from the stresses by a self-stress, which exerts no force on any variable. Each
negative mode asks for one linear inequality, and the cheapest self-stress that meets them all is a
small non-negative least-squares problem. Where no self-stress will do, some rows are let go.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pyomo_cdt.certify.rank.minorant import Minorant
from pyomo_cdt.numerics.arrays import Array, Sparse, dense, scale_rows, selection
from pyomo_cdt.numerics.modes import Softness
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric
from pyomo_cdt.runtime.context import Context

WHOLE = 3000  # nodes; among more, a self-stress stays near the modes that call for it
HOPS, MOVES = 3, 0.1  # how far it reaches from the nodes with this share of a mode's largest move
MOST_ROUNDS, MOST_KEPT = 30, 40  # of inequalities; and idle ones that stay for later rounds
MOST_SINGLE = 200  # nodes a round that are negative modes all by themselves
DEAR = 0.3  # of the objective: tensions that cost more show that no self-stress will do
MOST_RELEASES, STRAINED = 10, 0.1  # the rows with this share of the most strain then go
REGULARISATION = 1e-11  # of the stiffness, which a motion of the whole does not strain
UNREACHED = 1e-5  # a mode of whose strain a self-stress sees less cannot be raised
DEPENDENT = 1e-7  # keeps inequalities that nearly repeat each other solvable


class Structure(NamedTuple):
    """Rows whose tensions make a symmetric matrix, with one row and column a node."""

    minorant: Minorant  # after the cuts
    own: Array  # the stresses before the cuts, which a row gives up when it is let go
    taut: Array | float  # added in the end, to lift modes that are exactly flat
    value: float  # of the objective
    rigidity: Sparse  # the rows' slopes
    touching: Sparse  # positive where a row holds a node
    matrix: Callable[[Array], Sparse]  # of some tensions
    strains: Callable[[Array, Array], Array]  # on some rows, of some modes; a column each
    softness: Softness


class _SelfStresses:
    """Projects onto those on some rows, in the metric of their weights."""

    def __init__(self, structure: Structure, rows: Array) -> None:
        self.rows, self.weight = rows, structure.minorant.weight[rows]
        self._slopes = structure.rigidity[rows]
        self._stiffness = sp.csr_matrix(self._slopes.T @ scale_rows(self.weight, self._slopes))
        diagonal = self._stiffness.diagonal()
        typical = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
        shift = REGULARISATION * (diagonal + typical)
        if (solve := Factoriser(self._stiffness)(Symmetric(self._stiffness), shift)) is None:
            raise np.linalg.LinAlgError
        self._solve = solve

    def balancing(self, forces: Array) -> Array:
        """The cheapest tensions on these rows that cancel some forces."""
        move = self._solve(forces)
        return -self.weight * (self._slopes @ (move + self._solve(forces - self._stiffness @ move)))

    def cheapest(self, strains: Array, needs: Array) -> tuple[Array, Array]:
        """The self-stress with ``strains @ it >= needs``, and those inequalities' multipliers."""
        stresses = np.array([t + self.balancing(self._slopes.T @ t) for t in strains * self.weight])
        sizes, multipliers = np.sqrt((stresses * strains).sum(1).clip(0)), np.zeros(len(needs))
        if (usable := sizes > UNREACHED * np.sqrt(strains**2 @ self.weight)).any():
            sizes = sizes[usable]
            gram = strains[usable] @ stresses[usable].T / np.outer(sizes, sizes)
            values, vectors = np.linalg.eigh((gram + gram.T) / 2)
            roots = np.sqrt(values.clip(0) + DEPENDENT)
            target = (needs[usable] / sizes) @ vectors / roots
            multipliers[usable] = (
                nnls((vectors * roots).T, target, maxiter=MOST_KEPT * len(gram))[0] / sizes
            )
        return multipliers @ stresses, multipliers


def definite_tensions(structure: Structure, overshoot: float, context: Context) -> Array:
    """Each negative mode ends as far above 0 as it was below, times the overshoot."""
    rows = np.arange(len(structure.own))
    released = np.zeros(len(rows), bool)
    for _ in range(MOST_RELEASES):
        tension, binding = _cutting_planes(structure, released, overshoot, context)
        if binding is None:
            break
        strain = np.abs(structure.strains(rows, binding)).sum(1) * ~released
        if not strain.any():
            break
        released |= strain > STRAINED * strain.max()
    return tension + structure.taut


def _cutting_planes(
    structure: Structure, released: Array, overshoot: float, context: Context
) -> tuple[Array, Array | None]:
    """Tensions; and if they fail, the modes that bind them, each as strong as its multiplier."""
    touching, minorant = structure.touching, structure.minorant
    near = _within_reach(touching, touching.T @ (1.0 * released) > 0) | (touching.shape[1] <= WHOLE)
    slack, space = -structure.own * released, None
    tension, modes = minorant.stress + slack, np.zeros((touching.shape[1], 0))
    binding = modes
    for turn in range(MOST_ROUNDS):
        if turn or not released.any():
            if minorant.price(tension) > DEAR * structure.value:
                break
            if structure.softness.is_definite(matrix := structure.matrix(tension + structure.taut)):
                return tension, None
            new = _negative_modes(matrix, structure.softness, context)
            modes, moving = np.hstack([modes, new]), (abs(new) >= MOVES * abs(new).max(0)).any(1)
            if (moving & ~near).any():
                near, space = near | _within_reach(touching, moving), None
        if space is None:
            space = _SelfStresses(
                structure, np.flatnonzero((touching @ (1.0 * ~near) == 0) & ~released)
            )
            base = minorant.stress + slack
            base[space.rows] += space.balancing(structure.rigidity.T @ slack)
        tension = base.copy()
        if modes.shape[1]:
            curvatures = (modes * (structure.matrix(base) @ modes)).sum(0)
            spare = np.where(curvatures < 0, overshoot, min(overshoot, 1) / 2) * np.abs(curvatures)
            change, multipliers = space.cheapest(
                structure.strains(space.rows, modes).T, spare - curvatures
            )
            tension[space.rows] += change
            binding = modes * np.sqrt(multipliers)
            modes = modes[:, (multipliers > 0) | (np.arange(len(multipliers))[::-1] < MOST_KEPT)]
    return tension, binding


def _negative_modes(matrix: Sparse, softness: Softness, context: Context) -> Array:
    values, vectors = softness.lowest(matrix, context.rng)
    single = np.flatnonzero(matrix.diagonal() < 0)[:MOST_SINGLE]
    units = dense(selection(single, matrix.shape[0])).T * abs(vectors).max()
    return np.hstack([units, vectors[:, : max(1, (values < 0).sum())]])


def _within_reach(touching: Sparse, nodes: Array) -> Array:
    for _ in range(HOPS):
        nodes = nodes | (touching.T @ (touching @ (1.0 * nodes)) > 0)
    return nodes
