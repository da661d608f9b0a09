"""Rigid fits and chains of poses, with each rotation as a matrix, a quaternion or Euler angles."""

import statistics
import time

import numpy as np
import pyomo.environ as pyo
from scipy.spatial.transform import Rotation

import pyomo_cdt  # noqa: F401  (registers "cdt")

SPELLINGS = ("matrix", "quaternion", "angles")
HEADS = ["Model", "Verdicts", "Matrix", "Quaternion", "Euler angles", "Ratios to the matrix"]


def turn(axis, angle):
    """About the axis 0, 1 or 2."""
    matrix, (i, j) = np.eye(3).astype(object), ((axis + 1) % 3, (axis + 2) % 3)
    matrix[i, i] = matrix[j, j] = pyo.cos(angle)
    matrix[j, i], matrix[i, j] = pyo.sin(angle), -pyo.sin(angle)
    return matrix


def quaternion_matrix(w, x, y, z):
    v, cross = np.array([x, y, z], object), np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]], object)
    return np.eye(3) * (1 - 2 * (v @ v)) + 2 * np.outer(v, v) + 2 * cross * w


def rotation(block, spelling):
    """Declares the variables ``x`` and their constraints on the block, and returns the matrix."""
    block.x = pyo.Var(range({"matrix": 9, "quaternion": 4, "angles": 3}[spelling]))
    x, block.rules = np.array(list(block.x.values()), object), pyo.ConstraintList()
    if spelling == "angles":
        return turn(2, x[0]) @ turn(1, x[1]) @ turn(0, x[2])
    if spelling == "quaternion":
        block.rules.add(x @ x == 1)
        return quaternion_matrix(*x)
    u, v, w = x.reshape(3, 3).T
    for rule in (u @ u - 1, u @ v, v @ v - 1, *(np.cross(u, v) - w)):
        block.rules.add(rule == 0)
    return x.reshape(3, 3)


def rigid_fit(count, spelling):
    """The motion between two noisy clouds of matched points."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    source = rng.uniform(-1, 1, (count, 3))
    target = Rotation.random(random_state=0).apply(source) + rng.normal(1, 0.01, (count, 3))
    r, m.t = rotation(m, spelling), pyo.Var(range(3))
    residuals = source @ r.T + np.array(list(m.t.values()), object) - target
    m.misfit = pyo.Objective(expr=sum(e**2 for e in residuals.flat))
    return m


def pose_chain(count, spelling):
    """Poses with noisy moves to the next one and to the tenth next. The first is known."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    turns = Rotation.random(count, random_state=0).as_matrix()
    places = rng.normal(size=(count, 3)).cumsum(0)
    m.pose, m.t = pyo.Block(range(1, count)), pyo.Var(range(1, count), range(3))
    r = [turns[0], *(rotation(block, spelling) for block in m.pose.values())]
    t = [places[0], *np.array(list(m.t.values()), object).reshape(-1, 3)]
    residuals = []
    for i, j in ((i, i + step) for step in (1, 10) for i in range(count - step)):
        slip = Rotation.from_rotvec(rng.normal(0, 0.01, 3)).as_matrix()
        move = turns[i].T @ (places[j] - places[i]) + rng.normal(0, 0.01, 3)
        residuals += [*(r[j] - r[i] @ (turns[i].T @ turns[j] @ slip)).flat]
        residuals += [*(t[j] - t[i] - r[i] @ move)]
    m.misfit = pyo.Objective(expr=sum(e**2 for e in residuals))
    return m


CASES = [
    ("Rigid fit of 30 points", rigid_fit, 30, 9),
    ("Rigid fit of 1,000 points", rigid_fit, 1000, 5),
    ("1,000 poses in space", pose_chain, 1000, 1),
]


def row(name, build, count, repeats):
    verdicts, medians = set(), []
    for spelling in SPELLINGS:
        times = []
        for _ in range(repeats):
            model, started = build(count, spelling), time.process_time()
            verdicts.add(str(pyo.SolverFactory("cdt").solve(model).solver.termination_condition))
            times.append(time.process_time() - started)
        medians.append(statistics.median(times))
    ratios = " and ".join(f"{seconds / medians[0]:.1f}" for seconds in medians[1:])
    return [name, ", ".join(sorted(verdicts)), *(f"{t:.3f} s" for t in medians), ratios]
