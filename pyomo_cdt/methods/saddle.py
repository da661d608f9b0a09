"""Algorithm 1 of Wu, Li and Gao: the quadratically perturbed saddle iteration."""

from collections.abc import Iterator

from pyomo_cdt.methods.dual_sdp import DualPoint, DualSdp
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.runtime.context import Context

DEFAULT_RHO = 0.1  # in the scaled problem
MU_OVER_RHO = 0.1  # the paper's choice
SETTLED = 1e-6  # the change in both x and s at which the iteration stops


def saddle_steps(sdp: DualSdp, x: Array, to_scaled: Array, context: Context) -> Iterator[DualPoint]:
    """The iterates from x. ``to_scaled`` converts the user's rho and mu, variable by variable."""
    settings = context.settings
    if settings.rho is not None:
        rho = settings.rho * to_scaled
    elif settings.mu is not None:
        rho = settings.mu * to_scaled / MU_OVER_RHO
    else:
        rho = DEFAULT_RHO + 0 * to_scaled
    mu = MU_OVER_RHO * rho if settings.mu is None else settings.mu * to_scaled
    s = None
    for step in range(1, settings.max_steps + 1):
        factor = 1 / step if settings.schedule == "harmonic" else 1.0
        point = sdp.solve(context, factor * rho * x, factor * rho, factor * mu)
        yield point
        if s is not None and max(largest(point.multipliers - s), largest(point.x - x)) <= SETTLED:
            return
        x, s = point.x, point.multipliers
