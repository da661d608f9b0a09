"""The steps that solve a dual: the three named methods, and the proofs that ``auto`` tries."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from pyomo_cdt.families.networks import gram_sdp
from pyomo_cdt.methods.dual_sdp import DualPoint, DualSdp, SdpFailed
from pyomo_cdt.methods.saddle import saddle_steps
from pyomo_cdt.methods.starts import filled, is_defined, nudged, random_start
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.proof import localise
from pyomo_cdt.proof.nodes import Brancher
from pyomo_cdt.proof.tree import branch_and_bound
from pyomo_cdt.search import Search

PERTURBATIONS = (1e-3, 1e-2, 1e-1)  # sizes of the linear perturbation, tried in turn
SADDLE_STARTS = 4
STEPS_BETWEEN_REFINEMENTS = 5
COLUMNS = (1, 2, 4, 8)  # of the staircase
PATIENCE = 16.0  # work after which a proof must be closing to go on
LARGEST_FIT = 12  # variables; branching on a larger continuous fit seldom closes, so it is brief


def _refine(search: Search, x: Array, method: str) -> None:
    problem, tools, context = search.problem, search.tools, search.context
    if not is_defined(problem, x):
        x = nudged(problem, x, context)
    if problem.integer.any():
        x = tools.descend(x, context)
    elif problem.has_only_bounds:  # where the Hessian is indefinite, Ipopt can jump to another well
        x = tools.local(x, context)
    search.offer(tools.local.refine(x, context), method)


def _check(search: Search, s: Array, x: Array, method: str) -> None:
    if search.wants_proof and not search.record.is_settled:
        x = x if search.record.x is None else search.record.x
        search.record.raise_bound(search.checker.repaired(s, x, search.context), method)


def _leading(point: DualPoint) -> Array:
    """The direction in which the lifted solution is most spread, at the length of that spread."""
    last = len(point.spread) - 1
    values, vectors = scipy.linalg.eigh(point.spread, subset_by_index=[last, last])
    return np.sqrt(max(values[-1], 0.0)) * vectors[:, -1]


def _surviving(search: Search, points: Iterator[DualPoint]) -> Iterator[DualPoint]:
    """The points until the SDP solver fails, which costs the method and not the solve."""
    try:
        yield from points
    except SdpFailed as failure:
        search.context.log.line("sdp", f"{failure}; going on as method='auto' would")
        search.record.sdp_failed = True


def dual_sdp(search: Search) -> None:
    """Propositions 1 and 2: the dual SDP, perturbed where its G is singular."""
    with DualSdp(search.problem) as sdp:
        _perturb(search, sdp)


def _perturb(search: Search, sdp: DualSdp) -> None:
    context, n = search.context, search.problem.n
    pulls = (size * context.rng.standard_normal(n) / np.sqrt(n) for size in (0.0, *PERTURBATIONS))
    for turn, point in enumerate(_surviving(search, (sdp.solve(context, pull) for pull in pulls))):
        singular = largest(point.spread) > 1e-5
        leading = _leading(point) if singular else 0.0
        for sign in (1, -1, 0) if singular else (0,):
            if not (search.record.is_settled and sign <= 0 and singular):
                _refine(search, point.x + sign * leading, "sdp")
        if not turn:
            _check(search, point.multipliers, point.x, "dual SDP")
        if search.record.is_settled or not singular:
            return


def saddle(search: Search) -> None:
    """Algorithm 2: the saddle iteration and refinement, from further starts until a proof."""
    with DualSdp(search.problem, proximal=True) as sdp:
        _iterate(search, sdp)


def _iterate(search: Search, sdp: DualSdp) -> None:
    problem, context = search.problem, search.context
    to_scaled = search.scaled.size**2 / search.scaled.unit
    x = nudged(problem, filled(problem, search.start), context)
    for _ in range(SADDLE_STARTS):
        point, before = None, search.record.value
        steps = _surviving(search, saddle_steps(sdp, x, to_scaled, context))
        for step, point in enumerate(steps, 1):
            search.record.offer(point.x, "saddle", is_rough=True)
            context.log.progress("saddle", f"step {step}, {search.status()}")
            if step % STEPS_BETWEEN_REFINEMENTS == 0:
                _refine(search, point.x, "saddle")
                if search.record.is_settled:
                    return
        if point is None:
            return
        _refine(search, point.x, "saddle")
        _check(search, point.multipliers, point.x, "saddle iteration")
        if search.record.is_settled or abs(before - search.record.value) <= search.record.tie:
            return
        x = random_start(problem, context)


def _staircase(search: Search) -> None:
    """The dual by the low-rank iteration, with more columns until its multipliers hold up."""
    record, context, tools = search.record, search.context, search.tools
    z = filled(search.problem, search.start) if record.x is None else record.x
    started = context.clock.work
    for columns in COLUMNS:
        lifted, before = tools.lift(columns), record.bound
        z, s = lifted.relax(lifted.lift(z, context, 0.1), context)
        if not np.isfinite(z).all():
            return
        _check(search, s, z[: search.problem.n], "low-rank dual")
        if not record.is_settled:
            search.offer(tools.descend(lifted.squeeze(z, context), context), "lowrank")
        context.clock.check()
        stalled = abs(record.bound - before) <= 1e-2 * (record.value - record.bound) < np.inf
        if (
            record.is_settled
            or (stalled and columns > 2)
            or context.clock.work - started > PATIENCE / 4
        ):
            return


def dual(search: Search) -> None:
    """The dual without cvxpy: on one row a point if there is a geometry, else in low rank."""
    problem, context, geometry, x = (
        search.problem,
        search.context,
        search.tools.geometry,
        search.record.x,
    )
    if geometry is None or x is None:
        _staircase(search)
    elif problem.m <= gram_sdp.MOST_ROWS and geometry.points <= gram_sdp.MOST_POINTS:
        _check(search, gram_sdp.GramSdp(problem, geometry, x).multipliers(context), x, "dual SDP")
    elif geometry.is_distances:
        s = gram_sdp.patched_multipliers(problem, geometry, x, context.branch(share=0.7))
        _check(search, s, x, "dual SDPs of patches")
    else:
        _staircase(search)


def localisation(search: Search) -> None:
    geometry, record = search.tools.geometry, search.record
    if geometry is None or record.x is None or search.problem.m > gram_sdp.MOST_ROWS:
        return
    # Without anchors the minimum has mirror images, so it cannot be localised.
    if geometry.points <= localise.LARGEST and geometry.offsets.any():
        localiser = localise.Localiser(search.problem, geometry, record.x, search.checker)
        bound = localise.localise(localiser, _patience(search, PATIENCE / 2), search.context)
        record.raise_bound(bound, "localisation")


def _patience(search: Search, least: float = PATIENCE) -> float:
    given = search.context.settings.time_limit or 0.0
    return max(least, given) * max(search.record.tolerance.share, 0.05)


def branching(search: Search) -> None:
    problem, brancher = search.problem, Brancher(search.tools)
    patience = _patience(search)
    if not problem.integer.any() and search.record.x is not None:
        if not (brancher.uses_sdp or problem.quadratics.is_linear.all()):
            return
        if problem.terms and problem.n > LARGEST_FIT:
            patience /= 8
    branch_and_bound(brancher, search.record, patience, search.context, search.status)
