"""What Pyomo sees: solver classes, options, results and the log. Importing it registers them."""

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_cdt.plugin.classic import ClassicSolver
from pyomo_cdt.plugin.solver import Solver

SolverFactory.register("cdt", doc="Canonical duality for sums of squared quadratics")(
    Solver, ClassicSolver
)
