"""The variables of a pose graph in the plane, with headings as angles or as unit vectors."""

import numpy as np
import pyomo.environ as pyo


def pose_variables(places, headings, angles, from_truth):
    """The model, its cosines and sines, and how far ``(u, v)`` is from the z that pose i saw."""
    m, each = pyo.ConcreteModel(), range(len(places))

    def variable(values):
        return pyo.Var(each, initialize=dict(enumerate(values.tolist())) if from_truth else None)

    m.x, m.y = variable(places.real), variable(places.imag)
    if angles:
        m.a = variable(np.unwrap(np.angle(headings)))
        c, s = ([f(m.a[i]) for i in each] for f in (pyo.cos, pyo.sin))
    else:
        m.c, m.s = c, s = variable(headings.real), variable(headings.imag)
        m.unit = pyo.Constraint(each, rule=lambda m, i: c[i] ** 2 + s[i] ** 2 == 1)

    def miss(u, v, i, z):
        return (u - z.real * c[i] + z.imag * s[i]) ** 2 + (v - z.imag * c[i] - z.real * s[i]) ** 2

    return m, c, s, miss
