"""The history of one search's bound against its work, and where that is heading."""

import math
from bisect import bisect_right

from pyomo_cdt.tree.gap import Gap

AHEAD = 4.0  # times the work: how far back a trend is taken from, and how far ahead it is followed
DOUBLINGS = 6  # of the work; a forecast beyond so many says nothing


class Trend:
    def __init__(self) -> None:
        self.works, self.bounds = [0.0], [-math.inf]

    def add(self, work: float, bound: float) -> None:
        """The bound after this much more work."""
        self.works.append(self.works[-1] + work)
        self.bounds.append(bound)

    def _earlier(self, factor: float) -> int:
        """The entry from when the work was smaller by this factor, or else the first."""
        return min(
            max(bisect_right(self.works, self.works[-1] / factor) - 1, 1), len(self.works) - 1
        )

    def rise(self, factor: float) -> float:
        """What the bound has gained while the work grew by this factor, if it was finite."""
        gain = self.bounds[-1] - self.bounds[self._earlier(factor)]
        return gain if math.isfinite(gain) else 0.0

    def gap_at(self, work: float, value: float) -> float:
        """The gap after so much work, if it goes on shrinking as a power of the work."""
        own, now, earlier = self.works[-1], max(value - self.bounds[-1], 0.0), self._earlier(AHEAD)
        if not (
            0 < (then := value - self.bounds[earlier]) < math.inf and self.works[earlier] < own
        ):
            return now
        return now * min(now / then, 1.0) ** math.log(work / own, own / self.works[earlier])

    def work_to_close(self, gap: Gap) -> float:
        """All the work after which the bound should close the gap; infinite if out of sight.

        Each doubling of the work is taken to gain what the last one did, less as much as that fell
        short of the one before. It gains at least the share of the gap that the last one closed.
        A gap above 100% has no forecast: it falls fast while the first wide boxes are split, which
        says nothing of the rest.
        """
        value, gain = gap.incumbent.value, self.rise(2)
        width = value - self.bounds[-1]
        if not (gain > 0 and 0 < width <= abs(value + gap.tolerance.offset) < math.inf):
            return math.inf
        share, decay = gain / (width + gain), gain / max(self.rise(4) - gain, gain)
        for doublings in range(1, DOUBLINGS + 1):
            gain *= decay
            if (width := width - max(gain, share * width)) <= value - gap.target:
                return float(self.works[-1] * 2**doublings)
        return math.inf
