"""What the tree asks of a relaxation, and what it gets back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from pyomo_cdt.certify.bound import CheckedBound, Narrowing
from pyomo_cdt.certify.nodes.propagation import Box, Propagator
from pyomo_cdt.certify.nodes.region import Region
from pyomo_cdt.numerics.arrays import Array
from pyomo_cdt.runtime import costs
from pyomo_cdt.runtime.context import Context


class Request(NamedTuple):
    box: Box
    hint: Array  # a point near which accuracy matters
    target: float  # a bound this high closes the box, so no more is needed
    cutoff: float  # points that are worse may be discarded
    depth: int  # in the tree
    warm: Any = None  # what this relaxation left for the children of the box's parent
    known: float = -math.inf  # a bound on the whole problem from elsewhere


class Relaxed(NamedTuple):
    """``bound`` and ``narrowed`` are checked. The rest is advice, and any of it may be missing."""

    bound: CheckedBound
    x: Array | None = None
    errors: Array | None = None  # how far off the relaxation is in each variable
    samples: Array | None = None  # further points, one a row
    narrowed: Narrowing | None = None  # a smaller box with all that beats the cutoff
    warm: tuple[Any, ...] = ()  # arrays, numbers, and whatever has ``nbytes``
    admits: Callable[[Array], bool] = lambda _: True  # whether its cuts hold at a point
    is_unfinished: bool = False  # whether the narrowed box is better relaxed again than split


class Relaxation:
    """A way to bound boxes of one smooth problem. ``tree/nodes.py`` lists them."""

    replaces: ClassVar[tuple[type[Relaxation], ...]] = ()  # where it is wanted

    def __init__(self, region: Region, propagate: Propagator) -> None:
        self.region, self.problem, self.propagate = region, region.problem, propagate

    @property
    def is_wanted(self) -> bool:
        """Whether a tree on this problem should use it at all."""
        return True

    @property
    def work(self) -> float:
        """That of one box, roughly. It only decides which relaxation is tried first."""
        return costs.node(self.propagate.entries)

    @property
    def is_strong(self) -> bool:
        """Whether branching on continuous variables is likely to close the gap."""
        return False

    def applies(self, box: Box) -> bool:
        raise NotImplementedError

    def relax(self, request: Request, context: Context) -> Relaxed:
        raise NotImplementedError

    def tighten(self, request: Request, context: Context) -> Box:
        """A smaller box, by ``propagate.after``, before any relaxation is solved on it."""
        return request.box
