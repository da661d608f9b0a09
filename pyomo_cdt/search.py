"""The steps that a strategy can take on one connected, scaled problem."""

from __future__ import annotations

from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from pyomo_cdt.canonical.components import Components, recognised_part
from pyomo_cdt.canonical.scaling import Scaled, scale
from pyomo_cdt.methods.starts import filled, is_defined, nudged, random_start
from pyomo_cdt.methods.toolbox import LIFT_FIRST, Toolbox
from pyomo_cdt.numerics.arrays import Array, largest
from pyomo_cdt.proof.bound import Checker
from pyomo_cdt.proof.intervals import Lattice, Propagator
from pyomo_cdt.proof.pointwise import PointChecker, floor_of_terms
from pyomo_cdt.proof.rays import falling_ray
from pyomo_cdt.proof.record import ESCAPED, Record
from pyomo_cdt.proof.tolerance import Tolerance
from pyomo_cdt.runtime import workers
from pyomo_cdt.runtime.context import Context

RESTART_WORK = 4.0  # without a gain, after which restarts no longer pay
MOST_IDLE = 40  # restarts without a gain, however cheap
CONFIRMATIONS = 3  # times that the best value must have come up before restarts may end early
SECOND_OPINION = 500  # variables up to which Ipopt, too, starts from the user's point
FAR_OUT = 1e3  # in a scaled problem, whose minima lie near 1
FEW_PARTS = 20  # terms that fall into more parts than this are no use as a start
EVEN_FIT = 80  # points; with fewer, the median misfit says too little about the noise
TWINS_SOUGHT = 10  # variables up to which equally good minima are looked for unasked


