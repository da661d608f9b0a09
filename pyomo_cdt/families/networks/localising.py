"""Steer the localisation of ``certify/localisation.py``: which dual points, which theta."""

import numpy as np
import scipy.linalg

from pyomo_cdt.canonical.geometry import Geometry
from pyomo_cdt.canonical.problem import Problem
from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.localisation import Localiser
from pyomo_cdt.families.networks.gram_sdp import GramSdp
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context

LARGEST = 250  # points; the matrices are dense
STRETCHES = 2.0 ** np.linspace(-5, 5, 81)  # of a dual point
LEAST_THETA, TUNINGS = 1e-6, 4  # each tuning of theta finds all eigenvalues
EVEN_SHARE = 0.05  # of a mean of the rows goes to all alike, which keeps it definite
MULTIPLES = (1.2, 2.0, 5.0)  # of the least multiple of that mean that makes M definite
SQUEEZES, SLOW = 30, 0.9  # they go on while each leaves less than this of the harm
PROBES, EXHAUSTED = 3, 0.02  # rows get an SDP each, so many at a time, until this harm is left
SINGLE_ROW = 3.0  # times the mean's bound is a guess at that of one row


def suits(geometry: Geometry) -> bool:
    """Without anchors the minimum has mirror images, so it cannot be localised."""
    return geometry.points <= LARGEST and bool(geometry.offsets.any())


def localise(
    problem: Problem, geometry: Geometry, x: Array, budget: float, context: Context
) -> CheckedBound:
    """The bound, if M is definite before the probes or the budget run out."""
    local, sdp, clock = (
        Localiser(problem, geometry, x),
        GramSdp(problem, geometry, x),
        context.clock,
    )
    count, started = len(local.deltas), clock.work

    def probe(shares: Array, guess: float) -> None:
        """Localise by the dual point that best bounds ``shares'e``, expected near ``guess``."""
        s = sdp.multipliers(context, 2 * local.ceiling * shares / guess)
        # Stretching s stretches G and keeps the centre, so the best stretch costs no new SDP.
        s[0], q = 0, problem.quadratics
        radii = (
            local.ceiling - q.constant[0] - STRETCHES * (s @ q(local.checker.check(s, x).centre))
        )
        for term in problem.terms:
            radii += term.conjugate(term.clip(np.outer(STRETCHES, s[term.rows]))).sum(1)
        local.confine_by_dual(STRETCHES[np.argmin(radii / STRETCHES)] * s)

    guess, is_probed = np.sqrt(local.ceiling / count), np.zeros(count, bool)
    for _ in range(2):
        probe(np.full(count, 1 / count), guess)
        if not np.isfinite(local.deltas).all():
            return NO_BOUND
        guess = float(local.deltas.min())
    while clock.work - started < budget and not clock.expired:
        for _ in range(SQUEEZES):
            before, directions = local.deltas, _soft_directions(local)
            clock.work += costs.localising_round(count, len(directions))
            if (bound := local.bound()) > NO_BOUND:
                return bound
            _squeeze(local, directions)
            harm = local.losses() * local.excesses(directions)
            if harm @ (local.deltas / before) > SLOW * harm.sum():
                break
        if harm[~is_probed].sum() < EXHAUSTED * harm.sum():
            break
        for k in np.argsort(-harm * ~is_probed)[:PROBES]:
            is_probed[k] = True
            probe(1.0 * (np.arange(count) == k), min(SINGLE_ROW * guess, local.deltas[k]))
        context.log.progress("localising", f"{is_probed.sum()} of {count} terms bounded one by one")
    return NO_BOUND


def _soft_directions(local: Localiser) -> Array:
    """Tune theta, and return M's lowest directions, each scaled by how much it matters."""
    metric = local.sum(np.ones(len(local.deltas)))
    for _ in range(TUNINGS):
        values, vectors = scipy.linalg.eigh(local.matrix(), metric)
        directions = vectors / (values - values[0] + (abs(values[0]) / 2 or 1.0))
        stretch = ((local.jacobian @ directions) ** 2).sum(1)
        best = np.fmin(np.sqrt(local.deltas * local.excesses(directions) / stretch), 1.0)
        local.theta = np.sqrt(local.theta * best.clip(LEAST_THETA))
    return directions


def _squeeze(local: Localiser, directions: Array) -> None:
    shares = (local.excesses(directions) / local.deltas) ** 2
    shares = (1 - EVEN_SHARE) * shares / shares.sum() + EVEN_SHARE / len(shares)
    pencil = local.matrix(), local.sum(shares / local.deltas)
    least = -scipy.linalg.eigh(*pencil, eigvals_only=True, subset_by_index=[0, 0])[0]
    for multiple in MULTIPLES if least > 0 else ():
        local.confine_by_itself(multiple * least * shares)
