"""The dual of what the rank cuts leave: the cheapest tensions with a definite Laplacian.

The tensions differ from the stresses by a self-stress, which exerts no force on any point. Each
negative mode asks for one linear inequality, and the cheapest self-stress that meets them all is a
small non-negative least-squares problem. Where no self-stress will do, some edges are let go.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import nnls

from pyomo_cdt.certify.framework import Framework, Minorant
from pyomo_cdt.numerics.arrays import Array, scale_rows
from pyomo_cdt.numerics.modes import Softness
from pyomo_cdt.numerics.symmetric import Factoriser, Symmetric
from pyomo_cdt.runtime.context import Context

WHOLE = 3000  # points; in a larger framework a self-stress stays near the modes that call for it
HOPS, MOVES = 3, 0.01  # how far it reaches from the points with this share of a mode's largest move
MOST_ROUNDS, MOST_KEPT = 30, 40  # of inequalities; and idle ones that stay for later rounds
DEAR = 0.3  # of the objective: tensions that cost more show that no self-stress will do
MOST_RELEASES, STRAINED = 10, 0.1  # the edges with this share of the most strain then go
REGULARISATION = 1e-9  # of the stiffness, which moving the whole does not strain
UNREACHED = 1e-5  # a mode of whose strain a self-stress sees less cannot be raised
DEPENDENT = 1e-7  # keeps inequalities that nearly repeat each other solvable


class _SelfStresses:
    """Projects onto those on some edges, in the metric of their weights."""

    def __init__(self, framework: Framework, edges: Array, weight: Array) -> None:
        self.edges, self.weight, self._rows = edges, weight[edges], framework.rigidity[edges]
        self._stiffness = sp.csr_matrix(self._rows.T @ scale_rows(self.weight, self._rows))
        shift = np.full(
            self._rows.shape[1], REGULARISATION * self._stiffness.diagonal().max(initial=1)
        )
        if (solve := Factoriser(self._stiffness)(Symmetric(self._stiffness), shift)) is None:
            raise np.linalg.LinAlgError
        self._solve = solve

    def balancing(self, forces: Array) -> Array:
        """The cheapest tensions on these edges that cancel some forces."""
        move = self._solve(forces)
        return -self.weight * (self._rows @ (move + self._solve(forces - self._stiffness @ move)))

    def along(self, strain: Array) -> Array:
        tension = self.weight * strain
        return tension + self.balancing(self._rows.T @ tension)


def definite_tensions(
    framework: Framework,
    minorant: Minorant,
    taut: float,
    overshoot: float,
    softness: Softness,
    context: Context,
) -> Array:
    """``taut`` is added on every edge. Each mode ends this much further from 0 than it need."""
    released = np.zeros(len(minorant.weight), bool)
    for _ in range(MOST_RELEASES):
        tension, modes = _cutting_planes(
            framework, minorant, released, taut, overshoot, softness, context
        )
        tension += taut
        if framework.bowl(minorant, tension).bound.value > (1 - DEAR) * framework.value:
            break
        strain = ((framework.incidence @ modes) ** 2).sum(1) * ~released
        released |= strain > STRAINED * strain.max()
    return tension


def _cutting_planes(
    framework: Framework,
    minorant: Minorant,
    released: Array,
    taut: float,
    overshoot: float,
    softness: Softness,
    context: Context,
) -> tuple[Array, Array]:
    """Tensions, and the modes that bind them, each as strong as its multiplier."""
    incidence, is_whole = framework.incidence, framework.points <= WHOLE
    near = _within_reach(framework, abs(incidence).T @ (1.0 * released) > 0) | is_whole
    slack = -framework.minorant.stress * released
    tension, modes, space = minorant.stress + slack, np.zeros((incidence.shape[1], 0)), None
    binding = modes
    for turn in range(MOST_ROUNDS):
        context.clock.check()
        if turn or not released.any():
            matrix = framework.laplacian(tension + taut)
            if framework.price(minorant, tension) > DEAR * framework.value or softness.is_definite(
                matrix
            ):
                break
            values, vectors = softness.lowest(matrix, context.rng)
            vectors = vectors[:, : max(1, (values < 0).sum())]
            modes = np.hstack([modes, vectors])
            moving = (np.abs(vectors) >= MOVES**0.5 * np.abs(vectors).max(0)).any(1)
            if (moving & ~near).any():
                near, space = near | _within_reach(framework, moving), None
        if space is None:
            edges = np.flatnonzero((abs(incidence) @ (1.0 * ~near) == 0) & ~released)
            space = _SelfStresses(framework, edges, minorant.weight)
            base = minorant.stress + slack
            base[edges] += space.balancing(framework.rigidity.T @ slack)
        tension = base.copy()
        if modes.shape[1]:
            curvatures = (modes * (framework.laplacian(base) @ modes)).sum(0)
            spare = np.where(curvatures < 0, overshoot, min(overshoot, 1) / 2) * np.abs(curvatures)
            change, multipliers = _cheapest(
                space, (incidence[space.edges] @ modes).T ** 2, spare - curvatures
            )
            tension[space.edges] += change
            binding = modes * np.sqrt(multipliers)
            modes = modes[:, (multipliers > 0) | (np.arange(len(multipliers))[::-1] < MOST_KEPT)]
    return tension, binding


def _cheapest(space: _SelfStresses, strains: Array, needs: Array) -> tuple[Array, Array]:
    """The self-stress with ``strains @ it >= needs``, and the multipliers of those inequalities."""
    stresses = np.array([space.along(strain) for strain in strains])
    sizes = np.sqrt((stresses * strains).sum(1).clip(0))
    usable, multipliers = (
        sizes > UNREACHED * np.sqrt(strains**2 @ space.weight),
        np.zeros(len(needs)),
    )
    if usable.any():
        gram = strains[usable] @ stresses[usable].T / np.outer(sizes[usable], sizes[usable])
        root = np.linalg.cholesky((gram + gram.T) / 2 + DEPENDENT * np.eye(len(gram)))
        target = scipy.linalg.solve_triangular(root, (needs / sizes)[usable], lower=True)
        multipliers[usable] = nnls(root.T, target, maxiter=MOST_KEPT * len(gram))[0] / sizes[usable]
    return multipliers @ stresses, multipliers


def _within_reach(framework: Framework, points: Array) -> Array:
    touching = abs(framework.incidence)
    for _ in range(HOPS):
        points = points | (touching.T @ (touching @ (1.0 * points)) > 0)
    return points