class Search:
    def __init__(
        self, scaled: Scaled, start: Array, tolerance: Tolerance, context: Context
    ) -> None:
        self.scaled, self.problem, self.context = scaled, scaled.problem, context
        self.start = np.where(self.problem.is_derived, np.nan, scaled.inward(start))
        self.tools = Toolbox(self.problem)
        self.record = Record(self.problem, tolerance, context.settings.solutions)
        self.sense = 1  # the model's, for the log
        self.record.offer(filled(self.problem, self.start), "start", is_rough=True)
        if self.problem.is_provable:
            self.record.raise_bound(floor_of_terms(self.problem), "zero multipliers")

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("checker", "_point_checker")}

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.problem)

    @cached_property
    def _point_checker(self) -> PointChecker:
        return PointChecker(self.problem)

    @property
    def method(self) -> str:
        """The method asked for, unless it cannot be used."""
        usable = self.problem.is_canonical and not self.record.sdp_failed
        return self.context.settings.method if usable else "auto"

    @property
    def has_start(self) -> bool:
        return not np.isnan(self.start).all()

    @property
    def is_huge_network(self) -> bool:
        geometry = self.tools.geometry
        return self.tools.is_network and geometry is not None and geometry.points > LIFT_FIRST

    @property
    def looks_folded(self) -> bool:
        """Whether this is a network whose misfit is concentrated in places."""
        x = self.record.x
        few = self.problem.n // 500 * self.is_huge_network  # those are a matter for repair alone
        return self.tools.is_network and x is not None and self.tools.repairer.folded(x) > few

    @property
    def looks_unfolded(self) -> bool:
        """Whether this is a network of some size that fits its distances closely and evenly."""
        geometry, x = self.tools.geometry, self.record.x
        if not self.tools.is_network or geometry is None or x is None or geometry.points < EVEN_FIT:
            return False
        repairer = self.tools.repairer
        hidden = repairer.is_loose or (not self.is_huge_network and repairer.is_noisy(x))
        return not (hidden or self.looks_folded)

    @property
    def wants_proof(self) -> bool:
        return self.context.settings.prove and self.problem.is_canonical

    def status(self) -> str:
        """The incumbent, the bound and the gap, in the model's own terms."""
        record = self.record
        value, bound = (
            (number + record.tolerance.offset) * self.scaled.unit
            for number in (record.value, min(record.bound, record.value))
        )
        gap = f"{(value - bound) / abs(value):.2%}" if np.isfinite(value - bound) and value else "-"
        return f"incumbent {self.sense * value:.8g}, bound {self.sense * bound:.8g}, gap {gap}"

    def offer(self, x: Array, method: str, is_minimum: bool = True) -> float:
        """Record a point. If it is the best so far, see whether its own multipliers prove it."""
        record = self.record
        before, escape, first = record.x, record.escape, not record.is_polished
        value = record.offer(x, method, is_minimum and not self.context.clock.expired)
        if record.escape is not escape:
            self._follow_escape()
        fresh = record.x is not before or (first and value < np.inf)
        if fresh and record.x is not None and self.wants_proof and not record.is_settled:
            self.context.clock.check()
            bound = self._point_checker.bound(record.x, record.target, self.context)
            record.raise_bound(bound, "multipliers at the point")
        self.context.clock.check()
        return value

    def _follow_escape(self) -> None:
        record, problem = self.record, self.problem
        if record.x is None:
            record.offer(
                nudged(problem, filled(problem, self.start), self.context), "start", is_rough=True
            )
        if record.x is None:
            record.offer(self.tools.feasible_point(self.context), "local solve")
        ray = None if record.x is None else falling_ray(problem, record.x, record.escape)
        if ray is not None and record.x is not None:
            record.is_unbounded = True
            record.offer(record.x + ESCAPED / 1e3 * ray, "ray")

    def check_intervals(self) -> None:
        """Interval arithmetic alone may show that nothing is feasible."""
        problem = self.tools.local.smoothed.problem
        if len(problem.constraints.rows) or (problem.lower > problem.upper).any():
            lattice = Lattice(np.zeros(problem.n), 1.0 * problem.integer)
            if Propagator(problem, lattice)(problem.lower, problem.upper) is None:
                self.record.raise_bound(np.inf, "interval arithmetic")

    def check_start(self) -> None:
        """Take the start for a minimum, and see what its own multipliers prove."""
        self.offer(filled(self.problem, self.start), "start")

    def from_start(self) -> None:
        """A local solve from the user's start, and from a little off where it ends."""
        problem, local, context = self.problem, self.tools.local, self.context
        x = filled(problem, self.start)
        if not is_defined(problem, x):
            x = nudged(problem, x, context)
            self.record.offer(x, "start", is_rough=True)
        if self.is_huge_network:  # a full descent from a bad start would take longer than the rest
            x = local.newton.minimise(problem, x, context, 3e-2, 20)
            if problem.objective(x) > 10 * self.record.value:
                return
        steps = 3000 if problem.n > TWINS_SOUGHT or not problem.is_canonical else 300
        plain = problem.has_only_bounds or problem.integer.any()
        end = (
            self.tools.descend(x, context) if plain else local.refine(x, context, steps, warm=False)
        )
        self.offer(end, "local solve", is_minimum=False)
        if not self.record.is_settled and self.record.escape is None:
            self.offer(local(nudged(problem, end, context), context), "local solve")

    def from_start_by_ipopt(self) -> None:
        """Ipopt's path differs from Newton's, and we promise to be no worse than it."""
        x = filled(self.problem, self.start)
        if self.problem.n <= SECOND_OPINION and is_defined(self.problem, x):
            end = self.tools.local.refine(x, self.context, 200, warm=False)
            self.offer(end, "local solve", is_minimum=False)

    def from_structure(self) -> None:
        self.offer(
            self.tools.descend(self.tools.structured_start(self.context), self.context), "lowrank"
        )

    def from_recognised_part(self) -> None:
        """Solve the terms on their own, and start the whole problem from there."""
        found = recognised_part(self.problem)
        parts = None if found is None else Components(found[1])
        if found is None or parts is None or parts.count > FEW_PARTS:
            return
        x, solved = filled(self.problem, self.start), False
        for label in range(parts.count):
            columns, part = parts.part(label)
            scaled = scale(part)
            tools = Toolbox(scaled.problem)
            # A problem that lifts well as a whole gains only from a network's special starts.
            if tools.is_network or not self.tools.lifts_well:
                y = tools.descend(tools.structured_start(self.context), self.context)
                x[found[0][columns]], solved = scaled.outward(y), True
        if solved and is_defined(self.problem, x):
            self.offer(self.tools.descend(x, self.context), "lowrank")

    def restarts(self, least_idle: int) -> None:
        """New starts while they pay: until the best value is confirmed, or the work is in vain."""
        record, context = self.record, self.context
        idle, work, hits = 0, 0.0, 1
        tasks = (
            (self.tools, number, context.branch(quiet=context.executor is not None))
            for number in count()
        )
        budget = RESTART_WORK * max(record.tolerance.share, 0.05)
        if (
            record.x is not None
            and not self.problem.has_only_bounds
            and context.clock.work > RESTART_WORK
        ):
            return  # from a random start, Ipopt would take longer still
        for number, (x, spent) in enumerate(workers.each(Toolbox.restart, tasks, context), 1):
            before = record.value
            best, value = record.x, self.offer(x, "restart")
            if self.tools.is_network and best is not None and not record.is_settled:
                pair = (x, best) if value < before else (best, x)
                self.offer(
                    self.tools.repairer.crossed(*pair, self.tools.local.newton, context), "restart"
                )
            context.clock.work += spent
            context.log.progress("restarts", f"{number} starts, {self.status()}")
            near = record.tie + 1e-5 * abs(record.value) if record.x is not None else 0.0
            if record.value < before - near:
                idle, work, hits = 0, 0.0, 1
            else:
                idle, work = idle + 1, work + spent
                hits += value <= record.value + near < np.inf
            doubtful = self.looks_folded or (self.tools.is_network and self.tools.repairer.is_loose)
            wanted = least_idle * (3 if doubtful else 1)
            confirmed = idle >= wanted and hits >= CONFIRMATIONS
            if record.is_settled or self.looks_unfolded or confirmed:
                return
            if idle >= min(MOST_IDLE, 4 * wanted) or work > budget:
                return

    def polish(self) -> None:
        """The best point may have come straight from a relaxation."""
        if self.record.x is not None and self.record.is_rough and not self.record.is_unbounded:
            self.offer(self.tools.local(self.record.x, self.context), "local solve")

    def try_ray(self) -> None:
        """A local solver may have given up on its way to infinity."""
        x = self.record.x
        if (
            x is not None
            and not self.record.is_closed
            and largest(x[~self.problem.is_derived]) > FAR_OUT
        ):
            self.record.is_unbounded = falling_ray(self.problem, x, 2 * x) is not None

    def other_minima(self) -> None:
        """Look for the further minima that were asked for, and for twins of the best one."""
        problem, record, context = self.problem, self.record, self.context
        if record.x is None or record.is_unbounded:
            return
        images = [-record.x]
        if self.tools.geometry is not None and self.tools.geometry.is_distances:
            images += self.tools.repairer.mirror_images(record.x, context)
        for x in images:
            x = problem.complete(problem.project(x))
            if problem.objective(x) <= record.value + record.tie:
                record.offer(x, "symmetry", is_minimum=True)
        wanted, idle = context.settings.solutions, 0
        cheap = (
            problem.n <= TWINS_SOUGHT and problem.has_only_bounds and record.tolerance.share == 1
        )
        patience = 20 + 10 * wanted if wanted > 1 else 4 * cheap
        while idle < patience:
            before = [value for value, _ in record.minima[:wanted]]
            self.offer(self.tools.descend(random_start(problem, context), context), "restart")
            after = [value for value, _ in record.minima[:wanted]]
            idle = (
                0
                if len(after) > len(before) or sum(after) < sum(before) - wanted * record.tie
                else idle + 1
            )
