"""Recover a real signal from the squares of random projections, whose signs are lost.

python examples/phase_retrieval.py
"""

import numpy as np
import pyomo.environ as pyo
from comparison import compare


def signal_error(model, signal):
    """Relative, and up to the sign that no magnitude can tell."""
    found = np.array([variable.value for variable in model.x.values()])
    return min(np.linalg.norm(found - s * signal) for s in (1, -1)) / np.linalg.norm(signal)


def main(length=60, measurements=140):
    rng = np.random.default_rng(0)
    signal, probes = rng.standard_normal(length), rng.standard_normal((measurements, length))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(length), initialize=lambda *_: rng.standard_normal())
    projections = [sum(c * m.x[j] for j, c in enumerate(probe)) for probe in probes.tolist()]
    seen = ((probes @ signal) ** 2).tolist()
    m.misfit = pyo.Objective(expr=sum((p**2 - y) ** 2 for p, y in zip(projections, seen)))
    return compare(m, lambda solved: f"error {signal_error(solved, signal):.1e}"), signal


if __name__ == "__main__":
    main()
