"""The steps that raise the bound."""

from pyomo_cdt.certify.intervals import Propagator
from pyomo_cdt.certify.region import Lattice
from pyomo_cdt.methods.starts import filled
from pyomo_cdt.runtime import budgets
from pyomo_cdt.solve.outcome import Verdict
from pyomo_cdt.solve.part import Part
from pyomo_cdt.tree.branching import Node
from pyomo_cdt.tree.nodes import NodeSolver
from pyomo_cdt.tree.search import Tree

LARGEST_FIT = 12  # variables; branching on a larger continuous fit seldom closes, so it is brief


def by_intervals(part: Part) -> None:
    """Interval arithmetic alone may show that nothing is feasible."""
    problem = part.family.local.smoothed.problem
    if len(problem.constraints.rows) or (problem.lower > problem.upper).any():
        box = Propagator(problem, Lattice.of_integers(problem))(problem.lower, problem.upper)
        if box.is_empty:
            part.gap.raise_bound(box.least, "interval arithmetic")


def at_start(part: Part) -> None:
    """Take the start for a minimum, and see what its own multipliers prove."""
    part.offer(filled(part.problem, part.start), "start")


def by_family(part: Part) -> None:
    part.take(part.family.proofs(part.gap, part.context))


def by_branching(part: Part) -> None:
    problem, gap, solver = part.problem, part.gap, NodeSolver(part.family)
    patience = budgets.patience(part.context.settings.time_limit, gap.tolerance.share)
    if not problem.integer.any() and gap.incumbent.x is not None:
        if not any(relaxation.is_strong for relaxation in solver.relaxations):
            return
        if problem.terms and problem.n > LARGEST_FIT:
            patience *= budgets.BRIEFLY
    tree = Tree(solver, Node(gap.bound, solver.region.lower, solver.region.upper), gap)
    tree.nodes = part.nodes
    try:
        tree.search(patience, part.context, part.status)
    finally:
        part.nodes = tree.nodes
    part.ending = Verdict.NODE_LIMIT if tree.hit_node_limit else None
