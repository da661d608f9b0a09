"""The methods ``sdp`` and ``saddle``, as Wu, Li and Gao give them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.linalg

from pyomo_cdt.methods.dual_sdp import DualPoint, DualSdp, SdpFailed
from pyomo_cdt.methods.saddle import saddle_steps
from pyomo_cdt.methods.starts import filled, is_defined, nudged, random_start
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.relaxations.definite import repaired_bound
from pyomo_cdt.solve.part import Part

PERTURBATIONS = (0.0, 1e-3, 1e-2, 1e-1)  # sizes of the linear perturbation, tried in turn
SPREAD = 1e-5  # of the lifted solution; more than an SDP solver's error, so G is singular
SADDLE_STARTS = 4  # the paper's own number for its first example
STEPS_BETWEEN_REFINEMENTS = 5  # a refinement costs about as much as a step


def _refine(part: Part, x: Array, method: str) -> None:
    problem, family, context = part.problem, part.family, part.context
    if not is_defined(problem, x):
        x = nudged(problem, x, context)
    if problem.integer.any():
        x = family.descend(x, context)
    elif problem.has_only_bounds:  # where the Hessian is indefinite, Ipopt can jump to another well
        x = family.local(x, context)
    part.offer(family.local.refine(x, context), method)


def _check(part: Part, point: DualPoint, step: str) -> None:
    if part.wants_proof and not part.gap.is_settled:
        x = point.x if part.gap.incumbent.x is None else part.gap.incumbent.x
        bound = repaired_bound(part.family.checker, point.multipliers, x)
        part.gap.raise_bound(bound, step)


@contextmanager
def _solver(part: Part, proximal: bool) -> Iterator[DualSdp]:
    """A failure of the SDP solver costs the method, and not the solve."""
    try:
        with DualSdp(part.problem, proximal) as sdp:
            yield sdp
    except SdpFailed as failure:
        part.context.log.line("sdp", f"{failure}; going on as method='auto' would")
        part.method = "auto"


def dual_sdp(part: Part) -> None:
    """Propositions 1 and 2: the dual SDP, perturbed where its G is singular."""
    context, n = part.context, part.problem.n
    with _solver(part, proximal=False) as sdp:
        for size in PERTURBATIONS:
            point = sdp.solve(context, size * context.rng.standard_normal(n) / np.sqrt(n))
            starts = [point.x]
            if is_singular := largest(point.spread) > SPREAD:  # step along the widest spread
                [value], vector = scipy.linalg.eigh(point.spread, subset_by_index=[n - 1, n - 1])
                step = np.sqrt(max(value, 0.0)) * vector[:, 0]
                starts = [point.x + step, point.x - step, point.x]
            for x in starts:
                if x is starts[0] or not part.gap.is_settled:
                    _refine(part, x, "sdp")
            if not size:
                _check(part, point, "dual SDP")
            if part.gap.is_settled or not is_singular:
                return


def saddle(part: Part) -> None:
    """Algorithm 2: the saddle iteration and refinement, from further starts until a proof."""
    problem, gap, context = part.problem, part.gap, part.context
    to_scaled = part.scaled.size**2 / part.scaled.unit
    x = nudged(problem, filled(problem, part.start), context)
    with _solver(part, proximal=True) as sdp:
        for _ in range(SADDLE_STARTS):
            before = gap.incumbent.value
            for step, point in enumerate(saddle_steps(sdp, x, to_scaled, context), 1):
                gap.offer(point.x, "saddle", is_rough=True)
                context.log.progress("saddle", f"step {step}, {part.status()}")
                if step % STEPS_BETWEEN_REFINEMENTS == 0:
                    _refine(part, point.x, "saddle")
                    if gap.is_settled:
                        return
            _refine(part, point.x, "saddle")
            _check(part, point, "saddle iteration")
            if gap.is_settled or abs(before - gap.incumbent.value) <= gap.incumbent.tie:
                return
            x = random_start(problem, context)
