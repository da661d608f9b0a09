"""Recover a robot's path from its odometry, and from the places that it passed more than once.

    python examples/pose_graph.py [picture.png]

Each heading is a unit vector. The start is dead reckoning, which drifts too far for Ipopt.
"""

import sys

import numpy as np
import pyomo.environ as pyo
from comparison import compare, objective
from scipy.spatial import KDTree

SLIP, BLUR = 0.25, 0.05  # the noise of a measured turn in radians, and of a move in steps
BLOCK = 5  # steps between two crossings


def drive(count, rng):
    """Positions and headings, as complex numbers, of a walk along the streets of a square town."""
    side = BLOCK * max(2, round(count**0.5 / 5))
    places, headings = [0j], [1 + 0j]
    for step in range(count - 1):
        heading = headings[-1]
        if step % BLOCK == 0:
            ways = heading * np.array([1, 1, 1j, -1j])
            ends = places[-1] + BLOCK * ways - side * (1 + 1j) / 2
            heading = rng.choice(ways[np.maximum(abs(ends.real), abs(ends.imag)) <= side / 2])
        places.append(places[-1] + heading)
        headings.append(heading)
    return np.array(places), np.array(headings)


def measure(places, headings, rng, slip=SLIP):
    """Each pose as seen from the one before, and from some earlier ones at the same place."""
    again = KDTree(np.column_stack([places.real, places.imag])).query_pairs(0.1)
    pairs = [(i, i + 1) for i in range(len(places) - 1)]
    pairs += [pair for pair in sorted(again) if rng.random() < 0.3]
    i, j = np.array(pairs).T
    noise = rng.standard_normal((3, len(pairs)))
    turns = headings[j] / headings[i] * np.exp(1j * slip * noise[0])
    moves = (places[j] - places[i]) / headings[i] + BLUR * (noise[1] + 1j * noise[2])
    return list(zip(i.tolist(), j.tolist(), turns.tolist(), moves.tolist()))


def pose_graph(count, edges, slip=SLIP):
    m = pyo.ConcreteModel()
    m.x, m.y, m.c, m.s = (pyo.Var(range(count)) for _ in range(4))
    m.unit = pyo.Constraint(range(1, count), rule=lambda m, i: m.c[i] ** 2 + m.s[i] ** 2 == 1)
    for variable, value in [(m.x, 0), (m.y, 0), (m.c, 1), (m.s, 0)]:
        variable[0].fix(value)

    def miss(across, up, i, seen):
        """How far a vector lies from the one that pose i saw, squared."""
        return (across - seen.real * m.c[i] + seen.imag * m.s[i]) ** 2 + (
            up - seen.imag * m.c[i] - seen.real * m.s[i]
        ) ** 2

    m.misfit = pyo.Objective(
        expr=sum(
            miss(m.c[j], m.s[j], i, turn) / slip**2
            + miss(m.x[j] - m.x[i], m.y[j] - m.y[i], i, move) / BLUR**2
            for i, j, turn, move in edges
        )
    )
    place, heading = 0j, 1 + 0j
    for _, j, turn, move in edges[: count - 1]:
        place, heading = place + heading * move, heading * turn
        m.x[j], m.y[j], m.c[j], m.s[j] = place.real, place.imag, heading.real, heading.imag
    return m


def path(model):
    return np.array([model.x[i].value + 1j * model.y[i].value for i in model.x])


def path_error(model, truth):
    """The root mean square distance from the true path, once moved and turned onto it."""
    found, truth = path(model) - path(model).mean(), truth - truth.mean()
    turn = np.vdot(found, truth)
    return np.sqrt(np.mean(abs(found * turn / abs(turn) - truth) ** 2))


def draw(reckoned, result, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.2))
    panels = [
        ("Dead reckoning", reckoned),
        (f"Local solve: misfit {objective(result.local):.0f}", path(result.local)),
        (f"cdt: misfit {objective(result.ours):.0f}, {result.verdict}", path(result.ours)),
    ]
    for axes, (title, places) in zip(figure.subplots(1, 3), panels):
        axes.plot(places.real, places.imag, linewidth=0.9)
        axes.set(title=title)
        axes.set_aspect("equal", "datalim")
    figure.savefig(picture, dpi=90, bbox_inches="tight")


def main(picture=None, count=1000):
    rng = np.random.default_rng(0)
    truth, headings = drive(count, rng)
    model = pose_graph(count, measure(truth, headings, rng))
    reckoned = path(model)
    result = compare(model, lambda solved: f"{path_error(solved, truth):.2f} steps off")
    if picture:
        draw(reckoned, result, picture)
    return result, truth


if __name__ == "__main__":
    main(*sys.argv[1:2])
