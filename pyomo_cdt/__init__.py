"""A Pyomo solver for sums of squared quadratics. Importing it registers ``SolverFactory("cdt")``.

NumPy, SciPy, cvxpy and cyipopt are imported only when a solve needs them.
"""

from pyomo_cdt.errors import ModelError, OptionError
from pyomo_cdt.plugin.functions import Verification, explain, extract, verify
from pyomo_cdt.plugin.uncertainty import Uncertainty, uncertainty
from pyomo_cdt.version import __version__

__all__ = [
    "ModelError",
    "OptionError",
    "Uncertainty",
    "Verification",
    "__version__",
    "explain",
    "extract",
    "uncertainty",
    "verify",
]
