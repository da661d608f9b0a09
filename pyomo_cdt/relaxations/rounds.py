"""Rounds of solving a box's semidefinite program and adding the cuts that it violates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cdt.certify.bound import NO_BOUND, CheckedBound
from pyomo_cdt.certify.nodes.cuts import NO_CUTS, NO_PRODUCTS
from pyomo_cdt.certify.nodes.lifted import LiftedBox
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.numerics.products import ProductBasis
from pyomo_cdt.relaxations.program import BoxProgram, Solution
from pyomo_cdt.relaxations.relaxation import Request
from pyomo_cdt.relaxations.separation import all_products, violated
from pyomo_cdt.runtime.context import Context

# For the interior-point method. Pairs are for the root, where effort pays most, and other nodes.
FEW_PRODUCTS = 70  # up to this many, all products go in at once
MOST_ROUNDS = 12, 4
SLOW_ROUND = 0.1, 0.3  # it pays to branch once a round closes less than this of what is left
FIRST_CUTS, CUTS_A_COORDINATE = 30, 6  # new ones in a round; a step is cubic in their number
IDLE = 1e-4  # a cut with a smaller price beside the largest, or a smaller violation, is of no use

# For the first-order method, whose steps are cheap and rough.
STEPS_A_ROUND, MOST_ROUGH_ROUNDS = 100, 200
WINDOW = 4, 2  # rounds over which its progress is judged
SLOW_WINDOW = 0.25  # as SLOW_ROUND
ROUGH_CUTS_A_COORDINATE, ROUGH_IDLE = 10, 1e-3
FIRST_SIGMA = 10.0  # its penalty, which then adapts
# With more factors than both of these allow, their products would cost most of a long step.
FEW_FACTORS, FACTORS_A_COORDINATE = 300, 3


class WarmStart(NamedTuple):
    """What a box leaves its children. Only the first-order method uses more than the cuts."""

    cuts: Array = NO_CUTS
    moments: Array | None = None  # of (1, x)
    multipliers: Array = np.zeros(0)
    own_prices: Array = np.zeros(0)  # one for each variable
    cut_prices: Array = np.zeros(0)
    sigma: float = FIRST_SIGMA
    products: Array = NO_PRODUCTS  # prices, for all pairs of factors


class Rounds(NamedTuple):
    bound: CheckedBound  # the best
    program: BoxProgram  # the last, and its solution
    solution: Solution
    warm: WarmStart


def interior_rounds(node: LiftedBox, warm: WarmStart, request: Request, context: Context) -> Rounds:
    factors, is_deep, target = node.factors, request.depth > 0, request.target
    cuts, products = warm.cuts[factors.holds(warm.cuts)], all_products(factors)
    if has_all := len(products) <= FEW_PRODUCTS:
        cuts = np.vstack([products, cuts[cuts[:, 2] >= 0]])
    best, most = NO_BOUND, FIRST_CUTS + CUTS_A_COORDINATE * node.frame.size
    for turn in range(MOST_ROUNDS[is_deep]):
        program = BoxProgram(node, cuts)
        solution = program.solve(target, context.clock)
        gain, best = solution.bound.value - best.value, max(best, solution.bound)
        if best.value >= target or context.clock.expired:
            break
        prices = np.abs(solution.prices[len(node.own) :])
        cuts = cuts[prices > IDLE * largest(prices)]
        new = violated(factors, solution.moments, cuts, most, IDLE)
        cuts, is_slow = np.vstack([cuts, new]), gain < SLOW_ROUND[is_deep] * (target - best.value)
        if not len(new) or (is_slow and (is_deep or turn > 1)) or (is_deep and has_all):
            break
    return Rounds(best, program, solution, WarmStart(cuts))


def takes_all_products(node: LiftedBox) -> bool:
    """Whether the first-order method should have all products of factors from the start.

    Those of bounds alone are sparse rows, of which few matter. With linear constraints they are
    dense and ill-conditioned, and hundreds matter.
    """
    factors, frame = node.factors, node.frame
    is_dense = ((factors.forms[:, 1:] != 0).sum(1) > 1).any()
    is_few = len(factors.forms) <= max(FEW_FACTORS, FACTORS_A_COORDINATE * frame.size)
    return bool(is_dense and is_few and factors.has_span[frame.variables].all())


def first_order_rounds(
    node: LiftedBox, warm: WarmStart, request: Request, context: Context
) -> Rounds:
    factors, frame, own, target = node.factors, node.frame, node.own, request.target
    if warm.moments is None:
        cuts, start = NO_CUTS, (np.eye(frame.size), np.zeros(node.problem.m), 0.0 * own)
    else:
        holds = factors.holds(warm.cuts)
        cuts, prices = warm.cuts[holds], np.append(warm.own_prices[own], warm.cut_prices[holds])
        start = frame.inward(warm.moments), warm.multipliers, prices
    basis = ProductBasis(factors.forms, factors.extension) if takes_all_products(node) else None
    products, pairs = NO_PRODUCTS, np.ix_(factors.usable, factors.usable)
    if basis is not None:
        products = (warm.products if warm.products.size else np.zeros((factors.count,) * 2))[pairs]
        if warm.moments is None:
            start = basis.root @ basis.root.T / (basis.root[0] @ basis.root[0]), *start[1:]
    solution, best = Solution(NO_BOUND, *start, products, warm.sigma), NO_BOUND
    history, window = [-np.inf] * WINDOW[request.depth > 0], WINDOW[request.depth > 0]
    for turn in range(MOST_ROUGH_ROUNDS):
        program = BoxProgram(node, cuts, basis)
        solution = program.iterate(solution, STEPS_A_ROUND, target, context.clock)
        best = max(best, solution.bound)
        history.append(best.value)
        own_prices, cut_prices = np.split(solution.prices, [len(own)])
        cuts, cut_prices = cuts[cut_prices != 0], cut_prices[cut_prices != 0]
        is_fast = best.value - history[-1 - window] > SLOW_WINDOW * (target - best.value)
        is_last = turn == MOST_ROUGH_ROUNDS - 1 or context.clock.expired
        if best.value >= target or (turn >= window and not is_fast) or is_last:
            break
        context.log.progress("cuts", f"round {turn + 1} has {len(cuts)} cuts")
        new = violated(
            factors,
            solution.moments,
            cuts,
            ROUGH_CUTS_A_COORDINATE * frame.size,
            ROUGH_IDLE,
            basis is not None,
        )
        prices = np.concatenate([own_prices, cut_prices, np.zeros(len(new))])
        cuts, solution = np.vstack([cuts, new]), solution._replace(prices=prices)
    moments = frame.transform @ solution.moments @ frame.transform.T
    all_prices = np.bincount(own, own_prices, node.problem.n), cut_prices
    if basis is not None:
        products = np.zeros((factors.count,) * 2)
        products[pairs] = solution.products
    warm = WarmStart(cuts, moments, solution.multipliers, *all_prices, solution.sigma, products)
    return Rounds(best, program, solution, warm)
