"""Rounds of solving a node's relaxation and adding the cuts that it violates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.proof.cuts import NO_CUTS
from pyomo_cdt.proof.relaxation import Relaxation, Solution
from pyomo_cdt.runtime.context import Context

FEW_PRODUCTS = 70  # up to this many, all products go in at once
STEPS_A_ROUND = 100  # of the first-order method
WINDOW = 2  # rounds over which its progress is judged; twice as many at the root
SLOW = 0.25  # it pays to branch once a window closes less than this fraction of what is left
NEW = 10  # cuts a round, for each coordinate


class WarmStart(NamedTuple):
    moments: Array  # of (1, x)
    multipliers: Array
    own_prices: Array  # one for each variable
    cut_prices: Array
    sigma: float


class Rounds(NamedTuple):
    bound: float
    solution: Solution  # the last one
    cuts: Array  # those worth passing on
    warm: WarmStart | None


def interior_rounds(
    relaxation: Relaxation, cuts: Array, depth: int, target: float, context: Context
) -> Rounds:
    factors, size = relaxation.factors, relaxation.frame.size
    cuts, products = cuts[factors.holds(cuts)], factors.all_products()
    if len(products) <= FEW_PRODUCTS:
        cuts = np.vstack([products, cuts[cuts[:, 2] >= 0]])
    best = -np.inf
    for turn in range(4 if depth else 12):
        solution = relaxation.solve(cuts, target, context)
        gain, best = solution.bound - best, max(best, solution.bound)
        if best >= target or context.clock.expired:
            break
        prices = np.abs(solution.prices[len(relaxation.own) :])
        cuts = cuts[prices > 1e-4 * largest(prices)]
        new = factors.violated(solution.moments, cuts, 30 + 6 * size, 1e-4)
        cuts = np.vstack([cuts, new])
        slow = gain < (0.3 if depth else 0.1) * (target - best)
        if (
            not len(new)
            or (slow and (depth or turn > 1))
            or (depth and len(products) <= FEW_PRODUCTS)
        ):
            break
    return Rounds(best, solution, cuts, None)


def first_order_rounds(
    relaxation: Relaxation,
    cuts: Array,
    warm: WarmStart | None,
    depth: int,
    target: float,
    context: Context,
) -> Rounds:
    factors, frame, own = relaxation.factors, relaxation.frame, relaxation.own
    if warm is None:
        cuts = NO_CUTS
        solution = Solution(
            -np.inf, np.eye(frame.size), np.zeros(relaxation.problem.m), 0.0 * own, 10.0
        )
    else:
        holds = factors.holds(cuts)
        cuts, prices = cuts[holds], np.append(warm.own_prices[own], warm.cut_prices[holds])
        solution = Solution(
            -np.inf, frame.inward(warm.moments), warm.multipliers, prices, warm.sigma
        )
    history: list[float] = []
    while True:
        solution = relaxation.iterate(cuts, solution, STEPS_A_ROUND, target, context)
        history.append(max([solution.bound, *history[-1:]]))
        kept = solution.prices[len(own) :] != 0
        prices = np.append(solution.prices[: len(own)], solution.prices[len(own) :][kept])
        cuts = cuts[kept]
        window = WINDOW if depth else 2 * WINDOW
        slow = len(history) > window and not history[-1] - history[-1 - window] > SLOW * (
            target - history[-1]
        )
        if history[-1] >= target or slow or context.clock.expired or len(history) > 200:
            break
        context.log.progress("cuts", f"round {len(history)} has {len(cuts)} cuts")
        new = factors.violated(solution.moments, cuts, NEW * frame.size, 1e-3)
        cuts = np.vstack([cuts, new])
        solution = solution._replace(prices=np.append(prices, np.zeros(len(new))))
    own_prices = np.zeros(relaxation.problem.n)
    own_prices[own] = prices[: len(own)]
    moments = frame.transform @ solution.moments @ frame.transform.T
    warm = WarmStart(moments, solution.multipliers, own_prices, prices[len(own) :], solution.sigma)
    return Rounds(history[-1], solution, cuts, warm)
