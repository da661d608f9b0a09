"""What we are measured against: Ipopt, and the dual SDP through cvxpy and Clarabel."""

import io
import time
import warnings

import numpy as np
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_cdt import extract
from pyomo_cdt.methods.nlp import Nlp
from pyomo_cdt.methods.nlp_solvers import Callbacks
from pyomo_cdt.plugin.extraction import Extraction
from pyomo_cdt.reading.model import Model
from pyomo_cdt.reductions.listed import SAFEST
from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.settings import Settings


def nl_writer_time(model):
    started = time.perf_counter()
    NLWriter().write(model, io.StringIO())
    return time.perf_counter() - started


class _Timed:
    """Callbacks that add up their own time, so that it can be left out of Ipopt's."""

    def __init__(self, callbacks):
        self._callbacks, self.seconds = callbacks, 0.0

    def __getattr__(self, name):
        function = getattr(self._callbacks, name)

        def timed(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            self.seconds += time.perf_counter() - started
            return result

        return timed


def ipopt_runs(model, starts, seed=0):
    """The value and the time of Ipopt, with exact Hessians, from random starts in the unit box.

    The time is Ipopt's own. That of the derivatives, which we supply, is left out.
    """
    import cyipopt

    problem, rng = extract(model), np.random.default_rng([seed, 1])
    callbacks = _Timed(Callbacks(Nlp(problem), Context.start(Settings())))
    ipopt = cyipopt.Problem(problem.n, 0, callbacks)
    for name, value in {"print_level": 0, "sb": "yes", "tol": 1e-10}.items():
        ipopt.add_option(name, value)
    for _ in range(starts):
        started, callbacks.seconds = time.perf_counter(), 0.0
        value = ipopt.solve(rng.random(problem.n))[1]["obj_val"]
        yield value, time.perf_counter() - started - callbacks.seconds


def ipopt_from_values(model):
    """The value and Ipopt's own time from the model's values, with its constraints and bounds."""
    import cyipopt

    extraction = Extraction(Model(model), SAFEST)
    problem, nlp = extraction.problem, Nlp(extraction.problem)
    callbacks = _Timed(Callbacks(nlp, Context.start(Settings())))
    limits = problem.lower, problem.upper, nlp.low, nlp.high
    ipopt = cyipopt.Problem(problem.n, len(nlp.rows), callbacks, *limits)
    for name, value in {"print_level": 0, "sb": "yes"}.items():
        ipopt.add_option(name, value)
    start = problem.complete(np.nan_to_num(extraction.forward(extraction.model.start())))
    started, callbacks.seconds = time.perf_counter(), 0.0
    value = ipopt.solve(start)[1]["obj_val"]
    return value, time.perf_counter() - started - callbacks.seconds


def cvxpy_dual(model):
    """The value and the time of the paper's dual SDP for a sum of squares, written by hand."""
    import cvxpy as cp

    problem = extract(model)
    [squares], size = problem.terms, problem.n + 1
    matrices = problem.quadratics.expanded()[squares.rows].T
    factor = 1e3  # brings the multipliers near 1; without it Clarabel's answer is far off
    started = time.perf_counter()
    s, g = cp.Variable(len(squares.rows)), cp.Variable()
    corner = np.zeros((size, size))
    corner[0, 0] = 1
    inequality = cp.reshape(matrices @ s, (size, size), order="C") + g * corner >> 0
    program = cp.Problem(cp.Maximize(-factor * g - cp.sum_squares(s) / 4), [inequality])
    with warnings.catch_warnings():  # Clarabel ends a little short of its full accuracy
        warnings.simplefilter("ignore")
        program.solve(solver="CLARABEL")
    return program.value / factor**2, time.perf_counter() - started
