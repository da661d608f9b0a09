"""Add whole turns to phases, so that they meet their limits and lie near where they started."""

import heapq
import math
from collections import defaultdict, deque
from typing import TypeAlias

TURN = 2 * math.pi
GROUND = -1  # stands for a phase of 0, so that a bound is a limit on a difference too
Limits: TypeAlias = dict[tuple[int, int], tuple[float, float]]  # (a, b): on phase a minus phase b
Neighbours: TypeAlias = dict[int, list[tuple[int, float, float]]]  # limits on theirs minus its own

SLACK = 1e-4  # radians; a limit missed by less is missed by the solver's tolerance, not by a turn
MOST_VISITS = 20  # to each phase on average; a cycle that winds would be mended for ever


def unwrapped(
    phases: dict[int, float], starts: dict[int, float], limits: Limits
) -> dict[int, float]:
    """A phase of NaN may be anything. Where no turns meet the limits, some stay violated."""
    neighbours: Neighbours = defaultdict(list)
    for (a, b), (low, high) in limits.items():
        neighbours[b].append((a, low, high))
        neighbours[a].append((b, -high, -low))
    placed: dict[int, float] = {}
    for root in (GROUND, *phases):  # a spanning forest, along the narrowest limits first
        heap = [(0.0, root, -math.inf, math.inf)]
        while heap:
            _, a, low, high = heapq.heappop(heap)
            if a not in placed:
                placed[a] = 0.0 if a == GROUND else _nearest(phases[a], starts[a], low, high)
                for b, low, high in neighbours.get(a, ()):
                    if b not in placed:
                        heapq.heappush(heap, (high - low, b, placed[a] + low, placed[a] + high))
    for way in (-1, 1):
        _mend(placed, neighbours, way)
    del placed[GROUND]
    return placed


def _nearest(phase: float, start: float, low: float, high: float) -> float:
    target = min(max(start, low), high)
    if math.isnan(phase):
        return target
    phase += TURN * round((target - phase) / TURN)
    return min((phase, phase - TURN, phase + TURN), key=lambda p: max(low - p, p - high, SLACK))


def _mend(placed: dict[int, float], neighbours: Neighbours, way: int) -> None:
    """Bellman and Ford's method on the turns, which moves phases only down or only up."""
    queue = deque(neighbours)
    for _ in range(MOST_VISITS * len(queue)):
        if not queue:
            return
        a = queue.popleft()
        for b, low, high in neighbours[a]:
            excess = way * (placed[a] + (low if way > 0 else high) - placed[b]) - SLACK
            if excess > 0 and b != GROUND:
                placed[b] += way * TURN * math.ceil(excess / TURN)
                queue.append(b)
